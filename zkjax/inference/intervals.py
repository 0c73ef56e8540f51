"""Confidence intervals: Wald, percentile and BCa, and the choice among these and the profile likelihood."""

from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zkjax.inference.covariance import influence
from zkjax.inference.fitted import Fitted, critical_value, ratio
from zkjax.inference.profile.limits import profile_limits
from zkjax.inference.resampling import FailedResamples, Resampling, bootstrap, failures, is_parametric
from zkjax.likelihood.structure import MODIFY, Structure
from zkjax.runtime.array_kinds import EitherArray, namespace

BOOTSTRAP_INTERVALS = ("percentile", "bca", "nonparametric_percentile", "nonparametric_bca")
INTERVAL_METHODS = ("wald", "wald_link", "profile", *BOOTSTRAP_INTERVALS)
NO_ENDS = (-np.inf, np.inf)
SPREAD_RANGE = (0.0, np.inf)
CORRELATION_RANGE = (-1.0, 1.0)

# A resample's estimate that is this close, relatively, to the data's own is tied with it.
_TIE = 1e-9
_ROUNDING = 1e-12

_ByParameter = Float[np.ndarray, "datasets parameters"]


class Interval(NamedTuple, Generic[EitherArray]):
    """Confidence limits, in the shape of the estimates."""

    lower: Float[EitherArray, "*shape"]
    upper: Float[EitherArray, "*shape"]
    failed_resamples: FailedResamples = 0


def interval(
    fitted: Fitted, method: str, level: float, resampling: Resampling, errors: _ByParameter | None = None
) -> Interval[np.ndarray]:
    """Return each parameter's interval by one of `INTERVAL_METHODS`. The two Wald methods need standard `errors`."""
    if method == "profile":
        return profile_interval(fitted, level)
    if method in BOOTSTRAP_INTERVALS:
        return bootstrap_interval(fitted, method, level, resampling)
    assert errors is not None, "a Wald interval needs standard errors"
    ranges = variance_ranges if method == "wald" else parameter_ranges
    lowest, highest = ranges(fitted.problem.structure)
    return wald(fitted.params, errors, level, lowest, highest)


def variance_ranges(structure: Structure) -> Float[np.ndarray, "2 parameters"]:
    """Return the ranges of the random effects' parameters, and no ends for the others.

    Even plain Wald limits keep to these, since symmetric limits miss a standard deviation too often.
    """
    ends = np.tile(NO_ENDS, (structure.size, 1))
    ends[structure.spreads] = SPREAD_RANGE
    ends[structure.spreads.stop :] = CORRELATION_RANGE
    return ends.T


def parameter_ranges(structure: Structure) -> Float[np.ndarray, "2 parameters"]:
    """Return the lower and the upper end of each parameter's range. A coefficient has neither."""
    ends = variance_ranges(structure).T
    lowest_mass = -np.inf if structure.kind == MODIFY else 0
    for part, place in enumerate(structure.slices):
        if structure.widths[part]:
            continue
        ends[place] = (lowest_mass, 1) if part in structure.mass_parts else structure.base.parameters[part].bounds
    return ends.T


def wald(
    estimate: EitherArray,
    se: EitherArray,
    level: float,
    lowest: Float[np.ndarray, " parameters"] | float = -np.inf,
    highest: Float[np.ndarray, "..."] | float = np.inf,
) -> Interval[EitherArray]:
    """Return the estimate plus and minus z standard errors, on a scale that keeps the limits inside their range.

    The scale is the log of the odds (estimate - lowest) / (highest - estimate), in which the distance to an infinite
    end counts as 1. That is a logit between two finite ends, and a log beside one. With none, it is the estimate's.
    """
    z = critical_value(level)
    if np.isinf(lowest).all() and np.isinf(highest).all():
        return Interval(estimate - z * se, estimate + z * se)
    xp = namespace(estimate)
    has_lowest = np.isfinite(lowest)
    has_highest = np.isfinite(highest)
    with np.errstate(all="ignore"):
        above_lowest = xp.where(np.isinf(lowest), 1, estimate - lowest)
        below_highest = xp.where(np.isinf(highest), 1, highest - estimate)
        log_margin = z * se * (has_lowest / above_lowest + has_highest / below_highest)

        is_at_end = (above_lowest <= 0) | (below_highest <= 0)

        def limit(sign: int) -> EitherArray:
            odds = above_lowest / below_highest * xp.exp(sign * log_margin)
            with_no_end = estimate + sign * z * se
            with_lowest = lowest + odds
            with_highest = highest - 1 / odds
            with_both = lowest + (highest - lowest) / (1 + 1 / odds)
            if_lowest = xp.where(has_highest, with_both, with_lowest)
            chosen = xp.where(has_lowest, if_lowest, xp.where(has_highest, with_highest, with_no_end))
            return xp.where((se == 0) | (is_at_end & (se < _ROUNDING)), estimate, chosen)

        return Interval(limit(-1), limit(1))


def profile_interval(fitted: Fitted, level: float) -> Interval[np.ndarray]:
    """Return each parameter's `profile_limits`."""
    fitted.require_likelihood("a profile interval")
    limits = profile_limits(fitted, critical_value(level), parameter_ranges(fitted.problem.structure))
    return Interval(limits[:, :, 0], limits[:, :, 1])


def bootstrap_interval(fitted: Fitted, method: str, level: float, resampling: Resampling) -> Interval[np.ndarray]:
    """Return quantiles of the resamples' estimates, by one of `BOOTSTRAP_INTERVALS`."""
    resampling = replace(resampling, parametric=is_parametric(method))
    if method.endswith("bca"):
        fitted.require_likelihood("a BCa interval")
        fitted.require_independent_rows("a BCa interval's acceleration", "use method='profile' or 'percentile'")
    critical_value(level)  # refuses a bad level before any resample is drawn
    ordered, failed = fitted.cached((resampling, "sorted"), lambda: _sorted_estimates(fitted, resampling))
    valid = np.broadcast_to(resampling.resamples - failed[:, None], ordered.shape[:2])
    acceleration = acceleration_of(fitted, influence(fitted)) if method.endswith("bca") else None
    lower, upper = bootstrap_limits(fitted.params, ordered, valid, level, acceleration)
    lower[~fitted.identified] = upper[~fitted.identified] = np.nan
    return Interval(lower, upper, failed * fitted.has_estimates)


def bootstrap_limits(
    estimates: _ByParameter,
    ordered: Float[np.ndarray, "datasets parameters resamples"],
    valid: Int[np.ndarray, "datasets parameters"],
    level: float,
    acceleration: _ByParameter | None,
) -> tuple[_ByParameter, _ByParameter]:
    """Return the percentile limits from the first `valid` of the ordered resamples; with an `acceleration`, BCa's."""
    levels: tuple[_ByParameter | float, _ByParameter | float] = ((1 - level) / 2, (1 + level) / 2)
    if acceleration is not None:
        levels = _bca_levels(estimates, ordered, valid, critical_value(level), acceleration)
    return quantiles(ordered, valid, levels[0]), quantiles(ordered, valid, levels[1])


def _sorted_estimates(
    fitted: Fitted, resampling: Resampling
) -> tuple[Float[np.ndarray, "datasets parameters resamples"], Int[np.ndarray, " datasets"]]:
    """Return the resamples' estimates in rising order, and the number of those that failed, which come last."""
    estimates = bootstrap(fitted, resampling)
    ordered = estimates.transpose(0, 2, 1).copy()
    ordered.sort(2)
    return ordered, failures(estimates)


def quantiles(ordered: EitherArray, valid: EitherArray, levels: EitherArray | float) -> EitherArray:
    """Return the value of rank level x (valid + 1) among the first `valid`, interpolated between its neighbours.

    The ranks run along the last axis of `ordered`, and the other arguments have the shape of its other axes.
    """
    xp = namespace(ordered)
    position = xp.nan_to_num(levels * (valid + 1) - 1)
    position = xp.clip(position, 0, xp.maximum(valid - 1, 0))

    def value_at(whole_position: EitherArray) -> EitherArray:
        return xp.take_along_axis(ordered, whole_position.astype(int)[..., None], -1)[..., 0]

    below = value_at(xp.floor(position))
    above = value_at(xp.ceil(position))
    return xp.where(xp.isnan(levels), np.nan, below + (above - below) * (position % 1))


def _bca_levels(
    estimates: _ByParameter,
    ordered: Float[np.ndarray, "datasets parameters resamples"],
    valid: Int[np.ndarray, "datasets parameters"],
    z: float,
    acceleration: _ByParameter,
) -> tuple[_ByParameter, _ByParameter]:
    """Return Efron's (1987) levels of the two quantiles: Phi(z0 + w / (1 - a w)), for w = z0 - z and w = z0 + z.

    The bias correction z0 is the normal quantile of the share of resamples below the estimate, with ties as halves.
    """
    from scipy.special import ndtr, ndtri

    estimate = estimates[..., None]
    is_tied = np.abs(ordered - estimate) <= _TIE * np.abs(estimate)
    is_below = (ordered < estimate) & ~is_tied
    bias_correction = ndtri(ratio(is_below.sum(2) + is_tied.sum(2) / 2, valid))

    def adjusted(normal_quantile: float) -> _ByParameter:
        with np.errstate(invalid="ignore"):
            shifted = bias_correction + normal_quantile
            return ndtr(bias_correction + ratio(shifted, np.maximum(1 - acceleration * shifted, 0)))

    return adjusted(-z), adjusted(z)


def acceleration_of(fitted: Fitted, influences: Float[np.ndarray, "datasets parameters rows"]) -> _ByParameter:
    """Return the acceleration a of a BCa interval: sum of L^3 / (6 (sum of L^2)^1.5), for the influences L."""
    weight = fitted.problem.rows.weight[:, None, :]
    moves = np.where(weight > 0, influences, 0)
    return ratio((weight * moves**3).sum(2), 6 * (weight * moves**2).sum(2) ** 1.5)
