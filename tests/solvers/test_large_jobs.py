"""The optimised code that only large jobs reach, against NumPy, SciPy and statsmodels."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats
from support import POISSON, ZIP, multi_start, numeric_hessian, oracle_loglik, reference_data

import zkjax as zk


@pytest.mark.parametrize(("size", "n", "columns"), [(70, 9001, 3), pytest.param(300, 900, 20, marks=pytest.mark.slow)])
def test_long_and_wide_regressions_against_statsmodels(size, n, columns):
    rng = np.random.default_rng(0)
    designs = np.concatenate([np.ones((size, n, 1)), rng.normal(size=(size, n, columns - 1))], 2)
    counts = rng.poisson(np.exp(designs @ np.full(columns, 0.15)))
    peers = {b: sm.Poisson(counts[b].copy(), designs[b].copy()).fit(disp=0, tol=1e-13) for b in (0, 37, size - 1)}
    counts[-2, -1] = -1
    batch = zk.fit_batch(POISSON, counts, X=designs)
    counts[:], designs[:] = 0, 0
    assert np.flatnonzero(~batch.ok).tolist() == [size - 2]
    for b, peer in peers.items():
        found = [*batch.params.iloc[b], *batch.se("louis").iloc[b], batch.loglik[b]]
        np.testing.assert_allclose(found, [*peer.params, *peer.bse, peer.llf], rtol=1e-9)


@pytest.mark.slow
def test_one_long_mixture_against_scipy():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(300_001), rng.normal(size=(300_001, 2))])
    y = rng.poisson(np.exp(design @ [0.5, 0.3, -0.2])) * (rng.random(300_001) > 0.3)
    fit = zk.fit(ZIP, y, X=design)

    def loglik(x):
        return np.log(x[3] * (y == 0) + (1 - x[3]) * stats.poisson.pmf(y, np.exp(design @ x[:3]))).sum()

    at = fit.params.to_numpy()
    assert fit.loglik == pytest.approx(loglik(at), rel=1e-13)
    assert max(loglik(at + step) for step in np.vstack([np.eye(4), -np.eye(4)]) * 1e-5) < loglik(at)
    errors = np.sqrt(np.diag(np.linalg.inv(-numeric_hessian(loglik, at, 1e-3))))
    np.testing.assert_allclose([fit.se("hessian"), fit.se("louis")], [errors] * 2, rtol=1e-5)


def exact_poisson_errors(at, table):
    """Standard errors with masses at 0, 1, ...; differences in doubles keep only four digits at twenty points."""

    def loglik(lam, *masses):
        scale = (1 - mpmath.fsum(masses)) * mpmath.exp(-lam)
        chances = [scale * lam**y / mpmath.factorial(y) for y in range(len(table))]
        for y, mass in enumerate(masses):
            chances[y] += mass
        return mpmath.fdot(table.tolist(), map(mpmath.log, chances))

    free = np.eye(len(at), dtype=int)[at > 0]
    with mpmath.workdps(20):
        hessian = [[float(mpmath.diff(loglik, at.tolist(), (a + b).tolist())) for b in free] for a in free]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))


@pytest.mark.slow
def test_many_tables_with_twenty_points_against_scipy_and_mpmath():
    chance = 0.6 * special.softmax(np.arange(32) * np.log(14) - special.gammaln(np.arange(32) + 1))
    chance[:20] += 0.02
    model, tables = zk.Model(inflate=range(20)), np.random.default_rng(0).multinomial(1000, chance, 20_000)
    batch = zk.fit_batch(model, frequencies=tables)
    assert batch.ok.all()
    for b in [np.flatnonzero(batch.status == status)[-1] for status in ("converged", "boundary")]:
        at = batch.params.iloc[b].to_numpy()
        assert batch.loglik[b] == pytest.approx(oracle_loglik(model, at, tables[b]), rel=1e-12)
        assert batch.loglik[b] > multi_start(model, tables[b], 2) - 1e-9
        np.testing.assert_allclose(batch.se("louis").iloc[b][at > 0], exact_poisson_errors(at, tables[b]), rtol=1e-10)


def test_a_few_weak_datasets_in_a_batch_still_find_their_highest_maximum():
    lung, rng = reference_data("lung_rows"), np.random.default_rng(0)
    design = np.column_stack([np.ones(len(lung)), lung.age, lung.sex])
    counts = rng.choice(7, (30, len(lung)), p=[0.2, 0.2, 0.2, 0.1, 0.1, 0.1, 0.1])
    counts[[3, 4, 29]] = lung["ph.ecog"]
    batch = zk.fit_batch(zk.Model(inflate=[0, 1, 2]), counts, X=design)
    np.testing.assert_allclose(batch.loglik[[3, 4, 29]], -239.806, rtol=0, atol=5e-4)


@pytest.mark.slow
def test_rounding_does_not_lift_a_mass_that_just_touches_its_boundary():
    # At theta = 1 the base expects exactly the number of threes that were seen.
    tables = np.arange(1, 40_001)[:, None] * [2, 4, 5, 1]
    batch = zk.fit_batch(zk.Model("poisson_lindley", inflate=[0, 1, 3]), frequencies=tables)
    np.testing.assert_allclose(batch.params, [[1, 0, 1 / 9, 0]] * 40_000, rtol=1e-12, atol=0)
