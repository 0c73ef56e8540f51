"""What `which=` can name: the things that a fit predicts."""

import re
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

from zkjax.data.counts import checked_ranges
from zkjax.errors import InputError, UnknownKeyword, require_choice
from zkjax.fitting.binding import mass_names
from zkjax.fitting.results.state import FitState

MOMENTS = ("mean", "variance", "base_mean", "positive_mean")
QUANTITIES = (*MOMENTS, "pmf", "cdf", "quantile", "masses", "posterior")

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_EVENT = re.compile(r"\s*P\(\s*[yY]\s*(?:==?|(?=[<>]))\s*(.+?)\s*\)\s*")
# The words of pscl, glmmTMB and statsmodels.
_ELSEWHERE = {"response": "mean", "count": "base_mean", "zero": "masses", "zprob": "masses", "prob": "pmf"}


class Quantity(NamedTuple):
    """One of `QUANTITIES`, perhaps narrowed to one mass or one event."""

    kind: str
    mass: int | None = None
    """The position of the one mass that was named."""
    event: tuple[float, float] | None = None
    """The lowest and the highest count of an event such as P(Y > 0)."""


def _spelling_of(foreign: object) -> str:
    """Return advice on `which=`, for the name that another package gives a prediction."""
    return f"use which={_ELSEWHERE.get(str(foreign), 'mean')!r}, or another of: {', '.join(QUANTITIES)}"


def refusing_type(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Return the method, which answers R's keyword `type=` with an error that names `which=`."""

    @wraps(method)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if "type" in keywords:
            advice = _spelling_of(keywords["type"])
            raise UnknownKeyword(f"{method.__name__} got an unexpected keyword argument 'type': {advice}")
        return method(*arguments, **keywords)

    return checked


def quantity_of(state: FitState, which: str) -> Quantity:
    """Return what `which` names, or raise `InputError`."""
    masses = mass_names(state.model, bool(state.dataset.designs))
    if which in masses:
        return Quantity("masses", mass=masses.index(which))
    if match := _EVENT.fullmatch(str(which)):
        lower, upper = checked_ranges([match[1]])
        return Quantity("pmf", event=(float(lower[0]), float((lower if upper is None else upper)[0])))
    if str(which).startswith("P("):
        raise InputError(f"an event is written as P(Y = 0), P(Y > 0) or P(Y <= 2), not as {which!r}")
    if str(which) in _ELSEWHERE:
        raise InputError(f"unknown prediction {which!r}: {_spelling_of(which)}")
    require_choice("prediction", which, [*QUANTITIES, *masses, "P(Y = 0)"])
    if which in ("masses", "posterior") and not masses:
        raise InputError(f"{state.model} has no masses")
    return Quantity(which)


def single_quantity_of(state: FitState, which: str) -> Quantity:
    """Return `quantity_of`, or raise `InputError` unless it is one smooth number for each row."""
    quantity = quantity_of(state, which)
    masses = mass_names(state.model, bool(state.dataset.designs))
    if quantity == Quantity("masses") and len(masses) == 1:
        return Quantity("masses", mass=0)
    if quantity.kind not in MOMENTS and quantity == Quantity(quantity.kind):
        choices = ", ".join(map(repr, [*MOMENTS, *masses]))
        raise InputError(
            f"which={which!r} is not one number for each row: choose from {choices}, or an event such as 'P(Y = 0)'"
        )
    return quantity
