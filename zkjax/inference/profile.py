"""The profile log-likelihood, and the search for the limits of its intervals.

A limit is where the *root* of the likelihood ratio, sqrt(2 (maximum - profile)), reaches the critical value z. The
root is nearly linear in the distance from the estimate, so secant steps find it, and a bracket keeps them safe.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.inference.covariance import standard_errors, variances
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.resampling import Resampling
from zkjax.likelihood.structure import Structure
from zkjax.solvers.rounds import solve_holding
from zkjax.solvers.status import has_supremum

_MAX_ROUNDS = 60
# From this round on, every second one bisects, in case the secant steps stall.
_BISECT_FROM_ROUND = 8
_ROOT_TOLERANCE = 1e-7
# A trial lies at most this many times as far out as the last.
_MAX_GROWTH = 4
# The share of the way to an open end of the range that a trial leaves untried.
_SHORT_OF_OPEN_END = 0.2
# Relative to the distance: a bracket that pins the limit, one that has collapsed, and a trial at the range's end.
_NARROW_BRACKET = 1e-10
_COLLAPSED_BRACKET = 1e-11
_AT_END = 1e-12
# Relative to the estimate, a distance that stands for infinity.
_ENDLESS = 1e9


def profile_loglik(
    fitted: Fitted,
    datasets: Int[np.ndarray, " trials"],
    held: Bool[np.ndarray, "trials parameters"],
    start: Float[np.ndarray, "trials parameters"],
) -> tuple[Float[np.ndarray, " trials"], Float[np.ndarray, "trials parameters"]]:
    """Return the maximum with the `held` parameters fixed as in `start`, or NaN if none is found, and where it lies.

    `datasets` gives the dataset of each trial.
    """
    start = _with_room_for_base(fitted.problem.structure, start, held)
    problem = fitted.problem.take(datasets)
    if problem.datasets < len(datasets):
        # All arrays are shared, so one of them has to carry the number of trials.
        problem = replace(problem, points=np.repeat(problem.points, len(datasets), 0))
    solution = solve_holding(problem, start, held)
    return np.where(has_supremum(solution.status), solution.loglik, np.nan), solution.params


def _with_room_for_base(
    structure: Structure, start: Float[np.ndarray, "trials parameters"], held: Bool[np.ndarray, "trials parameters"]
) -> Float[np.ndarray, "trials parameters"]:
    """Return the starts, in which the free masses give way if the held ones leave the base no probability."""
    is_mass = structure.mask(structure.constant_masses)
    is_free_mass = ~held & is_mass
    room = 1 - (start * (held & is_mass)).sum(1)
    taken = (start * is_free_mass).sum(1)
    is_crowded = taken > 0.999 * room
    shrinkage = 0.9 * room / np.maximum(taken, 1e-300)
    return np.where(is_crowded[:, None] & is_free_mass, start * shrinkage[:, None], start)


def profile_limits(
    fitted: Fitted, z: float, ranges: Float[np.ndarray, "2 parameters"]
) -> Float[np.ndarray, "datasets parameters 2"]:
    """Return the values below and above each estimate at which the root of the likelihood ratio is z.

    A limit is the end of its parameter's range if the likelihood never falls far enough, and NaN if the search failed.
    """
    search = _LimitSearch(fitted, z, ranges)
    for round_index in range(_MAX_ROUNDS):
        if not len(search.running):
            break
        search.advance(bisect=round_index >= _BISECT_FROM_ROUND and round_index % 2 == 0)
    return search.limit.reshape(len(fitted), -1, 2)


class _Trial(NamedTuple):
    """The profile at one more value, for each search that is running."""

    distance: Float[np.ndarray, " running"]
    value: Float[np.ndarray, " running"]
    """The held parameter's value."""
    params: Float[np.ndarray, "running parameters"]
    root: Float[np.ndarray, " running"]
    """NaN if the fit failed."""
    is_inside: Bool[np.ndarray, " running"]
    """Whether the value belongs to the interval. One whose fit failed does not."""


class _LimitSearch:
    """The searches for all limits at once. Each array has an entry for every dataset, parameter and side.

    A search works in the distance from its estimate. Its limit lies between `near`, the furthest distance known to
    be inside the interval, and `far`, the nearest known not to be.
    """

    def __init__(self, fitted: Fitted, z: float, ranges: Float[np.ndarray, "2 parameters"]) -> None:
        """Set up each search, with the Wald limit as its first trial."""
        structure = fitted.problem.structure
        self.fitted = fitted
        self.z = z

        self.dataset, self.parameter, side = np.indices((len(fitted), structure.size, 2)).reshape(3, -1)
        self.sign = 2.0 * side - 1
        self.estimate = fitted.params[self.dataset, self.parameter]
        self.end = ranges[side, self.parameter]
        self.end_is_closed = structure.bounded[self.parameter] & (side == 0)

        self.next_distance = self._wald_distance()
        self.start = fitted.params[self.dataset]
        self.near = np.zeros(len(side))
        self.near_root = np.zeros(len(side))
        self.far = np.full(len(side), np.inf)
        self.far_root = np.full(len(side), np.nan)

        self.limit = np.where(self.end_is_closed & (self.estimate == 0), 0.0, np.nan)
        self.running = np.flatnonzero(np.isnan(self.limit) & np.isfinite(self.estimate))

    def advance(self, bisect: bool) -> None:
        """Take one step of every running search; with `bisect`, to the middle of its bracket if it has one."""
        trial = self._try_next()
        secant = self._secant(trial)
        self._narrow_bracket(trial)
        self._choose_next(trial, secant, bisect)
        self._finish(trial)

    def _wald_distance(self) -> Float[np.ndarray, " searches"]:
        """Return z standard errors, or 1 / sqrt(n) for a parameter that has none."""
        errors = standard_errors(self.fitted, variances(self.fitted, "hessian", Resampling()))
        margin = self.z * errors[self.dataset, self.parameter]
        sizes = self.fitted.problem.sizes[self.dataset]
        return np.where(margin > 0, margin, 1 / np.sqrt(np.maximum(sizes, 1)))

    def _distance_in_range(self) -> Float[np.ndarray, " running"]:
        """Return the next distance, kept inside the parameter's range. Only a closed end is ever tried."""
        running = self.running
        to_end = np.abs(self.end[running] - self.estimate[running])
        with np.errstate(invalid="ignore"):
            short_of_end = to_end - _SHORT_OF_OPEN_END * (to_end - self.near[running])
        furthest = np.where(self.end_is_closed[running], to_end, short_of_end)
        # Towards an infinite end `furthest` is NaN, which `fmin` ignores.
        return np.fmin(self.next_distance[running], furthest)

    def _try_next(self) -> _Trial:
        """Return the profile at the next distance, with each fit started from the last that was inside."""
        running = self.running
        datasets = self.dataset[running]
        parameters = self.parameter[running]
        distance = self._distance_in_range()
        value = self.estimate[running] + self.sign[running] * distance
        start = self.start[running]
        start[np.arange(len(running)), parameters] = value
        held = np.arange(start.shape[1]) == parameters[:, None]
        loglik, params = profile_loglik(self.fitted, datasets, held, start)
        root = np.sqrt(2 * np.maximum(self.fitted.loglik[datasets] - loglik, 0))
        return _Trial(distance, value, params, root, is_inside=root < self.z)

    def _secant(self, trial: _Trial) -> Float[np.ndarray, " running"]:
        """Return the distance at which the line through the near point and the trial has the root z."""
        near = self.near[self.running]
        near_root = self.near_root[self.running]
        return near + (self.z - near_root) * ratio(trial.distance - near, trial.root - near_root)

    def _narrow_bracket(self, trial: _Trial) -> None:
        """Make the trial the near or the far end of its bracket."""
        inside = self.running[trial.is_inside]
        self.start[inside] = trial.params[trial.is_inside]
        self.near[inside] = trial.distance[trial.is_inside]
        self.near_root[inside] = trial.root[trial.is_inside]
        outside = self.running[~trial.is_inside]
        self.far[outside] = trial.distance[~trial.is_inside]
        self.far_root[outside] = trial.root[~trial.is_inside]

    def _choose_next(self, trial: _Trial, secant: Float[np.ndarray, " running"], bisect: bool) -> None:
        """Set the next distance: the secant's if it is safe, and otherwise the bracket's middle or a stride out."""
        near = self.near[self.running]
        far = self.far[self.running]
        stride = _MAX_GROWTH * trial.distance
        is_safe = (secant > near) & (secant < np.minimum(far, stride))
        must_bisect = bisect & np.isfinite(far)
        fallback = np.where(np.isinf(far), stride, (near + far) / 2)
        self.next_distance[self.running] = np.where(is_safe & ~must_bisect, secant, fallback)

    def _finish(self, trial: _Trial) -> None:
        """Record the limits that the trial settles, and stop those searches and the ones that have failed."""
        running = self.running
        end = self.end[running]
        width = self.far[running] - self.near[running]
        is_critical = np.abs(trial.root - self.z) < _ROOT_TOLERANCE
        is_pinned = (width < _NARROW_BRACKET * trial.distance) & np.isfinite(self.far_root[running])
        is_limit = is_critical | is_pinned
        touches_end = np.abs(end - trial.value) <= _AT_END * trial.distance
        is_endless = trial.distance > _ENDLESS * (1 + np.abs(self.estimate[running]))
        reaches_end = trial.is_inside & (touches_end | is_endless)
        self.limit[running] = np.where(is_limit, trial.value, np.where(reaches_end, end, np.nan))
        has_room = width > _COLLAPSED_BRACKET * trial.distance
        self.running = running[~is_limit & ~reaches_end & has_room]
