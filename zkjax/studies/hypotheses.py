"""The tests and model-choice criteria that a study can name."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from zkjax.errors import InputError, require_choice
from zkjax.inference import diagnostics
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses import nested as hypothesis
from zkjax.inference.hypotheses import theta
from zkjax.inference.hypotheses.inflation import search_step
from zkjax.inference.hypotheses.nesting import is_nested, nest
from zkjax.inference.resampling import Resampling
from zkjax.solvers.solution import Solution
from zkjax.studies.specification import BoundModel

CRITERIA = ("aic", "bic", "abe", "chi_square", "stepwise")
_MODEL_KEYS = ("null", "full", "first", "second", "model")
# For each test, its required keys, and its optional keys with their defaults.
_KEYS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    **dict.fromkeys(hypothesis.NESTED_TESTS, (("null", "full"), {"method": "auto"})),
    "vuong": (("first", "second"), {"correction": None}),
    "theta": (("model", "theta"), {"method": "full", "pi_0": None}),
    "chi_square": (("model",), {"min_expected": 5}),
    "find_inflation": (("model",), {}),
}


def checked_test(name: str, given: Any, models: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping) or "test" not in given:
        raise InputError(f"the test {name!r} must be a dict such as {{'test': 'lr', 'null': ..., 'full': ...}}")
    require_choice("test", given["test"], _KEYS)
    required, optional = _KEYS[given["test"]]
    for key in given:
        require_choice(f"key of the test {name!r}:", key, ["test", *required, *optional])
    for key in required:
        if key not in given:
            raise InputError(f"the test {name!r} needs the key {key!r}")
        if key in _MODEL_KEYS:
            require_choice("model", given[key], models)
    return optional | dict(given)


def stand_in(bound: BoundModel, frame: Any) -> Fitted:
    """A fit with the right shape and no estimates, to check a design before any work."""
    rows = bound.template.rows.map(lambda a: np.repeat(a, 1 if frame is None else len(frame), -1))._replace(designs=())
    size = len(bound.names)
    nothing = Solution(np.full((1, size), 0.1), np.zeros((1, size), bool), *np.zeros((4, 1)))
    return Fitted(bound.problem(rows, frame, 1), nothing)


def check_applies(test: Mapping[str, Any], fits: Mapping[str, Fitted]) -> None:
    kind = test["test"]
    if kind in hypothesis.NESTED_TESTS:
        hypothesis.check_law(kind, nest(fits[test["null"]], fits[test["full"]].problem), test["method"])
    elif kind == "theta":
        theta.check(fits[test["model"]], test["theta"], test["method"], test["pi_0"])
    elif kind == "vuong":
        require_choice("correction", test["correction"], (None, "aic", "bic"))
        first, second = fits[test["first"]], fits[test["second"]]
        if is_nested(first, second) or is_nested(second, first):
            raise InputError("Vuong's test is not valid for nested models: use 'lr'")


def may_resample(test: Mapping[str, Any]) -> bool:
    return test["test"] == "find_inflation" or test.get("method") == "bootstrap"


def run_test(
    test: Mapping[str, Any], fits: Mapping[str, Fitted], plan: Resampling
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The statistics, the p-values and the numbers of failed resamples."""
    kind = test["test"]
    if kind == "theta":
        pivot = theta.pivot(fits[test["model"]], test["theta"], test["method"], test["pi_0"])
        return pivot.z, pivot.pvalue, None
    if kind == "chi_square":
        fitted = fits[test["model"]]
        goodness = diagnostics.pearson(fitted, diagnostics.frequencies(fitted), test["min_expected"])
        return goodness.statistic, goodness.pvalue, None
    if kind == "find_inflation":
        step = search_step(fits[test["model"]], plan)
        return step.statistic, step.pvalue, step.failed_resamples
    if kind == "vuong":
        return (*hypothesis.vuong(fits[test["first"]], fits[test["second"]], test["correction"])[:2], None)
    outcome = hypothesis.nested_test(kind, fits[test["null"]], fits[test["full"]], test["method"], plan)
    return outcome.statistic, outcome.pvalue, outcome.failed_resamples


def picks(criterion: str, fits: list[Fitted], level: float) -> np.ndarray:
    """The position of the chosen model, or NaN if every fit failed."""
    if criterion == "stepwise":
        chosen, going = np.where(fits[0].ok, 0.0, np.nan), fits[0].ok.copy()
        for null, full in itertools.pairwise(fits):
            going &= full.ok & (
                hypothesis.nested_test("lr", null, full, "asymptotic", Resampling()).pvalue <= 1 - level
            )
            chosen += going
        return chosen

    def score(fitted: Fitted) -> np.ndarray:
        if criterion in ("aic", "bic"):
            return fitted.criterion(criterion)
        tables = fitted.cached("frequencies", lambda: diagnostics.frequencies(fitted))
        return (
            diagnostics.absolute_error(tables)
            if criterion == "abe"
            else diagnostics.pearson(fitted, tables, 0).statistic
        )

    # A larger model on its boundary ties with the smaller one; rounding must not decide between them.
    scores = np.round(np.column_stack([score(fitted) for fitted in fits]), 7)
    return np.where(np.isnan(scores).all(1), np.nan, np.nan_to_num(scores, nan=np.inf).argmin(1))
