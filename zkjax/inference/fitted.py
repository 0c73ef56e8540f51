"""`Fitted`, a solved batch: what every method of inference starts from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, partial
from statistics import NormalDist
from typing import TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from zkjax.errors import InputError, probability
from zkjax.inference.reruns import Rerun
from zkjax.inference.separation import Limits, limits_of
from zkjax.likelihood.drawing.host import seeded_generator
from zkjax.likelihood.problem import Problem
from zkjax.runtime.array_kinds import EitherArray, namespace
from zkjax.runtime.batching import Progress
from zkjax.runtime.choice import Watch
from zkjax.runtime.host_arrays import DatasetIndex
from zkjax.solvers.mixed.route import Integration, solve_mixed
from zkjax.solvers.routes import MAXIMUM_LIKELIHOOD, Beyond, solve
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import NO_FINITE_MLE, is_ok

_Result = TypeVar("_Result")


class Purpose(IntEnum):
    """What random numbers are drawn for. The value enters the generator's seed, so each purpose has its own stream."""

    RESAMPLES = 0
    RESIDUALS = 1
    SIMULATION = 2
    OWN_METHODS = 3


@dataclass(frozen=True, eq=False)
class Fitted:
    """A problem with its solution, and the results that have been derived from them so far."""

    problem: Problem
    solution: Solution[np.ndarray]
    method: str = "auto"
    """The solver or estimator that gave the solution."""
    stream: tuple[int, ...] = ()
    """With a dataset's number, a seed and a `Purpose`, it fixes that dataset's random numbers."""
    numbers: Int[np.ndarray, " datasets"] | None = None
    """Each dataset's number in the whole job; by default, its position in this batch."""
    memo: dict[Hashable, object] = field(default_factory=dict)
    """The results of `cached`."""
    beyond: Beyond | None = None
    reports_limits: bool = False
    """Whether a separated regression has the estimates of its limit. If not, as in a study, it counts as failed."""
    rerun: Rerun | None = None
    """None if the solution comes from kernels compiled for the CPU alone."""
    integration: Integration | None = None
    """None unless the model has random effects."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: str = "auto",
        progress: Progress | None = None,
        *,
        stream: tuple[int, ...] = (),
        numbers: Int[np.ndarray, " datasets"] | None = None,
    ) -> "Fitted":
        """Return the problem, solved by this method."""
        if problem.structure.random:
            solution, integration = solve_mixed(problem, method, progress)
            problem = replace(problem, nodes=integration.nodes)
            return cls(problem, solution, method, stream, numbers, integration=integration)
        problem = problem.with_tally()
        with Watch() as watch:
            solution, beyond = solve(problem, method, progress)
        rerun = Rerun.of(partial(_estimates, problem, method), problem.datasets, watch)
        return cls(problem, solution, method, stream, numbers, beyond=beyond, rerun=rerun)

    def by_estimator(self, estimator: str) -> "Fitted":
        """Return the same problem, solved once by another method."""
        return self.cached(("estimator", estimator), lambda: Fitted.of(self.problem, estimator))

    def with_limits(self) -> "Fitted":
        """Return the same fits, in which a separated regression reports its limit."""
        return self if self.problem.structure.is_table else replace(self, reports_limits=True, memo={})

    def __len__(self) -> int:
        """Return the number of datasets."""
        return len(self.solution.status)

    @cached_property
    def ok(self) -> Bool[np.ndarray, " datasets"]:
        """Which fits reached a finite maximum."""
        return is_ok(self.solution.status)

    @cached_property
    def is_limit(self) -> Bool[np.ndarray, " datasets"]:
        """Which fits report the limit of a run to infinity."""
        return (self.solution.status == NO_FINITE_MLE) & (self.solution.steps > 0) & self.reports_limits

    @cached_property
    def has_estimates(self) -> Bool[np.ndarray, " datasets"]:
        """Which fits describe a distribution: those that are `ok`, and those that report a limit."""
        return self.ok | self.is_limit if self.reports_limits else self.ok

    @cached_property
    def has_limits(self) -> bool:
        """Whether any fit reports a limit."""
        return self.reports_limits and bool(self.is_limit.any())

    @property
    def has_higher_supremum(self) -> Bool[np.ndarray, " datasets"]:
        """Which finite maxima are known to be a little lower than the likelihood gets at infinity."""
        return np.zeros(len(self), bool) if self.beyond is None else self.ok & np.isfinite(self.beyond.loglik)

    @cached_property
    def limits(self) -> Limits:
        """What separation leaves of each dataset's parameters."""
        return limits_of(self.problem, self.solution, self.is_limit, self.integration and self.integration.curvature)

    @property
    def _lacks_correlation(self) -> Bool[np.ndarray, "datasets parameters"]:
        """Which parameters are correlations of a random effect that does not vary."""
        structure = self.problem.structure
        is_constant = self.solution.params[:, structure.spreads] == 0
        lacks = np.zeros(self.solution.params.shape, bool)
        for position, (j, k) in enumerate(structure.effects.pairs, structure.spreads.stop):
            lacks[:, position] = is_constant[:, j] | is_constant[:, k]
        return lacks

    @cached_property
    def identified(self) -> Bool[np.ndarray, "datasets parameters"]:
        """Which parameters have an estimate."""
        identified = np.broadcast_to(self.has_estimates[:, None], self.solution.params.shape)
        if self.problem.structure.random:
            identified = identified & ~self._lacks_correlation
        return identified & self.limits.identified if self.has_limits else identified

    @cached_property
    def point(self) -> Float[np.ndarray, "datasets parameters"]:
        """Where to evaluate each fitted distribution: far out for a limit, and NaN after a failure."""
        if self.has_estimates.all():
            return self.solution.params
        return np.where(self.has_estimates[:, None], self.solution.params, np.nan)

    @cached_property
    def point_for_draws(self) -> Float[np.ndarray, "datasets parameters"]:
        """`point`, with last bits that do not depend on how the kernels were run."""
        return self.rerun.in_place_of(self.point) if self.rerun else self.point

    @cached_property
    def params(self) -> Float[np.ndarray, "datasets parameters"]:
        """The estimates. They are NaN unless `identified`: where a solver stopped is no estimate."""
        may_lack_some = self.has_limits or self.problem.structure.random
        return np.where(self.identified, self.point, np.nan) if may_lack_some else self.point

    @property
    def held(self) -> Bool[np.ndarray, "datasets parameters"]:
        """The working coordinates that a covariance treats as known."""
        return self.on_boundary | self.limits.pinned if self.has_limits else self.on_boundary

    @property
    def on_boundary(self) -> Bool[np.ndarray, "datasets parameters"]:
        """Which estimates lie on the boundary of their range."""
        return self.solution.on_boundary

    @property
    def loglik(self) -> Float[np.ndarray, " datasets"]:
        """The log-likelihood at the estimates, or in the limit; NaN for a failed fit."""
        return np.where(self.has_estimates, self.solution.loglik, np.nan)

    @property
    def refit_method(self) -> str:
        """The method for resamples. All likelihood solvers reach the same maximum, so they take the fastest."""
        return "auto" if self.method in MAXIMUM_LIKELIHOOD else self.method

    def criterion(self, name: str) -> Float[np.ndarray, " datasets"]:
        """Return each fit's `information_criterion`."""
        self.require_true_likelihood("an information criterion")
        with np.errstate(divide="ignore"):
            return information_criterion(name, self.loglik, self.problem.structure.size, self.problem.sizes)

    def require_simple_sample(self, what: str) -> None:
        """Raise `InputError`, saying `what` is not valid, if the rows have sampling weights."""
        if self.problem.is_sampled:
            raise InputError(
                f"{what} is not valid with sampling_weights, which leave no true likelihood: "
                "use the default errors, with Wald limits and fit.test(..., method='wald')"
            )

    def require_independent_rows(self, what: str, advice: str) -> None:
        """Raise `InputError`, saying `what` is not valid and what to do, if the model has random effects."""
        if self.problem.structure.random:
            raise InputError(
                f"{what} takes the rows to be independent, and random effects tie those of a group: {advice}"
            )

    def require_true_likelihood(self, what: str) -> None:
        """Raise `InputError`, saying `what` is not valid, if the fits are penalised or have sampling weights."""
        self.require_simple_sample(what)
        if self.problem.prior_sd is not None:
            raise InputError(
                f"{what} needs maximum-likelihood estimates, and this fit is penalised: refit without prior_sd"
            )

    def require_likelihood(self, what: str) -> None:
        """Raise `InputError`, saying `what` needs them, unless these are maximum-likelihood estimates."""
        self.require_true_likelihood(what)
        if self.method not in MAXIMUM_LIKELIHOOD:
            raise InputError(f"{what} needs maximum-likelihood estimates, not those of method={self.method!r}")

    def take(self, index: DatasetIndex, alone: bool = False) -> "Fitted":
        """Return the fits of some datasets, which keep their random numbers.

        They still count as a part of the whole job when their work is planned, unless they are taken `alone`.
        """
        problem = self.problem.take(index)
        if alone:
            problem = replace(problem, workload=1)
        beyond = self.beyond and Beyond(self.beyond.params[index], self.beyond.loglik[index])
        numbers = np.arange(len(self)) if self.numbers is None else self.numbers
        solution = self.solution.take(index)
        rerun = self.rerun and self.rerun.take(index)
        integration = self.integration and self.integration.take(index)
        taken = replace(self, problem=problem, solution=solution, numbers=numbers[index], memo={})
        return replace(taken, beyond=beyond, rerun=rerun, integration=integration)

    def number(self, dataset_index: int) -> int:
        """Return one dataset's number in the whole job."""
        return int(dataset_index if self.numbers is None else self.numbers[dataset_index])

    def generator(self, dataset_index: int, seed: int, purpose: Purpose) -> np.random.Generator:
        """Return one dataset's source of random numbers, which does not depend on the rest of the batch."""
        return seeded_generator(seed, int(purpose), self.number(dataset_index), *self.stream)

    def cached(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """Return the result that is kept under the key, which is computed the first time."""
        if key not in self.memo:
            self.memo[key] = compute()
        return cast(_Result, self.memo[key])


def _estimates(problem: Problem, method: str) -> Float[np.ndarray, "datasets parameters"]:
    """Return where the method's search ends."""
    return solve(problem, method).solution.params


def information_criterion(name: str, loglik: EitherArray, parameters: int, n: EitherArray) -> EitherArray:
    """Return the "aic", 2 p - 2 loglik, or the "bic", p log n - 2 loglik, for p parameters."""
    penalty = 2.0 if name == "aic" else namespace(n).log(n)
    return penalty * parameters - 2 * loglik


def critical_value(level: float) -> float:
    """Return the z for which a standard normal lies between -z and z with the probability `level`."""
    return NormalDist().inv_cdf((1 + probability("level", level)) / 2)


def ratio(
    numerator: Real[np.ndarray, "..."] | float, denominator: Real[np.ndarray, "..."] | float
) -> Float[np.ndarray, "..."]:
    """Return the quotient, in which 0 / 0 is a missing value and not a warning."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.true_divide(numerator, denominator)
