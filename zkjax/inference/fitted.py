"""A solved batch: what every method of inference starts from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from zkjax.errors import InputError, probability
from zkjax.likelihood.drawing import seeded_generator
from zkjax.likelihood.problem import Problem
from zkjax.runtime.batching import Progress
from zkjax.solvers.routes import MAXIMUM_LIKELIHOOD, solve
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import is_ok


@dataclass(frozen=True, eq=False)
class Fitted:
    problem: Problem
    solution: Solution
    method: str = "auto"
    stream: tuple[int, ...] = ()
    """With a dataset's number and a seed, it fixes that dataset's random numbers."""
    numbers: np.ndarray | None = None
    memo: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, method: str = "auto", progress: Progress | None = None, **rest: Any) -> "Fitted":
        return cls(problem, solve(problem, method, progress), method, **rest)

    def __len__(self) -> int:
        return len(self.solution.status)

    @cached_property
    def ok(self) -> np.ndarray:
        return is_ok(self.solution.status)

    @cached_property
    def params(self) -> np.ndarray:
        """NaN for a failed fit: where its solver stopped is no estimate."""
        return self.solution.params if self.ok.all() else np.where(self.ok[:, None], self.solution.params, np.nan)

    @property
    def on_boundary(self) -> np.ndarray:
        return self.solution.on_boundary

    @property
    def loglik(self) -> np.ndarray:
        return np.where(self.ok, self.solution.loglik, np.nan)

    def criterion(self, name: str) -> np.ndarray:
        with np.errstate(divide="ignore"):
            penalty = 2.0 if name == "aic" else np.log(self.problem.sizes)
        return penalty * self.problem.structure.size - 2 * self.loglik

    @property
    def refit_method(self) -> str:
        """All likelihood solvers reach the same maximum, so resamples take the fastest."""
        return "auto" if self.method in MAXIMUM_LIKELIHOOD else self.method

    def require_likelihood(self, what: str) -> None:
        if self.method not in MAXIMUM_LIKELIHOOD:
            raise InputError(f"{what} needs maximum-likelihood estimates, not those of method={self.method!r}")

    def take(self, index: Any, alone: bool = False) -> "Fitted":
        problem = self.problem.take(index)
        if alone:
            problem = Problem(problem.structure, problem.rows, problem.points)
        numbers = (np.arange(len(self)) if self.numbers is None else self.numbers)[index]
        return Fitted(problem, Solution(*(part[index] for part in self.solution)), self.method, self.stream, numbers)

    def generator(self, dataset: int, seed: int, purpose: int = 0) -> np.random.Generator:
        number = dataset if self.numbers is None else self.numbers[dataset]
        return seeded_generator(seed, purpose, int(number), *self.stream)

    def cached(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf((1 + probability("level", level)) / 2)


def ratio(top: Any, bottom: Any) -> np.ndarray:
    """Division in which 0 / 0 is a missing value, not a warning."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.true_divide(top, bottom)
