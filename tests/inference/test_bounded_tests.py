"""The default test where no single limiting law holds: its bounds, its sequential bootstrap, and awkward fits."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from support import POISSON, ZIP, ZKIP, T

import zkjax as zk
from zkjax.inference.hypotheses import bounds, sequential
from zkjax.inference.hypotheses.nested import nested_test
from zkjax.inference.resampling import Resampling

pytestmark = pytest.mark.xdist_group("inference")
N = 120
ONES = np.ones((N, 1))
GROUP = np.arange(N) % 2
BY_GROUP = np.column_stack([ONES, GROUP])
BY_X = np.column_stack([ONES, np.linspace(-1, 1, N)])
# Under ZIP each has pi_0 = 0. Their excess of twos is none, slight, doubtful, doubtful and overwhelming.
TABLES = [[10, 40, 20, 20, 8, 2], [10, 30, 30, 20, 8, 2], [10, 30, 42, 20, 8, 2], [9, 28, 45, 20, 8, 3]]
TABLES += [[10, 30, 150, 20, 8, 2]]


def table_fits(tables=TABLES):
    return [zk.fit_batch(model, frequencies=tables) for model in (ZIP, ZKIP)]


def fitted(fit):
    return fit._state.fitted


@pytest.mark.slow
@pytest.mark.parametrize("test", [zk.lr_test, zk.wald_test, zk.score_test, zk.gradient_test])
def test_only_a_doubtful_verdict_is_resampled(test):
    found = test(*table_fits())
    assert [law.partition(":")[0] for law in found.law] == ["bound", "bound", "bootstrap", "bootstrap", "bound"]
    assert found.pvalue[0] == 1
    assert 0 < found.pvalue[-1] < 1e-10


def test_a_p_value_ignores_the_batch_and_the_position_in_it():
    together = zk.lr_test(*table_fits())
    assert zk.lr_test(*table_fits(TABLES[::-1])).pvalue[::-1] == pytest.approx(together.pvalue, rel=1e-6)
    for table, pvalue, law in zip(TABLES, together.pvalue, together.law):
        alone = zk.lr_test(*(zk.fit(model, dict(enumerate(table))) for model in (ZIP, ZKIP)))
        assert (alone.pvalue, alone.law) == (pytest.approx(pvalue, rel=1e-6), law)
    assert zk.lr_test(*table_fits(), seed=1).pvalue[2] != together.pvalue[2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no_finite_mle")
def test_pooled_regressions_of_any_length_give_what_each_gives_alone():
    rng = np.random.default_rng(0)
    counts = rng.poisson(3, (3, N))
    counts[:, :3] = 0
    lengths = [N, N - 7, N - 20]
    ragged = {"data": [row[:n] for row, n in zip(counts, lengths)], "X": [BY_X[:n] for n in lengths]}
    for batch in ({"data": list(counts), "X": BY_X}, ragged):
        null = zk.fit_batch(POISSON, **batch)
        found = zk.lr_test(null, zk.fit_batch(ZIP, inflation=batch["X"], **batch), resamples=39)
        assert found.law.tolist() == ["bootstrap"] * 3
        last = batch["data"][-1]
        X = BY_X[: len(last)]
        full = zk.fit(ZIP, last, X=X, inflation=X)
        assert zk.lr_test(zk.fit(POISSON, last, X=X), full, resamples=39).pvalue == found.pvalue[-1]


def test_fractional_weights_keep_the_bound():
    counts = np.tile(np.arange(6), (2, 1))
    weights = np.array([[9.5, *TABLES[2][1:]], TABLES[2]])
    with pytest.warns(zk.FitWarning, match="sampling_weights"):
        batches = [zk.fit_batch(model, counts, weights=weights) for model in (ZIP, ZKIP)]
    found = zk.lr_test(*batches)
    assert [law.partition(":")[0] for law in found.law] == ["bound", "bootstrap"]


@pytest.mark.parametrize(("law", "datasets"), [("auto", 2), ("bootstrap", 4)])
def test_progress_reaches_its_total(law, datasets):
    amounts = []

    @contextmanager
    def bar(total):
        yield amounts.append
        assert sum(amounts) == total == datasets * 999

    nested_test("lr", *map(fitted, table_fits()), law, Resampling(999), bar)
    assert amounts


def test_the_sequential_p_value_is_exact_at_the_values_that_it_takes():
    draws = np.random.default_rng(0).random((20_000, 200))
    tally = sequential.Tally(*np.zeros((3, len(draws)), int))
    for position, (observed, *resampled) in enumerate(draws):
        for stage in np.split(np.array(resampled), [16]):
            tally.add(position, observed, stage)
    for level in (0.005, 0.05, 0.1, 0.5):
        assert stats.binomtest(np.sum(tally.pvalue <= level), len(draws), level).pvalue > 0.001
    assert tally.counted.mean() < 45


@pytest.mark.parametrize("truth", [0, 0.7])
@pytest.mark.parametrize("nuisances", [1, 2])
def test_the_bounds_hold_in_the_normal_limit(nuisances, truth):
    """One parameter is tested. The ratios come from SciPy's constrained least squares."""
    covariance = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])[: nuisances + 1, : nuisances + 1]
    whiten = np.linalg.cholesky(np.linalg.inv(covariance)).T
    both_signs = np.column_stack([whiten, -whiten[:, 0]])
    ratios = []
    for z in np.random.default_rng(0).normal(size=(40_000, nuisances + 1)) + truth * whiten[:, 1:].sum(1):
        estimate, null_distance = optimize.nnls(whiten[:, 1:], z)
        if not estimate.any():
            ratios.append(null_distance**2 - optimize.nnls(both_signs, z)[1] ** 2)
    rows = np.eye(nuisances + 1)[None]
    correlation = bounds._squared_correlation(covariance[None], rows[:, :1], rows * (np.arange(nuisances + 1) > 0))
    critical = np.array([1.0, 4, 7])
    at_edge = np.full(3, nuisances)
    for candidate in (
        bounds._by_correlation(critical, 1, at_edge, correlation.repeat(3)),
        bounds._by_more_freedom(critical, 1, at_edge, np.ones((3, 1))),
    ):
        reaching = (np.array(ratios)[:, None] >= critical).sum(0)
        assert (stats.binom.sf(reaching - 1, len(ratios), candidate.pvalue) > 0.001).all()


def test_the_bound_by_correlation_for_one_nuisance_is_a_scaled_chi_square():
    critical = np.array([0.5, 4, 60])
    found = bounds._by_correlation(critical, 1, np.ones(3, int), np.full(3, 0.1)).pvalue
    np.testing.assert_allclose(found, stats.chi2.sf(0.9 * critical, 1), rtol=1e-9)


@pytest.mark.slow
def test_a_mass_at_0_costs_the_test_of_a_coefficient_almost_nothing():
    counts = np.random.default_rng(0).binomial(6, 0.3 + 0.1 * GROUP, (20, N))
    null, full = (zk.fit_batch(ZIP, counts, X=X) for X in (ONES, BY_GROUP))
    found = zk.lr_test(null, full)
    assert "bound: noncentral chi-square(1)" in found.law
    assert found.failed_resamples is None
    np.testing.assert_allclose(found.pvalue, stats.chi2.sf(found.statistic, 1), rtol=1e-3)


@pytest.mark.slow
def test_a_removed_mass_with_covariates():
    rng = np.random.default_rng(0)
    counts = rng.poisson(12, N) * (rng.random(N) > 0.4)
    null = zk.fit(POISSON, counts, X=ONES)
    found = zk.lr_test(null, zk.fit(ZIP, counts, X=ONES, inflation=BY_X))
    cells = 1 + N + N * (N - 1) / 2
    assert found.law == "bound: 7.3e+03 x chi-square(3)"
    assert found.pvalue == pytest.approx(cells * stats.chi2.sf(found.statistic, 3), rel=1e-9, abs=0)
    assert 0 < found.pvalue < 1e-100

    # With a mean for each group too, the groups are independent, so the weights are binomial.
    null = zk.fit(POISSON, counts, X=BY_GROUP)
    found = zk.lr_test(null, zk.fit(ZIP, counts, X=BY_GROUP, inflation=BY_GROUP))
    assert found.law == "chi-bar-square"
    assert found.pvalue == pytest.approx(stats.chi2.sf(found.statistic, [1, 2]) @ [0.5, 0.25], rel=1e-6, abs=0)


def test_more_than_eight_masses_have_a_bound():
    table = dict(enumerate([300, 20, 200, 30, 150, 40, 90, 30, 60, 20, 15, 9, 5, 2]))
    found = zk.lr_test(zk.fit(POISSON, table), zk.fit(zk.Model(inflate=list(range(9))), table))
    assert found.law == "bound: half chi-square(8), half chi-square(9)"
    assert found.pvalue < 1e-100


@pytest.mark.parametrize("model", [ZIP, zk.Model(modify=[0])])
def test_a_full_fit_below_its_null_is_searched_again(model):
    null, full = (fitted(zk.fit(candidate, T)) for candidate in (POISSON, model))
    stuck = replace(full, solution=full.solution._replace(loglik=null.loglik - 1), memo={})
    found = nested_test("lr", null, stuck, "auto", Resampling())
    assert found.statistic == pytest.approx(2 * (full.loglik - null.loglik))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no_finite_mle")
def test_a_full_fit_below_a_null_that_it_cannot_start_from_gives_0():
    counts = np.repeat(list(T), list(T.values()))[40:160]
    null = fitted(zk.fit(POISSON, counts, X=ONES))
    full = fitted(zk.fit(ZIP, counts, X=ONES, inflation=BY_GROUP))
    stuck = replace(full, solution=full.solution._replace(loglik=null.loglik - 1), memo={})
    found = nested_test("lr", null, stuck, "auto", Resampling())
    assert (found.statistic, found.pvalue) == (0, 1)


@pytest.mark.slow
def test_fits_that_are_limits():
    rng = np.random.default_rng(0)
    # Only the first group has zeros, so the second group's mass runs to 0.
    counts = np.where(GROUP, 1 + rng.poisson(2, (6, N)), rng.poisson(3, (6, N)) * (rng.random((6, N)) > 0.3))
    null, full = (zk.fit_batch(ZIP, counts, X=X, inflation=BY_GROUP) for X in (ONES, BY_X))
    assert (null.status == "no_finite_mle").all()
    found = zk.lr_test(null, full)
    np.testing.assert_allclose(found.statistic, 2 * (fitted(full).loglik - fitted(null).loglik))
    np.testing.assert_allclose(found.pvalue, stats.chi2.sf(found.statistic, 1), rtol=0.01)
    resampled = zk.lr_test(null, full, method="bootstrap", resamples=99)
    assert not resampled.failed_resamples.any()
    np.testing.assert_allclose(resampled.pvalue, found.pvalue, atol=0.2)
    assert np.isfinite(zk.vuong_test(null, zk.fit_batch(zk.Model("geometric"), counts, X=BY_X)).pvalue).all()
    for test in (zk.wald_test, zk.score_test, zk.gradient_test):
        with pytest.warns(zk.FitWarning, match="for 6 of 6 datasets: a fit has no finite maximum"):
            assert np.isnan(test(null, full).pvalue).all()
