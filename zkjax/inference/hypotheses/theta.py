"""Patil's (2016) three tests for the base's parameter theta under a mass at 0, with their intervals and power.

The "full" and the "conditional" test use the estimate of theta, from all counts or from the positive ones. The
"mean" test uses the sample mean, and takes the mass pi_0 as known.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zkjax.data.rows import placeholder_rows
from zkjax.errors import InputError, is_number, require_choice
from zkjax.inference.covariance import covariance_at
from zkjax.inference.fitted import Fitted, critical_value, ratio
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import INFLATE

THETA_METHODS = ("full", "conditional", "mean")

_BISECTIONS = 60
# Bisection looks this far either way, on a scale where theta is unbounded.
_SEARCH_LIMIT = 30.0
# Keeps the mass off its boundary in data without zeros.
_LEAST_ZERO_SHARE = 1e-12

_ByDataset = Float[np.ndarray, " datasets"]


class Pivot(NamedTuple):
    """A statistic that is about normal."""

    value: _ByDataset
    null_mean: _ByDataset
    null_se: _ByDataset
    se: _ByDataset
    """Its standard error at the estimate."""

    @property
    def z(self) -> _ByDataset:
        """The statistic, standardised under the null."""
        return (self.value - self.null_mean) / self.null_se

    @property
    def pvalue(self) -> _ByDataset:
        """The two-sided p-value."""
        from scipy.special import ndtr

        return 2 * ndtr(-np.abs(self.z))

    def power(self, size: float) -> _ByDataset:
        """Return the probability that a test of this size rejects, if the estimate is the truth."""
        from scipy.special import ndtr

        margin = critical_value(1 - size) * self.null_se
        gap = self.value - self.null_mean
        return ndtr((gap - margin) / self.se) + ndtr((-gap - margin) / self.se)


def check(fitted: Fitted, theta: float, method: str, pi_0: float | None) -> None:
    """Raise `InputError` unless the test applies to this fit, with these arguments."""
    problem = fitted.problem
    structure = problem.structure
    require_choice("method", method, THETA_METHODS)
    fitted.require_likelihood("Patil's test")
    has_simple_base = len(structure.base_parts) == 1 and structure.truncated.lower <= 0
    if not (problem.is_exact_table and has_simple_base and problem.points.tolist() == [[0]]):
        raise InputError("Patil's tests need exact counts without covariates, a one-parameter base, and one mass, at 0")
    parameter = structure.base.parameters[0]
    if not is_number(theta) or not parameter.admits(theta):
        raise InputError(f"{theta!r} is no valid value of {parameter.name}")
    is_valid_mass = is_number(pi_0) and pi_0 < 1
    suits_method = is_valid_mass if method == "mean" else pi_0 is None
    if not suits_method:
        raise InputError(
            "method='mean', and only it, takes the known mass pi_0, below 1: an estimated mass cancels the sample mean"
        )


def pivot(fitted: Fitted, theta: float, method: str, pi_0: float | None) -> Pivot:
    """Return the statistic that tests the value `theta`, by one of `THETA_METHODS`."""
    check(fitted, theta, method, pi_0)
    null_theta = np.full(len(fitted), float(theta))
    if pi_0 is not None:
        return _mean_pivot(fitted.problem, null_theta, pi_0)
    if method == "conditional":
        return _conditional_pivot(fitted.problem, null_theta)
    return _full_pivot(fitted, null_theta)


def estimate_and_interval(
    fitted: Fitted, statistic: Pivot, level: float, pi_0: float | None
) -> tuple[_ByDataset, _ByDataset, _ByDataset]:
    """Return the estimate of theta, and its lower and upper limit. With `pi_0`, they are mapped from the mean's."""
    margin = critical_value(level) * statistic.se
    lower = statistic.value - margin
    upper = statistic.value + margin
    if pi_0 is None:
        return statistic.value, lower, upper
    estimate = _theta_at_mean(fitted.problem, statistic.value, pi_0)
    at_lower = _theta_at_mean(fitted.problem, lower, pi_0)
    at_upper = _theta_at_mean(fitted.problem, upper, pi_0)
    # The mean of some bases falls as theta rises.
    return estimate, np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)


def _full_pivot(fitted: Fitted, null_theta: _ByDataset) -> Pivot:
    """Return the estimate of theta from all counts.

    The best mass at any theta gives P(Y = 0) its observed share, which the hurdle form holds directly.
    """
    problem = fitted.problem
    zeros = (problem.rows.weight * (problem.rows.count == 0)).sum(1)
    zero_share = np.maximum(ratio(zeros, problem.sizes), _LEAST_ZERO_SHARE)
    hurdle = replace(problem, structure=problem.structure.as_hurdle())
    estimate = fitted.params[:, 0]
    null_se = _se_of_theta(hurdle, np.column_stack([null_theta, zero_share]))
    se = _se_of_theta(hurdle, np.column_stack([estimate, zero_share]))
    return Pivot(estimate, null_theta, null_se, se)


def _conditional_pivot(problem: Problem, null_theta: _ByDataset) -> Pivot:
    """Return the estimate of theta from the positive counts."""
    positive = _positive_part(problem)
    params = Fitted.of(positive).params
    null_se = _se_of_theta(positive, null_theta[:, None])
    return Pivot(params[:, 0], null_theta, null_se, _se_of_theta(positive, params))


def _positive_part(problem: Problem) -> Problem:
    """Return the problem of the base alone, truncated at 0, on the positive counts."""
    truncated = replace(problem.structure.truncated, lower=1.0)
    structure = replace(problem.structure, truncated=truncated, kind=INFLATE, widths=(None,))
    rows = problem.rows._replace(weight=problem.rows.weight * (problem.rows.count > 0))
    return replace(problem, structure=structure, rows=rows, points=np.zeros((1, 0)))


def _se_of_theta(problem: Problem, params: Float[np.ndarray, "datasets parameters"]) -> _ByDataset:
    """Return the standard error of theta from the Fisher information at `params`."""
    nothing_held = np.zeros(params.shape, bool)
    return np.sqrt(covariance_at(problem, "expected", params, nothing_held)[:, 0, 0])


def _mean_pivot(problem: Problem, null_theta: _ByDataset, pi_0: float) -> Pivot:
    """Return the sample mean, whose standard error is sqrt(Var Y / n)."""

    def se_at(theta: _ByDataset) -> _ByDataset:
        return np.sqrt(ratio(_moment(problem, "variance", theta, pi_0), problem.sizes))

    mean = ratio((problem.rows.weight * problem.rows.count).sum(1), problem.sizes)
    estimate = _theta_at_mean(problem, mean, pi_0)
    return Pivot(mean, _moment(problem, "mean", null_theta, pi_0), se_at(null_theta), se_at(estimate))


def _moment(
    problem: Problem, which: str, theta: Float[np.ndarray, " values"], pi_0: float
) -> Float[np.ndarray, " values"]:
    """Return the model's overall "mean" or "variance" at each theta."""
    params = np.column_stack([theta, np.full(len(theta), pi_0)])
    return problem.with_rows(placeholder_rows()).quantity(which, params)[:, 0]


def _theta_at_mean(problem: Problem, mean: _ByDataset, pi_0: float) -> _ByDataset:
    """Return, by bisection, the theta whose overall mean is `mean`, or the nearer end of its range."""
    lowest, highest = problem.structure.base.parameters[0].bounds

    def theta_at(x: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
        if np.isinf(lowest):
            return x
        return np.exp(x) if np.isinf(highest) else 1 / (1 + np.exp(-x))

    probe = _moment(problem, "mean", theta_at(np.array([-3.0, -2.0])), pi_0)
    mean_rises = probe[1] > probe[0]
    left: _ByDataset = np.full(len(mean), -_SEARCH_LIMIT)
    right: _ByDataset = np.full(len(mean), _SEARCH_LIMIT)
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        mean_at_middle = _moment(problem, "mean", theta_at(middle), pi_0)
        lies_right = mean_at_middle < mean if mean_rises else mean_at_middle > mean
        left = np.where(lies_right, middle, left)
        right = np.where(lies_right, right, middle)
    theta = np.where(right == _SEARCH_LIMIT, highest, theta_at(left))
    theta = np.where(left == -_SEARCH_LIMIT, lowest, theta)
    return np.where(np.isnan(mean), np.nan, theta)
