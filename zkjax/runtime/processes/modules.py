"""Which code is a user's own, and so may change between runs, or be missing from another process. No JAX."""

import site
import sys
import sysconfig
from functools import cache
from pathlib import Path


@cache
def _library_folders() -> list[Path]:
    """Return the folders of the standard library, of installed packages, and of zkjax."""
    standard = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders = [*standard, *site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[2])]
    return [Path(folder).resolve() for folder in folders]


def is_users_module(name: str | None) -> bool:
    """Return whether the module of this name is a script, a notebook or a file that is not installed."""
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return file is not None and not any(map(Path(file).resolve().is_relative_to, _library_folders()))
