"""A design as plain data: what seeds its random numbers, and what identifies its folder.

Any change to what these functions return changes the data that a seed draws, and disowns every stored folder.
"""

import hashlib
import inspect
import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from zkjax.distributions.base import Base
from zkjax.distributions.bases.registry import NAMED
from zkjax.distributions.model import Model
from zkjax.errors import is_number

Json: TypeAlias = bool | int | float | str | list["Json"] | dict[str, "Json"] | None


def _source_digest(function: Callable[..., object]) -> str | None:
    """Return the digest of a function's source, whatever its spacing, or None if Python cannot find the source."""
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        return None
    return digest(" ".join(source.split()))


def _plain_function(function: Callable[..., object]) -> Json:
    """Return a function's name, source and captured constants, so that an edited one makes another design."""
    if isinstance(function, partial):
        return [_plain_function(function.func), plain(function.args), plain(function.keywords)]
    function = inspect.unwrap(function)
    closure = getattr(function, "__closure__", None) or ()
    defaults = getattr(function, "__defaults__", None) or ()
    captured = [*(cell.cell_contents for cell in closure), *defaults]
    return {
        "name": getattr(function, "__name__", type(function).__name__),
        "source": _source_digest(function),
        "constants": [plain(value) for value in captured if is_number(value) or isinstance(value, str)],
    }


def _plain_number(number: float) -> Json:
    """Return a number so that 2 and 2.0 are the same. One that is not finite becomes text, since JSON has none."""
    if not np.isfinite(number):
        return str(number)
    if float(number).is_integer():
        return int(number)
    return float(number)


def _plain_base(base: Base) -> Json:
    """Return a built-in base's name, or any other's name and attributes."""
    if base in NAMED.values():
        return base.name
    return {"name": base.name, **plain_dict(vars(base))}


def plain_dict(mapping: Mapping[str, object]) -> dict[str, Json]:
    """Return a mapping as a JSON object."""
    return {str(key): plain(value) for key, value in mapping.items()}


def plain(value: object) -> Json:
    """Return any part of a design as JSON values. What has no better form becomes its text."""
    if isinstance(value, Model):
        parts = {"base": value.base, "inflate": value.inflate, "modify": value.modify, "support": value.support}
        return plain_dict(parts)
    if isinstance(value, Base):
        return _plain_base(value)
    if isinstance(value, Mapping):
        return plain_dict(value)
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series):
        return [plain(item) for item in value]
    if is_number(value):
        return _plain_number(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if callable(value):
        return _plain_function(value)
    if value is None or isinstance(value, str):
        return value
    return str(value)


def digest(value: object) -> str:
    """Return 24 hexadecimal digits that identify the value, whatever the order of its dicts."""
    text = json.dumps(plain(value), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def entropy(value: object) -> tuple[int, ...]:
    """Return the value's digest as three 32-bit words, to seed a generator."""
    words = np.frombuffer(bytes.fromhex(digest(value)), "<u4")
    return tuple(words.tolist())
