"""Standard errors, intervals, tests and diagnostics against closed forms and the papers' corrected values."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import (
    FITS,
    POISSON,
    REFERENCE,
    ZIP,
    ZKIP,
    T,
    oracle_loglik,
    oracle_pmf,
    reference_data,
    reference_fit,
    regression_frame,
)

import zkjax as zk
from zkjax.inference.hypotheses import chi_bar

pytestmark = pytest.mark.xdist_group("inference")
ROWS = np.repeat(list(T), list(T.values()))
FREQUENCIES = np.array(list(T.values()))
LINDLEY, ZMPL = zk.Model("poisson_lindley"), zk.Model("poisson_lindley", modify=[0])


def scores(model, values):
    def log_pmf(x):
        return np.log(oracle_pmf(model, x, 40))

    return np.array([(log_pmf(values + h) - log_pmf(values - h)) / 2e-6 for h in 1e-6 * np.eye(len(values))])


def test_every_standard_error_of_a_poisson_mean():
    mean, n = ROWS.mean(), len(ROWS)
    table = zk.fit(POISSON, T).se_table(resamples=4000).loc["lam"]
    model_based, robust = np.sqrt(mean / n), ROWS.std() / np.sqrt(n)
    exact = dict.fromkeys(["hessian", "louis", "expected"], model_based) | {
        "opg": model_based**2 / robust,
        "sandwich": robust,
        "jackknife": stats.sem(ROWS),
    }
    assert table[list(exact)].tolist() == pytest.approx(list(exact.values()), rel=1e-9)
    assert table[["bootstrap", "nonparametric_bootstrap"]].tolist() == pytest.approx(
        [model_based, robust], rel=4 / np.sqrt(8000)
    )


def test_the_zkip_fisher_matrix():
    fit = zk.fit(zk.Model(inflate=[0, 1]), zk.datasets.load("sunburn"))
    lam, *w = fit.params
    w, f, s = np.array(w), stats.poisson.pmf([0, 1], lam), np.array([0, 1]) / lam - 1
    b = 1 - w.sum()
    g = w + b * f
    masses = np.diag(1 / g) - (f / g)[:, None] - (f / g)[None, :] + (f**2 / g).sum() + stats.poisson.sf(1, lam) / b
    cross = b * f * s / g + (w * f * s / g).sum()
    expected = np.block([[b / lam - b * (w * f * s**2 / g).sum(), cross], [cross[:, None], masses]])
    np.testing.assert_allclose(fit.information("expected") / fit.n, expected, rtol=1e-10)
    slope = scores(fit.model, fit.params.to_numpy())
    np.testing.assert_allclose(expected, (slope * oracle_pmf(fit.model, fit.params.tolist(), 40)) @ slope.T, rtol=1e-6)


def test_the_zmpl_fisher_matrix():
    fit = zk.fit(ZMPL, zk.datasets.load("rabbit_lesions"))
    t, pi = fit.params
    f0, d = t**2 * (t + 2) / (t + 1) ** 3, t * (t + 4) / (t + 1) ** 4
    g0 = pi + (1 - pi) * f0
    j = (
        2 / t**2
        - (3 * t**2 + 4 * t + 2) / (t * (t + 1) ** 3)
        + t**2 * float(mpmath.lerchphi(1 / (t + 1), 1, t + 2).real) / (t + 1) ** 3
    )
    expected = [
        [(1 - pi) * (j - pi * d**2 / (f0 * g0)), d / g0],
        [d / g0, (1 - f0) ** 2 / g0 + (1 - g0) / (1 - pi) ** 2],
    ]
    np.testing.assert_allclose(fit.information("expected") / fit.n, expected, rtol=1e-9)
    np.testing.assert_allclose(fit.cov("expected"), np.linalg.inv(expected) / fit.n, rtol=1e-9)


def test_binned_data_are_resampled_and_expected_in_their_bins():
    fit = zk.fit(POISSON, {0: 100, 1: 60, "2+": 40})
    lam = fit.params["lam"]
    chance = np.array([*stats.poisson.pmf([0, 1], lam), stats.poisson.sf(1, lam)])
    slopes = np.array([-chance[0], chance[0] - chance[1], chance[1]])
    right = (200 * slopes**2 / chance).sum() ** -0.5
    assert fit.se("expected")["lam"] == pytest.approx(right, rel=1e-9)
    assert fit.se("bootstrap", resamples=4000)["lam"] == pytest.approx(right, rel=0.05)


def test_the_delta_method_and_log_odds():
    fit = zk.fit(ZIP, T)
    mean = fit.delta(lambda p: {"mean": ZIP.mean(p)}).loc["mean"]
    lam, pi = fit.params
    assert mean[["estimate", "se"]].tolist() == pytest.approx(
        [ROWS.mean(), np.sqrt((1 - pi) * lam * (1 + pi * lam) / 200)]
    )
    odds = fit.log_odds().loc["gamma_0"]
    assert odds[["estimate", "se"]].tolist() == pytest.approx([np.log(pi / (1 - pi)), 0.08216241 / (pi * (1 - pi))])
    linked = fit.confint(method="wald_link")
    assert linked.loc["pi_0"].tolist() == pytest.approx(1 / (1 + np.exp(-odds[["lower", "upper"]].to_numpy())))
    assert linked.loc["lam", "upper"] == pytest.approx(lam * np.exp(1.959964 * 0.12821186 / lam))


def profile_drop(model, frequencies, best, index, value, bounds):
    def loss(other):
        return -oracle_loglik(model, [value, other] if index == 0 else [other, value], frequencies)

    return 2 * (best + optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-11}).fun)


@pytest.mark.parametrize(("model", "masses"), [(ZIP, (0, 0.9)), (zk.Model(modify=[0]), (-0.3, 0.9))])
def test_profile_limits_are_where_the_likelihood_ratio_is_critical(model, masses):
    fit = zk.fit(model, T)
    for index, limits in enumerate(fit.confint(method="profile").to_numpy()):
        drops = [
            profile_drop(model, FREQUENCIES, fit.loglik, index, value, (0.1, 3) if index else masses)
            for value in limits
        ]
        assert drops == pytest.approx([3.841459] * 2, abs=1e-5)


def test_a_profile_interval_is_one_sided_at_a_boundary():
    frequencies = np.array([46, 76, 24, 9, 1])
    fit = zk.fit(ZIP, dict(enumerate(frequencies)))
    lower, upper = fit.confint(method="profile").loc["pi_0"]
    assert lower == 0
    assert profile_drop(ZIP, frequencies, fit.loglik, 1, upper, (0.1, 3)) == pytest.approx(3.841459, abs=1e-5)


@pytest.mark.parametrize(("method", "peer"), [("nonparametric_percentile", "percentile"), ("nonparametric_bca", "BCa")])
def test_bootstrap_intervals_of_a_mean_match_scipy(method, peer):
    skewed = np.random.default_rng(0).geometric(0.05, 25) ** 2
    right = stats.bootstrap([skewed], np.mean, n_resamples=100_000, method=peer, rng=1)
    found = zk.fit(POISSON, skewed).confint(method=method, resamples=100_000).loc["lam"]
    assert found.tolist() == pytest.approx(list(right.confidence_interval), abs=0.1 * right.standard_error)


def test_failed_resamples_are_counted():
    fit = zk.fit(ZMPL, {0: 20, 1: 10, 2: 1})
    with pytest.warns(zk.FitWarning, match="resamples failed"):
        errors = fit.se("nonparametric_bootstrap")
    chance = (30 / 31) ** 31
    assert errors.attrs["failed_resamples"] == fit.bootstrap(parametric=False)["theta"].isna().sum()
    assert errors.attrs["failed_resamples"] == pytest.approx(
        1000 * chance, abs=4 * np.sqrt(1000 * chance * (1 - chance))
    )


def test_bias_corrections_of_a_log_mean():
    """The log of a Poisson mean has the bias -1 / (2 n lam), and the mean itself has none."""
    fit, bias = zk.fit(POISSON, ROWS[::4], X=np.ones((50, 1))), -1 / (2 * ROWS[::4].sum())
    assert (fit.params - fit.bias_corrected("cox_snell")).item() == pytest.approx(bias, rel=1e-9)
    assert zk.fit(POISSON, T).bias_corrected("cox_snell").item() == pytest.approx(ROWS.mean(), rel=1e-12)
    assert fit.bias_corrected(resamples=300).item() == pytest.approx(
        2 * fit.params.item() - fit.bootstrap(300).mean().item()
    )


@pytest.mark.slow
def test_cox_snell_matches_the_simulated_bias():
    fit = zk.fit(ZMPL, zk.datasets.load("rabbit_lesions"))
    draws = fit.bootstrap(40_000)
    gap = fit.bias_corrected("cox_snell") - fit.bias_corrected(resamples=40_000)
    assert (gap.abs() < 4 * draws.sem()).all()
    assert ((draws.mean() - fit.params).abs() > 10 * draws.sem()).all()


@pytest.mark.parametrize(
    ("name", "gradient", "ratio"), [("rabbit_lesions", 1.264, 1.363), ("coal_strikes", 81.69, 48.95)]
)
def test_the_gradient_statistics_of_xavier_et_al(name, gradient, ratio):
    null, full = (zk.fit(model, reference_data(name, "lower")) for model in (LINDLEY, ZMPL))
    found = zk.gradient_test(null, full)
    assert (found.statistic, zk.lr_test(null, full).statistic) == pytest.approx((gradient, ratio), rel=4e-4)
    assert (found.law, found.pvalue) == ("chi-square(1)", pytest.approx(stats.chi2.sf(found.statistic, 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "k", "ratio"),
    [("alcohol_rows", "numall ~ negevent + nrel", 6, 20.416), ("lung_rows", "ph.ecog ~ age + sex", 2, 25.966)],
)
def test_the_stepwise_choice_of_k(name, formula, k, ratio):
    chosen = zk.choose_k(reference_data(name), formula=formula)
    steps = chosen.steps.set_index("point")
    assert chosen.k == k
    assert steps.loc[[k, k + 1], "statistic"].tolist() == pytest.approx([ratio, 0], abs=1e-3)
    assert steps.loc[k, "pvalue"] == pytest.approx(stats.chi2.sf(ratio, 1) / 2, rel=1e-3)


def test_the_choice_of_k_on_a_table():
    assert zk.choose_k(reference_data("lung_ecog", "lower")).k == 2


def test_score_and_wald_tests_of_zero_inflation():
    null, full, mean = zk.fit(POISSON, T), zk.fit(ZIP, T), ROWS.mean()
    p0 = np.exp(-mean)
    van_den_broek = (112 - 200 * p0) ** 2 / (200 * p0 * (1 - p0) - 200 * mean * p0**2)
    score, wald = zk.score_test(null, full), zk.wald_test(null, full)
    assert (score.statistic, score.pvalue) == pytest.approx((van_den_broek, stats.chi2.sf(van_den_broek, 1) / 2))
    assert wald.statistic == pytest.approx((0.27998029 / 0.08216241) ** 2)
    deflated = [zk.fit(model, dict(enumerate([46, 76, 24, 9, 1]))) for model in (POISSON, ZIP)]
    for test in (zk.lr_test, zk.wald_test, zk.score_test, zk.gradient_test):
        assert (test(*deflated).statistic, test(*deflated).pvalue) == (0, 1)


def test_the_null_law_follows_the_models():
    table = zk.datasets.load("sunburn")
    fits = {
        name: zk.fit(zk.Model(**options), table)
        for name, options in {
            "poisson": {},
            "cmp": {"base": "cmp"},
            "negbin": {"base": "negbin"},
            "zoip": {"inflate": [0, 1]},
        }.items()
    }
    laws = [zk.lr_test(fits["poisson"], fits[name]).law for name in ("cmp", "negbin", "zoip")]
    assert laws == ["chi-square(1)", "half chi-square(0), half chi-square(1)", "chi-bar-square"]
    with pytest.raises(ValueError, match="not nested"):
        zk.lr_test(fits["negbin"], fits["zoip"])
    with pytest.raises(ValueError, match="not on the same data"):
        zk.lr_test(zk.fit(POISSON, T), fits["zoip"])
    with pytest.raises(ValueError, match="not valid for nested"):
        zk.vuong_test(fits["zoip"], fits["poisson"])
    gap = np.log(
        oracle_pmf(fits["negbin"].model, fits["negbin"].params.tolist(), 9)
        / oracle_pmf(fits["zoip"].model, fits["zoip"].params.tolist(), 9)
    ).repeat(table.frequency)
    assert zk.vuong_test(fits["negbin"], fits["zoip"]).statistic == pytest.approx(
        np.sqrt(len(gap)) * gap.mean() / gap.std()
    )


def test_a_nuisance_parameter_on_its_boundary_calls_for_the_bootstrap():
    tables = [[10, 40, 60, 20, 8, 2], [80, 30, 50, 20, 8, 2]]
    found = zk.lr_test(*(zk.fit_batch(model, frequencies=tables) for model in (ZIP, ZKIP)), resamples=99)
    assert found.law.tolist() == ["bootstrap", "half chi-square(0), half chi-square(1)"]
    assert found.pvalue[0] == 0.01


@pytest.mark.slow
def test_tests_between_regressions():
    frame = regression_frame()
    table, small, big = (zk.fit(ZIP, frame, formula=formula) for formula in ("y", "y ~ I(2 * x)", "y ~ x + z"))
    assert (zk.lr_test(table, big).law, zk.lr_test(small, big).law) == ("chi-square(2)", "chi-square(1)")
    assert zk.wald_test(small, big).statistic == pytest.approx((big.params["z"] / big.se("expected")["z"]) ** 2)
    plain, varying = zk.fit(POISSON, frame, formula="y ~ x"), zk.fit(ZIP, frame, formula="y ~ x", inflation="~ z")
    assert zk.lr_test(small, varying).law == "chi-square(1)"
    found = zk.lr_test(plain, varying, resamples=19)
    assert (found.law, found.pvalue) == ("bootstrap", 0.05)
    with pytest.raises(ValueError, match="only the likelihood-ratio test"):
        zk.wald_test(plain, varying)
    with pytest.raises(ValueError, match="not nested"):
        zk.lr_test(big, varying)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_chi_bar_weights_match_projections_by_scipy(size):
    rng = np.random.default_rng(size)
    root = np.linalg.cholesky(np.cov(rng.normal(size=(size, size + 3))))
    whiten = np.linalg.inv(root)
    positive = [np.count_nonzero(optimize.nnls(whiten, z)[0]) for z in rng.normal(size=(20_000, size))]
    np.testing.assert_allclose(
        chi_bar.weights((root @ root.T)[None])[0], np.bincount(positive, minlength=size + 1) / 20_000, atol=0.02
    )


def test_patils_tests_intervals_and_power():
    model, counts = zk.Model(inflate=[0], support=(0, 7)), np.arange(400)
    fit = zk.fit(model, T)

    def moments(pmf):
        return counts @ pmf, counts**2 @ pmf - (counts @ pmf) ** 2

    def variance(theta):
        return theta**2 / (88 * moments(oracle_pmf(zk.Model(support=(1, 7)), [theta]))[1])

    theta = fit.params["lam"]
    for method in ("full", "conditional"):
        found = zk.theta_test(fit, 1.2, method=method)
        assert (found.statistic, found.upper) == pytest.approx(
            ((theta - 1.2) / np.sqrt(variance(1.2)), theta + 1.959964 * np.sqrt(variance(theta)))
        )
    mean, spread = moments(oracle_pmf(model, [1.2, 0.3]))
    found = zk.theta_test(fit, 1.2, method="mean", pi_0=0.3)
    assert found.statistic == pytest.approx(np.sqrt(200) * (ROWS.mean() - mean) / np.sqrt(spread))
    reach = 1.959964 * np.sqrt(moments(oracle_pmf(model, [found.estimate, 0.3]))[1] / 200)
    assert moments(oracle_pmf(model, [found.upper, 0.3]))[0] == pytest.approx(ROWS.mean() + reach)
    with pytest.raises(ValueError, match="known mass"):
        zk.theta_test(fit, 1.2, method="mean")
    assert zk.theta_power(model, {"lam": 2, "pi_0": 0.7}, 2, 200) == pytest.approx(0.05)
    exact = pd.read_csv(REFERENCE / "studies/patil_2016_table1.csv").query(
        "n == 200 and true_pi_0 == 0.3 and true_theta == 2.4"
    )
    assert zk.theta_power(model, {"lam": 2.4, "pi_0": 0.3}, 2, 200) == pytest.approx(
        exact["exact_correct_percent"].iloc[0] / 100, abs=0.01
    )


@pytest.mark.parametrize(
    "case",
    [
        c
        for c in FITS
        if c["dataset"] in ("sunburn", "off_days", "pap_smear", "er_visits") and c["coding"] != "interval"
    ],
    ids=lambda c: c["dataset"],
)
def test_the_papers_expected_frequencies_abe_and_chi_square(case):
    fit = reference_fit(case)
    np.testing.assert_allclose(fit.frequencies(tail=False)["expected"], case["expected"], rtol=1e-6)
    assert (fit.abe(tail=False), fit.chi_square(min_expected=0, tail=False).statistic) == pytest.approx(
        (case["abe"], case["chi2"]), rel=1e-6
    )


def test_pearson_pools_sparse_cells():
    fit = zk.fit(ZIP, T)
    expected = 200 * np.add.reduceat(oracle_pmf(ZIP, fit.params.tolist()), [0, 1, 2, 3])
    right, found = stats.chisquare([112, 52, 26, 10], expected, ddof=2), fit.chi_square()
    assert (found.statistic, found.pvalue, found.df) == pytest.approx((*right, 1))
    assert fit.frequencies().index[-1] == "4+"


def test_expected_frequencies_and_residuals_of_a_regression():
    frame = regression_frame()
    fit = zk.fit(POISSON, frame, formula="y ~ x")
    lam = np.exp(fit.params["Intercept"] + fit.params["x"] * frame.x)
    expected = [stats.poisson.pmf(0, lam).sum(), stats.poisson.pmf(1, lam).sum(), stats.poisson.sf(1, lam).sum()]
    np.testing.assert_allclose(fit.frequencies(last=2)["expected"], expected)
    np.testing.assert_allclose(fit.residuals("pearson"), (frame.y - lam) / np.sqrt(lam))
    u = (stats.norm.cdf(fit.residuals(seed=1)) - stats.poisson.cdf(frame.y - 1, lam)) / stats.poisson.pmf(frame.y, lam)
    assert 0 < u.min() < u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    assert not fit.residuals(seed=1).equals(fit.residuals(seed=2))


def test_compare_ranks_and_labels():
    fits = {name: zk.fit(model, T) for name, model in (("poisson", POISSON), ("zip", ZIP), ("zkip", ZKIP))}
    table, gaps = zk.compare(fits), zk.standardised_differences(fits)
    drop = 2 * (-223.44373362 - stats.poisson.logpmf(ROWS, ROWS.mean()).sum())
    assert list(table.index) == ["zip", "zkip", "poisson"]
    assert table.loc["poisson", ["delta_aic", "delta_bic"]].tolist() == pytest.approx([drop - 2, drop - np.log(200)])
    assert table.loc["poisson", ["aic_support", "bic_evidence"]].tolist() == ["considerably less", "positive"]
    errors = FREQUENCIES[:2] - 200 * stats.poisson.pmf([0, 1], ROWS.mean())
    assert gaps["poisson"][:2].tolist() == pytest.approx(errors / np.abs(errors).max())


def test_find_inflation_on_the_pap_smear_data():
    found = zk.find_inflation(reference_data("pap_smear", "lower"), seed=1, resamples=99, max_points=2)
    assert found.points == [0, 6]
    assert found.fit.params["pi_6"] == pytest.approx(0.2613, abs=1e-4)


@pytest.mark.slow
def test_a_batch_gives_each_dataset_its_own_results():
    tables = [list(T.values()), [9, 0, 0, 0, 0], [46, 76, 24, 9, 1], [300, 60, 70, 30, 0]]
    batch, null = (zk.fit_batch(model, frequencies=tables) for model in (ZIP, POISSON))
    for b in (0, 2, 3):
        for result in (
            lambda f: f.se_table(["expected", "sandwich", "jackknife", "bootstrap"], resamples=50),
            lambda f: f.confint(method="profile"),
            lambda f: f.confint(method="nonparametric_percentile", resamples=50),
            lambda f: f.frequencies(),
            lambda f: f.residuals(),
        ):
            np.testing.assert_allclose(result(batch).loc[b], result(batch[b]), rtol=1e-6)
        assert zk.score_test(null, batch).pvalue[b] == pytest.approx(zk.score_test(null[b], batch[b]).pvalue)
        assert zk.compare([null, batch]).loc[b].index.tolist() == zk.compare([null[b], batch[b]]).index.tolist()
    assert batch.confint(method="profile").loc[1].isna().all(axis=None)
