"""`OwnMethod`: a checked entry of a study's `methods`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from zkjax.errors import InputError, require_choice
from zkjax.studies.describing import Json
from zkjax.studies.own.fingerprints import fingerprint

MethodFunction = Callable[..., Mapping[str, Mapping[str, object]] | None]
"""A function `(data, fits)` that returns, by parameter or estimand, any of its estimate, error, limits and p-value."""
MethodArgument: TypeAlias = MethodFunction | Mapping[str, MethodFunction | bool]


@dataclass(frozen=True, eq=False)
class OwnMethod:
    """A user's method. No two are equal, so each has a JAX function traced anew."""

    name: str
    function: MethodFunction
    vmap: bool
    takes_rng: bool
    fingerprint: Json = None
    """That of the function, when this method was last made `current`."""

    def current(self) -> "OwnMethod":
        """Return the method, or a new one if what its function reads has changed, so that no old code is run."""
        now = fingerprint(self.function)
        return self if now == self.fingerprint else replace(self, fingerprint=now)

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"the method {self.name!r}"


def _takes_rng(what: str, function: MethodFunction) -> bool:
    """Return whether the function has an argument `rng`, or raise `InputError` unless it takes `data` and `fits`."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled code need not have one
        return False
    keywords = {"rng": None} if "rng" in signature.parameters else {}
    try:
        signature.bind(None, None, **keywords)
    except TypeError:
        raise InputError(f"{what} must take (data, fits), and perhaps rng after them, not {signature}") from None
    return bool(keywords)


def checked_method(name: str, argument: object) -> OwnMethod:
    """Return the method for a `MethodArgument`, or raise `InputError`."""
    what = f"the method {name!r}"
    entry = argument if isinstance(argument, Mapping) else {"function": argument}
    for key in entry:
        require_choice(f"key of {what}:", key, ("function", "vmap"))
    function = entry.get("function")
    vmap = entry.get("vmap", False)
    if not callable(function) or not isinstance(vmap, bool):
        raise InputError(f"{what} must be a function (data, fits), or for JAX {{'function': ..., 'vmap': True}}")
    return OwnMethod(name, function, vmap, _takes_rng(what, function)).current()
