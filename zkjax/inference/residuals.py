"""Pearson residuals and randomised quantile residuals."""

import numpy as np
from jaxtyping import Float

from zkjax.data.rows import expanded
from zkjax.errors import InputError, require_choice
from zkjax.inference.fitted import Fitted, Purpose, ratio
from zkjax.inference.groups.effects import drawn_by_row, modes_by_row
from zkjax.likelihood.mixed.conditioning import conditioned
from zkjax.likelihood.problem import Problem

# E (Y - y)^2 bounds P(Y != y). Below this the row is fitted perfectly, and its Pearson residual is rounding error.
_PERFECT_FIT = 1e-12


def residuals_of(
    fitted: Fitted, observed: Problem, dataset_index: int, kind: str, seed: int
) -> Float[np.ndarray, " observations"]:
    """Return a residual for each observation of one dataset, in the order of the rows of `observed`."""
    require_choice("kind of residual", kind, ("quantile", "pearson"))
    weighted = observed.take([dataset_index])
    problem = Problem(weighted.structure, expanded(weighted.rows), weighted.points)
    params = fitted.point[[dataset_index]]
    if not problem.rows.count.size:
        return np.zeros(0)
    generator = fitted.generator(dataset_index, seed, Purpose.RESIDUALS)
    if problem.rows.group is not None:
        # Given a draw from the effects' posterior, and only then, quantile residuals are independent and normal.
        single = fitted.take([dataset_index])
        group = problem.rows.group
        effects = modes_by_row(single, group) if kind == "pearson" else drawn_by_row(single, group, generator)
        problem = conditioned(problem, effects)
        params = params[:, : problem.structure.size]
    return _pearson(problem, params) if kind == "pearson" else _quantile(problem, params, generator)


def _pearson(problem: Problem, params: Float[np.ndarray, "1 parameters"]) -> Float[np.ndarray, " rows"]:
    """Return (y - mean) / sqrt(variance) for each row, or raise `InputError` if one is a bin."""
    rows = problem.rows
    if rows.is_binned and (rows.upper_ends > rows.count).any():
        raise InputError("a binned count has no Pearson residual: use kind='quantile'")
    mean = problem.quantity("mean", params, rows.count)
    variance = problem.quantity("variance", params, rows.count)
    deviation = rows.count - mean
    is_perfect = variance + deviation**2 < _PERFECT_FIT
    return np.where(is_perfect, 0, ratio(deviation, np.sqrt(np.maximum(variance, 0))))[0]


def _quantile(
    problem: Problem, params: Float[np.ndarray, "1 parameters"], generator: np.random.Generator
) -> Float[np.ndarray, " rows"]:
    """Return the normal quantile of P(Y < y) + u P(Y = y) for each row, where u is uniform and y may be a bin."""
    from scipy.special import ndtri_exp

    rows = problem.rows
    log_below, log_within, log_above = problem.quantity("log_split", params, rows.count, rows.upper)[0]
    # Uniforms go to the counts in sorted order, so a table and its rows get the same residuals.
    uniforms = np.empty(rows.count.size)
    uniforms[np.argsort(rows.count[0], kind="stable")] = generator.random(rows.count.size)
    # A fit without estimates has NaN throughout.
    with np.errstate(invalid="ignore"):
        lower_tail = np.logaddexp(log_below, np.log(uniforms) + log_within)
        upper_tail = np.logaddexp(log_above, np.log1p(-uniforms) + log_within)
    # The smaller tail keeps its digits, where the larger rounds to 1.
    normal = ndtri_exp(np.minimum(lower_tail, upper_tail))
    return np.where(lower_tail < upper_tail, normal, -normal)
