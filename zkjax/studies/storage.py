"""A study's folder: a manifest, and Parquet blocks whose names carry their checksum."""

import errno
import json
import os
import re
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np

from zkjax import __version__
from zkjax.errors import InputError
from zkjax.runtime.files import PARTIAL, write_atomically
from zkjax.studies.blocks import Block, Layout, Task, draws_of, tasks_by_cell
from zkjax.studies.describing import Json

if TYPE_CHECKING:
    from filelock import BaseFileLock

_FORMATS = ((1, "numpy"), (2, "device"), (3, "numpy"), (3, "device"), (4, "numpy"), (5, "numpy"))
_MANIFEST = "manifest.json"
_BLOCKS = "blocks"
_LOCK = "writer.lock"
_SOFT_LOCK = "writer.held"
_BLOCK_NAME = re.compile(r"s(?P<scenario>\d+)-n(?P<n>\d+)-r(?P<start>\d+)-(?P<stop>\d+)-[0-9a-f]{8}\.parquet")
_DESIGN_KEY = b"zkjax_design"
_NEEDED_KEYS = ("format", "design", "replicates", "versions", "layout")
# What a file system without `flock` answers.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Manifest(TypedDict):
    """What a folder says about its study."""

    format: int
    draws: NotRequired[str]
    """Absent from a folder of release 0.1.0, where it is "numpy"."""
    seed: Json
    replicates: int
    """The most that any run has asked for."""
    versions: list[dict[str, str]]
    """Each set of packages that has written to the folder, or computed a block of it."""
    design: dict[str, Json]
    layout: Layout


def versions() -> dict[str, str]:
    """Return the versions of the packages that a block's bytes depend on."""
    packages = ("zkjax", "jax", "jaxlib", "numpy", "pyarrow")
    return {name: import_module(name).__version__ for name in packages}


def _checksum(content: bytes) -> str:
    """Return the eight hexadecimal digits that end the name of a block's file."""
    return f"{zlib.crc32(content):08x}"


def _is_known_format(manifest: Manifest) -> bool:
    """Return whether this release can read a folder. Version 1 draws by NumPy, and version 2 on the device."""
    return (manifest["format"], draws_of(manifest)) in _FORMATS


class Folder:
    """The folder of a stored study, which need not exist yet."""

    def __init__(self, path: str | os.PathLike[str], design_digest: str = "") -> None:
        """Name the folder, without touching the disk. A writer gives the digest that marks its blocks."""
        self.path = Path(path)
        self.design_digest = design_digest
        self._manifest_path = self.path / _MANIFEST
        self._blocks_path = self.path / _BLOCKS
        self._recorded: list[dict[str, str]] = []

    def manifest(self) -> Manifest:
        """Return the manifest, or raise `InputError` if it is missing, damaged or of another format."""
        recovery = "run the same design into the folder again, which checks its blocks and keeps them"
        try:
            manifest = json.loads(self._manifest_path.read_text("utf-8"))
            is_known = _is_known_format(manifest)
            if is_known and (missing := [key for key in _NEEDED_KEYS if key not in manifest]):
                raise KeyError(*missing)
        except (FileNotFoundError, NotADirectoryError):
            if self.stored():
                raise InputError(f"{self.path} has blocks but no {_MANIFEST}: {recovery}") from None
            raise InputError(f"{self.path} holds no study: it has no {_MANIFEST}") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self._manifest_path} is damaged ({error!r}): delete that file and {recovery}") from None
        if not is_known:
            raise InputError(
                f"{self.path} has the format {manifest['format']!r}, which zkjax {__version__} cannot read: "
                "upgrade zkjax"
            )
        return manifest

    def draws(self) -> str | None:
        """Return how the folder's study draws its data, or None if it has no manifest."""
        return draws_of(self.manifest()) if self._manifest_path.exists() else None

    def _require_own_blocks(self, is_own: Callable[[Task, Block], bool] | None) -> None:
        """Raise `InputError` unless the first sound block of each stored cell belongs to the design."""
        files = self.stored()
        for tasks in tasks_by_cell(files).values():
            for task in tasks:
                block = read_block(files[task])
                if not block:
                    continue
                if digest := _design_digest_in(files[task]):
                    belongs = digest == self.design_digest
                else:
                    belongs = is_own is not None and is_own(task, block)
                if not belongs:
                    raise InputError(
                        f"{self.path} has no {_MANIFEST}, and another design made its block {files[task].name}: "
                        "run the design that made it, or use a new folder"
                    )
                break

    def _new_manifest(self, design: dict[str, Json], replicates: int, layout: Layout, version: int) -> Manifest:
        """Return the manifest of a folder that has none."""
        return Manifest(
            format=version,
            draws=draws_of(layout),
            seed=design["seed"],
            replicates=max([replicates, *(task.stop for task in self.stored())]),
            versions=[],
            design=design,
            layout=layout,
        )

    def _resumed_manifest(self, design: dict[str, Json], replicates: int, layout: Layout) -> Manifest:
        """Return the manifest with this run in it, or raise `InputError` if the folder holds another design."""
        manifest = self.manifest()
        changed = [key for key in design | manifest["design"] if design.get(key) != manifest["design"].get(key)]
        # Dicts are equal in any order, but blocks name the model that a criterion picks by its position.
        if not changed and layout["models"] != manifest["layout"]["models"]:
            changed = ["models"]
        if draws_of(layout) != draws_of(manifest):
            changed.append("draws")
        if changed:
            raise InputError(f"{self.path} holds a study with another design ({', '.join(changed)}): use a new folder")
        manifest["replicates"] = max(replicates, manifest["replicates"])
        return manifest

    def _save(self, manifest: Manifest, packages: dict[str, str]) -> None:
        """Write the manifest, with these versions among its own."""
        if packages not in manifest["versions"]:
            manifest["versions"].append(packages)
        write_atomically(self._manifest_path, json.dumps(manifest, indent=1).encode() + b"\n", durable=True)
        self._recorded = manifest["versions"]

    def record_versions(self, packages: dict[str, str]) -> None:
        """Add a worker's versions to the manifest. The folder must be locked."""
        if packages not in self._recorded:
            self._save(self.manifest(), packages)

    def _is_foreign(self) -> bool:
        """Return whether the path holds something other than a study, or than what is left of one."""
        if not self.path.exists() or self._manifest_path.exists() or self.stored():
            return False
        if not self.path.is_dir():
            return True
        own = (_BLOCKS, _LOCK, _SOFT_LOCK)
        return any(entry.name not in own and entry.suffix != PARTIAL for entry in self.path.rglob("*"))

    def _locked(self) -> "BaseFileLock":
        """Return the folder's lock, held, or raise `InputError`. With `flock`, it ends however the process does."""
        from filelock import FileLock, SoftFileLock, Timeout

        path = self.path / _LOCK
        try:
            try:
                return FileLock(path, timeout=0).acquire().lock
            except (NotImplementedError, OSError) as error:
                if isinstance(error, OSError) and error.errno not in _NO_FLOCK:
                    raise
            # The attempt may have made `path`, whose presence would then pass for a lock.
            path = self.path / _SOFT_LOCK
            return SoftFileLock(path, timeout=0).acquire().lock
        except Timeout:
            raise InputError(
                f"another run is writing to {self.path}. If none is, a killed run has left its lock on a file system "
                f"without flock: delete {path} and run again, which keeps all finished blocks"
            ) from None

    @contextmanager
    def writing(
        self,
        design: dict[str, Json],
        replicates: int,
        layout: Layout,
        is_own: Callable[[Task, Block], bool] | None = None,
        version: int = 1,
    ) -> Iterator[None]:
        """Lock the folder for a run, and write its manifest, in this `version` of the format if it is new.

        `is_own` judges blocks that have neither a manifest nor a digest.
        """
        if self._is_foreign():
            raise InputError(f"{self.path} exists and holds no study: use a new or empty folder")
        self.path.mkdir(parents=True, exist_ok=True)
        lock = self._locked()
        try:
            if self._manifest_path.exists():
                manifest = self._resumed_manifest(design, replicates, layout)
            else:
                self._require_own_blocks(is_own)
                manifest = self._new_manifest(design, replicates, layout, version)
            for leftover in self.path.rglob(f"*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
            self._save(manifest, versions())
            self._blocks_path.mkdir(exist_ok=True)
            yield
        finally:
            lock.release()

    @contextmanager
    def invitation(self) -> Iterator[Path]:
        """Yield a new file in the locked folder, by which another machine knows that it sees this folder and run."""
        path = self.path.resolve() / f"run-{uuid.uuid4().hex}{PARTIAL}"
        path.touch()
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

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

    def file(self, name: str) -> Path:
        """Return the path of the block that has this file name."""
        return self._blocks_path / name

    def write(self, task: Task, block: Block) -> Path:
        """Store a block, with each key as JSON for its column's name, and return its file."""
        import pyarrow.parquet

        sink = pyarrow.BufferOutputStream()
        columns = {json.dumps(key): column for key, column in block.items()}
        table = pyarrow.table(columns, metadata={_DESIGN_KEY: self.design_digest})
        pyarrow.parquet.write_table(table, sink, compression="none", use_dictionary=False, write_statistics=False)
        content = sink.getvalue()
        path = self._blocks_path / f"s{task.scenario}-n{task.n}-r{task.start}-{task.stop}-{_checksum(content)}.parquet"
        write_atomically(path, content)
        return path


def _design_digest_in(path: Path) -> str:
    """Return the digest of the design that made a sound block. Those of release 0.1.0 have none."""
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_schema(path).metadata or {}
    return metadata.get(_DESIGN_KEY, b"").decode()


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
