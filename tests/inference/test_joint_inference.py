"""What a joint fit gives afterwards: tests, limits, probabilities, correlations, tables and draws."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from joint import NB, POISSON, THREE, TWO, frame_of, regression_logs, row_slopes, three_poissons, two_logs, uniforms
from scipy import optimize, stats
from support import REFERENCE

import zkjax as zk
from zkjax.inference.joint.correlation import count_correlation
from zkjax.inference.joint.probabilities import log_probability

pytestmark = pytest.mark.xdist_group("joint")
FRAME = frame_of()
REGRESSION = frame_of(slope=0.3)
GRID = pd.DataFrame(np.indices((22, 18)).reshape(2, -1).T, columns=["a", "b"])


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "never")


@pytest.fixture
def fit():
    return zk.fit_joint(TWO, FRAME)


@pytest.fixture
def regression():
    return zk.fit_joint(TWO, REGRESSION, "~ x", inflation="~ x")


def chances(logs, params, grid=GRID):
    """Return the probability of each cell of the grid. SciPy's far cells are rounding errors, and count as 0."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.exp(logs(np.asarray(params), grid)))


def pearson(chance):
    covariance = np.cov(GRID.T, aweights=chance, bias=True)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def profile_fall(fit, position, value):
    def loss(others):
        return -two_logs(np.insert(others, position, value), FRAME).sum()

    start = np.delete(fit.params.to_numpy(), position)
    found = optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    return fit.loglik + found.fun


def test_independence_is_tested_against_the_separate_fits(fit):
    separate = sum(zk.fit(model, FRAME[name]).loglik for name, model in TWO.items())
    result = fit.independence_test()
    assert (result.statistic, result.df) == (pytest.approx(2 * (fit.loglik - separate)), 1)
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 1))
    rho, se = fit.params["rho:a:b"], fit.se()["rho:a:b"]
    z = np.arctanh(rho) / (se / (1 - rho**2))
    assert fit.independence_test("wald").statistic == pytest.approx(z**2)
    row = fit.tidy().loc["rho:a:b"]
    assert (row["z"], row["upper"]) == pytest.approx((z, np.tanh(np.arctanh(rho) * (1 + 1.959964 / z))))
    assert fit.test(f"rho:a:b = {row['upper']}").pvalue == pytest.approx(0.05)


def test_profile_limits_and_likelihood_ratios_match_scipy(fit):
    limits = fit.confint(method="profile").to_numpy()
    for position, side in [(0, 1), (1, 0), (3, 0), (3, 1)]:
        assert profile_fall(fit, position, limits[position, side]) == pytest.approx(1.920729, abs=1e-4)
    assert fit.test("rho:a:b = 0.3", "lr").statistic == pytest.approx(2 * profile_fall(fit, 3, 0.3), abs=1e-6)


def test_terms_are_tested_in_one_response_or_in_all(regression):
    params, covariance = regression.params, regression.cov()
    for term, names in [("x", ["a:x", "a:pi_0:x", "b:x"]), ("a:x", ["a:x", "a:pi_0:x"]), ("a:base:x", ["a:x"])]:
        expected = params[names] @ np.linalg.solve(covariance.loc[names, names], params[names])
        assert (regression.test(term).statistic, regression.test(term).df) == (pytest.approx(expected), len(names))
    gap = regression.delta(lambda p: p["a:x"] + p["b:x"]).iloc[0]
    assert regression.test("a:x = -b:x").statistic == pytest.approx(gap["z"] ** 2)
    for hypothesis in ("rho:{}", "rho:{} = 0.2"):
        assert regression.test(hypothesis.format("b:a")).pvalue == regression.test(hypothesis.format("a:b")).pvalue
    smaller = zk.fit_joint(TWO, REGRESSION, {"a": "~ x"}, inflation="~ x")
    assert regression.test("b:x", "lr").statistic == pytest.approx(2 * (regression.loglik - smaller.loglik))
    assert regression.tidy(exp=True).loc["b:x", "estimate"] == pytest.approx(np.exp(params["b:x"]))
    for hypothesis, words in [("age", "unknown term"), ("rho:a:b = 1", "outside"), ("a:x = b:x", "a value")]:
        with pytest.raises(zk.InputError, match=words):
            regression.test(hypothesis, "lr")


def test_joint_and_conditional_probabilities_match_scipy(fit):
    def conditional(params):
        chance = chances(two_logs, params)
        return chance[(GRID["a"] == 0) & GRID["b"].between(2, 3)].sum() / chance[GRID["b"] >= 2].sum()

    assert fit.probability({"a": 2, "b": 1}) == pytest.approx(chances(two_logs, fit.params)[2 * 18 + 1], rel=1e-9)
    row = fit.probability({"b": "0-3", "a": 0}, given={"b": "2+"}, level=0.95).iloc[0]
    slopes = row_slopes(conditional, fit.params.to_numpy())
    assert row["estimate"] == pytest.approx(conditional(fit.params), rel=1e-8)
    assert row["se"] == pytest.approx(np.sqrt(slopes @ fit.cov() @ slopes), rel=1e-4)
    assert (fit.probability({"a": 1}, given={"a": 2}), fit.probability({"a": "1+"}, given={"a": 2})) == (0, 1)
    with pytest.raises(zk.InputError, match="unknown response 'c'"):
        fit.probability({"c": 0})


@pytest.mark.parametrize("rho", [0.99, -0.99, 0.2])
def test_cells_add_up_to_their_margin_even_in_its_far_tail(fit, rho):
    problem, params = fit._state.fitted.merged, np.array([[2.5, 0.3, 1.5, rho]])
    ranges = [*((count, count) for count in range(6)), (6, 14), (15, 16), (17, np.inf)]
    for a in (0, 3, 20):  # the last has the probability 2e-12
        total = sum(np.exp(log_probability(problem, params, {0: (a, a), 1: cell})[0, 0]) for cell in ranges)
        assert total == pytest.approx(0.3 * (a == 0) + 0.7 * stats.poisson.pmf(a, 2.5), rel=1e-9, abs=0)


def test_three_counts_at_once_match_mvtnorm():
    problem = zk.fit_joint(THREE, three_poissons(100, np.eye(3)))._state.fitted.merged
    params = np.array([[1, 2, 3, 0.5, -0.3, 0.2]])
    events = [[(0, 0)] * 3, [(1, 1), (2, 4), (3, np.inf)], [(5, np.inf), (0, 0), (7, 8)]]
    found = [np.exp(log_probability(problem, params, dict(enumerate(event)))[0, 0]) for event in events]
    np.testing.assert_allclose(found, json.loads((REFERENCE / "copula.json").read_text())["poisson_boxes"], rtol=1e-3)


def test_the_correlation_of_the_counts_is_that_of_their_table(fit):
    row = fit.correlation(level=0.95).iloc[0]
    assert row["estimate"] == pytest.approx(pearson(chances(two_logs, fit.params)), abs=1e-8)
    slopes = row_slopes(lambda params: pearson(chances(two_logs, params)), fit.params.to_numpy(), 1e-4)
    assert row["se"] == pytest.approx(np.sqrt(slopes @ fit.cov() @ slopes), rel=1e-4)
    for rho in (0.99, -0.99, 0):
        params = np.array([2.5, 0.3, 1.5, rho])
        found = count_correlation(fit._state.fitted.merged, (0, 1), params[None])[0, 0]
        assert found == pytest.approx(pearson(chances(two_logs, params)), abs=1e-8)


def test_a_regression_predicts_new_rows_and_leaves_an_incomplete_one_missing(regression):
    new = pd.DataFrame({"x": [-0.5, np.nan]}, index=["low", "unknown"])
    chance = chances(regression_logs, regression.params, GRID.assign(x=-0.5))
    np.testing.assert_allclose(regression.predict(new), [chance @ GRID, [np.nan] * 2], rtol=1e-8)
    np.testing.assert_allclose(regression.correlation(new=new), [pearson(chance), np.nan], rtol=1e-7)
    both_zero = regression.probability({"a": 0, "b": 0}, new=new)
    pd.testing.assert_series_equal(both_zero, pd.Series([chance[0], np.nan], new.index, name="probability"))
    table = regression.frequencies(last=2)
    assert table.loc[("0", "0"), "expected"] == pytest.approx(regression.probability({"a": 0, "b": 0}).sum())
    assert table.loc[("3+", "1"), "observed"] == ((REGRESSION["a"] >= 3) & (REGRESSION["b"] == 1)).sum()
    np.testing.assert_allclose(table.sum(), 300)


def test_the_plot_shows_each_cell(fit):
    ax = zk.plot.cells(fit, responses=["b", "a"], last={"a": 3, "b": 1})
    observed = ((FRAME["a"] == 1) & (FRAME["b"] == 0)).sum()
    expected = 300 * chances(two_logs, fit.params)[18]
    assert (ax.get_xlabel(), [label.get_text() for label in ax.get_yticklabels()]) == ("a", ["0", "1", "2+"])
    assert ax.images[0].get_array()[0, 1] == pytest.approx((observed - expected) / np.sqrt(expected))
    assert ax.texts[1].get_text().startswith(f"{observed}\n")
    plt.close("all")
    with pytest.raises(zk.InputError, match=r"plot\.cells"):
        zk.plot.rootogram(fit)


@pytest.mark.slow
def test_large_counts_are_fitted_and_grouped_into_a_few_cells():
    u, v = uniforms(200, 0.7, seed=2)
    frame = pd.DataFrame({"a": stats.nbinom.ppf(u, 4, 4 / 5004), "b": stats.poisson.ppf(v, 1e6)})
    fit = zk.fit_joint({"a": NB, "b": POISSON}, frame)
    # Counts this large are as good as continuous, so the estimate is the correlation of their normal scores.
    lam, alpha, mean, rho = fit.params
    scores = stats.norm.ppf(stats.nbinom.cdf(frame["a"], 1 / alpha, 1 / (1 + alpha * lam))), (frame["b"] - mean) / 1e3

    def loss(value):
        return -stats.multivariate_normal.logpdf(np.column_stack(scores), cov=[[1, value], [value, 1]]).sum()

    assert rho == pytest.approx(optimize.minimize_scalar(loss, bounds=(0, 0.99)).x, abs=1e-3)
    table = fit.frequencies()
    assert len(table) <= 144
    np.testing.assert_allclose(table.sum(), 200)


@pytest.mark.parametrize("name", ["fit", pytest.param("regression", marks=pytest.mark.slow)])
def test_draws_follow_the_fitted_table(name, request):
    fit = request.getfixturevalue(name)
    draws = fit.simulate(200, seed=1)
    observed = draws.clip(upper=3).value_counts().sort_index()
    assert stats.chisquare(observed, 200 * fit.frequencies(last=2)["expected"], sum_check=False).pvalue > 0.001
    pd.testing.assert_frame_equal(fit.simulate(seed=1), draws.loc[0], check_index_type=False)


@pytest.mark.slow
def test_bootstraps_agree_with_the_information(fit):
    """With 400 resamples, an error has a relative spread of 3.5%."""
    np.testing.assert_allclose(fit.se("bootstrap", resamples=400), fit.se(), rtol=0.14)
    np.testing.assert_allclose(fit.se("nonparametric_bootstrap", resamples=400), fit.se("sandwich"), rtol=0.14)
    gaps = (fit.confint(method="percentile", resamples=400) - fit.confint()).div(fit.se(), axis=0)
    assert gaps.abs().max().max() < 0.6
