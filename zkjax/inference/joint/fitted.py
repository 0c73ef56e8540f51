"""`JointFitted`, a solved batch of a joint model: what all inference on it starts from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.data.merging import tabulated
from zkjax.errors import InputError
from zkjax.inference.fitted import Fitted, Purpose, information_criterion
from zkjax.inference.intervals import CORRELATION_RANGE, NO_ENDS, parameter_ranges
from zkjax.inference.separation import Limits, limits_at
from zkjax.likelihood.joint.problem import JointProblem
from zkjax.likelihood.joint.structure import JointStructure
from zkjax.likelihood.problem import Problem
from zkjax.runtime.batching import Progress
from zkjax.runtime.host_arrays import DatasetIndex
from zkjax.solvers.joint.route import JointAnswer, solve_joint
from zkjax.solvers.joint.search import HIGHEST_CORRELATION
from zkjax.solvers.rounds import overwrite
from zkjax.solvers.solution import Curvature, Solution
from zkjax.solvers.status import NO_FINITE_MLE, is_ok

_Result = TypeVar("_Result")


def on_its_own(margin: Problem) -> Problem:
    """Return a margin's problem as `fit` would make it: without covariates, on its frequency table."""
    return margin.with_rows(tabulated(margin.rows)) if margin.structure.is_table else margin


def joint_ranges(structure: JointStructure, of_margins: bool = True) -> Float[np.ndarray, "2 parameters"]:
    """Return the ends of each parameter's range; unless `of_margins`, only those of the correlations."""
    ends = np.tile(CORRELATION_RANGE, (structure.size, 1)).T
    for margin, where in zip(structure.margins, structure.slices):
        ends[:, where] = parameter_ranges(margin) if of_margins else np.array(NO_ENDS)[:, None]
    return ends


@dataclass(frozen=True, eq=False)
class JointFitted:
    """A joint problem with its solution, and with the margins' own fits from which that began."""

    problem: JointProblem
    """On the rows as they were given."""
    merged: JointProblem
    separate: tuple[Fitted, ...]
    answer: JointAnswer
    reports_limits: bool = False
    """As in `Fitted`."""
    memo: dict[Hashable, object] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        problem: JointProblem,
        progress: Progress | None = None,
        *,
        stream: tuple[int, ...] = (),
        numbers: Int[np.ndarray, " datasets"] | None = None,
    ) -> "JointFitted":
        """Return the problem, solved. `stream` and `numbers` are those of `Fitted`."""
        merged = problem.merged()
        separate = tuple(Fitted.of(on_its_own(margin), stream=stream, numbers=numbers) for margin in problem.margins)
        return cls(problem, merged, separate, solve_joint(merged, [fit.solution for fit in separate], progress))

    def with_limits(self) -> "JointFitted":
        """Return the same fits, in which a separated regression reports its limit."""
        return replace(self, reports_limits=True, memo={})

    def __len__(self) -> int:
        """Return the number of datasets."""
        return len(self.solution.status)

    @property
    def structure(self) -> JointStructure:
        """The model's shape."""
        return self.problem.structure

    @property
    def solution(self) -> Solution[np.ndarray]:
        """Where each search ended."""
        return self.answer.solution

    @property
    def on_boundary(self) -> Bool[np.ndarray, "datasets parameters"]:
        """Which estimates lie on the boundary of their range."""
        return self.solution.on_boundary

    @cached_property
    def ok(self) -> Bool[np.ndarray, " datasets"]:
        """Which fits reached a finite maximum."""
        return is_ok(self.solution.status)

    @cached_property
    def has_run_off(self) -> Bool[np.ndarray, " datasets"]:
        """Which searches ran, and found no finite maximum."""
        return (self.solution.status == NO_FINITE_MLE) & (self.solution.steps > 0)

    @cached_property
    def limits(self) -> Limits:
        """What the flat directions leave of each dataset's parameters."""
        limits = Limits.none(*self.solution.params.shape)
        index = np.flatnonzero(self.has_run_off)
        if len(index):
            far = Curvature(*(array[index] for array in self.answer.curvature))
            overwrite(limits, index, limits_at(far, self.on_boundary[index], self.problem.sizes[index]))
        return limits

    @cached_property
    def runaways(self) -> Bool[np.ndarray, "datasets parameters"]:
        """Which parameters have no finite limit. A correlation at its end stopped the search, so only it counts."""
        is_perfect = np.zeros(self.solution.params.shape, bool)
        correlations = self.structure.correlations
        is_perfect[:, correlations] = np.abs(self.solution.params[:, correlations]) >= HIGHEST_CORRELATION
        return np.where(is_perfect.any(1, keepdims=True), is_perfect, ~self.limits.identified)

    @cached_property
    def is_limit(self) -> Bool[np.ndarray, " datasets"]:
        """Which fits report a limit: those in which only the parameters of regressions run away."""
        if not self.reports_limits or not self.has_run_off.any():
            return np.zeros(len(self), bool)
        may_run = self.structure.mask_of(
            [np.full(margin.size, not margin.is_table) for margin in self.structure.margins]
        )
        return self.has_run_off & ~(self.runaways & ~may_run).any(1)

    @property
    def flat(self) -> Float[np.ndarray, "datasets parameters parameters"] | None:
        """`Limits.flat`, or None if no fit reports a limit."""
        return self.limits.flat if self.is_limit.any() else None

    @cached_property
    def has_estimates(self) -> Bool[np.ndarray, " datasets"]:
        """Which fits describe a distribution."""
        return self.ok | self.is_limit

    @cached_property
    def identified(self) -> Bool[np.ndarray, "datasets parameters"]:
        """Which parameters have an estimate."""
        identified = np.broadcast_to(self.has_estimates[:, None], self.solution.params.shape)
        return identified & self.limits.identified if self.is_limit.any() else identified

    @cached_property
    def point(self) -> Float[np.ndarray, "datasets parameters"]:
        """Where to evaluate each fitted distribution: far out for a limit, and NaN after a failure."""
        return np.where(self.has_estimates[:, None], self.solution.params, np.nan)

    @cached_property
    def params(self) -> Float[np.ndarray, "datasets parameters"]:
        """The estimates; NaN unless `identified`."""
        return np.where(self.identified, self.point, np.nan)

    @property
    def loglik(self) -> Float[np.ndarray, " datasets"]:
        """The log-likelihood at the estimates, or in the limit; NaN for a failed fit."""
        return np.where(self.has_estimates, self.solution.loglik, np.nan)

    def require_simple_sample(self, what: str) -> None:
        """Raise `InputError`, saying `what` is not valid, if the rows have sampling weights."""
        self.separate[0].require_simple_sample(what)

    def require_true_likelihood(self, what: str, advice: str) -> None:
        """Raise `InputError`, saying `what` is not valid and what to do, unless the likelihood is the model's own."""
        self.require_simple_sample(what)
        if self.structure.is_pairwise:
            raise InputError(
                f"{what} needs the model's own likelihood, and more than two responses have a pairwise one: {advice}"
            )

    def criterion(self, name: str) -> Float[np.ndarray, " datasets"]:
        """Return each fit's `information_criterion`."""
        self.require_true_likelihood("an information criterion", "compare the margins' own fits, or test the terms")
        with np.errstate(divide="ignore"):
            return information_criterion(name, self.loglik, self.structure.size, self.problem.sizes)

    def take(self, index: DatasetIndex, alone: bool = False) -> "JointFitted":
        """Return the fits of some datasets, as `Fitted.take` does."""
        problem, merged = self.problem.take(index), self.merged.take(index)
        if alone:
            problem, merged = problem.as_part_of(1), merged.as_part_of(1)
        separate = tuple(fit.take(index, alone) for fit in self.separate)
        return JointFitted(problem, merged, separate, self.answer.take(index), self.reports_limits)

    def generator(self, dataset_index: int, seed: int, purpose: Purpose) -> np.random.Generator:
        """Return one dataset's source of random numbers, which does not depend on the rest of the batch."""
        return self.separate[0].generator(dataset_index, seed, purpose)

    def cached(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """Return the result that is kept under the key, which is computed the first time."""
        if key not in self.memo:
            self.memo[key] = compute()
        return cast(_Result, self.memo[key])
