"""Inference under random effects, against brute-force integrals, closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
from grouped import covariance_of, grouped_frame, normal_grid, zip_logliks
from scipy import optimize, special, stats
from support import POISSON, ZIP

import zkjax as zk

FORMULA = "y ~ x + (1 | g)"
FRAME = grouped_frame([8] * 12)
HALVES = "half chi-square({}), half chi-square({})"


@pytest.fixture(scope="module")
def fit():
    return zk.fit(ZIP, FRAME, formula=FORMULA)


def profile_drop(fit, position, value):
    """Twice the fall of the brute-force integral, maximised by SciPy with one parameter held."""

    def loss(others):
        return -zip_logliks(FRAME, np.insert(others, position, value), step=0.1).sum()

    bounds = np.delete([(None, None), (None, None), (0, 0.9), (0.01, 3)], position, 0)
    return 2 * (fit.loglik + optimize.minimize(loss, np.delete(fit.params, position), bounds=bounds, tol=1e-11).fun)


@pytest.mark.slow
def test_profile_limits_and_ratio_tests_lie_on_the_profile_of_the_integral(fit):
    limits = fit.confint(method="profile").to_numpy()
    for position, side in ((0, 0), (2, 1), (3, 0), (3, 1)):
        assert profile_drop(fit, position, limits[position, side]) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)
    assert fit.test("x = 0.3", "lr").statistic == pytest.approx(profile_drop(fit, 1, 0.3), abs=2e-3)
    assert fit.test("x", "lr").statistic == pytest.approx(profile_drop(fit, 1, 0), abs=2e-3)


@pytest.mark.slow
def test_a_profile_reaches_the_ends_of_a_range_only_if_the_likelihood_lets_it():
    weak = zk.fit(POISSON, grouped_frame([8] * 12, mass_logit=-np.inf), formula="y ~ x + (x | g)", quadrature=1)
    limits = weak.confint(method="profile")
    assert limits.loc["sd:g:x", "lower"] == 0 < limits.loc["sd:g", "lower"]
    assert limits.loc["cor:g:Intercept:x"].tolist() == [-1, 1]

    frame = grouped_frame([15] * 20, slope_sd=0.5, mass_logit=-np.inf)
    strong = zk.fit(POISSON, frame, formula="y ~ x + (x | g)", quadrature=1)
    for name, limit in strong.confint(method="profile").iloc[2:].stack().droplevel(1).items():
        assert strong.test(f"{name} = {limit!r}", "lr").pvalue == pytest.approx(0.05, abs=1e-5)


def test_a_variance_is_tested_by_the_mixture_law(fit):
    plain = zk.fit(ZIP, FRAME, formula="y ~ x")
    statistic = 2 * (fit.loglik - plain.loglik)
    for test in (fit.test("sd:g", "lr"), fit.test("g"), zk.lr_test(plain, fit)):
        assert (test.name, test.law) == ("Likelihood-ratio test", HALVES.format(0, 1))
        assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    table = zk.lr_test(zk.fit(ZIP, FRAME["y"]), fit)
    assert table.pvalue == pytest.approx(stats.chi2.sf(table.statistic, [1, 2]).mean())
    assert fit.test("x, sd:g", "lr").statistic == pytest.approx(table.statistic)
    assert zk.lr_test(zk.fit(POISSON, FRAME, formula="y ~ x"), fit).law == f"bound: {HALVES.format(1, 2)}"


@pytest.mark.slow
def test_a_slope_and_a_mass_are_tested_beside_a_random_intercept(fit):
    full = zk.fit(ZIP, FRAME, formula="y ~ x + (1 + x | g)")
    for test in (full.test("sd:g:x", "lr"), zk.lr_test(fit, full)):
        assert (test.law, test.df) == (HALVES.format(1, 2), 2)
        assert test.statistic == pytest.approx(2 * (full.loglik - fit.loglik), abs=1e-6)
    assert full.test("g", "lr").law == f"bound: {HALVES.format(2, 3)}"
    without_mass = zk.fit(POISSON, FRAME, formula=FORMULA)
    for test in (fit.inflation_test(), without_mass.inflation_test()):
        assert test.law == HALVES.format(0, 1)
        assert test.statistic == pytest.approx(2 * (fit.loglik - without_mass.loglik), abs=1e-6)
    with pytest.raises(zk.InputError, match="different quadratures"):
        zk.lr_test(zk.fit(POISSON, FRAME, formula=FORMULA, quadrature=1), fit)


def test_the_population_has_the_lognormal_moments(fit):
    intercept, slope, mass, sd = fit.params
    new = pd.DataFrame({"x": [-1.0, 2.0]})
    base_mean = np.exp(intercept + slope * new["x"] + sd**2 / 2)
    mean = (1 - mass) * base_mean
    second_moment = mean + (1 - mass) * base_mean**2 * np.exp(sd**2)
    predicted = fit.predict(new, group="population", level=0.95)
    np.testing.assert_allclose(predicted["estimate"], mean, rtol=1e-8)
    np.testing.assert_allclose(fit.predict(new, "variance", group="population"), second_moment - mean**2, rtol=1e-8)
    gradient = np.column_stack([mean, mean * new["x"], -base_mean, mean * sd])
    np.testing.assert_allclose(
        predicted["se"], np.sqrt(np.diag(gradient @ fit.cov().to_numpy() @ gradient.T)), rtol=1e-7
    )
    np.testing.assert_allclose(fit.predict(new, group="typical"), mean / np.exp(sd**2 / 2))


@pytest.mark.slow
def test_the_population_has_the_integrated_probabilities(fit):
    intercept, slope, mass, sd = fit.params
    effects, log_weight = normal_grid(sd**2, 0.002, reach=10)

    def pmf(counts, x):
        of_base = stats.poisson.pmf(counts[:, None], np.exp(intercept + slope * x + effects[0])) @ np.exp(log_weight)
        return (1 - mass) * of_base + mass * (counts == 0)

    def predict(which, **options):
        return np.ravel(fit.predict({"x": [4.0]}, which, group="population", **options))

    probabilities = pmf(np.arange(2000), 4.0)
    np.testing.assert_allclose(predict("pmf", at=[0, 3, 200]), probabilities[[0, 3, 200]], rtol=1e-7)
    np.testing.assert_allclose(predict("P(Y > 30)"), probabilities[31:].sum(), rtol=1e-7)
    np.testing.assert_allclose(predict("positive_mean"), predict("mean") / (1 - probabilities[0]), rtol=1e-7)
    np.testing.assert_allclose(predict("posterior", at=0), mass / probabilities[0], rtol=1e-7)
    levels = [0.1, 0.5, 0.999]
    np.testing.assert_array_equal(predict("quantile", at=levels), np.searchsorted(probabilities.cumsum(), levels))
    expected = sum(pmf(np.arange(3), x) for x in FRAME["x"])
    np.testing.assert_allclose(fit.frequencies(last=3)["expected"], [*expected, 96 - expected.sum()], rtol=1e-7)


@pytest.mark.slow
def test_effects_pass_through_random_slopes_and_masses():
    frame = grouped_frame([25] * 14, seed=3, slope_sd=0.4, mass_sd=1.2)
    fit = zk.fit(ZIP, frame, formula="y ~ x + (1 + x | g)", inflation="~ (1 | g)", quadrature=1)
    x = frame["x"].to_numpy()[:, None]

    def average_slope(params, b, weight):
        mean = special.expit(-params.iloc[2] - b[2]) * np.exp(params["Intercept"] + b[0] + (params["x"] + b[1]) * x)
        return (mean * (params["x"] + b[1]) * weight).sum(1).mean()

    def in_population(params):
        effects, log_weight = normal_grid(covariance_of(params), 0.6)
        return average_slope(params, effects, np.exp(log_weight))

    effect = fit.marginal_effects().loc["x"]
    assert effect["estimate"] == pytest.approx(in_population(fit.params), rel=1e-6)
    steps = 1e-5 * np.eye(len(fit.params))
    gradient = np.array([in_population(fit.params + step) - in_population(fit.params - step) for step in steps]) / 2e-5
    assert effect["se"] == pytest.approx(np.sqrt(gradient @ fit.cov().fillna(0) @ gradient), rel=1e-4)

    own = (
        fit.random_effects()["estimate"].unstack()[["Intercept", "x", "pi_0"]].loc[frame["g"]].to_numpy().T[:, :, None]
    )
    assert fit.marginal_effects(group="known").loc["x", "estimate"] == pytest.approx(average_slope(fit.params, own, 1))
    typical = fit.marginal_effects(group="typical").loc["x", "estimate"]
    assert typical == pytest.approx(average_slope(fit.params, np.zeros(3), 1))


def test_a_known_groups_effect_has_the_error_of_its_prediction():
    # With the other level's mean a fixed multiple, the change in a group is that multiple less 1 of its mean.
    frame = FRAME.assign(t=np.resize([1.0, 2.0], 96))
    fit = zk.fit(ZIP, frame, formula="y ~ 1 + (1 | g)", exposure="t")
    effects = fit.marginal_effects(variables="t", group="known", by="g")
    means = fit.predict({"g": range(12), "t": [1.0] * 12}, level=0.95)
    np.testing.assert_allclose(effects[["estimate", "se"]], means[["estimate", "se"]], rtol=1e-8)


@pytest.mark.slow
def test_simulated_groups_have_new_effects(fit):
    _, _, _, sd = fit.params
    draws = fit.simulate(20_000, seed=1)
    np.testing.assert_array_equal(draws[:3], fit.simulate(3, seed=1))
    mean = fit.predict(group="population").to_numpy()
    assert np.abs(stats.ttest_1samp(draws, mean).statistic).max() < 4.5
    # Rows of one group have the covariance m m' (exp(sd^2) - 1), and those of two groups none.
    deviations = draws / mean - 1
    assert abs(stats.ttest_1samp((deviations[:, ::8] * deviations[:, 1::8]).mean(1), np.expm1(sd**2)).statistic) < 4
    assert abs(stats.ttest_1samp((deviations[:, 7:-1:8] * deviations[:, 8::8]).mean(1), 0).statistic) < 4


@pytest.mark.slow
def test_quantile_residuals_are_standard_normal_and_independent_even_in_pairs():
    frame = grouped_frame([2] * 3000, sd=1.0)
    residuals = zk.fit(ZIP, frame, formula=FORMULA, quadrature=7).residuals().to_numpy()
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
    assert residuals.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 6000))
    assert stats.pearsonr(residuals[::2], residuals[1::2]).pvalue > 1e-3


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_limiting_laws():
    frame = grouped_frame([8] * 40, sd=0.5, mass_logit=-np.inf)
    fit = zk.fit(POISSON, frame, formula=FORMULA, quadrature=1)
    # Four Monte Carlo errors of a standard deviation from 256 resamples.
    np.testing.assert_allclose(fit.se("bootstrap", resamples=256), fit.se(), rtol=4 / np.sqrt(2 * 256))

    frame = grouped_frame([8] * 40, sd=0.12, mass_logit=-np.inf)
    pair = zk.fit(POISSON, frame, formula="y ~ x"), zk.fit(POISSON, frame, formula=FORMULA, quadrature=1)
    limit = zk.lr_test(*pair).pvalue
    resampled = zk.lr_test(*pair, method="bootstrap", resamples=256)
    assert 0 < limit < 0.5
    assert resampled.law == "bootstrap"
    assert resampled.pvalue == pytest.approx(limit, abs=4 * np.sqrt(limit * (1 - limit) / 256))
