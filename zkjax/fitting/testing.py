"""Tests of one fit against another, and Patil's tests of the base's parameter."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from zkjax.distributions.model import Model
from zkjax.engine.drawing import window
from zkjax.engine.rows import Rows
from zkjax.errors import FitWarning, InputError, probability, whole_number
from zkjax.fitting.dataset import Dataset
from zkjax.fitting.labelled import Labelled
from zkjax.fitting.outcomes import TestResult
from zkjax.fitting.table_input import ONE
from zkjax.inference import hypothesis
from zkjax.inference import theta as patil
from zkjax.inference.fitted import Fitted
from zkjax.inference.nesting import require_same_data
from zkjax.inference.resampling import Resampling

_NAMES = {
    "lr": "Likelihood-ratio test",
    "wald": "Wald test",
    "score": "Score test",
    "gradient": "Gradient test",
}


def require_comparable(first: Labelled, second: Labelled) -> None:
    if not (isinstance(first, Labelled) and isinstance(second, Labelled)) or first._single != second._single:
        raise InputError("expected two fits, or two batches")
    require_same_data(first._fitted, second._fitted)
    a, b = first._dataset, second._dataset
    if (
        a.designs
        and b.designs
        and a.index is not None
        and b.index is not None
        and (np.any(a.dropped) or np.any(b.dropped))
    ):
        for dataset in range(len(first._fitted)):
            if not a.row_labels(dataset).equals(b.row_labels(dataset)):
                raise InputError("the fits are not on the same data: they dropped different rows")


def _result(name: str, fits: tuple[Labelled, Labelled], found: hypothesis.Outcome) -> TestResult:
    one = fits[0]._scalar
    if fits[0]._single and np.isnan(found.pvalue[0]):
        failed = [f"a fit has the status {fit.status}" for fit in fits if not fit.ok]
        cause = (
            failed[0]
            if failed
            else "the fits coincide, the information is singular, or the larger fit is not at its highest maximum"
        )
        warnings.warn(f"{name} has no value: {cause}", FitWarning, stacklevel=4)
    failed_resamples = one(found.failed_resamples) if (found.law == "bootstrap").any() else None
    result = TestResult(
        name,
        one(found.statistic),
        one(found.pvalue),
        one(found.law),
        found.df or None,
        failed_resamples,
        labels=fits[0]._labels,
    )
    return fits[0]._noting(result, found.failed_resamples)


def _nested(test: str, null: Labelled, full: Labelled, method: str, resamples: int, seed: int) -> TestResult:
    require_comparable(null, full)
    found = hypothesis.nested_test(test, null._fitted, full._fitted, method, Resampling(resamples, seed))
    return _result(_NAMES[test], (null, full), found)


def lr_test(null: Labelled, full: Labelled, *, method: str = "auto", resamples: int = 999, seed: int = 0) -> TestResult:
    """The likelihood-ratio test of two nested fits, or batches, on the same data.

    `method="auto"` takes the chi-square law in the interior, a chi-bar-square law if the null puts parameters
    at 0, and the parametric bootstrap where neither holds. "asymptotic" and "bootstrap" force the choice.
    """
    return _nested("lr", null, full, method, resamples, seed)


def wald_test(
    null: Labelled, full: Labelled, *, method: str = "auto", resamples: int = 999, seed: int = 0
) -> TestResult:
    """As `lr_test`, by the distance of the full estimate from the null, in the Fisher information there."""
    return _nested("wald", null, full, method, resamples, seed)


def score_test(
    null: Labelled, full: Labelled, *, method: str = "auto", resamples: int = 999, seed: int = 0
) -> TestResult:
    """As `lr_test`, by the score and the Fisher information at the null estimate."""
    return _nested("score", null, full, method, resamples, seed)


def gradient_test(
    null: Labelled, full: Labelled, *, method: str = "auto", resamples: int = 999, seed: int = 0
) -> TestResult:
    """As `lr_test`, by the score at the null estimate times the step to the full estimate (Terrell 2002)."""
    return _nested("gradient", null, full, method, resamples, seed)


def vuong_test(first: Labelled, second: Labelled, *, correction: str | None = None) -> TestResult:
    """Vuong's test of two fits that are not nested. A positive z favours the first. `correction`: "aic" or "bic"."""
    require_comparable(first, second)
    return _result("Vuong's test", (first, second), hypothesis.vuong(first._fitted, second._fitted, correction))


def theta_test(
    fit: Labelled, theta: float, *, method: str = "full", pi_0: float | None = None, level: float = 0.95
) -> TestResult:
    """Patil's (2016) z test that the base's parameter is `theta`, with the matching estimate and interval.

    `method` is the "full" likelihood, the "conditional" likelihood of the positive counts, or the sample "mean",
    which needs the known mass `pi_0`.
    """
    found = patil.pivot(fit._fitted, theta, method, pi_0)
    estimate, lower, upper = map(fit._scalar, patil.estimate_and_interval(fit._fitted, found, level, pi_0))
    name = f"Test of {fit._names[0]} = {theta:g} ({method})"
    return TestResult(
        name,
        fit._scalar(found.z),
        fit._scalar(found.pvalue),
        "normal",
        estimate=estimate,
        lower=lower,
        upper=upper,
        labels=fit._labels,
    )


def theta_power(
    model: Model,
    params: Mapping[str, float],
    theta: float,
    n: int,
    *,
    method: str = "full",
    size: float = 0.05,
) -> float:
    """The asymptotic power of `theta_test` at true `params`. For "mean", the true `pi_0` is taken as known."""
    model.mean(params)
    problem = Dataset(Rows(np.zeros((1, 1)), np.ones((1, 1))), ONE).problem(model)
    counts, chance = window(problem, np.array([[params[name] for name in model.parameter_names]], float))
    ideal = Fitted.of(replace(problem, rows=Rows(counts[None], whole_number("n", n, 2) * chance)))
    found = patil.pivot(ideal, theta, method, params.get("pi_0") if method == "mean" else None)
    return float(found.power(probability("size", size))[0])
