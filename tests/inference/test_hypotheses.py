"""Tests of hypotheses and searches for inflation against closed forms and the papers' corrected values."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import POISSON, REFERENCE, ZIP, ZKIP, T, oracle_pmf, reference_data, regression_frame

import zkjax as zk
from zkjax.inference.hypotheses import chi_bar

pytestmark = pytest.mark.xdist_group("inference")
ROWS = np.repeat(list(T), list(T.values()))
LINDLEY, ZMPL = zk.Model("poisson_lindley"), zk.Model("poisson_lindley", modify=[0])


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


def test_a_nuisance_parameter_on_its_boundary_changes_the_law():
    tables = [[10, 40, 60, 20, 8, 2], [80, 30, 50, 20, 8, 2]]
    found = zk.lr_test(*(zk.fit_batch(model, frequencies=tables) for model in (ZIP, ZKIP)), resamples=99)
    assert found.law.tolist() == ["bound: noncentral chi-square(1)", "half chi-square(0), half chi-square(1)"]
    one_degree, two_degrees = stats.chi2.sf(found.statistic[0], [1, 2])
    assert one_degree / 2 < found.pvalue[0] < (one_degree + two_degrees) / 2


@pytest.mark.slow
def test_tests_between_regressions():
    frame = regression_frame()
    table, small, big = (zk.fit(ZIP, frame, formula=formula) for formula in ("y", "y ~ I(2 * x)", "y ~ x + z"))
    assert (zk.lr_test(table, big).law, zk.lr_test(small, big).law) == ("chi-square(2)", "chi-square(1)")
    assert zk.wald_test(small, big).statistic == pytest.approx((big.params["z"] / big.se("expected")["z"]) ** 2)
    plain, varying = zk.fit(POISSON, frame, formula="y ~ x"), zk.fit(ZIP, frame, formula="y ~ x", inflation="~ z")
    assert zk.lr_test(small, varying).law == "chi-square(1)"
    found = zk.lr_test(plain, varying, method="bootstrap", resamples=19)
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


def test_chi_bar_p_values_at_the_ends():
    found = chi_bar.p_value(np.array([0, np.inf, np.nan]), 0, np.full((1, 2), 0.5))
    np.testing.assert_array_equal(found, [1, 0, np.nan])


@pytest.mark.slow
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


def test_find_inflation_on_the_pap_smear_data():
    found = zk.find_inflation(reference_data("pap_smear", "lower"), seed=1, resamples=99, max_points=2)
    assert found.points == [0, 6]
    assert found.fit.params["pi_6"] == pytest.approx(0.2613, abs=1e-4)
