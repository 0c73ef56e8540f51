"""Searches that start with masses as steps. With several masses, their places are found apart and then combined."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zkjax.solvers.rivals.aiming import promising_steps, steep_steps
from zkjax.solvers.rivals.ends import DECISIVE_GAIN
from zkjax.solvers.rivals.trials import Held, Points, Starts, Trials
from zkjax.solvers.solution import Solution

_SWEEPS = 2
# How much a search may gain beyond the sum of what each mass gained alone.
_COMBINATION_PROMISE = 2.0
_SAME_MAXIMUM = 1e-4
# For each mass: the steps towards its own point, and towards all the points, that are crossed with the others' steps.
_OWN_STEPS = 5
_SHARED_STEPS = 4
_MOST_CROSSINGS = 81
_YIELDING_SLOPE = 20.0

_Coefficients = Float[np.ndarray, "datasets candidates columns"]


class _Place(NamedTuple):
    """Where one mass ended, in a search that held the other masses."""

    params: Points
    gain: Float[np.ndarray, " datasets"]
    """Minus infinity for a dataset that has no such place."""


def try_mass_steps(trials: Trials) -> None:
    """Search for the rivals of the masses that have covariates."""
    masses = trials.structure.varying_masses
    if trials.share_design(masses):
        trials.try_from(_step_starts(trials, masses, trials.first.params, trials.held))
    if len(masses) > 1:
        _sweep(trials)
        _try_crossings(trials)


def _covariate_count(trials: Trials, mass: int) -> int:
    """Return the number of a mass's columns beside the constant."""
    return len(trials.structure.positions([mass])) - 1


def _place_steps(trials: Trials, starts: Starts, mass: int, steps: _Coefficients) -> None:
    """Put steps into the starts, each made steeper or flatter about its threshold if that gives a held value."""
    where = trials.structure.slices[mass]
    held = trials.held[:, None, where]
    origin = trials.origin(mass)[:, None]
    wanted = ((trials.first.params[:, None, where] - origin) * held).sum(2, keepdims=True)
    actual = (steps * held).sum(2, keepdims=True)
    steepening = np.divide(wanted, actual, out=np.ones_like(actual), where=wanted * actual > 0)
    starts[:, :, where] = origin + steps * steepening


def _step_starts(trials: Trials, masses: list[int], anchor: Points, held: Held) -> Starts:
    """Return the starts in which these masses are the same promising step, and the one in which they are nothing."""
    without = trials.without(masses, anchor, held)
    surprise = trials.surprise(without)
    needed = trials.bar() + (trials.weight() * surprise).sum(1)
    as_nothing = np.where((needed < 0)[:, None], without, np.nan)[:, None]
    if not _covariate_count(trials, masses[0]):
        return as_nothing
    shared = len(masses) > 1
    steps = trials.aim(masses, surprise, lambda basis, rows, some: promising_steps(basis, rows, needed[some], shared))
    as_steps = np.repeat(without[:, None], steps.shape[1], 1)
    for mass in masses:
        _place_steps(trials, as_steps, mass, steps)
    return np.concatenate([as_steps, as_nothing], 1)


def _places_of(trials: Trials, mass: int, anchor: Solution[np.ndarray]) -> list[_Place]:
    """Return a mass's best finite place, its best at infinity, and its second finite one; none if no search ran."""
    structure = trials.structure
    held = trials.held | structure.mask(other for other in structure.varying_masses if other != mass)
    starts = np.concatenate([anchor.params[:, None], _step_starts(trials, [mass], anchor.params, held)], 1)
    ends = trials.search(starts, held)
    if not len(ends.dataset):
        return []
    finite = ends.highest(len(trials), ends.is_finite)
    infinite = ends.highest(len(trials), ~ends.is_finite)
    is_lower = ends.solution.loglik < ends.value_at(finite)[ends.dataset] - _SAME_MAXIMUM
    second = ends.highest(len(trials), ends.is_finite & is_lower)
    return [_Place(ends.solution.params[at], ends.value_at(at) - anchor.loglik) for at in (finite, infinite, second)]


def _choices(masses: int, places: int) -> list[tuple[int, ...]]:
    """Return which place each mass takes: all their first or all their second, but for one that takes any."""
    choices = set()
    for common, mass, own in itertools.product(range(2), range(masses), range(places)):
        choices.add((common,) * mass + (own,) + (common,) * (masses - mass - 1))
    return sorted(choices)


def _combination(trials: Trials, chosen: list[_Place], anchor: Solution[np.ndarray]) -> Points:
    """Return the start with each mass in its chosen place; NaN if the sum of their gains holds no promise."""
    start = np.mean([place.params for place in chosen], 0)
    for mass, place in zip(trials.structure.varying_masses, chosen):
        where = trials.structure.slices[mass]
        start[:, where] = place.params[:, where]
    promise = anchor.loglik + sum(place.gain for place in chosen) + _COMBINATION_PROMISE
    return np.where((promise > trials.bar())[:, None], start, np.nan)


def _sweep(trials: Trials) -> None:
    """Search from combinations of each mass's places; and again from the best end, where that is a new one."""
    masses = trials.structure.varying_masses
    anchor = trials.first
    swept = len(trials)
    for _ in range(_SWEEPS):
        places = [_places_of(trials, mass, anchor) for mass in masses]
        if not all(places):
            return
        starts = []
        for choice in _choices(len(masses), len(places[0])):
            chosen = [of_mass[number] for of_mass, number in zip(places, choice)]
            starts.append(_combination(trials, chosen, anchor))
        trials.try_from(np.stack(starts, 1))
        best = trials.ends.highest(len(trials))
        anchor = trials.ends.solution.take(best)
        anchor.params[best < swept] = np.nan
        swept = len(trials.ends.dataset)


def _crossings(counts: list[int]) -> list[tuple[int, ...]]:
    """Return which of its steps each mass takes: every way, or a fixed selection if there are too many."""
    if np.prod(counts, dtype=float) <= _MOST_CROSSINGS:
        return list(itertools.product(*map(range, counts)))
    return list(map(tuple, np.random.default_rng(0).integers(counts, size=(_MOST_CROSSINGS, len(counts)))))


def _try_crossings(trials: Trials) -> None:
    """Search from steps of all the masses at once, where a supremum is close to the bar.

    Steps that overlap can pick off more rows together than each could alone.
    """
    masses = [mass for mass in trials.structure.varying_masses if _covariate_count(trials, mass)]
    ends = trials.ends
    is_contested = ends.value_at(ends.highest(len(trials), ~ends.is_finite)) > trials.bar() - DECISIVE_GAIN
    if len(masses) < 2 or not is_contested.any():
        return
    without = trials.without(masses, np.where(is_contested[:, None], trials.first.params, np.nan), trials.held)
    surprise = trials.surprise(without)

    def steps_towards(points_of: list[int], count: int) -> np.ndarray:
        return trials.aim(points_of, surprise, lambda basis, rows, _: steep_steps(basis, rows, count))

    steps = [steps_towards([mass], _OWN_STEPS) for mass in masses]
    if trials.share_design(masses) and _covariate_count(trials, masses[0]) > 1:
        shared = steps_towards(masses, _SHARED_STEPS)
        steps = [np.concatenate([own, shared], 1) for own in steps]
    crossings = np.array(_crossings([of_mass.shape[1] for of_mass in steps]))
    starts = np.repeat(without[:, None], len(crossings), 1)
    for mass, of_mass, taken in zip(masses, steps, crossings.T):
        _place_steps(trials, starts, mass, of_mass[:, taken])
    trials.try_from(starts)
    _try_replacing(trials, masses, steps, is_contested)


def _try_replacing(
    trials: Trials, masses: list[int], steps: list[_Coefficients], wanted: Bool[np.ndarray, " datasets"]
) -> None:
    """Search from the best end with one mass replaced by each of its steps; and again where that finds a higher end.

    The other masses are made as flat as the new step, so that they can give way to it.
    """
    tried = 0
    for _ in range(_SWEEPS):
        best = trials.ends.highest(len(trials))
        anchor = np.where((wanted & (best >= tried))[:, None], trials.ends.solution.params[best], np.nan)
        tried = len(trials.ends.dataset)
        for mass in masses:
            flattening = _YIELDING_SLOPE / np.maximum(trials.steepness(mass, anchor), _YIELDING_SLOPE)
            anchor = trials.scaled(mass, anchor, flattening)
        starts = [np.repeat(anchor[:, None], of_mass.shape[1], 1) for of_mass in steps]
        for mass, of_mass, their_starts in zip(masses, steps, starts):
            _place_steps(trials, their_starts, mass, of_mass)
        trials.try_from(np.concatenate(starts, 1))
