"""A model of a study with its formulas, and the same on a scenario's covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zkjax.data import formulas
from zkjax.data.dataset import SINGLE_LABEL, Dataset, Design, Role, by_role
from zkjax.data.merging import tabulated
from zkjax.data.rows import Rows
from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice
from zkjax.fitting.binding import parameter_names, problem_of
from zkjax.likelihood.problem import Problem
from zkjax.solvers.routes import MAXIMUM_LIKELIHOOD


@dataclass(frozen=True)
class Specification:
    model: Model
    terms: dict[Role, str]
    method: str = "auto"

    @classmethod
    def of(cls, what: str, given: Any, formula: str | None) -> "Specification":
        given = {"model": given} if isinstance(given, Model) else given
        if not isinstance(given, Mapping) or not isinstance(given.get("model"), Model):
            raise InputError(f"{what} must be a Model, or a dict with the key 'model'")
        for key in given:
            require_choice(f"key of {what}:", key, ("model", "formula", "inflation", "dispersion", "method"))
        require_choice(f"method of {what}:", given.get("method", "auto"), MAXIMUM_LIKELIHOOD)
        texts = by_role(given.get("formula", formula), given.get("inflation"), given.get("dispersion"))
        terms = {role: formulas.split(text)[1] or text for role, text in texts.items()}
        return cls(given["model"], terms, given.get("method", "auto"))


class BoundModel:
    """Levels, knots and centres come from one pilot frame, so that a coefficient means the same in all replicates."""

    def __init__(self, specification: Specification, pilot: pd.DataFrame | None) -> None:
        if specification.terms and pilot is None:
            raise InputError("a formula needs covariates")
        self.specification, self.model = specification, specification.model
        self.columns = {role: formulas.build(text, pilot)[0] for role, text in specification.terms.items()}
        designs = {role: Design(c.names, np.ones((1, len(c.names), 1))) for role, c in self.columns.items()}
        self._empty = Dataset(Rows(np.zeros((1, 1)), np.ones((1, 1))), SINGLE_LABEL, designs)
        self.names, self.template = parameter_names(self.model, self._empty), problem_of(self.model, self._empty)

    def problem(self, rows: Rows, frame: pd.DataFrame | None, workload: int) -> Problem:
        """`frame` holds the rows of one dataset, which all share, or of each in turn."""
        if not self.columns:
            return replace(self.template, rows=rows if frame is None else tabulated(rows), workload=workload)
        designs = {
            role: Design(c.names, c.values(frame).reshape(-1, rows.length, len(c.names)).transpose(0, 2, 1))
            for role, c in self.columns.items()
        }
        return replace(problem_of(self.model, replace(self._empty, rows=rows, designs=designs)), workload=workload)
