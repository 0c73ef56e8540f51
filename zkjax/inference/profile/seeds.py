"""Where the search for each limit of a profile interval sets out: the outermost maximum that is high enough.

With several maxima, the values that the likelihood does not reject can fall into several pieces, and can reach to
infinity. The interval spans them all.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zkjax.inference.fitted import Fitted
from zkjax.inference.profile.random_effects import reaches_end
from zkjax.inference.profile.values import for_trials
from zkjax.inference.separation import limits_of
from zkjax.solvers.rivals.ends import Ends
from zkjax.solvers.rivals.exploring import explore, is_doubtful
from zkjax.solvers.status import NO_FINITE_MLE

SIGNS = np.array([-1.0, 1.0])
"""Of the lower and the upper side."""
_FURTHER = 1e-6


class Seeds(NamedTuple):
    """A point inside the interval, for each dataset, parameter and side."""

    params: Float[np.ndarray, "datasets parameters 2 parameters"]
    loglik: Float[np.ndarray, "datasets parameters 2"]
    is_endless: Bool[np.ndarray, "datasets parameters 2"]
    """Whether the likelihood stays high enough all the way to the end of the range."""


def _high_ends(fitted: Fitted, cutoff: Float[np.ndarray, " datasets"]) -> Ends:
    """Return each limit that is a fit, and each rival of a fit that lies above its dataset's cutoff."""
    (separated,) = fitted.is_limit.nonzero()
    ends = Ends(separated, fitted.solution.take(separated))
    (doubtful,) = (is_doubtful(fitted.problem, fitted.solution) & fitted.has_estimates).nonzero()
    if not len(doubtful):
        return ends
    rivals = explore(fitted.problem, fitted.solution, doubtful, floor=cutoff)
    owners = doubtful[rivals.dataset]
    (high,) = (rivals.solution.loglik > cutoff[owners]).nonzero()
    return ends.joined(Ends(owners[high], rivals.solution.take(high)))


def seeds_of(fitted: Fitted, cutoff: Float[np.ndarray, " datasets"]) -> Seeds:
    """Return the seeds of the intervals in which the log-likelihood is above `cutoff`."""
    shape = (*fitted.point.shape, 2)
    params = np.broadcast_to(fitted.point[:, None, None], (*shape, shape[1])).copy()
    seeds = Seeds(params, np.broadcast_to(fitted.loglik[:, None, None], shape).copy(), np.zeros(shape, bool))
    if fitted.integration:
        runs_there = fitted.limits.heading[:, :, None] * SIGNS > 0
        return seeds._replace(is_endless=reaches_end(fitted, cutoff) | runs_there)
    ends = _high_ends(fitted, cutoff)
    if not len(ends.dataset):
        return seeds

    solution = ends.solution
    limits = limits_of(for_trials(fitted.problem, ends.dataset), solution, solution.status == NO_FINITE_MLE)
    np.logical_or.at(seeds.is_endless, ends.dataset, limits.heading[:, :, None] * SIGNS > 0)

    for dataset, end, loglik in zip(ends.dataset, solution.params, solution.loglik):
        reached = np.diagonal(seeds.params[dataset], axis1=0, axis2=2).T
        is_further = (end[:, None] - reached) * SIGNS > _FURTHER * (1 + np.abs(reached))
        seeds.params[dataset, is_further] = end
        seeds.loglik[dataset, is_further] = loglik
    return seeds
