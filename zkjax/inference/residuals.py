"""Pearson residuals and randomised quantile residuals."""

import numpy as np
from jaxtyping import Float

from zkjax.data.rows import expanded
from zkjax.errors import InputError, require_choice
from zkjax.inference.fitted import Fitted, Purpose
from zkjax.likelihood.problem import Problem


def residuals_of(
    fitted: Fitted, observed: Problem, dataset_index: int, kind: str, seed: int
) -> Float[np.ndarray, " observations"]:
    """Return a residual for each observation of one dataset, in the order of the rows of `observed`."""
    require_choice("kind of residual", kind, ("quantile", "pearson"))
    weighted = observed.take([dataset_index])
    problem = Problem(weighted.structure, expanded(weighted.rows), weighted.points)
    params = fitted.params[[dataset_index]]
    if not problem.rows.count.size:
        return np.zeros(0)
    if kind == "pearson":
        return _pearson(problem, params)
    return _quantile(problem, params, fitted.generator(dataset_index, seed, Purpose.RESIDUALS))


def _pearson(problem: Problem, params: Float[np.ndarray, "1 parameters"]) -> Float[np.ndarray, " rows"]:
    """Return (y - mean) / sqrt(variance) for each row, or raise `InputError` if one is a bin."""
    rows = problem.rows
    if rows.is_binned and (rows.upper_ends > rows.count).any():
        raise InputError("a binned count has no Pearson residual: use kind='quantile'")
    mean = problem.quantity("mean", params, rows.count)
    variance = problem.quantity("variance", params, rows.count)
    return ((rows.count - mean) / np.sqrt(variance))[0]


def _quantile(
    problem: Problem, params: Float[np.ndarray, "1 parameters"], generator: np.random.Generator
) -> Float[np.ndarray, " rows"]:
    """Return the normal quantile of P(Y < y) + u P(Y = y) for each row, where u is uniform and y may be a bin."""
    from scipy.special import ndtri

    rows = problem.rows
    below = problem.quantity("cdf", params, rows.count - 1)[0]
    above = problem.quantity("sf", params, rows.upper_ends)[0]
    within = problem.quantity("pmf", params, rows.count, rows.upper)[0]
    # Uniforms go to the counts in sorted order, so a table and its rows get the same residuals.
    uniforms = np.empty(rows.count.size)
    uniforms[np.argsort(rows.count[0], kind="stable")] = generator.random(rows.count.size)
    lower_tail = below + uniforms * within
    upper_tail = above + (1 - uniforms) * within
    # The smaller tail keeps its digits, where the larger rounds to 1.
    return np.where(lower_tail < upper_tail, ndtri(lower_tail), -ndtri(upper_tail))
