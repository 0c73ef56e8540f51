"""The Wald test of linear constraints, with any covariance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zkjax.errors import InputError
from zkjax.inference.constraints.linear import Constraints
from zkjax.inference.covariance import Covariance
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.outcome import Outcome
from zkjax.inference.resampling import FailedResamples
from zkjax.inference.separation import is_unsettled

# A correlation matrix with a smaller eigenvalue is singular but for rounding, as one from too few clusters is.
_SINGULAR_BELOW = 1e-13


def _is_singular(covariance: Float[np.ndarray, "datasets size size"]) -> Bool[np.ndarray, " datasets"]:
    """Return which matrices cannot be inverted."""
    spread = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    correlation = np.nan_to_num(ratio(covariance, spread[:, :, None] * spread[:, None, :]), posinf=0, neginf=0)
    return np.linalg.eigvalsh(correlation)[:, 0] < _SINGULAR_BELOW


class Estimates(NamedTuple):
    """What a Wald test needs to know of a batch's fits."""

    point: Float[np.ndarray, "datasets parameters"]
    """NaN after a failure."""
    on_boundary: Bool[np.ndarray, "datasets parameters"]
    bounded: Bool[np.ndarray, " parameters"]
    flat: Float[np.ndarray, "datasets parameters parameters"] | None
    """`Limits.flat`, if any fit reports a limit."""


def wald_test(fitted: Fitted, constraints: Constraints, covariance: Covariance) -> Outcome:
    """Return `wald_test_of` these fits."""
    flat = fitted.limits.flat if fitted.has_limits else None
    estimates = Estimates(fitted.point, fitted.on_boundary, fitted.problem.structure.bounded, flat)
    return wald_test_of(estimates, constraints, covariance)


def wald_test_of(estimates: Estimates, constraints: Constraints, covariance: Covariance) -> Outcome:
    """Return the test by (R b - r)' inverse(R V R') (R b - r); NaN where R b has no estimate or no error."""
    one_sided = constraints.one_sided(estimates.bounded)
    if len(one_sided) > 1:
        raise InputError("a Wald test can put one parameter on its boundary, not several: use method='lr'")
    involved = constraints.involved
    matrix = constraints.matrix[:, involved]
    departure = estimates.point[:, involved] @ matrix.T - constraints.values
    restricted = matrix @ covariance.values[:, involved][:, :, involved] @ matrix.T
    statistic = np.where(_is_singular(restricted), np.nan, chi_bar.quadratic(restricted, departure))

    if estimates.flat is not None:
        flat_variance = ((constraints.matrix @ estimates.flat) * constraints.matrix).sum(2)
        statistic[is_unsettled(departure, flat_variance).any(1)] = np.nan
    is_held = estimates.on_boundary[:, involved].any(1) & ~np.isnan(departure).any(1)
    statistic[is_held] = 0 if len(one_sided) == constraints.df else np.nan

    return by_limiting_law(statistic, constraints.df, len(one_sided), covariance.failed_resamples)


def by_limiting_law(
    statistic: Float[np.ndarray, " datasets"], df: int, one_sided: int, failed_resamples: FailedResamples = 0
) -> Outcome:
    """Return the outcome of a statistic with `df` restrictions, of which none or one is `one_sided`."""
    weights = np.full((1, one_sided + 1), 0.5**one_sided)
    return Outcome(
        statistic=statistic,
        pvalue=chi_bar.p_value(statistic, df - one_sided, weights),
        df=df,
        law=np.full(len(statistic), chi_bar.name(df, one_sided), object),
        failed_resamples=np.broadcast_to(failed_resamples, len(statistic)),
    )
