"""Tests of terms and constraints on one fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice, warn_of_fit, whole_number
from zkjax.fitting.binding import mass_names, problem_of
from zkjax.fitting.results.outcomes import TEST_TITLES, TestResult, result_of
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.term_tests.hypothesis import Hypothesis, hypothesis_of
from zkjax.fitting.results.term_tests.null_models import null_problem
from zkjax.fitting.results.term_tests.variances import dropped_effects, without_dropped_effects
from zkjax.fitting.results.uncertainty import SeOptions, covariance_of
from zkjax.inference.constraints.likelihood import constrained_test
from zkjax.inference.constraints.wald import wald_test
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses.nested import nested_test, no_bar
from zkjax.inference.hypotheses.outcome import Outcome, ProgressBar
from zkjax.inference.resampling import Resampling
from zkjax.report.progress import progress_bar

TEST_METHODS = ("wald", "lr", "score")
_RESAMPLING_BAR = partial(progress_bar, "Resampling", wanted=None)
_NO_VALUE = {
    "wald": "a parameter in it is on its boundary or has no finite estimate, or the covariance is singular, as with "
    "too few clusters",
    "lr": "no maximum was found under the hypothesis",
    "score": "it needs finite estimates under the hypothesis; method='lr' does not",
}


def require_testable(state: FitState, hypothesis: Hypothesis, method: str) -> None:
    """Raise `InputError` if the hypothesis lies on a boundary where the method has no null law."""
    if method == "score" and state.dataset.grouping:
        raise InputError(
            "the score test needs the expected information, which random effects put out of reach: use method='lr'"
        )
    if dropped_effects(state, hypothesis):
        if method == "wald":
            raise InputError("a standard deviation of 0 has no Wald test: use method='lr'")
        without_dropped_effects(state, hypothesis)
        return
    if method == "wald":
        if hypothesis.removed_parts:
            raise InputError("without this part its coefficients have no value, so only method='lr' applies")
        return
    is_on_boundary = hypothesis.removed_parts or hypothesis.constraints.one_sided(
        state.fitted.problem.structure.bounded
    )
    if is_on_boundary and null_problem(state, hypothesis) is None:
        raise InputError(
            "this hypothesis puts a parameter on its boundary, and is no smaller model: "
            "test its parts apart, or fit the null model and use lr_test"
        )


def by_likelihood(
    state: FitState, hypothesis: Hypothesis, method: str, resampling: Resampling, bar: ProgressBar = no_bar
) -> Outcome:
    """Return the "lr" or "score" test, against a smaller model if the hypothesis is one."""
    fitted = state.fitted
    fitted.require_likelihood(f"method={method!r}")
    require_testable(state, hypothesis, method)
    drops_effects = dropped_effects(state, hypothesis)
    problem = without_dropped_effects(state, hypothesis) if drops_effects else null_problem(state, hypothesis)
    if problem is None:
        return constrained_test(method, fitted, hypothesis.constraints)
    problem = replace(problem, workload=fitted.problem.workload)
    null = Fitted.of(problem, stream=fitted.stream, numbers=fitted.numbers).with_limits()
    return nested_test(method, null, fitted, "auto", resampling, bar)


def test_of(state: FitState, given: str | Sequence[str], method: str, options: SeOptions) -> TestResult:
    """Return the test of a hypothesis by one of `TEST_METHODS`, and warn if a single fit's has no value."""
    require_choice("test", method, TEST_METHODS)
    hypothesis = hypothesis_of(state, given)
    if method == "wald" and dropped_effects(state, hypothesis):
        # The Wald statistic of a standard deviation has no valid law at 0.
        if options.method is not None or options.has_design:
            raise InputError("a variance of 0 is tested by the likelihood ratio, which takes no se, cluster or strata")
        method = "lr"
    title = TEST_TITLES[method]
    if method == "wald":
        require_testable(state, hypothesis, method)
        outcome = wald_test(state.fitted, hypothesis.constraints, covariance_of(state, options))
        title += f", {options.method_for(state)} errors"
    elif options.method is not None or options.has_design:
        raise InputError(f"method={method!r} rests on the likelihood: se, cluster and strata go with method='wald'")
    else:
        resampling = Resampling(options.resamples, options.seed)
        outcome = by_likelihood(state, hypothesis, method, resampling, _RESAMPLING_BAR)
    if state.is_single and np.isnan(outcome.pvalue[0]):
        reason = _NO_VALUE[method] if state.fitted.has_estimates[0] else f"the fit has the status {state.statuses[0]}"
        if method == "wald" and state.fitted.has_estimates[0] and not (state.dataset.is_sampled or options.has_design):
            reason += "; try method='lr'"
        warn_of_fit(f"{TEST_TITLES[method]} has no value: {reason}")
    return result_of(state, title, outcome, hypothesis.words)


def inflation_test(state: FitState, point: int, resampling: Resampling) -> TestResult:
    """Return the likelihood-ratio test of the mass at a point, against a larger model if this one has none."""
    point = whole_number("point", point)
    model = state.model
    if model.modify and state.dataset.designs:
        raise InputError("a hurdle regression fits P(Y = k) freely, so it has no test of inflation: use inflate")
    state.fitted.require_likelihood("a test of inflation")
    if point in model.points:
        mass = mass_names(model, bool(state.dataset.designs))[model.points.index(point)]
        return test_of(state, mass, "lr", SeOptions(None, None, None, resampling.resamples, resampling.seed))
    points = {"modify" if model.modify else "inflate": [*model.points, point]}
    larger = problem_of(Model(model.base, **points, support=model.support), state.dataset)
    with progress_bar("Fitting", larger.datasets, None) as advance:
        full = Fitted.of(larger, progress=advance, numbers=state.fitted.numbers).with_limits()
    outcome = nested_test("lr", state.fitted, full, "auto", resampling, _RESAMPLING_BAR)
    if state.is_single and np.isnan(outcome.pvalue[0]):
        warn_of_fit(f"{TEST_TITLES['lr']} has no value: the model has no estimates with the mass, or none without it")
    return result_of(state, TEST_TITLES["lr"], outcome, f"pi_{point} = 0")
