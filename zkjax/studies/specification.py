"""A model of a study with its formulas, and the same on a scenario's covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax import limits
from zkjax.data.dataset import BASE, SINGLE_LABEL, Dataset, Design, Grouping, Role, by_role
from zkjax.data.formulas.columns import Columns, Formula
from zkjax.data.formulas.factors import Values
from zkjax.data.formulas.random_terms import RandomTerm, split_random_terms
from zkjax.data.formulas.scope import Scope
from zkjax.data.formulas.text import split
from zkjax.data.inputs import random_effects
from zkjax.data.inputs.stacked import VALID_ABOVE, total_offset
from zkjax.data.merging import tabulated
from zkjax.data.rows import Rows, placeholder_rows
from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice, whole_number
from zkjax.fitting.binding import parameter_names, problem_of
from zkjax.fitting.results.state import FitState
from zkjax.inference.fitted import Fitted
from zkjax.likelihood.problem import Problem
from zkjax.solvers.routes import MAXIMUM_LIKELIHOOD

ModelArgument = Model | Mapping[str, Model | str | int | Mapping[int, str] | None]
"""A model, or a dict of `model` and any of the other `_KEYS`."""

OFFSET_KEYS = ("exposure", "offset")
_KEYS = ("model", "formula", "inflation", "dispersion", *OFFSET_KEYS, "method", "quadrature")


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
    offsets: dict[str, str] = field(default_factory=dict)
    """The covariate that is the "exposure", and the one that is the "offset", where there is one."""
    quadrature: int | None = None

    @classmethod
    def of(cls, what: str, argument: object, defaults: Mapping[str, str | None]) -> "Specification":
        """Return the specification for a `ModelArgument`, which errors call `what`, given the study's `defaults`."""
        if isinstance(argument, Model):
            argument = {"model": argument}
        if not isinstance(argument, Mapping) or not isinstance(argument.get("model"), Model):
            raise InputError(f"{what} must be a Model, or a dict with the key 'model'")
        for key in argument:
            require_choice(f"key of {what}:", key, _KEYS)
        method = argument.get("method", "auto")
        require_choice(f"method of {what}:", method, MAXIMUM_LIKELIHOOD)
        given = {**defaults, **argument}
        texts = by_role(given.get("formula"), given.get("inflation"), given.get("dispersion"))
        terms = {role: _right_side(text) for role, text in texts.items()}
        # TOML has no None, so there an empty name takes a default away.
        offsets = {key: given[key] for key in OFFSET_KEYS if _names_a_covariate(key, given.get(key))}
        if offsets:
            terms.setdefault(BASE, "1")
        nodes = argument.get("quadrature")
        if nodes is not None:
            nodes = whole_number(f"the quadrature of {what}", nodes, 1, limits.NODES_FOR_AN_EFFECT)
        specification = cls(argument["model"], terms, method, offsets, nodes)
        if nodes and not specification.factor:
            raise InputError(f"quadrature integrates over random effects, and {what} has none, such as (1 | site)")
        return specification

    @property
    def random_terms(self) -> dict[Role, list[RandomTerm]]:
        """The terms of each formula that stand for random effects."""
        return {role: split_random_terms(text)[1] for role, text in self.terms.items()}

    @property
    def factor(self) -> tuple[str, ...]:
        """The columns that hold the groups of its random effects; none if it has no such effects."""
        return random_effects.factor_of(self.random_terms)

    @property
    def formulas(self) -> dict[Role, str]:
        """The formula of each design: the fixed terms of each role, and the columns of each random term."""
        if not self.factor:
            return self.terms
        fixed = {role: split_random_terms(text)[0] for role, text in self.terms.items()}
        return fixed | random_effects.formulas_of(self.random_terms)

    def described(self) -> dict[str, object]:
        """Return what a folder's manifest records of it."""
        nodes = {"quadrature": self.quadrature} if self.quadrature else {}
        return {"model": self.model, "terms": self.terms, "method": self.method, **self.offsets, **nodes}


def _names_a_covariate(key: str, value: object) -> bool:
    """Return whether an exposure or an offset is given, or raise `InputError` unless it is given by name."""
    if value is not None and not isinstance(value, str):
        raise InputError(f"in a study, {key} is the name of one of the covariates, not {type(value).__name__}")
    return bool(value)


def _offset_on(
    frame: pd.DataFrame, offsets: Mapping[str, str], length: int
) -> Float[np.ndarray, "#datasets rows"] | None:
    """Return the offset plus the log of the exposure, or raise `InputError` unless that is finite."""
    vectors = {}
    for key, name in offsets.items():
        require_choice(f"covariate for the {key}:", name, frame.columns)
        if frame[name].dtype.kind not in "iuf":
            raise InputError(f"the {key} {name!r} must be numbers")
        vectors[key] = frame[name].to_numpy(float).reshape(-1, length)
        least, word = VALID_ABOVE[key]
        is_valid = (vectors[key] > least) & (vectors[key] < np.inf)
        if not is_valid.all():
            raise InputError(f"the {key} {name!r} must be {word}, but has the value {vectors[key][~is_valid][0]:g}")
    return total_offset(vectors)


def _design_of(columns: Columns, by_factor: Mapping[str, Values], frame: pd.DataFrame, length: int) -> Design:
    """Return a formula's design on a frame that holds datasets of `length` rows, one after another."""
    values = columns.design(by_factor, len(frame)).reshape(-1, length, len(columns.names))
    return Design(columns.names, values.transpose(0, 2, 1), columns)


def _with_groups(dataset: Dataset, grouping: Grouping, frame: pd.DataFrame) -> Dataset:
    """Return the batch with its groups. The frame numbers them alike in each dataset, so all share one array."""
    group = frame[grouping.name].to_numpy()[: dataset.rows.length]
    labels = pd.RangeIndex(group.max() + 1, name=grouping.name)
    rows = dataset.rows._replace(group=group[None].astype(float))
    return replace(dataset, rows=rows, grouping=replace(grouping, labels=labels))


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
            raise InputError(f"{'an exposure or offset' if specification.offsets else 'a formula'} needs covariates")
        if pilot is not None:
            _offset_on(pilot, specification.offsets, len(pilot))
        self.specification = specification
        self.model = specification.model
        self._is_fixed = is_fixed
        self.columns = {
            role: Formula.of(text, pilot, scope).fitted_to(pilot)[0] for role, text in specification.formulas.items()
        }
        designs = {
            role: Design(columns.names, np.ones((1, len(columns.names), 1))) for role, columns in self.columns.items()
        }
        self._grouping = None
        if specification.factor:
            effects = random_effects.effects_of(specification.random_terms, designs)
            self._grouping = Grouping(specification.factor, SINGLE_LABEL, effects, specification.quadrature)
        placeholder = Dataset(placeholder_rows(), SINGLE_LABEL, designs, grouping=self._grouping)
        self.names = parameter_names(self.model, placeholder)
        self.template = problem_of(self.model, placeholder)

    @property
    def own_objects(self) -> dict[str, object]:
        """The caller's functions and variables that the formulas use."""
        expressions = [factor.expression for columns in self.columns.values() for factor in columns.factors.values()]
        return {name: value for expression in expressions for name, value in expression.own.items()}

    @property
    def variables(self) -> set[str]:
        """The covariates that the model reads."""
        in_formulas = {name for columns in self.columns.values() for name in columns.variables}
        return in_formulas | set(self.specification.offsets.values())

    def _design_on(self, columns: Columns, frame: pd.DataFrame, length: int) -> Design:
        """Return a formula's design. Covariates that are fixed are a dataset with summaries of its own."""
        if not self._is_fixed:
            return _design_of(columns, columns.factor_values(frame), frame, length)
        own = columns.refitted(frame)
        return _design_of(own, {key: factor.fitted for key, factor in own.factors.items()}, frame, length)

    def dataset(self, rows: Rows[np.ndarray], frame: pd.DataFrame | None) -> Dataset:
        """Return a batch as the model sees it.

        `frame` holds the covariates of one dataset, which all share, or those of each in turn.
        """
        if frame is None:
            return Dataset(rows, pd.RangeIndex(rows.datasets))
        positions = np.arange(len(frame)).reshape(-1, rows.length)
        labels = pd.RangeIndex(max(rows.datasets, len(positions)))
        if not self.columns:
            return Dataset(tabulated(rows), labels, raw=rows, positions=positions, frame=frame)
        offsets = self.specification.offsets
        rows = rows._replace(offset=_offset_on(frame, offsets, rows.length))
        designs = {role: self._design_on(columns, frame, rows.length) for role, columns in self.columns.items()}
        dataset = Dataset(rows, labels, designs, positions=positions, frame=frame, sources=offsets)
        return _with_groups(dataset, self._grouping, frame) if self._grouping else dataset

    def problem_on(self, dataset: Dataset, workload: int) -> Problem:
        """Return the problem of fitting the model to a `dataset`, which is part of a job of `workload` datasets."""
        return replace(problem_of(self.model, dataset), workload=workload)

    def problem(self, rows: Rows[np.ndarray], frame: pd.DataFrame | None, workload: int) -> Problem:
        """Return `problem_on` these rows and covariates."""
        return self.problem_on(self.dataset(rows, frame), workload)

    def state_of(self, dataset: Dataset, fitted: Fitted) -> FitState:
        """Return the fits to a `dataset` with their names."""
        return FitState(self.model, dataset, fitted, self.names, is_single=False)
