"""What every base must do under every modification."""

import re

import jax
import numpy as np
import pytest
from families import FAMILIES
from scipy import stats
from support import (
    CompileCounter,
    both_ways,
    interpreted,
    numeric_hessian,
    oracle_loglik,
    oracle_pmf,
    quickly,
    quiet_fit,
)

import zkjax as zk
from zkjax.solvers.search import search_by_em_or_lbfgs

pytestmark = pytest.mark.parametrize(("model", "params"), FAMILIES)
COUNTS = np.arange(400.0)


def test_distribution(model, params, x64):
    pmf, y = oracle_pmf(model, list(params.values())), np.arange(1.0, 7)

    def functions(params):
        cdf = model.cdf(y, params)
        return {
            "pmf": model.pmf(COUNTS, params),
            "cdf": cdf,
            "sf": model.sf(np.array([0.0, 2, 5, 60]), params),
            "quantile": model.quantile(jax.numpy.concatenate([cdf, cdf + 1e-9]), params),
            "moments": (model.mean(params), model.variance(params), model.dispersion_index(params)),
            "generating": (model.pgf(np.array([-0.5, 0, 0.3, 1]), params), model.mgf(0.05, params)),
        }

    @quickly
    def evaluate(params, key):
        return functions(params), model.sample(key, params, 20_000)

    found, draws = evaluate(params, jax.random.key(0))
    by_numpy = interpreted(lambda values: functions(dict(zip(params, values))), np.array(list(params.values()), float))
    jax.tree.map(lambda first, second: np.testing.assert_allclose(first, second, 1e-9, 1e-300), by_numpy, found)
    mean = COUNTS @ pmf
    variance = (COUNTS - mean) ** 2 @ pmf
    assert found["pmf"].sum() == pytest.approx(1, abs=1e-13)
    np.testing.assert_allclose(found["pmf"], pmf, rtol=1e-10, atol=1e-300)
    np.testing.assert_allclose(found["cdf"], np.cumsum(pmf)[1:7], rtol=1e-12)
    np.testing.assert_allclose(found["sf"], [pmf[k + 1 :].sum() for k in (0, 2, 5, 60)], rtol=1e-10)
    np.testing.assert_array_equal(found["quantile"], [*y, *(y + 1)])
    np.testing.assert_allclose(found["moments"], [mean, variance, variance / mean], rtol=1e-11)
    generated = [z**COUNTS @ pmf for z in (-0.5, 0, 0.3, 1, np.exp(0.05))]
    np.testing.assert_allclose(np.hstack(found["generating"]), generated, rtol=1e-10)
    observed, expected = np.bincount(np.asarray(draws), minlength=400), 20_000 * pmf
    cells = np.where(expected >= 5, np.arange(400), expected.argmax())
    pooled = [np.bincount(cells, a)[np.unique(cells)] for a in (observed, expected)]
    assert stats.chisquare(*pooled).pvalue > 1e-4


def test_fitting(model, params, engine):
    tables = np.random.default_rng(0).multinomial(2000, oracle_pmf(model, list(params.values())), 3)
    batch = zk.fit_batch(model, frequencies=tables)
    for row, table in enumerate(tables):
        fit = zk.fit(model, dict(enumerate(table)))
        np.testing.assert_allclose(batch.params.iloc[row], fit.params, rtol=1e-9)
    assert fit.status == "converged"

    def loglik(values):
        return oracle_loglik(model, values, table)

    estimate, hessian = fit.params.to_numpy(), fit.information("hessian")
    assert fit.loglik == pytest.approx(loglik(estimate), rel=1e-12)
    np.testing.assert_allclose(hessian, -numeric_hessian(loglik, estimate), rtol=1e-4, atol=1e-2)
    if model.inflate:
        np.testing.assert_allclose(fit.information("louis"), hessian, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(zk.fit(model, dict(enumerate(table)), method="newton").params, estimate, rtol=1e-7)
    # These two are checked without the Newton step that ends a fit, which could hide a fault in them.
    for method in ["lbfgs"] + ["em"] * bool(model.inflate):
        reached = fit._state.fitted.problem.run(search_by_em_or_lbfgs, np.array([1500]), static=(method,))[0][0]
        compared = slice(None if model.inflate else len(model.base.parameters))
        np.testing.assert_allclose(reached[compared], estimate[compared], rtol=1e-5)


def test_interpreted_and_compiled_fits_agree(model, params):
    tables = np.random.default_rng(0).multinomial(2000, oracle_pmf(model, list(params.values())), 3)

    def results():
        fit = zk.fit(model, dict(enumerate(tables[0])))
        batch = zk.fit_batch(model, frequencies=tables)
        by_newton = zk.fit(model, dict(enumerate(tables[0])), method="newton")
        return [fit.params, fit.loglik, fit.se(), fit.information("hessian"), batch.params, by_newton.params]

    for by_numpy, compiled in zip(*both_ways(results)):
        np.testing.assert_allclose(by_numpy, compiled, rtol=1e-9, atol=1e-12 * np.abs(np.asarray(compiled)).max())


def test_a_regression_needs_no_compiler(model, params, monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "never")
    rng = np.random.default_rng(0)
    counts = rng.choice(400, 300, p=oracle_pmf(model, list(params.values())))
    with CompileCounter() as counter:
        fit = quiet_fit(model, counts, X=np.column_stack([np.ones(300), rng.normal(size=300)]))
        fit.summary()
    assert counter.count == 0
    assert fit.loglik >= oracle_loglik(model, list(params.values()), np.bincount(counts))


def test_lowers_for_cuda(model, params, x64):
    def job(y):
        solved = zk.solve(model, y)
        return solved, jax.grad(model.loglik)(solved.params, y)

    exported = jax.export.export(jax.jit(jax.vmap(job)), platforms=["cuda"])(np.ones((4, 30)))
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
