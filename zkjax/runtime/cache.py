"""The cache of kernels' code on disk. It keeps whole executables and programs, and so spares tracing too.

An entry that cannot be read or written only costs time.
"""

import hashlib
import io
import os
import pickle
import platform
import re
import subprocess
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType, NotImplementedType
from typing import TypeVar

import jax
import jaxlib
import numpy as np

from zkjax.runtime.devices.selection import chosen_devices
from zkjax.runtime.files import write_atomically
from zkjax.runtime.recipes import Code, Recipe

Stored = TypeVar("Stored")

_MOST_ENTRIES = 1000
_MOST_BYTES = 256 * 2**20
_CHECKSUM_BYTES = 32
_OWN_FILE = re.compile(r"[0-9a-f]{64}|[0-9a-f]{32}\.partial")
_PACKAGE = Path(__file__).parent.parent


@cache
def _processor() -> str:
    """Return a name for this kind of processor. Compiled code suits one kind, and a home folder may serve several."""
    try:
        if sys.platform == "darwin":
            features = subprocess.check_output(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True)
        else:
            with open("/proc/cpuinfo") as lines:
                features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration, subprocess.CalledProcessError):
        features = platform.processor()
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"


def _others_can_write(path: Path) -> bool:
    """Return whether another user owns the file or folder, or may write to it."""
    if not hasattr(os, "getuid"):
        # Windows reports neither, but keeps a user's own folder private.
        return not path.resolve().is_relative_to(Path.home().resolve())
    facts = path.stat()
    return facts.st_uid != os.getuid() or bool(facts.st_mode & 0o022)


def _private_folder() -> Path | None:
    """Return the cache's folder, or None if it is off. It holds code, so one that others can write to is not used."""
    chosen = os.environ.get("ZKJAX_CACHE_DIR")
    if chosen == "":
        return None
    try:
        root = Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "zkjax")
        root = root.expanduser()
        root.mkdir(0o700, parents=True, exist_ok=True)
        folder = root / _processor()
        folder.mkdir(0o700, exist_ok=True)
        return None if _others_can_write(root) or _others_can_write(folder) else folder
    except (OSError, RuntimeError):
        return None


def _source_stamps() -> dict[str, tuple[int, int]]:
    """Return the size and the time of change of each source file, by its path."""
    stamps = {}
    for folder, _, names in os.walk(_PACKAGE):
        for name in names:
            if name.endswith(".py"):
                path = os.path.join(folder, name)
                facts = os.stat(path)
                stamps[path] = (facts.st_size, facts.st_mtime_ns)
    return stamps


_STAMPS_AT_IMPORT = _source_stamps()


def _require_unchanged_source() -> None:
    """Raise unless the source is the one that this process runs. It may have been upgraded since, or be an archive."""
    if not _STAMPS_AT_IMPORT or _source_stamps() != _STAMPS_AT_IMPORT:
        raise ValueError("the source on disk is not the one in use")


@cache
def _code_version() -> str:
    """Return a digest of the source and the libraries."""
    sources = [Path(path).read_bytes() for path in sorted(_STAMPS_AT_IMPORT)]
    _require_unchanged_source()
    libraries = [sys.version, jax.__version__, jaxlib.__version__, np.__version__, metadata.version("optax")]
    return hashlib.sha256(b"".join([repr(libraries).encode(), *sources])).hexdigest()


def _entry_name(key: str) -> str:
    """Return the name of the file for this key, under the present code, devices and settings."""
    # The platform's version is that of CUDA, for a GPU.
    devices = [(str(device), device.device_kind, device.client.platform_version) for device in chosen_devices()]
    variables = [item for item in sorted(os.environ.items()) if item[0].startswith(("XLA_", "JAX_"))]
    settings = sorted(jax.config.values.items())
    return hashlib.sha256(repr([_code_version(), devices, variables, settings, key]).encode()).hexdigest()


class _OwnCodeOnly(pickle.Pickler):
    """A pickler that raises at any class or function whose source the version of the code does not cover."""

    def reducer_override(self, value: object) -> tuple[type, tuple[()]] | NotImplementedType:
        if isinstance(value, np.ndarray | Enum | slice | range):
            return tuple, ()  # they hold no code, but their pickles name some
        module = value.__module__ if isinstance(value, type | FunctionType) else type(value).__module__
        if value is not tuple and not module.startswith("zkjax."):
            raise pickle.PicklingError(f"{value!r} is a user's")
        return NotImplemented


def key_of(recipe: Recipe) -> str | None:
    """Return a recipe's key, or None if it runs a user's code, which a name does not identify."""
    try:
        _OwnCodeOnly(io.BytesIO()).dump((recipe.function, recipe.static))
    except Exception:
        return None
    return repr([recipe.function.__module__, recipe.function.__qualname__, *recipe[1:]])


def _checksum(path: Path, pickled: bytes) -> bytes:
    """Return the digest that ties an entry's content to its name."""
    return hashlib.sha256(path.name.encode() + pickled).digest()


def _load(path: Path) -> object:
    """Return an entry's content, or raise if it is missing or damaged."""
    content = path.read_bytes()
    checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if _checksum(path, pickled) != checksum:
        raise ValueError(f"{path} is damaged")
    with suppress(OSError):
        os.utime(path)
    return pickle.loads(pickled)


def _trim(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the limits."""
    entries = []
    for entry in os.scandir(folder):
        with suppress(OSError):  # another process may be trimming too
            if _OWN_FILE.fullmatch(entry.name):
                entries.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    total_bytes = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), start=1):
        total_bytes += size
        if count > _MOST_ENTRIES or total_bytes > _MOST_BYTES:
            with suppress(OSError):
                os.unlink(path)


def _save(path: Path, content: object) -> None:
    """Store an entry behind its checksum."""
    _require_unchanged_source()
    pickled = pickle.dumps(content)
    write_atomically(path, _checksum(path, pickled) + pickled)
    _trim(path.parent)


def stored_or_made(
    key: str, make: Callable[[], Code], dump: Callable[[Code], Stored], restore: Callable[[Stored], Code]
) -> Code:
    """Return the code that is stored under a key; or else make it, and store what `dump` gives of it."""
    path = None
    with suppress(Exception):
        if folder := _private_folder():
            path = folder / _entry_name(key)
            return restore(_load(path))  # type: ignore[arg-type]  # the key fixes the type
    code = make()
    if path:
        with suppress(Exception):
            _save(path, dump(code))
    return code
