"""The command line's compilation cache. It keeps whole executables, which spares the tracing too."""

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
from typing import Any

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from zkjax.engine import executables
from zkjax.report.files import write_atomically

_MOST_ENTRIES = 500
_KERNEL_PACKAGES = ("distributions", "engine", "inference")


def _processor() -> str:
    """Compiled code suits one kind of processor, and a home folder may serve several."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        features = platform.node()
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"


def _private_folder() -> Path | None:
    """The cache holds code, so one that others can write to is not used."""
    chosen = os.environ.get("ZKJAX_CACHE_DIR")
    if chosen == "":
        return None
    try:
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zkjax")
        root.mkdir(0o700, parents=True, exist_ok=True)
        (folder := root / _processor()).mkdir(0o700, exist_ok=True)
        facts = [root.stat(), folder.stat()]
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and any(f.st_uid != os.getuid() or f.st_mode & 0o022 for f in facts)
    return None if shared else folder


@cache
def _code_version() -> str:
    package = Path(__file__).parent.parent
    sources = sorted(path for part in _KERNEL_PACKAGES for path in (package / part).glob("*.py"))
    settings = [value for name, value in sorted(os.environ.items()) if name.startswith(("XLA_", "JAX_"))]
    facts = [sys.version, jax.__version__, jaxlib.__version__, str(jax.local_devices()), *settings]
    return hashlib.sha256(b"".join([repr(facts).encode(), *map(Path.read_bytes, sources)])).hexdigest()


def _prune(folder: Path) -> None:
    entries = sorted(folder.iterdir(), key=lambda path: path.stat().st_mtime)
    for path in entries[:-_MOST_ENTRIES]:
        path.unlink()


def _stored(folder: Path, recipe: Any, build: Callable[[], Any]) -> Any:
    """An entry that cannot be read or written only costs time."""
    name = repr([_code_version(), recipe.kernel.__module__, recipe.kernel.__qualname__, *recipe[1:]])
    path = folder / hashlib.sha256(name.encode()).hexdigest()
    with suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            code, inputs, outputs = pickle.loads(content[32:])
            return deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[: recipe.plan.devices]
            )
    executable = build()
    with suppress(Exception):
        content = pickle.dumps(serialize(executable))
        write_atomically(path, hashlib.sha256(content).digest() + content)
        _prune(folder)
    return executable


def use_private_cache() -> None:
    folder = _private_folder()
    executables.store = partial(_stored, folder) if folder else None
