"""A compilation cache on disk, which the command line turns on. It keeps whole executables, and so spares tracing."""

import hashlib
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from zkjax.runtime import executables
from zkjax.runtime.executables import Recipe
from zkjax.runtime.files import write_atomically

_MOST_ENTRIES = 500
_CHECKSUM_BYTES = 32


def _processor() -> str:
    """Return a name for this kind of processor. Compiled code suits one kind, and a home folder may serve several."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        features = platform.node()
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"


def _others_can_write(folder: Path) -> bool:
    """Return whether another user owns the folder or may write to it."""
    facts = folder.stat()
    return hasattr(os, "getuid") and (facts.st_uid != os.getuid() or bool(facts.st_mode & 0o022))


def _private_folder() -> Path | None:
    """Return the cache's folder, or None if it is off. It holds code, so one that others can write to is not used."""
    chosen = os.environ.get("ZKJAX_CACHE_DIR")
    if chosen == "":
        return None
    try:
        root = Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "zkjax")
        root.mkdir(0o700, parents=True, exist_ok=True)
        folder = root / _processor()
        folder.mkdir(0o700, exist_ok=True)
        return None if _others_can_write(root) or _others_can_write(folder) else folder
    except (OSError, RuntimeError):
        return None


@cache
def _code_version() -> str:
    """Return a digest of all that compiled code depends on: the source, the libraries, their settings, the devices."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    settings = [value for name, value in sorted(os.environ.items()) if name.startswith(("XLA_", "JAX_"))]
    facts = [sys.version, jax.__version__, jaxlib.__version__, str(jax.local_devices()), *settings]
    return hashlib.sha256(b"".join([repr(facts).encode(), *map(Path.read_bytes, sources)])).hexdigest()


def _entry_name(recipe: Recipe) -> str:
    """Return the name of the file that holds this recipe's executable."""
    function = recipe.function
    description = repr([_code_version(), function.__module__, function.__qualname__, *recipe[1:]])
    return hashlib.sha256(description.encode()).hexdigest()


def _load(path: Path, devices: int) -> Compiled:
    """Return a stored executable, or raise if the entry is missing or damaged."""
    content = path.read_bytes()
    checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(pickled).digest() != checksum:
        raise ValueError(f"{path} is damaged")
    code, inputs, outputs = pickle.loads(pickled)
    return deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:devices])


def _save(path: Path, executable: Compiled) -> None:
    """Store an executable behind its checksum, and remove the oldest entries if there are too many."""
    pickled = pickle.dumps(serialize(executable))
    write_atomically(path, hashlib.sha256(pickled).digest() + pickled)
    entries = sorted(path.parent.iterdir(), key=lambda entry: entry.stat().st_mtime)
    for entry in entries[:-_MOST_ENTRIES]:
        entry.unlink()


def _load_or_build(folder: Path, recipe: Recipe, build: Callable[[], Compiled]) -> Compiled:
    """Return the recipe's executable. An entry that cannot be read or written only costs time."""
    path = folder / _entry_name(recipe)
    with suppress(Exception):
        return _load(path, recipe.plan.devices)
    executable = build()
    with suppress(Exception):
        _save(path, executable)
    return executable


def use_private_cache() -> None:
    """Keep executables on disk from here on, if a private folder is to be had."""
    folder = _private_folder()
    executables.store = partial(_load_or_build, folder) if folder else None
