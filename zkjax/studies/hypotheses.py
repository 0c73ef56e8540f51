"""The tests and model-choice criteria that a study can name."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Required, TypedDict, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from zkjax.data.rows import placeholder_rows
from zkjax.errors import InputError, require_choice
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.term_tests.hypothesis import hypothesis_of
from zkjax.fitting.results.term_tests.testing import by_likelihood, require_testable
from zkjax.fitting.results.uncertainty import SeOptions, covariance_of
from zkjax.inference import diagnostics
from zkjax.inference.constraints.wald import wald_test
from zkjax.inference.covariance import check_se_method, covariance
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses import nested, theta
from zkjax.inference.hypotheses.inflation import search_step
from zkjax.inference.hypotheses.nesting import is_nested, nest
from zkjax.inference.hypotheses.outcome import NULL_LAWS, Outcome
from zkjax.inference.hypotheses.random_effects import restrictions_of
from zkjax.inference.hypotheses.vuong import vuong
from zkjax.inference.resampling import Resampling
from zkjax.runtime.array_kinds import EitherArray, namespace
from zkjax.solvers.solution import Solution
from zkjax.studies.groups.refusals import require_valid_with_groups
from zkjax.studies.specification import BoundModel

CRITERIA = ("aic", "bic", "abe", "chi_square", "stepwise")


class PlannedTest(TypedDict, total=False):
    """A test of a study, with the keys that `_KEYS` lists for its kind. Models are given by their names."""

    test: Required[str]
    null: str
    full: str
    first: str
    second: str
    model: str
    method: str
    correction: str | None
    theta: float
    pi_0: float | None
    min_expected: float
    term: str | list[str]
    se: str
    cluster: str | None


class _TestKeys(NamedTuple):
    """The keys of one kind of test: those that it needs, and the others with their defaults."""

    required: tuple[str, ...]
    defaults: dict[str, object]


_KEYS = {
    **dict.fromkeys(nested.NESTED_TESTS, _TestKeys(("null", "full"), {"method": "auto"})),
    "vuong": _TestKeys(("first", "second"), {"correction": None}),
    "theta": _TestKeys(("model", "theta"), {"method": "full", "pi_0": None}),
    "chi_square": _TestKeys(("model",), {"min_expected": 5}),
    "find_inflation": _TestKeys(("model",), {}),
    "independence": _TestKeys(("model",), {"method": "lr"}),
}
# The keys of a test of a term, or of an equation in the parameters, which needs no second model.
_TERM_KEYS = {
    "wald": _TestKeys(("model", "term"), {"se": None, "cluster": None}),
    "lr": _TestKeys(("model", "term"), {}),
    "score": _TestKeys(("model", "term"), {}),
}
_KEYS_THAT_NAME_MODELS = ("null", "full", "first", "second", "model")


class Tested(NamedTuple):
    """A test's outcome in each replicate."""

    statistic: Float[np.ndarray, " datasets"]
    pvalue: Float[np.ndarray, " datasets"]
    failed_resamples: Real[np.ndarray, " datasets"] | None = None
    """None for a test that never resamples."""


def checked_test(name: str, argument: object, model_names: Iterable[str], default_se: str = "hessian") -> PlannedTest:
    """Return the test with its defaults, or raise `InputError` if a key is unknown, missing or names no model."""
    if not isinstance(argument, Mapping) or "test" not in argument:
        raise InputError(f"the test {name!r} must be a dict such as {{'test': 'lr', 'null': ..., 'full': ...}}")
    require_choice("test", argument["test"], _KEYS)
    keys = _KEYS[argument["test"]]
    if argument["test"] in _TERM_KEYS and ("term" in argument or "model" in argument):
        keys = _TERM_KEYS[argument["test"]]
    for key in argument:
        require_choice(f"key of the test {name!r}:", key, ["test", *keys.required, *keys.defaults])
    for key in keys.required:
        if key not in argument:
            raise InputError(f"the test {name!r} needs the key {key!r}")
        if key in _KEYS_THAT_NAME_MODELS:
            require_choice("model", argument[key], model_names)
    test = keys.defaults | dict(argument)
    if "se" in test and test["se"] is None:
        test["se"] = "sandwich" if test["cluster"] else default_se
    return cast(PlannedTest, test)


def stand_in(bound: BoundModel, pilot: pd.DataFrame | None) -> FitState:
    """Return a fit with the right shape and no real estimates, to check a design before any work."""
    length = 1 if pilot is None else len(pilot)
    rows = placeholder_rows(length)
    shape = (1, len(bound.names))
    solution = Solution(
        params=np.full(shape, 0.1),
        on_boundary=np.zeros(shape, bool),
        loglik=np.zeros(1),
        status=np.zeros(1, int),
        steps=np.zeros(1, int),
        variance=np.zeros(1),
    )
    dataset = bound.dataset(rows, pilot)
    return bound.state_of(dataset, Fitted(bound.problem_on(dataset, 1), solution))


def _check_term_test(test: PlannedTest, state: FitState) -> None:
    """Raise `InputError` unless the model has the term, and the test and its errors apply to that."""
    require_testable(state, hypothesis_of(state, test["term"]), test["test"])
    if test["test"] != "wald":
        return
    check_se_method(state.fitted.problem.structure, "auto", test["se"])
    if test["cluster"] is not None:
        if state.dataset.grouping:
            raise InputError("with random effects there is no cluster: se='sandwich' is clustered by their groups")
        frame = state.dataset.frame
        require_choice("covariate for cluster:", test["cluster"], [] if frame is None else frame.columns)
        if test["se"] != "sandwich":
            raise InputError(f"cluster goes with the 'sandwich' errors, not with {test['se']!r}")


def check_nested(kind: str, null: Fitted, full: Fitted, law: str | None = None) -> None:
    """Raise `InputError` unless the first model is nested in the second, and the test has any `law` that is named."""
    if not (null.problem.structure.random or full.problem.structure.random):
        nesting = nest(null, full.problem)
        if law is not None:
            nested.check_law(kind, nesting, law)
        return
    require_choice("null law", law or "auto", NULL_LAWS)
    if kind != "lr":
        raise InputError(
            f"the {kind} test of two models needs the expected information, which random effects put out of reach: "
            "use 'lr', or a Wald test of a term"
        )
    if not restrictions_of(null, full.problem).is_regular and law == "asymptotic":
        raise InputError("the null removes a part that has covariates, so there is no limiting law: use method='auto'")


def check_applies(test: PlannedTest, states: Mapping[str, FitState]) -> None:
    """Raise `InputError` unless the test applies to the models that it names."""
    kind = test["test"]
    if kind == "independence":
        raise InputError("the test of independence needs a joint truth, with a model for each of several responses")
    fits = {name: state.fitted for name, state in states.items()}
    for key in _KEYS_THAT_NAME_MODELS:
        if key in test:
            require_valid_with_groups(fits[str(test.get(key))], [kind])
    if "term" in test:
        _check_term_test(test, states[test["model"]])
    elif kind in nested.NESTED_TESTS:
        check_nested(kind, fits[test["null"]], fits[test["full"]], test["method"])
    elif kind == "theta":
        theta.check(fits[test["model"]], test["theta"], test["method"], test["pi_0"])
    elif kind == "vuong":
        require_choice("correction", test["correction"], (None, "aic", "bic"))
        first = fits[test["first"]]
        second = fits[test["second"]]
        if is_nested(first, second) or is_nested(second, first):
            raise InputError("Vuong's test is not valid for nested models: use 'lr'")


def may_resample(test: PlannedTest) -> bool:
    """Return whether the test asks for a bootstrap of each replicate."""
    return test["test"] == "find_inflation" or test.get("method") == "bootstrap" or "bootstrap" in test.get("se", "")


def _term_test(test: PlannedTest, state: FitState, resampling: Resampling) -> Outcome:
    """Return the test that `Fit.test` makes."""
    hypothesis = hypothesis_of(state, test["term"])
    if test["test"] != "wald":
        return by_likelihood(state, hypothesis, test["test"], resampling)
    if test["cluster"] is None:
        matrices = covariance(state.fitted, test["se"], resampling)
    else:
        matrices = covariance_of(state, SeOptions(test["se"], test["cluster"], None, resampling.resamples, 0))
    return wald_test(state.fitted, hypothesis.constraints, matrices)


def run_test(test: PlannedTest, states: Mapping[str, FitState], resampling: Resampling) -> Tested:
    """Return the test's outcome in each replicate of a block."""
    if "term" in test:
        outcome = _term_test(test, states[test["model"]], resampling)
        return Tested(outcome.statistic, outcome.pvalue, outcome.failed_resamples)
    fits = {name: state.fitted for name, state in states.items()}
    match test["test"]:
        case "theta":
            pivot = theta.pivot(fits[test["model"]], test["theta"], test["method"], test["pi_0"])
            return Tested(pivot.z, pivot.pvalue)
        case "chi_square":
            fitted = fits[test["model"]]
            goodness = diagnostics.pearson(fitted, diagnostics.frequencies(fitted), test["min_expected"])
            return Tested(goodness.statistic, goodness.pvalue)
        case "find_inflation":
            step = search_step(fits[test["model"]], resampling)
            return Tested(step.statistic, step.pvalue, step.failed_resamples)
        case "vuong":
            outcome = vuong(fits[test["first"]], fits[test["second"]], test["correction"])
            return Tested(outcome.statistic, outcome.pvalue)
        case kind:
            outcome = nested.nested_test(kind, fits[test["null"]], fits[test["full"]], test["method"], resampling)
            return Tested(outcome.statistic, outcome.pvalue, outcome.failed_resamples)


def _chosen_stepwise(fits: list[Fitted], level: float) -> Float[np.ndarray, " datasets"]:
    """Return the position reached by moving on to the next model for as long as a likelihood-ratio test rejects."""
    chosen = np.where(fits[0].ok, 0.0, np.nan)
    moves_on = fits[0].ok.copy()
    for null, full in itertools.pairwise(fits):
        outcome = nested.nested_test("lr", null, full, "asymptotic", Resampling())
        moves_on &= full.ok & (outcome.pvalue <= 1 - level)
        chosen += moves_on
    return chosen


def _criterion_values(criterion: str, fitted: Fitted) -> Float[np.ndarray, " datasets"]:
    """Return one model's value of a criterion for which less is better."""
    if criterion in ("aic", "bic"):
        return fitted.criterion(criterion)
    tables = diagnostics.frequencies(fitted)
    if criterion == "abe":
        return diagnostics.absolute_error(tables)
    return diagnostics.pearson(fitted, tables, 0).statistic


def chosen_models(criterion: str, fits: list[Fitted], level: float) -> Float[np.ndarray, " datasets"]:
    """Return the position of the model that the criterion picks in each replicate, or NaN if it can pick none."""
    if criterion == "stepwise":
        return _chosen_stepwise(fits, level)
    return least_of(np.column_stack([_criterion_values(criterion, fitted) for fitted in fits]))


def least_of(values: EitherArray) -> EitherArray:
    """Return the position on the last axis of the model with the least value, or NaN if no model has one."""
    xp = namespace(values)
    # A larger model on its boundary ties with the smaller one; rounding errors must not decide between them.
    values = xp.round(values, 7)
    all_failed = xp.isnan(values).all(-1)
    best = xp.nan_to_num(values, nan=np.inf).argmin(-1)
    return xp.where(all_failed, np.nan, best.astype(float))
