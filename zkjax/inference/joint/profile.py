"""Profile-likelihood limits of a joint fit. Each limit of each dataset is a search of its own, and all run together."""

import numpy as np
from jaxtyping import Bool, Float

from zkjax.inference.fitted import critical_value, ratio
from zkjax.inference.intervals import Interval
from zkjax.inference.joint.covariance import joint_covariance
from zkjax.inference.joint.fitted import JointFitted, joint_ranges
from zkjax.inference.resampling import Resampling
from zkjax.likelihood.joint.structure import JointStructure
from zkjax.likelihood.structure import MODIFY
from zkjax.solvers.joint.route import held_maximum
from zkjax.solvers.status import has_supremum

_MOST_ROUNDS = 40
_LONGEST_LEAP = 3
# In the root of twice the fall of the log-likelihood, and so in about a standard error.
_TOLERANCE = 1e-5
# A limit this near an open end, or this many standard errors towards an infinite one, is that end.
_AT_THE_END = 1e-7
_ENDLESS = 1e4

_BySearch = Float[np.ndarray, " searches"]


def signed_masses(structure: JointStructure) -> Bool[np.ndarray, " parameters"]:
    """Return which parameters cannot be held, since the search knows them only in a hurdle's form."""
    return structure.mask_of([margin.mask(margin.mass_parts) & (margin.kind == MODIFY) for margin in structure.margins])


class _Brackets:
    """For each search, the distances from the estimate between which its limit lies."""

    def __init__(self, first_step: _BySearch, room: _BySearch, is_closed: Bool[np.ndarray, " searches"]) -> None:
        """`room` is the distance to the end of the range, and `is_closed` says that the end may be tried."""
        self._room = room
        self._is_closed = is_closed
        self._endless = _ENDLESS * first_step
        self.inner = np.zeros_like(room)
        self._outer = np.full_like(room, np.inf)
        self._last = np.zeros_like(room)
        self._last_root = np.zeros_like(room)
        self.trial = self._within(first_step)
        self.found = np.where(room == 0, 0, np.nan)

    def _within(self, proposal: _BySearch) -> _BySearch:
        """Return the proposals, with the middle of the bracket, or a leap, in place of any that lies outside it."""
        outer = np.minimum(self._outer, self._room)
        longest = np.where(self.inner > 0, _LONGEST_LEAP * self.inner, np.inf)
        proposal = np.where(proposal > self.inner, np.minimum(proposal, longest), longest)
        tries_end = self._is_closed & np.isinf(self._outer)
        return np.where(proposal < outer, proposal, np.where(tries_end, self._room, (self.inner + outer) / 2))

    def update(self, root: _BySearch, goal: float) -> None:
        """Take in the root at each trial, which is NaN where its search failed, and choose the next trials."""
        is_open = np.isnan(self.found)
        self.inner = np.where(is_open & (root < goal), self.trial, self.inner)
        self._outer = np.where(is_open & (root > goal), self.trial, self._outer)
        reaches_end = (self._room - self.inner <= _AT_THE_END * ~self._is_closed) | (self.inner > self._endless)
        self.found = np.where(is_open & reaches_end, self._room, self.found)
        self.found = np.where(is_open & (np.abs(root - goal) < _TOLERANCE), self.trial, self.found)

        secant = self.trial + (goal - root) * ratio(self.trial - self._last, root - self._last_root)
        has_failed = np.isnan(root)
        self._last = np.where(has_failed, self._last, self.trial)
        self._last_root = np.where(has_failed, self._last_root, root)
        self.trial = np.where(has_failed, (self.inner + self.trial) / 2, self._within(secant))


def profile_interval(fitted: JointFitted, level: float) -> Interval[np.ndarray]:
    """Return the values at which each profile has fallen to the level's cut; NaN for a signed mass, or if not found."""
    fitted.require_true_likelihood("a profile interval", "use Wald or percentile limits")
    goal = critical_value(level)
    structure = fitted.structure
    is_wanted = fitted.identified & ~signed_masses(structure)
    dataset, parameter, side = np.nonzero(np.repeat(is_wanted[:, :, None], 2, axis=2))
    sign = 2 * side - 1
    estimate = fitted.point[dataset, parameter]
    errors = np.sqrt(np.abs(joint_covariance(fitted, "hessian", Resampling()).diagonal().values))[dataset, parameter]
    first_step = goal * np.where(errors > 0, errors, fitted.problem.sizes[dataset] ** -0.5)
    ends = joint_ranges(structure)[side, parameter]
    brackets = _Brackets(first_step, np.abs(ends - estimate), structure.bounded[parameter] & (side == 0))

    starts = fitted.answer.searched[dataset]
    held = np.eye(structure.size, dtype=bool)[parameter]
    problem = fitted.merged.as_part_of(len(dataset))
    for _ in range(_MOST_ROUNDS):
        index = np.flatnonzero(np.isnan(brackets.found))
        if not len(index):
            break
        # A lone search would compile a kernel of its own.
        index = np.resize(index, max(len(index), 2))
        values = (estimate + sign * brackets.trial)[index, None]
        solution = held_maximum(problem.take(dataset[index]), np.where(held[index], values, starts[index]), held[index])
        fall = np.where(has_supremum(solution.status), fitted.loglik[dataset[index]] - solution.loglik, np.nan)
        # Where the data are impossible at a closed end, that end lies outside the interval.
        fall[np.isnan(solution.loglik) & (values[:, 0] == ends[index])] = np.inf
        root = np.full(len(dataset), np.nan)
        root[index] = np.sqrt(2 * np.maximum(fall, 0))
        with np.errstate(invalid="ignore"):
            brackets.update(root, goal)
        is_inside = root[index] < goal
        starts[index[is_inside]] = solution.params[is_inside]

    limits = np.full((2, *is_wanted.shape), np.nan)
    is_end = brackets.found == np.abs(ends - estimate)
    limits[side, dataset, parameter] = np.where(is_end, ends, estimate + sign * brackets.found)
    return Interval(limits[0], limits[1])
