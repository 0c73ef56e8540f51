"""The names that a formula's code can use beside the frame's columns: the built-in ones, and the caller's."""

import copy
import importlib
import inspect
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import cache, partial
from types import CellType, FunctionType, MappingProxyType, ModuleType
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

Scope = Mapping[str, object]
"""The caller's functions and variables, by name."""

NO_SCOPE: Scope = MappingProxyType({})
"""The scope of a formula from the command line or a design file."""
NAMESPACES = ("np", "pd", "contr")
"""The built-in names that stand before a dot."""

_NESTED_CODE = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>", "<lambda>")


class _Module(NamedTuple):
    """A module by its name, so that a fit whose formula uses it can be pickled."""

    name: str


class _Function(NamedTuple):
    """A function that the caller wrote, with the variables that it read at the time of the fit."""

    function: Callable[..., object]
    global_values: dict[str, object]
    enclosed_values: dict[str, object]

    def restored(self) -> FunctionType:
        """Return the function as it would be if those variables had not changed since."""
        function = cast(FunctionType, self.function)
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or ()))
        cells |= {name: CellType(value) for name, value in self.enclosed_values.items()}
        names = {**function.__globals__, **self.global_values}
        rebuilt = FunctionType(function.__code__, names, None, function.__defaults__, tuple(cells.values()))
        rebuilt.__kwdefaults__ = function.__kwdefaults__
        return rebuilt


def caller_scope() -> Scope:
    """Return the names that are visible at the line which called zkjax."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("zkjax."):
        frame = frame.f_back
    if frame is None:
        return NO_SCOPE
    layers = [frame.f_locals]
    while frame.f_code.co_name in _NESTED_CODE and frame.f_back and frame.f_back.f_globals is frame.f_globals:
        frame = frame.f_back
        layers.append(frame.f_locals)
    return ChainMap(*layers, frame.f_globals)


def _encode(contrasts: object, levels: object, values: object, **arguments: object) -> object:
    """Return a category's columns, as formulaic's `C` codes them."""
    from formulaic.transforms import C

    return C(values, contrasts, levels=levels).__formulaic_metadata__.encoder(values, **arguments)


def _category(data: object, contrasts: object = None, *, levels: object = None, spans_intercept: bool = True) -> object:
    """Return what formulaic's `C` does, in a form that can be pickled."""
    from formulaic import FactorValues

    encoder = partial(_encode, contrasts, levels)
    return FactorValues(data, kind="categorical", spans_intercept=spans_intercept, encoder=encoder)


@cache
def built_in() -> Scope:
    """Return formulaic's functions, with NumPy and pandas."""
    from formulaic.transforms import TRANSFORMS

    # Formulaic's own exp10 gives x**10.
    return {**TRANSFORMS, "C": _category, "exp10": partial(np.power, 10.0), "pd": pd}


def has_own(scope: Scope, name: str, is_called: bool) -> bool:
    """Return whether a name means the caller's object.

    An import or a variable that happens to be named `scale` or `I` does not displace the built-in function, but a
    function that the caller wrote does.
    """
    if name not in scope:
        return False
    value = scope[name]
    if callable(value) or isinstance(value, ModuleType):
        return name not in built_in() or getattr(value, "__module__", "") == scope.get("__name__")
    return not is_called and name not in NAMESPACES


def _copy_of(value: object) -> object:
    """Return a deep copy, or the object itself if it cannot be copied."""
    try:
        return copy.deepcopy(value)
    except (TypeError, copy.Error):
        return value


def _data_in(names: Mapping[str, object]) -> dict[str, object]:
    """Return copies of those objects that are neither functions nor modules."""
    is_code = {name: callable(value) or isinstance(value, ModuleType) for name, value in names.items()}
    return {name: _copy_of(value) for name, value in names.items() if not is_code[name]}


def snapshot(scope: Scope, name: str) -> object:
    """Return what a fit keeps of the caller's object: a copy, so that later changes to it change no prediction."""
    value = scope[name]
    if isinstance(value, ModuleType):
        return _Module(value.__name__)
    if isinstance(value, FunctionType) and value.__globals__.get("__name__") == scope.get("__name__"):
        used = inspect.getclosurevars(value)
        return _Function(value, _data_in(used.globals), _data_in(used.nonlocals))
    return _copy_of(value)


def restored(kept: object) -> object:
    """Return the object for which `snapshot` gave this."""
    if isinstance(kept, _Module):
        return sys.modules.get(kept.name) or importlib.import_module(kept.name)
    return kept.restored() if isinstance(kept, _Function) else kept
