"""Further starts for the covariance of random effects, whose likelihood can have several maxima."""

import numpy as np
from jaxtyping import Bool, Float

from zkjax.likelihood.problem import Problem

# Independent effects can have a second maximum from this variance inflation, which is a cosine of 0.8.
_ENTANGLED_FROM = 2.8
_COLLINEAR_BELOW = 1e-12


def _moments(problem: Problem) -> Float[np.ndarray, "datasets effects effects"]:
    """Return the mean products of the effects' columns, and 0 for two effects on different parts."""
    rows = problem.rows
    assert rows.effect_columns is not None, "the rows have no random effects"
    columns = np.where(rows.weight[:, None] > 0, np.nan_to_num(rows.effect_columns), 0)
    totals = rows.weight.sum(1, keepdims=True)
    shares = rows.weight / np.where(totals > 0, totals, 1)
    moments = (columns * shares[:, None]) @ columns.swapaxes(1, 2)
    parts = problem.structure.effects.parts
    return np.broadcast_to(moments * np.equal.outer(parts, parts), (problem.datasets, len(parts), len(parts)))


def _inverse(moments: Float[np.ndarray, "datasets effects effects"]) -> Float[np.ndarray, "datasets effects effects"]:
    """Return a generalised inverse that the columns' units do not affect."""
    sizes = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))
    sizes = np.where(sizes > 0, sizes, 1)
    scale = sizes[:, :, None] * sizes[:, None, :]
    return np.linalg.pinv(np.nan_to_num(moments / scale), _COLLINEAR_BELOW, hermitian=True) / scale


def has_entangled_effects(problem: Problem) -> Bool[np.ndarray, " datasets"]:
    """Return where independent effects have nearly the same column, as an intercept and a slope in a year do.

    Small variances then explain the groups' levels alone. Their slopes need variances so large that the two effects
    nearly cancel, and each explanation can be a maximum.
    """
    effects = problem.structure.effects
    if np.array_equal(effects.may_mix, np.equal.outer(effects.parts, effects.parts)):
        return np.zeros(problem.datasets, bool)
    moments = _moments(problem)
    variances = np.diagonal(_inverse(moments), axis1=1, axis2=2)
    within_own_set = np.diagonal(_inverse(moments * effects.may_mix), axis1=1, axis2=2)
    return (variances > _ENTANGLED_FROM * within_own_set).any(1)


def wide_variances(problem: Problem, spread: float) -> Float[np.ndarray, "datasets entries"]:
    """Return the parameters at which each effect moves the predictors by `spread` in a way that no other can."""
    covariance = spread**2 * _inverse(_moments(problem))
    return problem.structure.effects.params_of(np.moveaxis(covariance, 0, -1)).T
