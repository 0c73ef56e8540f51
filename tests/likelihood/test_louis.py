"""The hand-derived matrices against autodiff and the paper's formulas."""

from functools import cache

import jax
import numpy as np
import pytest
from families import BASES
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from small_tables import COUNTS, problem_of, tables
from support import ZKIP, quickly

import zkjax as zk
from zkjax.data.rows import Rows
from zkjax.likelihood import information
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure

masses = st.lists(st.just(0.0) | st.floats(0.01, 0.3), min_size=3, max_size=3)


@cache
def pure_hessian(model):
    return quickly(jax.hessian(lambda x, table: model.loglik(dict(zip(model.parameter_names, x)), COUNTS, table)))


@given(tables, st.floats(0.2, 9), masses, st.sampled_from([(0,), (4,), (0, 1), (0, 5), (1, 2, 7)]))
def test_louis_is_minus_the_hessian_anywhere(table, lam, masses, points):
    model = zk.Model(inflate=points)
    params = np.array([[lam, *masses[: len(points)]]])
    louis = problem_of(model, table).run(information.information, params, None, static=("louis",))[0]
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
        *pair, diagonal = problem_of(ZKIP, table).run(information.louis_matrices, np.array([[lam, a, c]]))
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


def combinations():
    for base in (name for name in BASES if name != "user"):
        dispersions = [(None,), (2,)] if len(BASES[base][1]) == 2 else [()]
        for first, masses in ((2, (None, None)), (2, (2, 2)), (None, (2, None)), (2, (None, 2))):
            for dispersion in dispersions:
                quick = (base, first, masses) == ("poisson", 2, (None, 2))
                yield pytest.param(base, (first, *dispersion, *masses), marks=[] if quick else pytest.mark.slow)


@pytest.mark.parametrize(("base", "widths"), list(combinations()))
def test_louis_equals_autodiff_for_every_combination_of_parts(base, widths):
    rng, (name, values) = np.random.default_rng(0), BASES[base]
    model = zk.Model(name, inflate=[1, 2])
    designs = tuple(width and np.vstack([np.ones(60), rng.uniform(-1, 1, 60)])[None] for width in widths)
    params = np.hstack([[0.1, 0.2] if width else value for width, value in zip(widths, [*values, 0.1, 0.2])])[None]
    problem = Problem(
        Structure.of(model, widths),
        Rows(rng.integers(1, 9, (1, 60)), np.ones((1, 60)), designs=designs),
        np.array([[1.0, 2]]),
    )
    louis, hessian = problem.run(_both_matrices, params)
    np.testing.assert_allclose(louis, hessian, rtol=1e-8, atol=1e-10)


def _both_matrices(structure, rows, points, params):
    return [information.information(structure, method, rows, points, params, None) for method in ("louis", "hessian")]
