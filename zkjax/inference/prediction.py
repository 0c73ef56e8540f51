"""Predictions for rows, with delta-method errors, and average effects on the mean."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zkjax.inference.fitted import Fitted
from zkjax.inference.intervals import wald
from zkjax.inference.separation import is_unsettled, vanishes
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.rowwise import mean_effect, quantity_variance
from zkjax.likelihood.structure import MODIFY

_PROBABILITIES = ("pmf", "cdf", "masses", "posterior")


class Prediction(NamedTuple):
    """Predicted values, with their standard errors and confidence limits."""

    estimate: Float[np.ndarray, "datasets *points rows"]
    se: Float[np.ndarray, "datasets *points rows"]
    lower: Float[np.ndarray, "datasets *points rows"]
    upper: Float[np.ndarray, "datasets *points rows"]


def predict_with_limits(
    problem: Problem,
    which: str,
    params: Float[np.ndarray, "datasets parameters"],
    covariance: Float[np.ndarray, "datasets parameters parameters"],
    level: float,
) -> Prediction:
    """Return `Problem.quantity` with Wald limits, on the log or logit scale so that they stay in its range."""
    estimate = problem.quantity(which, params)
    variance = problem.run_by_row(quantity_variance, params, covariance, static=(which,))
    se = np.sqrt(np.maximum(variance, 0))
    lowest = -np.inf if which == "masses" and problem.structure.kind == MODIFY else 0
    highest = 1 if which in _PROBABILITIES else np.inf
    limits = wald(estimate, se, level, lowest, highest)
    return Prediction(estimate, se, limits.lower, limits.upper)


def limit_factor(problem: Problem, which: str, fitted: Fitted) -> Float[np.ndarray, "datasets *points rows"] | int:
    """Return what turns a prediction at `Fitted.point` into its limit: 1, 0 if it vanishes, or NaN if it has none."""
    if not fitted.has_limits:
        return 1
    # A quantile has no gradient, but has a limit if the mean does.
    smooth = "mean" if which == "quantile" else which
    value = problem.quantity(smooth, fitted.point)
    flat_variance = problem.run_by_row(quantity_variance, fitted.point, fitted.limits.flat, static=(smooth,))
    is_zero = vanishes(value, flat_variance) & (which == smooth)
    return np.where(is_unsettled(value, flat_variance), np.nan, ~is_zero)


def average_effect(
    reference: Problem, other: Problem, is_slope: bool, params: Float[np.ndarray, "datasets parameters"]
) -> tuple[Float[np.ndarray, " datasets"], Float[np.ndarray, "datasets parameters"]]:
    """Return a contrast's average effect on the overall mean, and the effect's gradient in the parameters."""
    return reference.run_unmerged(mean_effect, params, other.rows, static=(is_slope,))
