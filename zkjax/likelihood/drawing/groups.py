"""Draw the effects of groups with NumPy."""

import numpy as np
from jaxtyping import Float, Int

from zkjax.likelihood.mixed.conditioning import EffectsByRow, effects_covariance
from zkjax.likelihood.problem import Problem

_SPENT_PIVOT = 1e-13


def _root(covariance: Float[np.ndarray, "effects effects"]) -> Float[np.ndarray, "effects effects"]:
    """Return the Cholesky factor of a covariance that may be singular. A seed's data rest on this choice of root."""
    root = np.zeros_like(covariance)
    for column in range(len(root)):
        remainder = covariance[column:, column] - root[column:] @ root[column]
        if remainder[0] > _SPENT_PIVOT * covariance[column, column]:
            root[column:, column] = remainder / np.sqrt(remainder[0])
    return root


def effects_at(
    problem: Problem,
    params: Float[np.ndarray, "1 parameters"],
    uniforms: Float[np.ndarray, "datasets effects groups"],
    group: Int[np.ndarray, "#datasets rows"],
) -> EffectsByRow:
    """Return each row's effects, given a uniform number for each effect of each group, and the rows' groups."""
    from scipy.special import ndtri

    standard = ndtri(np.maximum(uniforms, np.finfo(float).tiny))
    effects = _root(effects_covariance(problem, params)[0]) @ standard
    return np.take_along_axis(effects, group[:, None, :], 2)
