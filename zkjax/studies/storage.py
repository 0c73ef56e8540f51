"""A study's folder: a manifest, and Parquet blocks whose names carry their checksum."""

import json
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from zkjax import __version__
from zkjax.errors import InputError
from zkjax.runtime.files import PARTIAL, write_atomically
from zkjax.studies.simulation import Block, Task

FORMAT = 1
_MANIFEST, _LOCK = "manifest.json", "writer.lock"
_BLOCK = re.compile(r"s(\d+)-n(\d+)-r(\d+)-(\d+)-([0-9a-f]{8})\.parquet")


def _versions() -> dict[str, str]:
    return {"zkjax": __version__} | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pyarrow")}


class Folder:
    def __init__(self, path: Any) -> None:
        self.path = Path(path)
        self.blocks = self.path / "blocks"

    def manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / _MANIFEST).read_text("utf-8"))
            version, *_ = (manifest[key] for key in ("format", "design", "replicates", "layout"))
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{self.path} holds no study: it has no {_MANIFEST}") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path / _MANIFEST} is damaged: {error!r}") from None
        if version != FORMAT:
            raise InputError(
                f"{self.path} has the format {version!r}, which zkjax {__version__} cannot read: upgrade zkjax"
            )
        return manifest

    def _updated(self, design: dict[str, Any], replicates: int, layout: dict[str, Any]) -> dict[str, Any]:
        if not (self.path / _MANIFEST).exists():
            return {
                "format": FORMAT,
                "seed": design["seed"],
                "replicates": replicates,
                "versions": [_versions()],
                "design": design,
                "layout": layout,
            }
        manifest = self.manifest()
        changed = [key for key in design if design[key] != manifest["design"].get(key)]
        if changed or layout["models"] != manifest["layout"]["models"]:
            raise InputError(
                f"{self.path} holds a study with another design ({', '.join(changed or ['models'])}): use a new folder"
            )
        versions = manifest["versions"] + [_versions()] * (_versions() not in manifest["versions"])
        return manifest | {"replicates": max(replicates, manifest["replicates"]), "versions": versions}

    def _is_foreign(self) -> bool:
        if not self.path.exists() or (self.path / _MANIFEST).exists():
            return False
        return not self.path.is_dir() or any(p.name != _LOCK and p.suffix != PARTIAL for p in self.path.iterdir())

    @contextmanager
    def writing(self, design: dict[str, Any], replicates: int, layout: dict[str, Any]) -> Iterator[None]:
        """The system releases the lock however the process ends."""
        from filelock import FileLock, Timeout

        if self._is_foreign():
            raise InputError(f"{self.path} exists and holds no study: use a new or empty folder")
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"another run is writing to {self.path}") from None
        try:
            manifest = self._updated(design, replicates, layout)
            for leftover in self.path.rglob(f"*{PARTIAL}"):
                leftover.unlink()
            write_atomically(self.path / _MANIFEST, json.dumps(manifest, indent=1).encode() + b"\n", durable=True)
            self.blocks.mkdir(exist_ok=True)
            yield
        finally:
            lock.release()

    def stored(self) -> dict[Task, Path]:
        names = sorted(os.listdir(self.blocks)) if self.blocks.is_dir() else []
        return {
            Task(*map(int, match.groups()[:4])): self.blocks / match[0]
            for match in map(_BLOCK.fullmatch, names)
            if match
        }

    def write(self, task: Task, block: Block) -> Path:
        import pyarrow.parquet

        sink = pyarrow.BufferOutputStream()
        table = pyarrow.table({json.dumps(key): values for key, values in block.items()})
        pyarrow.parquet.write_table(table, sink, compression="none", use_dictionary=False, write_statistics=False)
        content = sink.getvalue()
        path = self.blocks / f"s{task.scenario}-n{task.n}-r{task.start}-{task.stop}-{zlib.crc32(content):08x}.parquet"
        write_atomically(path, content)
        return path


def read_block(path: Path) -> Block | None:
    """None if the file is gone or damaged."""
    import pyarrow.parquet

    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    if not path.stem.endswith(f"{zlib.crc32(content):08x}"):
        return None
    table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read(use_threads=False)
    return {tuple(json.loads(name)): np.asarray(column) for name, column in zip(table.column_names, table.columns)}


def first(block: Mapping[Any, np.ndarray], count: int) -> Block:
    return {key: values[:count] for key, values in block.items()}


def in_order(stored: Mapping[Task, Any]) -> dict[tuple[int, int], list[Task]]:
    """For each scenario and n, its blocks by first replicate, without any that overlap an earlier one."""
    cells: dict[tuple[int, int], list[Task]] = {}
    for task in sorted(stored):
        chain = cells.setdefault(task[:2], [])
        if not chain or task.start >= chain[-1].stop:
            chain.append(task)
    return cells
