"""Tests of one fit against another, and Patil's tests of the base's parameter."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from zkjax.data.dataset import SINGLE_LABEL, Dataset
from zkjax.data.rows import Rows, placeholder_rows
from zkjax.distributions.model import Model
from zkjax.errors import InputError, probability, warn_of_fit, whole_number
from zkjax.fitting.binding import problem_of
from zkjax.fitting.joint.base import JointFitBase
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.fitting.results.outcomes import TEST_TITLES, TestResult, result_of
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses import theta as patil
from zkjax.inference.hypotheses.nested import nested_test
from zkjax.inference.hypotheses.outcome import Outcome
from zkjax.inference.hypotheses.same_data import require_same_data
from zkjax.inference.hypotheses.vuong import vuong
from zkjax.inference.resampling import Resampling
from zkjax.likelihood.drawing.host import probability_table
from zkjax.report.progress import progress_bar


def require_comparable(first: Fit | BatchFit, second: Fit | BatchFit) -> None:
    """Raise `InputError` unless these are two fits, or two batches, of the same rows."""
    if not any(isinstance(first, kind) and isinstance(second, kind) for kind in (Fit, BatchFit)):
        is_joint = isinstance(first, JointFitBase) or isinstance(second, JointFitBase)
        advice = "; a joint fit has its own test, independence_test, aic and bic, and plot.cells" if is_joint else ""
        raise InputError(f"expected two fits, or two batches{advice}")
    require_same_data(first._state.fitted, second._state.fitted)
    one, other = first._state.dataset, second._state.dataset
    have_labelled_rows = all(dataset.designs and dataset.index is not None for dataset in (one, other))
    if have_labelled_rows and (np.any(one.dropped) or np.any(other.dropped)):
        for position in range(len(first._state.fitted)):
            if not one.row_labels(position).equals(other.row_labels(position)):
                raise InputError("the fits are not on the same data: they dropped different rows")


def _why_no_value(first: Fit | BatchFit, second: Fit | BatchFit) -> str:
    """Return why a test of two single fits has no p-value."""
    for fit in (first, second):
        if not fit._state.fitted.has_estimates[0]:
            return f"a fit has the status {fit.status}"
    return "the fits coincide, the information is singular, or a parameter that it needs has no finite estimate"


def _warn_of_limits(title: str, null: Fitted, full: Fitted, outcome: Outcome) -> None:
    """Warn if a test that needs finite estimates has no value because a fit is a limit."""
    has_limit = null.has_estimates & full.has_estimates & ~(null.ok & full.ok)
    lost = np.sum(has_limit & np.isnan(outcome.pvalue))
    if lost:
        where = "" if len(null) == 1 else f" for {lost:,} of {len(null):,} datasets"
        warn_of_fit(f"{title} has no value{where}: a fit has no finite maximum; use lr_test, which needs none")


def _test_result(title: str, first: Fit | BatchFit, second: Fit | BatchFit, outcome: Outcome) -> TestResult:
    """Return a test's outcome in the fits' shape, and warn if a single test has no value."""
    state = first._state
    if state.is_single and np.isnan(outcome.pvalue[0]):
        warn_of_fit(f"{title} has no value: {_why_no_value(first, second)}")
    return result_of(state, title, outcome)


def _nested(
    test: str, null: Fit | BatchFit, full: Fit | BatchFit, method: str, resampling: Resampling, progress: bool | None
) -> TestResult:
    """Return one of the four tests of nested fits."""
    require_comparable(null, full)
    bar = partial(progress_bar, "Resampling", wanted=progress)
    outcome = nested_test(test, null._state.fitted, full._state.fitted, method, resampling, bar)
    if test != "lr":
        _warn_of_limits(TEST_TITLES[test], null._state.fitted, full._state.fitted, outcome)
    return _test_result(TEST_TITLES[test], null, full, outcome)


def lr_test(
    null: Fit | BatchFit,
    full: Fit | BatchFit,
    *,
    method: str = "auto",
    resamples: int = 999,
    seed: int = 0,
    progress: bool | None = None,
) -> TestResult:
    """Return the likelihood-ratio test of two nested fits: twice the difference of their log-likelihoods.

    Args:
        null: The fit, or batch, of the smaller model.
        full: That of the larger model, on the same data.
        method: "auto" takes the chi-square law in the interior, a chi-bar-square law if the null puts parameters at
            0, and an upper bound on the p-value where neither holds. If that leaves the verdict in doubt, it resamples
            until the verdict is clear. "asymptotic" and "bootstrap" force the plain law or the full bootstrap.
        resamples: The number of resamples of a bootstrap. Under "auto" it is the most that a dataset gets.
        seed: Their seed.
        progress: Whether to show a progress bar while resampling; by default, only if the job is long.

    Returns:
        The `statistic` and `pvalue`, with the `law` behind it, its `df`, and any `failed_resamples`.

    Raises:
        InputError: If the fits are not nested, or not on the same data.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> poisson = zk.fit(zk.Model("poisson"), table)
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> test = zk.lr_test(poisson, inflated)
        >>> round(test.statistic, 3), round(test.pvalue, 4), test.law
        (7.437, 0.0032, 'half chi-square(0), half chi-square(1)')
    """
    return _nested("lr", null, full, method, Resampling(resamples, seed), progress)


def wald_test(
    null: Fit | BatchFit,
    full: Fit | BatchFit,
    *,
    method: str = "auto",
    resamples: int = 999,
    seed: int = 0,
    progress: bool | None = None,
) -> TestResult:
    """Return the Wald test of two nested fits: the full estimate's distance from the null, in its Fisher information.

    Args:
        null: The fit, or batch, of the smaller model.
        full: That of the larger model, on the same data.
        method: The choice of the null law, as in `lr_test`.
        resamples: The number of resamples of a bootstrap. Under "auto" it is the most that a dataset gets.
        seed: Their seed.
        progress: Whether to show a progress bar while resampling; by default, only if the job is long.

    Returns:
        The same fields as `lr_test`.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> poisson = zk.fit(zk.Model("poisson"), table)
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> round(zk.wald_test(poisson, inflated).statistic, 3)
        11.612
    """
    return _nested("wald", null, full, method, Resampling(resamples, seed), progress)


def score_test(
    null: Fit | BatchFit,
    full: Fit | BatchFit,
    *,
    method: str = "auto",
    resamples: int = 999,
    seed: int = 0,
    progress: bool | None = None,
) -> TestResult:
    """Return the score test of two nested fits, from the score and the Fisher information at the null estimate.

    Args:
        null: The fit, or batch, of the smaller model.
        full: That of the larger model, on the same data.
        method: The choice of the null law, as in `lr_test`.
        resamples: The number of resamples of a bootstrap. Under "auto" it is the most that a dataset gets.
        seed: Their seed.
        progress: Whether to show a progress bar while resampling; by default, only if the job is long.

    Returns:
        The same fields as `lr_test`.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> poisson = zk.fit(zk.Model("poisson"), table)
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> round(zk.score_test(poisson, inflated).statistic, 3)
        7.556
    """
    return _nested("score", null, full, method, Resampling(resamples, seed), progress)


def gradient_test(
    null: Fit | BatchFit,
    full: Fit | BatchFit,
    *,
    method: str = "auto",
    resamples: int = 999,
    seed: int = 0,
    progress: bool | None = None,
) -> TestResult:
    """Return Terrell's (2002) gradient test: the score at the null estimate times the step to the full estimate.

    Args:
        null: The fit, or batch, of the smaller model.
        full: That of the larger model, on the same data.
        method: The choice of the null law, as in `lr_test`.
        resamples: The number of resamples of a bootstrap. Under "auto" it is the most that a dataset gets.
        seed: Their seed.
        progress: Whether to show a progress bar while resampling; by default, only if the job is long.

    Returns:
        The same fields as `lr_test`.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> poisson = zk.fit(zk.Model("poisson"), table)
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> round(zk.gradient_test(poisson, inflated).statistic, 3)
        5.9
    """
    return _nested("gradient", null, full, method, Resampling(resamples, seed), progress)


def vuong_test(first: Fit | BatchFit, second: Fit | BatchFit, *, correction: str | None = None) -> TestResult:
    """Return Vuong's (1989) test of two fits that are not nested.

    With d the difference of the two log-probabilities of each observation, z = sum of d / (sqrt(n) sd(d)).

    Args:
        first: A fit, or a batch.
        second: Another, on the same data.
        correction: "aic" or "bic", to charge each model for its parameters.

    Returns:
        The `statistic` z, which is positive if the first fit is the closer, and its two-sided `pvalue`.

    Raises:
        InputError: If one model is nested in the other, as a model is in its inflated form.

    Examples:
        >>> import zkjax as zk
        >>> table = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
        >>> inflated = zk.fit(zk.Model("poisson", inflate=[0]), table)
        >>> geometric = zk.fit(zk.Model("geometric"), table)
        >>> round(zk.vuong_test(inflated, geometric).statistic, 3)
        1.92
    """
    require_comparable(first, second)
    outcome = vuong(first._state.fitted, second._state.fitted, correction)
    return _test_result("Vuong's test", first, second, outcome)


def theta_test(
    fit: Fit | BatchFit, theta: float, *, method: str = "full", pi_0: float | None = None, level: float = 0.95
) -> TestResult:
    """Return Patil's (2016) z test that the base's parameter is `theta`, with the matching estimate and interval.

    Args:
        fit: A fit, or batch, of a one-parameter base with one mass, at 0, to exact counts without covariates.
        theta: The value under the null.
        method: The "full" likelihood, the "conditional" likelihood of the positive counts, or the sample "mean".
        pi_0: The known mass, which "mean", and only it, needs.
        level: The confidence level.

    Returns:
        The `statistic` z and its two-sided `pvalue`, with the `estimate` and its `lower` and `upper` limits.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> test = zk.theta_test(fit, 1.2)
        >>> round(test.statistic, 3), round(test.pvalue, 3)
        (-1.819, 0.069)
    """
    state = fit._state
    pivot = patil.pivot(state.fitted, theta, method, pi_0)
    estimate, lower, upper = patil.estimate_and_interval(state.fitted, pivot, level, pi_0)
    return TestResult(
        f"Test of {state.names[0]} = {theta:g} ({method})",
        statistic=state.scalar(pivot.z),
        pvalue=state.scalar(pivot.pvalue),
        law="normal",
        estimate=state.scalar(estimate),
        lower=state.scalar(lower),
        upper=state.scalar(upper),
        labels=state.labels,
    )


def theta_power(
    model: Model, params: Mapping[str, float], theta: float, n: int, *, method: str = "full", size: float = 0.05
) -> float:
    """Return the asymptotic power of `theta_test`.

    Args:
        model: A one-parameter base with one mass, at 0.
        params: The true parameters, by name.
        theta: The value under the null.
        n: The number of observations.
        method: As in `theta_test`. For "mean", the true `pi_0` is taken as known.
        size: The test's size.

    Returns:
        The probability that the two-sided test rejects.

    Examples:
        >>> import zkjax as zk
        >>> round(zk.theta_power(zk.Model("poisson", inflate=[0]), {"lam": 2.4, "pi_0": 0.3}, theta=2, n=200), 3)
        0.796
    """
    model.mean(params)  # refuses invalid parameters
    problem = problem_of(model, Dataset(placeholder_rows(), SINGLE_LABEL))
    true_values = np.array([[params[name] for name in model.parameter_names]], float)
    counts, probabilities = probability_table(problem, true_values)
    # The fit to the expected table is the truth, so its test statistic has the mean and spread that the power needs.
    expected_table = Rows(counts[None], whole_number("n", n, 2) * probabilities)
    ideal = Fitted.of(problem.with_rows(expected_table))
    pivot = patil.pivot(ideal, theta, method, params.get("pi_0") if method == "mean" else None)
    return float(pivot.power(probability("size", size))[0])
