"""The estimands of a block: their true values, and each fitted model's estimates of them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data.dataset import Dataset
from zkjax.data.inputs.fitted_rows import FittedRows
from zkjax.data.rows import Rows, placeholder_rows
from zkjax.errors import InputError, require_choice
from zkjax.fitting.binding import problem_of
from zkjax.fitting.results.state import FitState
from zkjax.inference.derived.estimates import DerivedEstimates
from zkjax.inference.derived.quantities import Derived
from zkjax.inference.fitted import Fitted
from zkjax.inference.intervals import wald
from zkjax.inference.resampling import Resampling
from zkjax.likelihood.problem import Problem
from zkjax.studies.blocks import Block, Column
from zkjax.studies.columns import CORRECTIONS, Methods, estimate_columns
from zkjax.studies.estimands.definitions import Estimand
from zkjax.studies.estimands.tracing import EstimandsOfModel, dry_run
from zkjax.studies.estimands.view import Settings
from zkjax.studies.scenario import Scenario
from zkjax.studies.specification import BoundModel

_ByEstimand = Float[np.ndarray, "datasets estimands"]

# A true value below this share of its slopes in the parameters is a 0 that rounding has spoilt.
_ROUNDING = 1e-14


def _rows_under(settings: Settings, bound: BoundModel, dataset: Dataset) -> Rows[np.ndarray]:
    """Return a model's rows with some covariates set, or raise `InputError`. It ignores those that it does not read."""
    for name, _ in settings:
        require_choice("covariate", name, [] if dataset.frame is None else dataset.frame.columns)
    read = {name: value for name, value in settings if name in bound.variables}
    return problem_of(bound.model, FittedRows.of(dataset).at(read) if read else dataset).rows


def _derived(function: EstimandsOfModel, bound: BoundModel, dataset: Dataset, problem: Problem) -> Derived:
    """Return the estimands as quantities of a model's problem on this dataset."""
    other_rows = tuple(_rows_under(settings, bound, dataset) for settings in function.settings)
    if random := problem.structure.random:
        # A row's distribution in the population involves no other row, so the kernel may treat the rows one by one.
        problem = replace(problem, structure=problem.structure.fixed)
        function = replace(function, random=random)
    return Derived(problem, function, other_rows)


def _without_counts(bound: BoundModel, frame: pd.DataFrame | None, n: int) -> Dataset:
    """Return the model's dataset on these covariates, with 0 for each count."""
    return bound.dataset(placeholder_rows(1 if frame is None else n), frame)


def check_estimands(estimands: Iterable[Estimand], scenario: Scenario, pilot: pd.DataFrame | None) -> None:
    """Raise `InputError` unless each estimand has a name of its own, and some model of the scenario defines it."""
    models = [*scenario.models.values(), *([scenario.truth] if scenario.truth else [])]
    parameters = list(dict.fromkeys(name for bound in models for name in bound.names))
    for estimand in estimands:
        if estimand.name in parameters:
            raise InputError(f"the estimand {estimand.name!r} has the name of a parameter: give it another")
        if estimand.function is None:
            continue
        runs = [dry_run(estimand, tuple(bound.names)) for bound in models]
        try:
            if all(run.lacking for run in runs):
                for run in runs:
                    require_choice("parameter", run.lacking, parameters)
                raise InputError("no model has all the parameters that it needs")
            for bound, run in zip(models, runs):
                for settings in dict.fromkeys(filter(None, run.settings)):
                    _rows_under(settings, bound, _without_counts(bound, pilot, 1 if pilot is None else len(pilot)))
        except InputError as error:
            raise InputError(f"the estimand {estimand.name!r}: {error}") from None


def true_values_of(
    estimands: Iterable[Estimand], scenario: Scenario, frame: pd.DataFrame | None, n: int, workload: int
) -> dict[str, Column]:
    """Return the true value of each estimand that has one: for each dataset of the frame, or one for all."""
    given = {estimand: estimand.given_truth(scenario.params) for estimand in estimands}
    truths = {estimand.name: np.array([value], float) for estimand, value in given.items() if value is not None}
    truth = scenario.truth
    if truth is None:
        return truths
    function = EstimandsOfModel.of([estimand for estimand, value in given.items() if value is None], truth.names)
    if not function.estimands:
        return truths
    dataset = _without_counts(truth, frame, n)
    derived = _derived(function, truth, dataset, truth.problem_on(dataset, workload))
    values, jacobian = derived.linearised(scenario.true_vector)
    slopes = np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)).sum(2)
    values = np.where(np.abs(values) < _ROUNDING * slopes, 0, values)
    for name, column in zip(function.names, values.T):
        if np.isnan(column).any():
            raise InputError(f"the estimand {name!r} has no finite true value at {scenario.params}")
        truths[name] = column
    return truths


class _OfEstimands(NamedTuple):
    """The `Estimates` of the estimands that one model defines."""

    fitted: Fitted
    derived: Derived
    at_maximum: DerivedEstimates
    ranges: Float[np.ndarray, "2 estimands"]

    def estimates(self, estimator: str) -> _ByEstimand:
        """Return the estimates by one of a study's estimators."""
        if estimator == "ml":
            return self.at_maximum.values
        if estimator in CORRECTIONS:
            return self.at_maximum.corrected(CORRECTIONS[estimator])
        values, _ = self.derived.linearised(self.fitted.by_estimator(estimator).params)
        return values

    def errors(self, method: str) -> _ByEstimand:
        """Return the standard errors by one method."""
        return self.at_maximum.errors(method)

    def limits(self, method: str, level: float, errors: _ByEstimand | None) -> tuple[_ByEstimand, _ByEstimand]:
        """Return the lower and upper confidence limits."""
        if errors is None:
            lower, upper, _ = self.at_maximum.interval(method, level)
        else:
            lower, upper, _ = wald(self.at_maximum.values, errors, level, *self.ranges)
        return lower, upper


def estimand_columns(
    estimands: list[Estimand], methods: Methods, model: str, bound: BoundModel, state: FitState, resampling: Resampling
) -> Block:
    """Return the columns of a block that hold one model's estimates of the estimands, with errors and limits."""
    function = EstimandsOfModel.of(estimands, bound.names)
    if not function.estimands:
        return {}
    derived = _derived(function, bound, state.dataset, state.fitted.problem)
    at_maximum = DerivedEstimates(state.fitted, derived, resampling)
    inference = _OfEstimands(state.fitted, derived, at_maximum, np.array(function.ranges, float).T)
    return estimate_columns(methods, model, function.names, inference)
