"""Predictions for rows, with delta-method errors, and average effects on the mean."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zkjax.inference.fitted import Fitted
from zkjax.inference.intervals import wald
from zkjax.inference.separation import is_unsettled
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


def has_no_limit(problem: Problem, which: str, fitted: Fitted) -> Bool[np.ndarray, "datasets *points rows"] | bool:
    """Return which predictions depend on how far the runaway parameters of a limit have run."""
    if not fitted.has_limits:
        return False
    # A quantile has no gradient, but has a limit if the mean does.
    which = "mean" if which == "quantile" else which
    flat_variance = problem.run_by_row(quantity_variance, fitted.point, fitted.limits.flat, static=(which,))
    return is_unsettled(problem.quantity(which, fitted.point), flat_variance)


def average_effect(
    reference: Problem, other: Problem, is_slope: bool, params: Float[np.ndarray, "datasets parameters"]
) -> tuple[Float[np.ndarray, " datasets"], Float[np.ndarray, "datasets parameters"]]:
    """Return a contrast's average effect on the overall mean, and the effect's gradient in the parameters."""
    return reference.run_unmerged(mean_effect, params, other.rows, static=(is_slope,))
