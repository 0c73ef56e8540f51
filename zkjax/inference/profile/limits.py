"""The search for the limits of profile intervals.

A limit is where the *root* of the likelihood ratio, sqrt(2 (maximum - profile)), reaches the critical value z. The
root is nearly linear in the distance from the estimate, so secant steps find it, and a bracket keeps them safe.
The steps follow one maximum as the parameter moves. At the limit, the search for rivals checks that none is higher.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.inference.covariance import standard_errors, variances
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.profile.seeds import SIGNS, seeds_of
from zkjax.inference.profile.values import back_from_infinity, for_trials, highest_rival, loglik_of, moved_maximum
from zkjax.inference.resampling import Resampling
from zkjax.likelihood.structure import MODIFY
from zkjax.solvers.rivals.exploring import may_have_rivals
from zkjax.solvers.rounds import overwrite
from zkjax.solvers.solution import Solution

_MAX_ROUNDS = 80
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
# A doubted far end is tried again each time that its bracket has shrunk by this factor.
_SHRINKAGE_BETWEEN_RETRIES = 16
# Relative to the estimate, a distance that stands for infinity.
_ENDLESS = 1e9
# So does a coefficient that adds this much to a predictor, if the root has stopped changing on the way there.
_HUGE_TERM = 50.0
_PLATEAU = 1e-6
# A runaway parameter comes back by this share of its value at a time, until it adds this little to a predictor.
_WAY_BACK = 0.6
_FAR_OUT = 4.0
# How often a limit may be moved on because a rival lies inside the interval there, and by how much it has to.
_MAX_BRANCHES = 8
_CLEARLY_INSIDE = 1e-5


def profile_limits(
    fitted: Fitted, z: float, ranges: Float[np.ndarray, "2 parameters"]
) -> Float[np.ndarray, "datasets parameters 2"]:
    """Return the values below and above each estimate at which the root of the likelihood ratio is z.

    A limit is the end of its parameter's range if the likelihood never falls far enough, and NaN if the search failed.
    """
    search = _LimitSearch(fitted, z, ranges)
    for _ in range(_MAX_BRANCHES):
        searched = search.running
        for round_index in range(_MAX_ROUNDS):
            if not len(search.running):
                break
            search.advance(bisect=round_index >= _BISECT_FROM_ROUND and round_index % 2 == 0)
        search.resume_on_rivals(searched)
        if not len(search.running):
            break
    return search.limit.reshape(len(fitted), -1, 2)


def _column_sizes(fitted: Fitted) -> Float[np.ndarray, "datasets parameters"]:
    """Return the largest value in each coefficient's column, and 0 for a parameter that is no coefficient."""
    problem = fitted.problem
    sizes = np.zeros(fitted.point.shape)
    for design, where in zip(problem.rows.designs, problem.structure.slices):
        if design is not None:
            sizes[:, where] = np.abs(design).max(2)
    return sizes


class _Trial(NamedTuple):
    """The profile at one more value, for each search that is running."""

    distance: Float[np.ndarray, " running"]
    value: Float[np.ndarray, " running"]
    """The held parameter's value."""
    solution: Solution[np.ndarray]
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
        """Set up each search at its seed, with a Wald margin beyond that as its first trial."""
        structure = fitted.problem.structure
        self.fitted = fitted
        self.z = z

        self.dataset, self.parameter, side = np.indices((len(fitted), structure.size, 2)).reshape(3, -1)
        self.sign = SIGNS[side]
        self.estimate = fitted.point[self.dataset, self.parameter]
        self.end = ranges[side, self.parameter]
        # The seeds have settled whether a random effect's standard deviation reaches 0.
        is_closed_below = structure.fixed.size > self.parameter
        is_correlation = self.parameter >= structure.spreads.stop
        self.end_is_closed = (structure.bounded[self.parameter] & is_closed_below & (side == 0)) | is_correlation
        self.cutoff = fitted.loglik - z**2 / 2
        self.column_size = _column_sizes(fitted)[self.dataset, self.parameter]
        self.unit = np.where(self.column_size > 0, self.column_size, 1)
        self.is_runaway = ~fitted.identified[self.dataset, self.parameter]
        self.margin = self._wald_margin()
        self.last = fitted.solution.take(self.dataset)
        """The end of each search's latest trial."""

        searches = np.arange(len(side))
        self.start = np.empty((len(side), structure.size))
        self.near, self.near_root, self.far, self.far_root, self.next_distance = np.empty((5, len(side)))
        self.retry_within = np.empty(len(side))
        """The width below which a bracket's far end may be tried again."""
        seeds = seeds_of(fitted, self.cutoff)
        self._set_out(searches, seeds.params.reshape(len(side), -1), seeds.loglik.ravel())

        starts_at_end = self.end_is_closed & (self.start[searches, self.parameter] == self.end)
        is_at_end = starts_at_end | seeds.is_endless.ravel()
        self.limit = np.where(is_at_end, self.end, np.nan)
        self.running = np.flatnonzero(np.isnan(self.limit) & np.isfinite(self.estimate))

    def _root(
        self, searches: Int[np.ndarray, " chosen"], loglik: Float[np.ndarray, " chosen"]
    ) -> Float[np.ndarray, " chosen"]:
        """Return the root of the likelihood ratio; 0 for a value above the fit's."""
        return np.sqrt(2 * np.maximum(self.fitted.loglik[self.dataset[searches]] - loglik, 0))

    def _held(self, searches: Int[np.ndarray, " chosen"]) -> Bool[np.ndarray, "chosen parameters"]:
        """Return which parameter each search holds."""
        return np.arange(self.start.shape[1]) == self.parameter[searches, None]

    def _set_out(
        self,
        searches: Int[np.ndarray, " chosen"],
        params: Float[np.ndarray, "chosen parameters"],
        loglik: Float[np.ndarray, " chosen"],
    ) -> None:
        """Begin these searches at points inside their intervals, with nothing known further out."""
        near = np.abs(params[self._held(searches)] - self.estimate[searches])
        self.start[searches] = params
        self.near[searches] = near
        self.near_root[searches] = self._root(searches, loglik)
        self.far[searches] = np.inf
        self.far_root[searches] = np.nan
        self.retry_within[searches] = np.inf
        self.next_distance[searches] = near + np.where(near > 0, self.margin[searches] / 4, self.margin[searches])

    def resume_on_rivals(self, searched: Int[np.ndarray, " searched"]) -> None:
        """Search for rivals at the limits that were just found, and go on from any that lies inside the interval."""
        self.running = self.running[:0]
        problem = self.fitted.problem
        is_weak = may_have_rivals(self.last) | may_have_rivals(self.fitted.solution)[self.dataset]
        has_stopped_short = (self.limit != self.end) & np.isfinite(self.last.loglik)
        chosen = searched[(is_weak & has_stopped_short)[searched]]
        if not problem.can_have_several_maxima or not len(chosen):
            return
        trials = for_trials(problem, self.dataset[chosen])
        cutoff = self.cutoff[self.dataset[chosen]]
        rival = highest_rival(trials, self.last.take(chosen), self._held(chosen), cutoff)
        rival = back_from_infinity(trials, rival, self._held(chosen), self.fitted.point[self.dataset[chosen]])
        (inside,) = (rival.loglik > np.maximum(cutoff, self.last.loglik[chosen]) + _CLEARLY_INSIDE).nonzero()
        self.running = chosen[inside]
        self.limit[self.running] = np.nan
        self._set_out(self.running, rival.params[inside], rival.loglik[inside])

    def advance(self, bisect: bool) -> None:
        """Take one step of every running search; with `bisect`, to the middle of its bracket if it has one."""
        trial = self._try_next()
        secant = self._secant(trial)
        is_endless = self._is_endless(trial)
        self._narrow_bracket(trial)
        self._choose_next(trial, secant, bisect)
        self._finish(trial, is_endless)
        self._come_in(self.running)

    def _come_in(self, searches: Int[np.ndarray, " chosen"]) -> None:
        """Measure anew from the near point, for each runaway parameter that is still far out on its way back.

        Its steps then shrink with its value, so that each fit starts close to its maximum.
        """
        value = self.start[searches, self.parameter[searches]]
        is_far_out = -self.sign[searches] * value * self.unit[searches] > _FAR_OUT
        is_level = np.isinf(self.far[searches]) & (self.near_root[searches] < self.z / 4)
        is_chosen = self.is_runaway[searches] & is_far_out & is_level
        chosen = searches[is_chosen]
        self.estimate[chosen] = value[is_chosen]
        self.near[chosen] = 0
        self.next_distance[chosen] = _WAY_BACK * np.abs(value[is_chosen])

    def _wald_margin(self) -> Float[np.ndarray, " searches"]:
        """Return z standard errors; for a runaway parameter, much of its way back to 0; for any other, 1 / sqrt(n)."""
        errors = standard_errors(self.fitted, variances(self.fitted, "hessian", Resampling()))
        margin = self.z * errors[self.dataset, self.parameter]
        margin = np.where(self.is_runaway, np.maximum(_WAY_BACK * np.abs(self.estimate), 1 / self.unit), margin)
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
        distance = self._distance_in_range()
        value = self.estimate[running] + self.sign[running] * distance
        held = self._held(running)
        trials = for_trials(self.fitted.problem, self.dataset[running])
        solution = moved_maximum(trials, self.start[running], held, value, distance)
        overwrite(self.last, running, solution)
        if trials.structure.kind == MODIFY:
            value = solution.params[held]
        root = self._root(running, loglik_of(solution))
        # Even a search that did not end shows that the value is inside, if it got high enough.
        is_inside = self._root(running, solution.loglik) < self.z
        return _Trial(distance, value, solution, root, is_inside)

    def _is_endless(self, trial: _Trial) -> Bool[np.ndarray, " running"]:
        """Return which trials lie so far out that nothing would change beyond them."""
        running = self.running
        is_huge = self.sign[running] * trial.value * self.column_size[running] > _HUGE_TERM
        has_doubled = np.abs(trial.value) >= 2 * np.abs(self.start[running, self.parameter[running]])
        is_level = np.abs(trial.root - self.near_root[running]) < _PLATEAU
        return (is_huge & has_doubled & is_level) | (trial.distance > _ENDLESS * (1 + np.abs(self.estimate[running])))

    def _secant(self, trial: _Trial) -> Float[np.ndarray, " running"]:
        """Return the distance at which the line through the near point and the trial has the root z."""
        near = self.near[self.running]
        near_root = self.near_root[self.running]
        return near + (self.z - near_root) * ratio(trial.distance - near, trial.root - near_root)

    def _narrow_bracket(self, trial: _Trial) -> None:
        """Make the trial the near or the far end of its bracket."""
        inside = self.running[trial.is_inside]
        self.start[inside] = trial.solution.params[trial.is_inside]
        self.near[inside] = trial.distance[trial.is_inside]
        self.near_root[inside] = trial.root[trial.is_inside]
        passed = inside[self.near[inside] >= self.far[inside]]
        self.far[passed] = self.retry_within[passed] = np.inf
        self.far_root[passed] = np.nan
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

        # The far end may have been fitted on a lower maximum than the one now followed, and so lie inside after all.
        width = far - near
        is_doubted = (
            trial.is_inside & ~((near < secant) & (secant < far + width)) & (width < self.retry_within[self.running])
        )
        self.next_distance[self.running[is_doubted]] = far[is_doubted]
        self.retry_within[self.running[is_doubted]] = width[is_doubted] / _SHRINKAGE_BETWEEN_RETRIES

    def _finish(self, trial: _Trial, is_endless: Bool[np.ndarray, " running"]) -> None:
        """Record the limits that the trial settles, and stop those searches and the ones that have failed."""
        running = self.running
        end = self.end[running]
        width = self.far[running] - self.near[running]
        is_critical = np.abs(trial.root - self.z) < _ROOT_TOLERANCE
        is_pinned = (width < _NARROW_BRACKET * trial.distance) & np.isfinite(self.far_root[running])
        is_limit = is_critical | is_pinned
        touches_end = np.abs(end - trial.value) <= _AT_END * trial.distance
        reaches_end = trial.is_inside & (touches_end | is_endless)
        self.limit[running] = np.where(is_limit, trial.value, np.where(reaches_end, end, np.nan))
        has_room = width > _COLLAPSED_BRACKET * trial.distance
        self.running = running[~is_limit & ~reaches_end & has_room]
