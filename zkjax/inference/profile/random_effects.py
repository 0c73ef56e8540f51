"""The profile of a model with random effects, whose reported parameters are no coordinates of its search."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from zkjax.inference.fitted import Fitted
from zkjax.likelihood.problem import Problem
from zkjax.solvers.constrained import constrained_maximum
from zkjax.solvers.solution import Solution

# The first pull is as tight as if the given distance were this many standard errors.
_TIGHTNESS = 6


def pulled_maximum(
    trials: Problem,
    start: Float[np.ndarray, "trials parameters"],
    held: Bool[np.ndarray, "trials parameters"],
    values: Float[np.ndarray, "trials held"],
    distances: Float[np.ndarray, "#trials held"],
) -> Solution[np.ndarray]:
    """Return the maximum near `start` with the `held` parameters at `values`, which lie about `distances` away."""
    scale = _TIGHTNESS / distances
    positions = held.nonzero()[1].reshape(values.shape)
    matrix = np.eye(held.shape[1])[positions] * scale[:, :, None]
    return constrained_maximum(trials, start, matrix, values * scale)


def reaches_end(fitted: Fitted, cutoff: Float[np.ndarray, " datasets"]) -> Bool[np.ndarray, "datasets parameters 2"]:
    """Return which intervals are known to reach the end of their range, from the fits that each lack one effect.

    If such a fit lies above the cutoff, the effect's standard deviation can be 0, and its correlations anything.
    """
    problem = replace(fitted.problem, workload=max(fitted.problem.workload, len(fitted)))
    structure = problem.structure
    effects = range(structure.effects.dimension)
    reaches = np.zeros((len(fitted), structure.size, 2), bool)
    for effect, position in zip(effects, structure.spreads):
        without = Fitted.of(problem.with_effects([other for other in effects if other != effect])).with_limits()
        may_vanish = (without.loglik >= cutoff) | (fitted.point[:, position] == 0)
        reaches[:, position, 0] = may_vanish
        for of_pair, pair in enumerate(structure.effects.pairs, structure.spreads.stop):
            if effect in pair:
                reaches[:, of_pair] |= may_vanish[:, None]
    return reaches & fitted.has_estimates[:, None, None]
