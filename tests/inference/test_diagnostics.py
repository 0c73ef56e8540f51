"""Expected frequencies, residuals and comparisons against closed forms and the papers' corrected values."""

import numpy as np
import pytest
from scipy import stats
from support import FITS, POISSON, ZIP, ZKIP, T, oracle_pmf, reference_fit, regression_frame

import zkjax as zk

pytestmark = pytest.mark.xdist_group("inference")
ROWS = np.repeat(list(T), list(T.values()))
FREQUENCIES = np.array(list(T.values()))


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


@pytest.mark.parametrize("last", [6, 12, 40, 150])
def test_a_regressions_expected_tail_keeps_its_digits_however_small(last, engine):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    fit = zk.fit(zk.Model("poisson"), rng.poisson(np.exp(0.7 + 0.3 * x)), X=np.column_stack([np.ones(300), x]))
    mean = np.exp(fit.params.iloc[0] + fit.params.iloc[1] * x)
    expected = [*stats.poisson.pmf(np.arange(last)[:, None], mean).sum(1), stats.poisson.sf(last - 1, mean).sum()]
    np.testing.assert_allclose(fit.frequencies(last=last)["expected"], expected, rtol=1e-9)
