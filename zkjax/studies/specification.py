"""A model of a study with its formulas, and the same on a scenario's covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zkjax.data.dataset import SINGLE_LABEL, Dataset, Design, Role, by_role
from zkjax.data.formulas.columns import Columns, Formula
from zkjax.data.formulas.scope import Scope
from zkjax.data.formulas.text import split
from zkjax.data.merging import tabulated
from zkjax.data.rows import Rows, placeholder_rows
from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice
from zkjax.fitting.binding import parameter_names, problem_of
from zkjax.likelihood.problem import Problem
from zkjax.solvers.routes import MAXIMUM_LIKELIHOOD

ModelArgument = Model | Mapping[str, Model | str | Mapping[int, str] | None]
"""A model, or a dict of `model` and any of `formula`, `inflation`, `dispersion` and `method`."""

_KEYS = ("model", "formula", "inflation", "dispersion", "method")


def _right_side(formula: str) -> str:
    """Return a formula's terms, without the response and the "~" if it has them."""
    _, terms = split(formula)
    return terms or formula


@dataclass(frozen=True)
class Specification:
    """A model, the terms of its formulas, and the method that fits it."""

    model: Model
    terms: dict[Role, str]
    method: str = "auto"

    @classmethod
    def of(cls, what: str, argument: object, default_formula: str | None) -> "Specification":
        """Return the specification for a `ModelArgument`, which errors call `what`."""
        if isinstance(argument, Model):
            argument = {"model": argument}
        if not isinstance(argument, Mapping) or not isinstance(argument.get("model"), Model):
            raise InputError(f"{what} must be a Model, or a dict with the key 'model'")
        for key in argument:
            require_choice(f"key of {what}:", key, _KEYS)
        method = argument.get("method", "auto")
        require_choice(f"method of {what}:", method, MAXIMUM_LIKELIHOOD)
        texts = by_role(argument.get("formula", default_formula), argument.get("inflation"), argument.get("dispersion"))
        terms = {role: _right_side(text) for role, text in texts.items()}
        return cls(argument["model"], terms, method)

    def described(self) -> dict[str, object]:
        """Return what a folder's manifest records of it."""
        return {"model": self.model, "terms": self.terms, "method": self.method}


def _design_on(columns: Columns, frame: pd.DataFrame, length: int, is_fixed: bool) -> Design:
    """Return a formula's design on a frame that holds datasets of `length` rows, one after another."""
    by_factor = {key: factor.values(frame, is_own_dataset=is_fixed) for key, factor in columns.factors.items()}
    values = columns.design(by_factor, len(frame)).reshape(-1, length, len(columns.names))
    return Design(columns.names, values.transpose(0, 2, 1))


class BoundModel:
    """A specification whose formulas have been built on a scenario's covariates.

    Levels, knots and centres come from one pilot frame, so that a coefficient means the same in all replicates.

    Attributes:
        columns: The built formula of each role.
        names: The names of the parameters.
        template: The model's problem on one placeholder row, for questions in which no data matter.
    """

    def __init__(self, specification: Specification, pilot: pd.DataFrame | None, scope: Scope, is_fixed: bool) -> None:
        """Build the formulas on the pilot frame, which is None if the scenario has no covariates.

        `is_fixed` says that all replicates share their covariates.
        """
        if specification.terms and pilot is None:
            raise InputError("a formula needs covariates")
        self.specification = specification
        self.model = specification.model
        self._is_fixed = is_fixed
        self.columns = {
            role: Formula.of(text, pilot, scope).fitted_to(pilot)[0] for role, text in specification.terms.items()
        }
        designs = {
            role: Design(columns.names, np.ones((1, len(columns.names), 1))) for role, columns in self.columns.items()
        }
        placeholder = Dataset(placeholder_rows(), SINGLE_LABEL, designs)
        self.names = parameter_names(self.model, placeholder)
        self.template = problem_of(self.model, placeholder)

    @property
    def own_objects(self) -> dict[str, object]:
        """The caller's functions and variables that the formulas use."""
        expressions = [factor.expression for columns in self.columns.values() for factor in columns.factors.values()]
        return {name: value for expression in expressions for name, value in expression.own.items()}

    def problem(self, rows: Rows[np.ndarray], frame: pd.DataFrame | None, workload: int) -> Problem:
        """Return the problem of fitting the model to a batch, which is part of a job of `workload` datasets.

        `frame` holds the covariates of one dataset, which all share, or those of each in turn.
        """
        if not self.columns:
            tables = rows if frame is None else tabulated(rows)
            return replace(self.template, rows=tables, workload=workload)
        designs = {
            role: _design_on(columns, frame, rows.length, self._is_fixed) for role, columns in self.columns.items()
        }
        problem = problem_of(self.model, Dataset(rows, SINGLE_LABEL, designs))
        return replace(problem, workload=workload)
