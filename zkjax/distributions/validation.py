"""Checks of a model's points and support, and the words for parameters that it cannot take."""

import math
from collections.abc import Iterable, Sized

from zkjax import limits
from zkjax.distributions.evaluation import Family
from zkjax.distributions.truncation import Support
from zkjax.errors import InputError, is_number, whole_number


def checked_points(what: str, counts: object) -> tuple[int, ...]:
    """Return the points in order, from None, one count or several. `what` is the name of the argument."""
    if counts is None:
        return ()
    if is_number(counts):
        counts = [counts]
    if isinstance(counts, str) or not isinstance(counts, Iterable):
        raise InputError(f"{what} must be a list of counts, not {counts!r}")
    if not isinstance(counts, Sized):
        counts = list(counts)
    limits.require_within(f"the number of points in {what}", len(counts), limits.POINTS)
    points = [
        whole_number(f"the point at position {position} of {what}", count, 0, limits.COUNT)
        for position, count in enumerate(counts)
    ]
    for position, point in enumerate(points):
        if point in points[:position]:
            raise InputError(f"{what} repeats the point {point}, at position {position}")
    return tuple(sorted(points))


def checked_support(support: object) -> Support | None:
    """Return the support as two whole numbers, with None for an infinite upper end."""
    if support is None:
        return None
    if not isinstance(support, tuple | list) or len(support) != 2:
        raise InputError(f"support must be a pair (lowest, highest), not {support!r}")
    lowest, highest = support
    lowest = whole_number("the lower end of support", lowest, 0, limits.COUNT)
    if highest is None or highest == math.inf:
        return lowest, None
    return lowest, whole_number("the upper end of support", highest, lowest + 1, limits.COUNT)


def why_invalid(family: Family, names: Iterable[str], values: list[float]) -> str:
    """Return the reason why a model refuses these values: those of the base's parameters, and then the masses."""
    parameters = family.truncated.base.parameters
    for parameter, value in zip(parameters, values):
        if not parameter.admits(value):
            allowed = "between 0 and 1" if parameter.range == "unit" else f"{parameter.range} and finite"
            return f"{parameter.name} must be {allowed}, not {value:g}"
    listing = ", ".join(f"{name} = {value:g}" for name, value in zip(names, values))
    masses = values[len(parameters) :]
    has_negative_inflation = not family.signed and any(mass < 0 for mass in masses)
    if not sum(masses) <= 1 or has_negative_inflation:
        return f"the masses must sum to at most 1, and those of inflate cannot be negative: {listing}"
    reasons = []
    if family.signed:
        reasons.append("a mass makes P(Y = k) negative")
    if family.truncated.needs_normaliser:
        reasons.append("the base's series diverges or lies past the range that can be summed")
    return f"{', or '.join(reasons)} at {listing}"
