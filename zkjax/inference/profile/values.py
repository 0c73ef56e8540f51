"""The profile log-likelihood: the supremum over the other parameters, with some held at given values."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.inference.profile.random_effects import pulled_maximum
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import MODIFY, Structure
from zkjax.solvers.rivals.exploring import explore, may_have_rivals
from zkjax.solvers.rounds import overwrite, rerun_index, solve_holding
from zkjax.solvers.search import FROM_DATA
from zkjax.solvers.signed import search_towards
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import MAX_STEPS, NO_FINITE_MLE

Params = Float[np.ndarray, "trials parameters"]
Held = Bool[np.ndarray, "trials parameters"]

# A signed mass is pulled this much more tightly than the distance that it is to move.
_TIGHTNESS = 10


def for_trials(problem: Problem, datasets: Int[np.ndarray, " trials"]) -> Problem:
    """Return the batch that has, for each trial, the dataset that it belongs to."""
    chosen = problem.merged().take(datasets)
    if chosen.datasets < len(datasets):
        # All arrays are shared, so one of them has to carry the number of trials.
        return replace(chosen, points=np.repeat(chosen.points, len(datasets), 0))
    return chosen


def loglik_of(solution: Solution[np.ndarray]) -> Float[np.ndarray, " trials"]:
    """Return the value at each search's end, even if that is a ridge or at infinity; NaN if it did not end."""
    return np.where(solution.status < MAX_STEPS, solution.loglik, np.nan)


def _with_room_for_base(structure: Structure, start: Params, held: Held) -> Params:
    """Return the starts, in which the free masses give way if the held ones leave the base no probability."""
    is_mass = structure.mask(structure.constant_masses)
    is_free_mass = ~held & is_mass
    room = 1 - (start * (held & is_mass)).sum(1)
    taken = (start * is_free_mass).sum(1)
    is_crowded = taken > 0.999 * room
    shrinkage = np.divide(0.9 * room, taken, out=np.ones_like(room), where=is_crowded & (taken > 0))
    return np.where(is_crowded[:, None] & is_free_mass, start * shrinkage[:, None], start)


def held_maximum(trials: Problem, start: Params, held: Held) -> Solution[np.ndarray]:
    """Return the maximum that is reached from `start`, with the `held` parameters as they are there."""
    return solve_holding(trials, _with_room_for_base(trials.structure, start, held), held)


def _keep_better(
    solution: Solution[np.ndarray], index: Int[np.ndarray, " chosen"], other: Solution[np.ndarray]
) -> None:
    """Overwrite the solution's trials at `index` wherever the other search ended higher."""
    is_better = loglik_of(other) > np.nan_to_num(loglik_of(solution)[index], nan=-np.inf)
    overwrite(solution, index[is_better], other.take(is_better.nonzero()[0]))


def moved_maximum(
    trials: Problem,
    last: Params,
    held: Held,
    value: Float[np.ndarray, " trials"],
    distance: Float[np.ndarray, " trials"],
) -> Solution[np.ndarray]:
    """Return the maximum near the `last` one, once its one held parameter has moved to `value`.

    A signed mass may come to rest a little short of it, by a small share of its `distance` from the estimate.
    """
    structure = trials.structure
    if structure.random:
        return pulled_maximum(trials, last, held, value[:, None], distance[:, None])
    if structure.kind == MODIFY:
        return trials.run(search_towards, last, held, value, distance / _TIGHTNESS)
    solution = held_maximum(trials, np.where(held, value[:, None], last), held)

    # A steep predictor keeps its threshold only if its other coefficients change in proportion.
    in_part = structure.part_of == structure.part_of[held.argmax(1)][:, None]
    last_value = last[held]
    has_others = in_part.sum(1) > 1
    is_weak = may_have_rivals(solution) | ~np.isfinite(solution.loglik)
    (doubtful,) = (is_weak & has_others & (value * last_value > 0)).nonzero()
    if len(doubtful):
        index = rerun_index(trials, doubtful)
        scaled = last[index] * np.where(in_part[index], (value[index] / last_value[index])[:, None], 1)
        other = held_maximum(trials.take(index), np.where(held[index], value[index, None], scaled), held[index])
        _keep_better(solution, index, other)
    return solution


def highest_rival(
    trials: Problem, solution: Solution[np.ndarray], held: Held, floor: Float[np.ndarray, " trials"]
) -> Solution[np.ndarray]:
    """Return the highest end of the search for rivals that a fit makes, where one lies above the floor."""
    everyone = np.arange(len(floor))
    ends = explore(trials, solution, everyone, held, floor)
    return ends.solution.take(ends.highest(len(floor)))


def back_from_infinity(
    trials: Problem, solution: Solution[np.ndarray], held: Held, estimates: Params
) -> Solution[np.ndarray]:
    """Return the solution, or where its search ran away, a higher maximum with the same held values.

    Far out, the likelihood is too flat to lead a search back. So these start anew: from the free `estimates`, and
    from those with each varying mass that has no held coefficient as the data suggest.
    """
    (far_out,) = (solution.status == NO_FINITE_MLE).nonzero()
    if not len(far_out):
        return solution
    index = rerun_index(trials, far_out)
    structure = trials.structure
    at_estimates = np.where(held, solution.params, estimates)[index]
    in_held_part = structure.part_of == structure.part_of[held[index].argmax(1)][:, None]
    from_data = np.where(structure.mask(structure.varying_masses) & ~in_held_part, FROM_DATA, at_estimates)
    for start in (at_estimates, from_data):
        _keep_better(solution, index, held_maximum(trials.take(index), start, held[index]))
    return solution


def held_supremum(trials: Problem, start: Params, held: Held) -> Solution[np.ndarray]:
    """Return `held_maximum`, or the highest of its rivals where it may have any."""
    solution = held_maximum(trials, start, held)
    if trials.can_have_several_maxima:
        (doubtful,) = may_have_rivals(solution).nonzero()
        if len(doubtful):
            ends = explore(trials, solution, doubtful, held, solution.loglik)
            overwrite(solution, doubtful, ends.solution.take(ends.highest(len(doubtful))))
    return solution


def profile_loglik(problem: Problem, start: Params, held: Held) -> Float[np.ndarray, " trials"]:
    """Return one dataset's profile at each of the `held` values in `start`, or NaN where no maximum is found."""
    trials = for_trials(problem, np.zeros(len(start), int))
    if problem.structure.random:
        values = start[held].reshape(len(start), -1)
        return loglik_of(pulled_maximum(trials, start, held, values, np.ptp(values, 0, keepdims=True)))
    return loglik_of(held_supremum(trials, start, held))
