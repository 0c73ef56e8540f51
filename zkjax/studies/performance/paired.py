"""Measures relative to a reference method, on the replicates that both have.

All methods see the same data, so their errors are correlated. The Monte Carlo SE of a comparison allows for that.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

from zkjax.studies.performance.moments import Measured, Moments
from zkjax.studies.performance.series import Series
from zkjax.studies.performance.tallies import Quantity

Reference: TypeAlias = str | tuple[str, str]
"""The name of a model or of a method, or the two together."""


def _ratio_of_means(moments: Moments) -> Measured:
    """Return the first column's mean over the second's."""
    numerator, denominator = map(float, moments.mean[:2])
    denominator = denominator or math.nan
    return moments.estimate(numerator / denominator, 1 / denominator, -numerator / denominator**2)


def _relative_precision(moments: Moments) -> Measured:
    """Return 100 (the reference's variance / this one's - 1), from the moments of each one's error and its square."""
    mean, _, reference_mean, _ = map(float, moments.mean)
    sd, _ = moments.spread()
    variance = float(moments.scatter[0, 0]) / moments.used if sd > 0 else math.nan
    ratio = float(moments.scatter[2, 2]) / max(moments.used, 1) / variance
    gradient = [100 * slope / variance for slope in (2 * ratio * mean, -ratio, -2 * reference_mean, 1)]
    return moments.estimate(100 * (ratio - 1), *gradient)


PAIRED_MEASURES: dict[str, Callable[[Moments], Measured]] = {
    "bias_difference": Moments.average,
    "relative_precision": _relative_precision,
    "relative_mse": _ratio_of_means,
    "coverage_difference": Moments.average,
    "relative_width": _ratio_of_means,
    "rejection_difference": Moments.average,
}
"""How each measure follows from its moments."""


def _is_named(quantity: Quantity, reference: Reference) -> bool:
    """Return whether a series belongs to the reference."""
    names = (quantity.model, quantity.method)
    return reference in names if isinstance(reference, str) else tuple(reference) == names


def _counterpart(quantity: Quantity, of_reference: list[Quantity]) -> Quantity | None:
    """Return the reference's series to compare with: that of the same model or method, or else its first."""
    comparable = [
        other
        for other in of_reference
        if (other.kind, other.level) == (quantity.kind, quantity.level)
        and (other.parameter == quantity.parameter or None in (other.parameter, quantity.parameter))
    ]

    def likeness(other: Quantity) -> int:
        return (other.model == quantity.model) + (other.method == quantity.method)

    return max(comparable, key=likeness, default=None)


def _comparisons(kind: str, series: Series, reference: Series) -> Iterator[tuple[str, Moments]]:
    """Yield the moments of each measure that two series of one kind allow."""
    have_truths = series.truth is not None and reference.truth is not None
    if kind == "estimate":
        error, reference_error = series.error, reference.error
        yield "relative_precision", Moments.of(error, error**2, reference_error, reference_error**2)
        if (series.truth is None) == (reference.truth is None):
            yield "bias_difference", Moments.of(error - reference_error)
        if have_truths:
            yield "relative_mse", Moments.of(error**2, reference_error**2)
    elif kind == "interval":
        if have_truths:
            yield "coverage_difference", Moments.of(series.covers(series.origin) - reference.covers(reference.origin))
        yield "relative_width", Moments.of(series.width, reference.width)
    elif series.rejects is not None:
        yield "rejection_difference", Moments.of(series.rejects - reference.rejects)


def paired_moments(all_series: Mapping[Quantity, Series], reference: Reference) -> Iterator[tuple[Quantity, Moments]]:
    """Yield a block's moments for each paired measure, which is their kind. The reference itself has none."""
    of_reference = [quantity for quantity in all_series if _is_named(quantity, reference)]
    for quantity, series in all_series.items():
        counterpart = None if quantity in of_reference else _counterpart(quantity, of_reference)
        if counterpart is None:
            continue
        label = ", ".join(dict.fromkeys(filter(None, (counterpart.model, counterpart.method))))
        for measure, moments in _comparisons(quantity.kind, series, all_series[counterpart]):
            yield quantity._replace(kind=measure, reference=label), moments
