"""Patil's (2016) three tests for the base's parameter under a mass at 0, with their intervals and power."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zkjax.data.rows import Rows
from zkjax.errors import InputError, is_number, require_choice
from zkjax.inference.covariance import covariance_at
from zkjax.inference.fitted import Fitted, critical_value, ratio
from zkjax.likelihood.problem import Problem

THETA_METHODS = ("full", "conditional", "mean")
_BISECTIONS = 60


class Pivot(NamedTuple):
    """A statistic that is about normal: its value, and its mean and spread under the null and at the estimate."""

    value: np.ndarray
    centre: np.ndarray
    null_spread: np.ndarray
    spread: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return (self.value - self.centre) / self.null_spread

    @property
    def pvalue(self) -> np.ndarray:
        from scipy.special import ndtr

        return 2 * ndtr(-np.abs(self.z))

    def power(self, size: float) -> np.ndarray:
        from scipy.special import ndtr

        margin, gap = critical_value(1 - size) * self.null_spread, self.value - self.centre
        return ndtr((gap - margin) / self.spread) + ndtr((-gap - margin) / self.spread)


def check(fitted: Fitted, theta: float, method: str, pi_0: float | None) -> None:
    problem, structure = fitted.problem, fitted.problem.structure
    require_choice("method", method, THETA_METHODS)
    fitted.require_likelihood("Patil's test")
    simple = structure.is_table and problem.rows.upper is None and len(structure.base_parts) == 1
    if not simple or problem.points.tolist() != [[0]] or structure.truncated.lower > 0:
        raise InputError("Patil's tests need exact counts without covariates, a one-parameter base, and one mass, at 0")
    if not is_number(theta) or not structure.base.parameters[0].admits(theta):
        raise InputError(f"{theta!r} is no valid value of {structure.base.parameters[0].name}")
    if (method == "mean") != (pi_0 is not None) or not (pi_0 is None or (is_number(pi_0) and pi_0 < 1)):
        raise InputError(
            "method='mean', and only it, takes the known mass pi_0, below 1: an estimated mass cancels the sample mean"
        )


def _positive_part(problem: Problem) -> Problem:
    structure = problem.structure
    truncated = replace(structure, truncated=replace(structure.truncated, lower=1.0), kind="inflate", widths=(None,))
    rows = problem.rows._replace(weight=problem.rows.weight * (problem.rows.count > 0))
    return replace(problem, structure=truncated, rows=rows, points=np.zeros((1, 0)))


def _likelihood_pivot(fitted: Fitted, theta: float, method: str) -> Pivot:
    problem, size = fitted.problem, len(fitted)
    if method == "conditional":
        problem = _positive_part(problem)
        estimate, others = Fitted.of(problem).params[:, 0], []
    else:
        # The best mass at any theta gives P(Y = 0) its observed share, which the hurdle form holds directly.
        zeros = (problem.rows.weight * (problem.rows.count == 0)).sum(1)
        estimate, others = fitted.params[:, 0], [np.maximum(ratio(zeros, problem.sizes), 1e-12)]
        problem = replace(problem, structure=problem.structure.as_hurdle())
    held = np.zeros((size, 1 + len(others)), bool)
    at_null, at_estimate = (
        np.sqrt(covariance_at(problem, "expected", np.column_stack([value, *others]), held)[:, 0, 0])
        for value in (np.full(size, float(theta)), estimate)
    )
    return Pivot(estimate, np.full(size, float(theta)), at_null, at_estimate)


def _moment(problem: Problem, which: str, theta: np.ndarray, pi_0: float) -> np.ndarray:
    single = problem.with_rows(Rows(np.zeros((1, 1)), np.ones((1, 1))))
    return single.quantity(which, np.column_stack([theta, np.full(len(theta), pi_0)]))[:, 0]


def theta_at_mean(problem: Problem, mean: np.ndarray, pi_0: float) -> np.ndarray:
    """The parameter whose overall mean is `mean`, or the nearer end of its range."""
    first, last = problem.structure.base.parameters[0].bounds

    def natural(x: np.ndarray) -> np.ndarray:
        return x if np.isinf(first) else np.exp(x) if np.isinf(last) else 1 / (1 + np.exp(-x))

    probe = _moment(problem, "mean", natural(np.array([-3.0, -2.0])), pi_0)
    low, high = np.full(len(mean), -30.0), np.full(len(mean), 30.0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        value = _moment(problem, "mean", natural(middle), pi_0)
        short = value < mean if probe[1] > probe[0] else value > mean
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where(np.isnan(mean), np.nan, np.where(low == -30, first, np.where(high == 30, last, natural(low))))


def pivot(fitted: Fitted, theta: float, method: str, pi_0: float | None) -> Pivot:
    check(fitted, theta, method, pi_0)
    if pi_0 is None:
        return _likelihood_pivot(fitted, theta, method)
    problem, null = fitted.problem, np.full(len(fitted), float(theta))
    mean = ratio((problem.rows.weight * problem.rows.count).sum(1), problem.sizes)
    spreads = (
        np.sqrt(ratio(_moment(problem, "variance", value, pi_0), problem.sizes))
        for value in (null, theta_at_mean(problem, mean, pi_0))
    )
    return Pivot(mean, _moment(problem, "mean", null, pi_0), *spreads)


def estimate_and_interval(fitted: Fitted, found: Pivot, level: float, pi_0: float | None) -> list[np.ndarray]:
    margin = critical_value(level) * found.spread
    values = [found.value, found.value - margin, found.value + margin]
    if pi_0 is None:
        return values
    estimate, *ends = (theta_at_mean(fitted.problem, value, pi_0) for value in values)
    return [estimate, np.minimum(*ends), np.maximum(*ends)]
