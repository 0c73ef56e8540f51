"""Measures that a summary holds only on request, since they take a second pass (Morris, White & Crowther 2019)."""

import math
from collections.abc import Callable, Iterator, Mapping

from zkjax.studies.performance.moments import Measured, Moments
from zkjax.studies.performance.series import Series
from zkjax.studies.performance.tallies import Quantity, Tallies


def _root_of_mean(moments: Moments) -> Measured:
    """Return the square root of the first column's mean."""
    root = math.sqrt(moments.mean[0])
    return moments.estimate(root, 0.5 / root if root else 0)


def _relative_se_error(moments: Moments) -> Measured:
    """Return 100 (model SE / empirical SE - 1), from the moments of the error, its square and the squared SE."""
    model_se = math.sqrt(moments.mean[2]) or math.nan
    sd, sd_gradient = moments.spread()
    percent = 100 * model_se / (sd or math.nan)
    through_sd = [-percent / (sd or math.nan) * slope for slope in sd_gradient]
    return moments.estimate(percent - 100, *through_sd, percent / (2 * model_se**2))


FURTHER_MEASURES: dict[str, Callable[[Moments], Measured]] = {
    "rmse": _root_of_mean,
    "model_se": _root_of_mean,
    "relative_se_error": _relative_se_error,
    "bias_eliminated_coverage": Moments.rate,
    "power": Moments.rate,
}
"""How each measure follows from its moments."""


def _mean_error(interval: Quantity, tallies: Tallies) -> float | None:
    """Return the mean error of the estimates that an interval belongs to, or None if there are none."""
    for kind in ("estimate", "scored"):
        for estimator in ("ml", interval.model):
            moments = tallies.get(Quantity(kind, interval.model, interval.parameter, estimator))
            if moments and moments.used:
                return float(moments.mean[0])
    return None


def further_moments(all_series: Mapping[Quantity, Series], tallies: Tallies) -> Iterator[tuple[Quantity, Moments]]:
    """Yield a block's moments for each further measure, which is their kind. The `tallies` are its whole cell's."""
    for quantity, series in all_series.items():
        if quantity.kind == "estimate" and series.truth is not None:
            yield quantity._replace(kind="rmse"), Moments.of(series.error**2)
        elif quantity.kind == "se":
            assert series.se is not None
            yield quantity._replace(kind="model_se"), Moments.of(series.se**2)
            if series.estimate is not None:
                moments = Moments.of(series.error, series.error**2, series.se**2)
                yield quantity._replace(kind="relative_se_error"), moments
        elif quantity.kind == "interval":
            if (bias := _mean_error(quantity, tallies)) is not None:
                yield (
                    quantity._replace(kind="bias_eliminated_coverage"),
                    Moments.of(series.covers(series.origin + bias)),
                )
            yield quantity._replace(kind="power"), Moments.of(1 - series.covers(0))
