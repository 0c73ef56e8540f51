"""Residuals and frequencies at huge counts, far into the tails, and at parameters on the edge of their range."""

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import zkjax as zk
from zkjax.data.rows import Rows
from zkjax.inference import residuals
from zkjax.inference.diagnostics import expected_in
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure

ZINB = zk.Model("negbin", inflate=[0])


def zinb_sf(y, params):
    size = 1 / params["alpha"]
    return np.where(y < 0, 1, (1 - params["pi_0"]) * stats.nbinom.sf(y, size, size / (size + params["lam"])))


@pytest.mark.slow
@pytest.mark.xdist_group("outlier")
@pytest.mark.parametrize("outlier", [10**5, 10**9])
def test_one_huge_count(outlier):
    y = np.array([0, 0, 1, 2, 3, 5, 8, 12] * 25 + [outlier])
    fit = zk.fit(ZINB, y)
    tail = stats.norm.sf(np.sort(fit.residuals()))
    assert (tail >= zinb_sf(np.sort(y), fit.params) * (1 - 1e-9)).all()
    assert (tail <= zinb_sf(np.sort(y) - 1, fit.params) * (1 + 1e-9)).all()
    edges = np.unique(y)
    expected = -len(y) * np.diff(zinb_sf(edges - 1, fit.params), append=0)
    np.testing.assert_allclose(fit.frequencies()["expected"], expected, rtol=1e-9)
    assert np.isfinite(fit.chi_square().statistic)


@pytest.mark.slow
def test_predictions_at_tens_of_millions():
    fit = zk.fit(ZINB, 10**6 * np.array([0, 0, 2, 5, 7, 9, 10, 13, 18, 25]))
    assert fit.predict(which="cdf").iloc[-1] == pytest.approx(0.9585482, abs=1e-7)
    assert np.isfinite(fit.predict(which="cdf", level=0.95)).all(axis=None)
    for lower, upper in [(10**7, 10**7 + 1), (10**7, 10**7 + 900), (10**7, 10**7 + 10**5)]:
        size = 1 / fit.params["alpha"]
        terms = stats.nbinom.pmf(np.arange(lower, upper + 1), size, size / (size + fit.params["lam"]))
        found = fit.predict(which="pmf", at=f"{lower}-{upper}").iloc[0]
        assert found == pytest.approx((1 - fit.params["pi_0"]) * terms.sum(), rel=1e-9, abs=0)


def problem_at(model, counts, has_covariates=True):
    """A problem in which every part has an intercept alone, or no covariates."""
    parts = len(model.parameter_names)
    structure = Structure.of(model, (1,) * parts if has_covariates else None)
    ones = np.ones((1, len(counts)))
    designs = (ones[None],) * parts if has_covariates else ()
    return Problem(structure, Rows(np.array([counts], float), ones, designs=designs), np.array([model.points], float))


def quantile_residuals(problem, params):
    return residuals._quantile(problem, np.array([params], float), np.random.default_rng(0))


class Plain(zk.Base):
    """The Poisson, with nothing but its pmf."""

    parameters = (zk.Parameter("lam"),)

    def log_pmf(self, y, lam):
        return zk.Model().base.log_pmf(y, lam)

    def start(self, mean, variance):
        return (mean,)


@pytest.mark.slow
@pytest.mark.parametrize(("base", "others"), [("poisson", []), ("cmp", [1]), (Plain(), [])])
@pytest.mark.parametrize(("y", "lam"), [(400, 5.0), (3, 2000.0)])
def test_tails_that_underflow(base, others, y, lam):
    (found,) = quantile_residuals(problem_at(zk.Model(base), [y], has_covariates=False), [lam, *others])
    u = np.random.default_rng(0).random()
    at_count = mpmath.exp(-lam) * mpmath.mpf(lam) ** y / mpmath.factorial(y)
    if y > lam:
        tail = mpmath.gammainc(y + 1, 0, lam, regularized=True) + (1 - u) * at_count
    else:
        tail = mpmath.gammainc(y, lam, regularized=True) + u * at_count
    assert np.sign(found) == np.sign(y - lam)
    assert special.log_ndtr(-abs(found)) == pytest.approx(float(mpmath.log(tail)), rel=1e-12)


TINY = np.log(1e-30)
SLOW = pytest.mark.slow
CERTAIN = [
    (zk.Model(inflate=[0]), 0, [[1, 37], [1, 800], [TINY, 0], [-2000, 0]]),
    pytest.param(zk.Model(inflate=[3]), 3, [[1, 37], [TINY, 800]], marks=SLOW),
    pytest.param(zk.Model(modify=[0]), 1, [[TINY, -40], [-2000, -800]], marks=SLOW),
    pytest.param(zk.Model(support=(1, None)), 1, [[TINY]], marks=SLOW),
    pytest.param(zk.Model(zk.Binomial(4)), 4, [[35], [90]], marks=SLOW),
]


@pytest.mark.parametrize(("model", "count", "settings"), CERTAIN)
def test_a_row_that_is_fitted_perfectly(model, count, settings):
    problem = problem_at(model, [count] * 3)
    for params in settings:
        point = np.array([params], float)
        np.testing.assert_array_equal(residuals._pearson(problem, point), 0)
        uniforms = np.random.default_rng(0).random(3)
        np.testing.assert_allclose(quantile_residuals(problem, params), special.ndtri(uniforms), rtol=1e-10)
        expected = expected_in(problem, point, np.array([[count, count + 1]]), np.array([[count, np.inf]]))
        np.testing.assert_allclose(expected, [[3, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "params", "has_covariates", "pmf"),
    [
        (zk.Model(modify=[0]), [TINY, 0], True, [1 / 2, 1 / 2]),
        pytest.param(zk.Model("negbin", modify=[0]), [TINY, 0, 0], True, [1 / 2, 1 / 2], marks=SLOW),
        pytest.param(zk.Model(modify=[0, 1]), [TINY, 0, 0], True, [1 / 3, 1 / 3, 1 / 3], marks=SLOW),
        pytest.param(zk.Model(modify=[0]), [1e-30, -0.5e30], False, [1 / 2, 1 / 2], marks=SLOW),
    ],
)
def test_a_hurdle_whose_base_has_a_tiny_mean(model, params, has_covariates, pmf):
    counts = np.arange(len(pmf))
    problem = problem_at(model, counts, has_covariates)
    point = np.array([params])
    exact = stats.rv_discrete(values=(counts, pmf))
    np.testing.assert_allclose(residuals._pearson(problem, point), (counts - exact.mean()) / exact.std(), atol=1e-12)
    uniforms = np.random.default_rng(0).random(len(pmf))
    expected = special.ndtri(exact.cdf(counts - 1) + uniforms * pmf)
    np.testing.assert_allclose(quantile_residuals(problem, params), expected, rtol=1e-10)
    if has_covariates:
        middles = exact.cdf(counts) - np.array(pmf) / 2
        np.testing.assert_array_equal(problem.quantity("draw", point, middles[None])[0], counts)
