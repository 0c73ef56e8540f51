"""The packages of the extra `formats`."""

import importlib
from types import ModuleType

from zkjax.errors import InputError


def package_for(name: str, kind: str, package: str) -> ModuleType:
    """Return the package that reads this kind of file, or raise `InputError` that names the extra."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise InputError(
            f"{name} is in the format of {kind}, which needs the package {package}: "
            f"pip install {package}, or install zkjax with its extra [formats]"
        ) from None
