"""The hand-derived matrices against autodiff and the paper's formulas, and EM's monotonicity."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import BASES
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import ZKIP, oracle_loglik, quickly

import zkjax as zk
from zkjax.data.rows import Rows
from zkjax.likelihood import information
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure
from zkjax.solvers.em import em_update
from zkjax.solvers.search import Search, search_by_em_or_lbfgs

COUNTS = np.arange(12.0)
tables = st.lists(st.integers(1, 200), min_size=12, max_size=12).map(lambda cells: np.array(cells, float))
masses = st.lists(st.just(0.0) | st.floats(0.01, 0.3), min_size=3, max_size=3)


def problem_of(model, table):
    return Problem(Structure.of(model), Rows(COUNTS[None], table[None]), np.array([model.points], float))


@cache
def pure_hessian(model):
    return quickly(jax.hessian(lambda x, table: model.loglik(dict(zip(model.parameter_names, x)), COUNTS, table)))


@given(tables, st.floats(0.2, 9), masses, st.sampled_from([(0,), (4,), (0, 1), (0, 5), (1, 2, 7)]))
def test_louis_is_minus_the_hessian_anywhere(table, lam, masses, points):
    model = zk.Model(inflate=points)
    params = np.array([[lam, *masses[: len(points)]]])
    louis = problem_of(model, table).run(information.information, ("louis",), params, None)[0]
    with jax.enable_x64(True):
        hessian = np.asarray(pure_hessian(model)(params[0], table))
    np.testing.assert_allclose(louis, -hessian, rtol=1e-9, atol=1e-9)


@given(tables, st.sampled_from([("poisson", (0, 2)), ("poisson", (0, 1, 2, 3, 5, 7)), ("negbin", (0, 3))]))
def test_a_tables_covariance_inverts_the_hessian_of_the_pure_likelihood(table, choice):
    model = zk.Model(choice[0], inflate=choice[1])
    fit = zk.fit(model, dict(enumerate(table)))
    free = np.ix_(*[fit.params.to_numpy() > 0] * 2)
    with jax.enable_x64(True):
        expected = np.linalg.inv(-np.asarray(pure_hessian(model)(fit.params.to_numpy(), table))[free])
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    for method in ("hessian", "louis"):
        np.testing.assert_allclose(fit.cov(method).to_numpy()[free] / scale, expected / scale, rtol=0, atol=1e-9)


@pytest.mark.parametrize("at_maximum", [True, False])
def test_each_entry_is_the_papers(at_maximum):
    """Arora & Chaganty (2023), section 3.2, with k = 2."""
    table = np.array([300.0, 90, 260, 70, 30, 9, 3, 1, 0, 0, 0, 0])
    fit = zk.fit(ZKIP, dict(enumerate(table)))
    lam, a, c = fit.params if at_maximum else (1.4, 0.1, 0.35)
    n, n0, nk, k, b = table.sum(), table[0], table[2], 2, 1 - a - c
    p0, pk = stats.poisson.pmf([0, k], lam)
    g0, gk, s = a + b * p0, c + b * pk, k / lam - 1
    shared = (n - n0 * a / g0 - nk * c / gk) / b**2
    rate = (COUNTS @ table - k * nk * c / gk) / lam**2
    complete = [[rate, 0, 0], [0, shared + n0 / (a * g0), shared], [0, shared, shared + nk / (c * gk)]]
    both = n0 * p0 / (b * g0) + nk * pk / (b * gk)
    u, v = n0 / g0**2, nk / gk**2
    ll, la, lc = (
        u * a * b * p0 + v * c * b * pk * s**2,
        u * (1 - c) * p0 - v * c * pk * s,
        u * a * p0 - v * (1 - a) * pk * s,
    )
    aa, cc = n0 / (a * g0) - u * (1 - p0) ** 2 - v * pk**2, nk / (c * gk) - u * p0**2 - v * (1 - pk) ** 2
    ac = u * p0 * (1 - p0) + v * pk * (1 - pk)
    missing = np.array([[ll, la, lc], [la, aa + both, ac + both], [lc, ac + both, cc + both]])
    if at_maximum:
        found = fit.louis()
        rates = np.linalg.eigvals(np.linalg.solve(complete, missing))
        assert found.fraction_missing == pytest.approx(rates.real.max(), rel=1e-9)
        np.testing.assert_allclose(found.observed, fit.information("hessian"), rtol=1e-9)
    else:
        *pair, diagonal = problem_of(ZKIP, table).run(information.louis_matrices, (), np.array([[lam, a, c]]))
        found = [matrix[0] + np.diag(diagonal[0]) for matrix in pair]
    np.testing.assert_allclose(found[0], complete, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found[1], missing, rtol=1e-9)


@pytest.mark.parametrize("base", [name for name in BASES if name != "user"])
def test_built_in_bases_use_no_autodiff(base, monkeypatch, x64):
    model = zk.Model(BASES[base][0], inflate=[1, 2], support=(1, None))
    for name in ("jvp", "vjp", "grad", "jacfwd", "jacrev", "hessian", "linearize"):
        monkeypatch.setattr(jax, name, None)
    size = len(model.parameter_names)
    shapes = jax.eval_shape(
        lambda *a: information.louis_matrices(Structure.of(model), *a), Rows(COUNTS, COUNTS), np.ones(2), np.ones(size)
    )
    assert shapes[0].shape == (size, size)


@quickly
def _one_em_step(table, params):
    structure = Structure.of(ZKIP)
    job = Search(structure, Rows(jnp.array(COUNTS), table), jnp.array([0.0, 2]), jnp.zeros(3, bool))
    objective, x = job.objective("em"), job.coordinates.working(params)
    return job.coordinates.natural(x + em_update(structure, True, table.sum(), objective, x, objective.evaluate(x)))


@given(tables, st.floats(1, 9), st.floats(0.01, 0.4), st.floats(0.01, 0.4))
def test_an_em_step_is_the_corrected_update(table, lam, a, c):
    with jax.enable_x64(True):
        found = np.asarray(_one_em_step(table, np.array([lam, a, c])))
    weights = np.array([a, c])
    at_0, at_2 = table[[0, 2]] * weights / (weights + (1 - a - c) * stats.poisson.pmf([0, 2], lam))
    n = table.sum()
    np.testing.assert_allclose(found, [(COUNTS @ table - 2 * at_2) / (n - at_0 - at_2), at_0 / n, at_2 / n], rtol=1e-11)


@given(tables)
def test_accelerated_em_never_lowers_the_likelihood(table):
    path = problem_of(ZKIP, table).run(search_by_em_or_lbfgs, ("em",), np.arange(1, 33)).params
    values = np.array([oracle_loglik(ZKIP, params, table) for params in path])
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0]


def test_modify_has_neither_em_nor_louis():
    model, table = zk.Model(modify=[0]), zk.datasets.load("rabbit_lesions")
    for call in (
        lambda: zk.fit(model, table, method="em"),
        zk.fit(model, table).louis,
        lambda: zk.fit(model, table).se("louis"),
    ):
        with pytest.raises(ValueError, match="latent mixture"):
            call()
