"""A design as plain data: what seeds its random numbers, and what identifies its folder."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from zkjax.distributions.base import Base
from zkjax.distributions.bases.registry import NAMED
from zkjax.distributions.model import Model
from zkjax.errors import is_number


def _code(function: Any) -> Any:
    """A function by its name, source and captured numbers, so that an edited one makes another design."""
    if isinstance(function, partial):
        return [_code(function.func), plain(function.args), plain(function.keywords)]
    function = inspect.unwrap(function)
    try:
        source = digest(" ".join(inspect.getsource(function).split()))
    except (OSError, TypeError):
        source = None
    captured = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    captured += getattr(function, "__defaults__", None) or ()
    constants = [plain(value) for value in captured if is_number(value) or isinstance(value, str)]
    return {
        "name": getattr(function, "__name__", type(function).__name__),
        "source": source,
        "constants": constants,
    }


def plain(value: Any) -> Any:
    if isinstance(value, Model):
        return {
            "base": plain(value.base),
            "inflate": plain(value.inflate),
            "modify": plain(value.modify),
            "support": plain(value.support),
        }
    if isinstance(value, Base):
        return value.name if value in NAMED.values() else {"name": value.name, **plain(vars(value))}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series):
        return [plain(item) for item in value]
    if is_number(value):
        return str(value) if not np.isfinite(value) else int(value) if float(value).is_integer() else float(value)
    if isinstance(value, np.bool_):
        return bool(value)
    return _code(value) if callable(value) else value if value is None or isinstance(value, str | bool) else str(value)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:24]


def entropy(value: Any) -> tuple[int, ...]:
    return tuple(np.frombuffer(bytes.fromhex(digest(value)), "<u4").tolist())
