"""The command line's compilation cache. It is a global JAX setting, so the library never turns it on."""

import os
import platform
import warnings
import zlib
from pathlib import Path

_MOST_BYTES = 2**30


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


def use_private_cache() -> None:
    import jax

    if (folder := _private_folder()) is None:
        return
    # A cache that cannot be read or written only costs time.
    warnings.filterwarnings("ignore", message=".*persistent compilation cache.*")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # With a size limit, JAX also locks the cache against a second run.
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
