"""A study's folder: a manifest, and Parquet blocks whose names carry their checksum."""

import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import TypedDict

import numpy as np

from zkjax import __version__
from zkjax.errors import InputError
from zkjax.runtime.files import PARTIAL, write_atomically
from zkjax.studies.blocks import Block, Layout, Task
from zkjax.studies.describing import Json

FORMAT = 1
_MANIFEST = "manifest.json"
_LOCK = "writer.lock"
_BLOCK_NAME = re.compile(r"s(?P<scenario>\d+)-n(?P<n>\d+)-r(?P<start>\d+)-(?P<stop>\d+)-[0-9a-f]{8}\.parquet")
_NEEDED_KEYS = ("format", "design", "replicates", "layout")


class Manifest(TypedDict):
    """What a folder says about its study."""

    format: int
    seed: Json
    replicates: int
    """The most that any run has asked for."""
    versions: list[dict[str, str]]
    """Each set of packages that has written to the folder."""
    design: dict[str, Json]
    layout: Layout


def _versions() -> dict[str, str]:
    """Return the versions of the packages that a block's bytes depend on."""
    dependencies = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pyarrow")}
    return {"zkjax": __version__, **dependencies}


def _checksum(content: bytes) -> str:
    """Return the eight hexadecimal digits that end the name of a block's file."""
    return f"{zlib.crc32(content):08x}"


class Folder:
    """The folder of a stored study, which need not exist yet."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Name the folder, without touching the disk."""
        self.path = Path(path)
        self._manifest_path = self.path / _MANIFEST
        self._blocks_path = self.path / "blocks"

    def manifest(self) -> Manifest:
        """Return the manifest, or raise `InputError` if it is missing, damaged or of another format."""
        try:
            manifest = json.loads(self._manifest_path.read_text("utf-8"))
            needed = {key: manifest[key] for key in _NEEDED_KEYS}
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{self.path} holds no study: it has no {_MANIFEST}") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self._manifest_path} is damaged: {error!r}") from None
        if needed["format"] != FORMAT:
            raise InputError(
                f"{self.path} has the format {needed['format']!r}, which zkjax {__version__} cannot read: upgrade zkjax"
            )
        return manifest

    def _manifest_for_run(self, design: dict[str, Json], replicates: int, layout: Layout) -> Manifest:
        """Return the manifest with this run in it, or raise `InputError` if the folder holds another design."""
        versions = _versions()
        if not self._manifest_path.exists():
            return Manifest(
                format=FORMAT,
                seed=design["seed"],
                replicates=replicates,
                versions=[versions],
                design=design,
                layout=layout,
            )
        manifest = self.manifest()
        changed = [key for key in design if design[key] != manifest["design"].get(key)]
        # Dicts are equal in any order, but blocks name the model that a criterion picks by its position.
        if not changed and layout["models"] != manifest["layout"]["models"]:
            changed = ["models"]
        if changed:
            raise InputError(f"{self.path} holds a study with another design ({', '.join(changed)}): use a new folder")
        if versions not in manifest["versions"]:
            manifest["versions"].append(versions)
        manifest["replicates"] = max(replicates, manifest["replicates"])
        return manifest

    def _is_foreign(self) -> bool:
        """Return whether the path holds something other than a study, or what a run left before its manifest."""
        if not self.path.exists() or self._manifest_path.exists():
            return False
        if not self.path.is_dir():
            return True
        return any(entry.name != _LOCK and entry.suffix != PARTIAL for entry in self.path.iterdir())

    @contextmanager
    def writing(self, design: dict[str, Json], replicates: int, layout: Layout) -> Iterator[None]:
        """Lock the folder for a run, and write its manifest. The system releases the lock however the process ends."""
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
            manifest = self._manifest_for_run(design, replicates, layout)
            for leftover in self.path.rglob(f"*{PARTIAL}"):
                leftover.unlink()
            write_atomically(self._manifest_path, json.dumps(manifest, indent=1).encode() + b"\n", durable=True)
            self._blocks_path.mkdir(exist_ok=True)
            yield
        finally:
            lock.release()

    def stored(self) -> dict[Task, Path]:
        """Return the file of each stored block, sound or not."""
        if not self._blocks_path.is_dir():
            return {}
        files = {}
        for name in sorted(os.listdir(self._blocks_path)):
            if match := _BLOCK_NAME.fullmatch(name):
                task = Task(**{field: int(digits) for field, digits in match.groupdict().items()})
                files[task] = self._blocks_path / name
        return files

    def write(self, task: Task, block: Block) -> Path:
        """Store a block, with each key as JSON for its column's name, and return its file."""
        import pyarrow.parquet

        sink = pyarrow.BufferOutputStream()
        table = pyarrow.table({json.dumps(key): column for key, column in block.items()})
        pyarrow.parquet.write_table(table, sink, compression="none", use_dictionary=False, write_statistics=False)
        content = sink.getvalue()
        path = self._blocks_path / f"s{task.scenario}-n{task.n}-r{task.start}-{task.stop}-{_checksum(content)}.parquet"
        write_atomically(path, content)
        return path


def read_block(path: Path) -> Block | None:
    """Return a stored block, or None if its file is gone or damaged."""
    import pyarrow.parquet

    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    if not path.stem.endswith(_checksum(content)):
        return None
    table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read(use_threads=False)
    return {tuple(json.loads(name)): np.asarray(column) for name, column in zip(table.column_names, table.columns)}
