"""The Wald test of linear constraints, with any covariance."""

import numpy as np
from jaxtyping import Bool, Float

from zkjax.errors import InputError
from zkjax.inference.constraints.linear import Constraints
from zkjax.inference.covariance import Covariance
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.outcome import Outcome
from zkjax.inference.separation import is_unsettled

# A correlation matrix with a smaller eigenvalue is singular but for rounding, as one from too few clusters is.
_SINGULAR_BELOW = 1e-13


def _is_singular(covariance: Float[np.ndarray, "datasets size size"]) -> Bool[np.ndarray, " datasets"]:
    """Return which matrices cannot be inverted."""
    spread = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    correlation = np.nan_to_num(ratio(covariance, spread[:, :, None] * spread[:, None, :]), posinf=0, neginf=0)
    return np.linalg.eigvalsh(correlation)[:, 0] < _SINGULAR_BELOW


def wald_test(fitted: Fitted, constraints: Constraints, covariance: Covariance) -> Outcome:
    """Return the test by (R b - r)' inverse(R V R') (R b - r); NaN where R b has no estimate or no error."""
    one_sided = constraints.one_sided(fitted.problem.structure)
    if len(one_sided) > 1:
        raise InputError("a Wald test can put one parameter on its boundary, not several: use method='lr'")
    involved = constraints.involved
    matrix = constraints.matrix[:, involved]
    departure = fitted.point[:, involved] @ matrix.T - constraints.values
    restricted = matrix @ covariance.values[:, involved][:, :, involved] @ matrix.T
    statistic = np.where(_is_singular(restricted), np.nan, chi_bar.quadratic(restricted, departure))

    if fitted.has_limits:
        flat_variance = ((constraints.matrix @ fitted.limits.flat) * constraints.matrix).sum(2)
        statistic[is_unsettled(departure, flat_variance).any(1)] = np.nan
    is_held = fitted.on_boundary[:, involved].any(1) & fitted.has_estimates
    statistic[is_held] = 0 if len(one_sided) == constraints.df else np.nan

    weights = np.full((1, len(one_sided) + 1), 0.5 ** len(one_sided))
    return Outcome(
        statistic=statistic,
        pvalue=chi_bar.p_value(statistic, constraints.df - len(one_sided), weights),
        df=constraints.df,
        law=np.full(len(fitted), chi_bar.name(constraints.df, len(one_sided)), object),
        failed_resamples=np.broadcast_to(covariance.failed_resamples, len(fitted)),
    )
