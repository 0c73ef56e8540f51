"""What a fit holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, Real

from zkjax.data.dataset import Dataset
from zkjax.distributions.model import Model
from zkjax.fitting.results.shapes import Shapes
from zkjax.inference.fitted import Fitted
from zkjax.likelihood.problem import Problem
from zkjax.solvers.status import has_supremum


@dataclass(frozen=True, eq=False)
class FitState(Shapes):
    """A solved batch with its names. Each method of a fit is a plain function of this."""

    model: Model
    dataset: Dataset
    fitted: Fitted
    names: list[str]
    """Of the parameters."""
    is_single: bool
    """Whether it belongs to a `Fit`, and not to a `BatchFit`."""

    @property
    def codes(self) -> Int[np.ndarray, " datasets"]:
        return self.fitted.solution.status

    @property
    def total_weights(self) -> Real[np.ndarray, " datasets"]:
        return self.fitted.problem.sizes

    @property
    def suprema(self) -> Float[np.ndarray, " datasets"]:
        """The highest log-likelihood of each dataset, whether or not a finite estimate attains it."""
        solution = self.fitted.solution
        return np.where(has_supremum(solution.status), solution.loglik, np.nan)

    @property
    def is_single_and_ok(self) -> bool:
        """Whether this is one sound fit. Only then is a missing result worth a warning."""
        return self.is_single and bool(self.fitted.ok[0])

    @property
    def penalty(self) -> str:
        """Words that say how the fit is penalised; empty if it is not."""
        prior_sd = self.fitted.problem.prior_sd
        return "" if prior_sd is None else f"penalised by a normal prior, prior_sd = {prior_sd:g}"

    @cached_property
    def given_problem(self) -> Problem:
        """The problem on the rows as they were given, before any were tabulated."""
        problem = self.fitted.problem
        return problem.with_rows(self.dataset.raw) if self.dataset.raw else problem

    @cached_property
    def observations(self) -> Problem:
        """`given_problem` with the number of observations in each row as its weight, which in a survey is 1."""
        problem = self.given_problem
        if not self.dataset.is_sampled:
            return problem
        return problem.with_rows(problem.rows._replace(weight=(problem.rows.weight > 0).astype(float)))
