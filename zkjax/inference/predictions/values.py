"""Predictions for rows, with delta-method errors, and their averages and average changes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zkjax.data.rows import Rows
from zkjax.inference.fitted import Fitted
from zkjax.inference.intervals import wald
from zkjax.inference.predictions.gradients import averages, quantity_variance
from zkjax.inference.separation import is_unsettled, vanishes
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import MODIFY

# A tail costs as much as many more single counts than this.
_MOST_SUMMED = 32
# A sum over counts keeps few digits of a complement or a change that is smaller than this.
_LEAST_FROM_SUM = 1e-9
_MEANS = ("mean", "base_mean", "positive_mean")
_PROBABILITIES = ("pmf", "cdf", "masses", "posterior")


class Prediction(NamedTuple):
    """Predicted values, with their standard errors and confidence limits."""

    estimate: Float[np.ndarray, "datasets *points rows"]
    se: Float[np.ndarray, "datasets *points rows"]
    lower: Float[np.ndarray, "datasets *points rows"]
    upper: Float[np.ndarray, "datasets *points rows"]


class Averages(NamedTuple):
    """An average over the rows of each group. For "masses" there is one for each mass."""

    value: Float[np.ndarray, "datasets *masses groups"]
    gradient: Float[np.ndarray, "datasets *masses groups parameters"]
    own_variance: Float[np.ndarray, "datasets groups"] | float = 0.0
    """What the uncertainty of predicted random effects adds to that of the parameters."""


def _largest_count(problem: Problem) -> float:
    """Return the largest count that any row can have, which for most models is infinite."""
    trials = problem.rows.trials
    of_base = problem.structure.truncated.upper if trials is None else np.nanmax(trials, initial=0)
    return float(problem.points.max(initial=of_base))


def range_of(problem: Problem, which: str) -> tuple[float, float]:
    """Return the least and the greatest value that a quantity can have."""
    if which == "masses" and problem.structure.kind == MODIFY:
        return -np.inf, 1
    if which in _MEANS:
        return float(which == "positive_mean"), _largest_count(problem)
    return 0, 1 if which in _PROBABILITIES else np.inf


@dataclass(frozen=True)
class RowPredictor:
    """One of `rowwise.quantity` on the rows of `problem`, for fits without random effects."""

    fitted: Fitted
    problem: Problem
    which: str

    def values(self) -> Float[np.ndarray, "datasets *points rows"]:
        """Return each row's value."""
        return self.problem.quantity(self.which, self.fitted.point)

    def with_limits(self, covariance: Float[np.ndarray, "datasets parameters parameters"], level: float) -> Prediction:
        """Return each row's value with Wald limits, on the log or logit scale so that they stay in its range."""
        estimate = self.values()
        marks_held = True
        static = (self.which, marks_held)
        se = np.sqrt(self.problem.run_by_row(quantity_variance, self.fitted.point, covariance, static=static))
        return self._limited(estimate, se, level)

    def _limited(self, estimate: np.ndarray, se: np.ndarray, level: float) -> Prediction:
        """Return the values with Wald limits that stay in their range, which for a mean ends at a row's trials."""
        lowest, highest = range_of(self.problem, self.which)
        trials = self.problem.rows.trials
        is_capped = trials is not None and self.which in _MEANS
        limits = wald(estimate, se, level, lowest, np.asarray(trials, float) if is_capped else highest)
        return Prediction(estimate, se, limits.lower, limits.upper)

    def with_flat_variance(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's value, and its delta-method variance under `Limits.flat`."""
        # Here a variance of 0 is the answer for a settled value.
        marks_held = False
        arguments = (self.fitted.point, self.fitted.limits.flat)
        return self.values(), self.problem.run_by_row(quantity_variance, *arguments, static=(self.which, marks_held))

    def limit_factor(self) -> Float[np.ndarray, "datasets *points rows"] | int:
        """Return what turns a value at `Fitted.point` into its limit: 1, 0 if it vanishes, or NaN if it has none."""
        if not self.fitted.has_limits:
            return 1
        # A quantile has no gradient, but has a limit if the mean does.
        smooth = "mean" if self.which == "quantile" else self.which
        value, flat_variance = replace(self, which=smooth).with_flat_variance()
        is_zero = vanishes(value, flat_variance) & (self.which == smooth)
        return np.where(is_unsettled(value, flat_variance), np.nan, ~is_zero)


def group_averages(
    problem: Problem,
    which: str,
    params: Float[np.ndarray, "datasets parameters"],
    groups: Int[np.ndarray, "#datasets rows"] | None = None,
    other: Problem | None = None,
    is_slope: bool = False,
) -> Averages:
    """Return a quantity's weighted average in each group, by default in all rows; NaN for a group without any.

    With `other` it is the average change, as in `gradients.averages`.
    """
    if groups is None:
        groups = np.zeros((1, problem.rows.length), int)
    static = (which, is_slope, int(groups.max()) + 1)
    group_rows = Rows(groups, np.ones((1, groups.shape[1])))
    return Averages(*problem.run_unmerged(averages, params, group_rows, other and other.rows, static=static))


def event_averages(
    problem: Problem,
    event: tuple[float, float],
    params: Float[np.ndarray, "datasets parameters"],
    groups: Int[np.ndarray, "#datasets rows"] | None = None,
    other: Problem | None = None,
    is_slope: bool = False,
) -> Averages:
    """Return `group_averages` of the probability of the counts from one end of `event` to the other.

    If the event or its complement has few counts, it is summed over them, unless the sum cancels.
    """

    def of_range(lower: float, upper: float) -> Averages:
        return group_averages(problem.at_counts(lower, upper), "pmf", params, groups, other, is_slope)

    lower, upper = event
    is_tail = np.isinf(upper)
    counts = range(int(lower)) if is_tail else range(int(lower), int(upper) + 1)
    if not 0 < len(counts) <= _MOST_SUMMED:
        return of_range(lower, upper)
    of_counts = [of_range(count, count) for count in counts]
    value = np.sum([averages.value for averages in of_counts], axis=0)
    gradient = np.sum([averages.gradient for averages in of_counts], axis=0)
    # With `other` the value is a change, and the complement changes by the opposite.
    complement = 1 - value if other is None else -value
    if (np.abs(complement) < _LEAST_FROM_SUM).any():
        return of_range(lower, upper)
    return Averages(complement, -gradient) if is_tail else Averages(value, gradient)
