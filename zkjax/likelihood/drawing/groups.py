"""Draw the effects of groups with NumPy."""

import numpy as np
from jaxtyping import Float, Int

from zkjax.likelihood.mixed.conditioning import EffectsByRow
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.random_effects import semidefinite_root


def effects_at(
    problem: Problem,
    params: Float[np.ndarray, "1 parameters"],
    uniforms: Float[np.ndarray, "datasets effects groups"],
    group: Int[np.ndarray, "#datasets rows"],
) -> EffectsByRow:
    """Return each row's effects, given a uniform number for each effect of each group, and the rows' groups."""
    from scipy.special import ndtri

    standard = ndtri(np.maximum(uniforms, np.finfo(float).tiny))
    structure = problem.structure
    covariance = structure.effects.covariance(params[0, structure.fixed.size :])
    effects = semidefinite_root(covariance) @ standard
    return np.take_along_axis(effects, group[:, None, :], 2)
