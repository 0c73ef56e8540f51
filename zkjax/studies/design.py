"""`StudyDesign`: the checked settings of a study, and the checks that make them."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import pandas as pd
from jax import Array

from zkjax import limits
from zkjax.data.formulas.scope import Scope
from zkjax.errors import InputError, require_choice
from zkjax.fitting.results.state import FitState
from zkjax.inference.covariance import check_se_method
from zkjax.inference.fitted import Fitted
from zkjax.solvers.mixed.route import check_mixed_method
from zkjax.solvers.routes import check_method
from zkjax.studies.blocks import GROUP_FACTORS, Cell
from zkjax.studies.columns import Methods
from zkjax.studies.covariates import Covariates, CovariatesArgument
from zkjax.studies.estimands.definitions import Estimand
from zkjax.studies.estimands.evaluation import check_estimands
from zkjax.studies.groups.plan import Groups
from zkjax.studies.groups.refusals import check_mixed_methods
from zkjax.studies.hypotheses import PlannedTest, check_applies, check_nested, stand_in
from zkjax.studies.own.definitions import OwnMethod
from zkjax.studies.own.vmapped import check_traceable
from zkjax.studies.scenario import CountGenerator, Scenario
from zkjax.studies.specification import BoundModel, Specification

TrueValues: TypeAlias = Mapping[str, float | Iterable[float]] | pd.Series
"""True values by name. With lists as values, it stands for all their combinations."""
Statistic = Callable[[Array, Array, dict[str, dict[str, Array]]], Array]
"""A user's JAX function `(y, weights, fits)` that returns one number."""

_Value = TypeVar("_Value")

DRAWS = ("numpy", "device")
# A method whose name holds one of these words resamples each replicate.
_RESAMPLING_WORDS = ("bootstrap", "percentile", "bca", "corrected")


@dataclass(eq=False, repr=False)
class StudyDesign:
    """The settings that `Study` documents, once checked. They are read when a run begins, and may change till then."""

    truth: Specification | None
    models: dict[str, Specification]
    n: list[int]
    replicates: int
    seed: int
    resamples: int
    levels: list[float]
    se: list[str]
    intervals: list[str]
    estimators: list[str]
    criteria: list[str]
    tests: dict[str, PlannedTest]
    generator: CountGenerator | None
    statistics: dict[str, Statistic]
    estimands: dict[str, Estimand]
    methods: dict[str, OwnMethod]
    fixed_covariates: bool
    draws: str
    scenarios: list[Scenario]


def has_groups(design: StudyDesign) -> bool:
    """Return whether the design's rows come in groups."""
    return design.scenarios[0].groups is not None


def sample_sizes(design: StudyDesign, scenario: Scenario) -> list[int]:
    """Return each n at which a scenario runs. With groups there is one, which is the number of their rows."""
    return [scenario.groups.n] if scenario.groups else design.n


def cells_of(design: StudyDesign) -> list[Cell]:
    """Return each scenario at each of its sample sizes."""
    numbered = enumerate(design.scenarios)
    return [Cell(position, n) for position, scenario in numbered for n in sample_sizes(design, scenario)]


def dataset_count(design: StudyDesign) -> int:
    """Return the number of datasets that the whole study draws."""
    return design.replicates * len(design.scenarios) * len(sample_sizes(design, design.scenarios[0]))


def methods_of(design: StudyDesign) -> Methods:
    """Return what the design asks of each fit."""
    return Methods(tuple(design.estimators), tuple(design.se), tuple(design.intervals), tuple(design.levels))


def resampling_methods(design: StudyDesign) -> list[str]:
    """Return the design's estimators, errors and intervals that rest on a bootstrap of each replicate."""
    methods = [*design.estimators, *design.se, *design.intervals]
    return [method for method in methods if any(word in method for word in _RESAMPLING_WORDS)]


# Checking the arguments


def checked_list(what: str, argument: object, check: Callable[[object], _Value], least: int = 0) -> list[_Value]:
    """Return one value or several as a list of checked values, or raise `InputError` for too few or a repeat."""
    if isinstance(argument, Iterable) and not isinstance(argument, str | Mapping):
        values = [check(value) for value in argument]
    else:
        values = [check(argument)]
    if len(values) < least:
        raise InputError(f"{what} is empty")
    for position, value in enumerate(values):
        if value in values[:position]:
            raise InputError(f"{what} repeats {value!r}")
    return values


def checked_names(what: str, argument: object, choices: Sequence[str]) -> list[str]:
    """Return one name or several as a list, or raise `InputError` unless each is among `choices`."""

    def check(name: object) -> str:
        require_choice(f"entry of {what}:", name, choices)
        return str(name)

    return checked_list(what, argument, check)


def checked_dict(what: str, argument: Mapping[str, _Value] | None) -> dict[str, _Value]:
    """Return a copy of an optional dict, or raise `InputError` unless its keys are names."""
    if argument is None:
        return {}
    if not isinstance(argument, Mapping) or not all(isinstance(name, str) for name in argument):
        raise InputError(f"{what} must be a dict with names as keys")
    return dict(argument)


def _alternatives(value: object) -> list[object]:
    """Return the values that one parameter takes in a grid."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [value]


def _grid(params: object) -> list[dict[str, object]]:
    """Return each scenario's true values. A dict gives one scenario, or with lists as values all their combinations."""
    entries = params if isinstance(params, list | tuple) else [params]
    grid: list[dict[str, object]] = []
    for entry in entries:
        if not hasattr(entry, "items"):
            raise InputError(f"params must be dicts of true values by name, not {entry!r}")
        axes = {name: _alternatives(value) for name, value in entry.items()}
        combinations = math.prod(map(len, axes.values()))
        limits.require_within("the number of scenarios", len(grid) + combinations, limits.SCENARIOS)
        grid += [dict(zip(axes, values)) for values in itertools.product(*axes.values())]
    if not grid:
        raise InputError("params gives no scenario")
    return grid


def scenarios_of(
    design: StudyDesign,
    params: TrueValues | Sequence[TrueValues] | None,
    covariates: CovariatesArgument | list[CovariatesArgument | None] | None,
    all_groups: Sequence[Groups],
    scope: Scope,
    build: Callable[..., Scenario] = Scenario,
) -> list[Scenario]:
    """Return a scenario for each combination of any groups, covariates and true values. The last vary fastest."""
    arguments = covariates if isinstance(covariates, list) else [covariates]
    if not arguments:
        raise InputError("covariates is an empty list, which leaves no scenario: without covariates, leave it out")
    all_covariates = [None if argument is None else Covariates.of(argument) for argument in arguments]
    if params is None and design.generator:
        params = {}
    grid = _grid(params)
    if all_groups:
        limits.require_within("the number of scenarios", len(all_groups) * len(grid), limits.SCENARIOS)
        if taken := [name for true_params in grid for name in true_params if name in GROUP_FACTORS]:
            raise InputError(f"{taken[0]!r} is a factor of a grouped design, so no parameter can have that name")
    groups_or_none: Sequence[Groups | None] = all_groups or [None]
    return [
        build(
            true_params,
            scenario_covariates,
            truth=design.truth,
            generator=design.generator,
            models=design.models,
            seed=design.seed,
            fixed_covariates=design.fixed_covariates,
            largest_n=max(design.n),
            scope=scope,
            groups=groups,
        )
        for groups, scenario_covariates, true_params in itertools.product(groups_or_none, all_covariates, grid)
    ]


def _check_model(design: StudyDesign, bound: BoundModel, fitted: Fitted) -> None:
    """Raise `InputError` unless each estimator and each method for standard errors applies to one model."""
    if fitted.problem.structure.random:
        check_mixed_method(bound.specification.method)
        check_mixed_methods(fitted, methods_of(design), design.criteria, bool(design.estimands))
    check_method(fitted.problem, bound.specification.method)
    for estimator in design.estimators:
        if estimator in ("moments", "conditional"):
            check_method(fitted.problem, estimator)
    for method in design.se:
        check_se_method(bound.template.structure, "auto", method)


def _check_own_methods(design: StudyDesign, stand_ins: Mapping[str, FitState], pilot: pd.DataFrame | None) -> None:
    """Raise `InputError` unless each own method has a name of its own, and JAX can trace those that are marked."""
    for name, method in design.methods.items():
        if name in design.models:
            raise InputError(f"{method.label} has the name of a model: give it another")
        if method.vmap:
            check_traceable(method, design.levels, stand_ins, pilot, sample_sizes(design, design.scenarios[0])[0])


def check_methods(design: StudyDesign) -> None:
    """Raise `InputError` unless every method that the design names applies, as tried on its first scenario."""
    scenario = design.scenarios[0]
    pilot = scenario.pilot(max(design.n))
    states = {}
    for name, bound in scenario.models.items():
        states[name] = stand_in(bound, pilot)
        try:
            _check_model(design, bound, states[name].fitted)
        except InputError as error:
            raise InputError(f"the model {name!r}: {error}") from None
    for test in design.tests.values():
        check_applies(test, states)
    if "stepwise" in design.criteria:
        for null, full in itertools.pairwise(states.values()):
            check_nested("lr", null.fitted, full.fitted)
    check_estimands(design.estimands.values(), scenario, pilot)
    _check_own_methods(design, states, pilot)
