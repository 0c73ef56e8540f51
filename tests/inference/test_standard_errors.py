"""Standard errors, information matrices and bias corrections against closed forms."""

import mpmath
import numpy as np
import pytest
from scipy import stats
from support import (
    POISSON,
    ZIP,
    T,
    oracle_pmf,
)

import zkjax as zk
from zkjax.inference.jackknife import failed_refits

pytestmark = pytest.mark.xdist_group("inference")
ROWS = np.repeat(list(T), list(T.values()))
ZMPL = zk.Model("poisson_lindley", modify=[0])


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


def test_failed_resamples_are_counted():
    fit = zk.fit(ZMPL, {0: 20, 1: 10, 2: 1})
    with pytest.warns(zk.FitWarning, match="resamples failed"):
        errors = fit.se("nonparametric_bootstrap")
    chance = (30 / 31) ** 31
    assert errors.attrs["failed_resamples"] == fit.bootstrap(parametric=False)["theta"].isna().sum()
    assert errors.attrs["failed_resamples"] == pytest.approx(
        1000 * chance, abs=4 * np.sqrt(1000 * chance * (1 - chance))
    )


def test_failed_refits_add_up_over_the_bootstrap_and_the_jackknife():
    fit = zk.fit(ZMPL, {0: 20, 1: 10, 2: 1})
    assert failed_refits(fit._state.fitted) is None
    in_bootstrap = fit.bootstrap(parametric=False)["theta"].isna().sum()
    with pytest.warns(zk.FitWarning, match="resamples failed"):
        fit.se("jackknife")
    # The jackknife fails once: without the only 2, the positive counts are all 1.
    assert failed_refits(fit._state.fitted).tolist() == [in_bootstrap + 1]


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


@pytest.mark.parametrize("table", [{3: 2}, {1: 50}, {700: 9}])
def test_opg_gives_no_error_where_every_score_vanishes(table):
    with pytest.warns(zk.FitWarning, match="the opg covariance is singular"):
        assert zk.fit(POISSON, table).se("opg").isna().all()
