"""The CMP's series in each of its regimes, and fits whose rows have very long ones."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import optimize, special, stats

import zkjax as zk
from tests.support import numeric_hessian, quickly
from zkjax.distributions.bases.cmp_sums import series as cmp_series
from zkjax.distributions.bases.cmp_sums.quadrature import Window, log_quadrature
from zkjax.distributions.derivatives import value_only

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.xdist_group("cmp series")]

WHOLE = zk.Model("cmp")._truncated.for_likelihood()


def exact_sum(eta, nu, lower, upper):
    """The log of the sum, with its gradient and Hessian in (log lam, nu), term by term outward from the largest."""
    with mpmath.workdps(40):
        eta, nu = mpmath.mpf(eta), mpmath.mpf(nu)
        peak = int(min(max(mpmath.exp(eta / nu) if nu else (upper if eta > 0 else 0), lower), upper))
        at_peak = eta * peak - nu * mpmath.loggamma(peak + 1)
        terms, counts, logs = [], [], []
        for y, step in ((peak, 1), (peak - 1, -1)):
            minus_log_factorial = -mpmath.loggamma(max(y, 0) + 1)
            while lower <= y <= upper and (relative := eta * y + nu * minus_log_factorial - at_peak) > -45:
                terms.append(mpmath.exp(relative))
                counts.append(y)
                logs.append(minus_log_factorial)
                minus_log_factorial -= step * mpmath.log(max(y, y + step))
                y += step
        total = mpmath.fsum(terms)
        means = [mpmath.fdot(terms, feature) / total for feature in (counts, logs)]
        centred = [[value - mean for value in feature] for feature, mean in zip((counts, logs), means)]
        weighted = [[term * value for term, value in zip(terms, feature)] for feature in centred]
        spread = [[mpmath.fdot(left, right) / total for right in centred] for left in weighted]
        return float(mpmath.log(total) + at_peak), np.array(means, float), np.array(spread, float)


def first_row(derivatives):
    value, score, hessian = jax.tree.map(lambda array: array.ravel()[0], derivatives)
    return value, score, [[hessian[0, 0], hessian[0, 1]], [hessian[0, 1], hessian[1, 1]]]


def assert_agree(found, expected):
    for value, right in zip(found, expected):
        np.testing.assert_allclose(value, right, rtol=1e-10, atol=1e-10)


def params_at(x):
    return jnp.exp(x[0]), x[1]


@quickly
def by_hand(x, lower, upper):
    return WHOLE.mass(lower, upper, params_at(x), derive=True)


@quickly
def by_autodiff(x, lower, upper):
    def value(x):
        return WHOLE.mass(lower, upper, params_at(x), derive=False).value

    return value(x), jax.grad(value)(x), jax.hessian(value)(x)


@quickly
def of_rows(eta, nu):
    return WHOLE.normaliser((jnp.exp(eta), nu[None]), derive=True)


def at_mode(mode, nu):
    return nu * np.log(mode), nu


WHOLE_SERIES = {
    "geometric, just under 96 counts": (-0.43, 0),
    "geometric, just over 96 counts": (-0.41, 0),
    "geometric, just shared": (-0.105, 0),
    "geometric, just not shared": (-0.103, 0),
    "geometric, long": (-0.01, 0),
    "nearly geometric": (-0.002, 0.001),
    "flat at the origin": (0, 0.002),
    "a bell that the origin cuts": at_mode(100, 0.03),
    "a bell that just reaches the origin": at_mode(800, 0.05),
    "a bell, just shared": at_mode(230, 1),
    "a bell, just not shared": at_mode(240, 1),
    "a spike, shared": at_mode(350, 100),
    "a spike": at_mode(500.5, 100),
    "a bell of just under 96 counts": at_mode(1000, 37),
    "a bell of just over 96 counts": at_mode(1000, 34),
    "a bell at the largest mode": at_mode(9.9e5, 20),
}
PARTIAL_SERIES = {
    "95 counts": (*at_mode(150, 0.5), 100, 194),
    "96 counts": (*at_mode(150, 0.5), 100, 195),
    "97 counts": (*at_mode(150, 0.5), 100, 196),
    "98 counts": (*at_mode(150, 0.5), 100, 197),
    "a lower tail": (*at_mode(2000, 1), 0, 1500),
    "an upper tail": (*at_mode(2000, 1), 2500, np.inf),
    "from the mode": (*at_mode(2000, 1), 2000, np.inf),
    "without zero": (-0.02, 0.001, 1, np.inf),
    "uniform": (0, 0, 3, 700),
    "rising steeply to its end": (0.39, 0, 0, 900),
    "far below an enormous mode": (0.1, 0.001, 0, 3000),
}


@pytest.mark.parametrize("case", WHOLE_SERIES)
def test_a_normaliser_with_two_derivatives(case):
    eta, nu = map(float, WHOLE_SERIES[case])
    expected = exact_sum(eta, nu, 0, np.inf)
    assert_agree(first_row(by_hand(np.array([eta, nu]), 0.0, np.inf)), expected)
    assert_agree(by_autodiff(np.array([eta, nu]), 0.0, np.inf), expected)
    assert_agree(first_row(of_rows(np.array([eta, -5]), nu)), expected)


@pytest.mark.parametrize("case", PARTIAL_SERIES)
def test_a_bin_with_two_derivatives(case):
    eta, nu, lower, upper = map(float, PARTIAL_SERIES[case])
    expected = exact_sum(eta, nu, lower, upper)
    assert_agree(first_row(by_hand(np.array([eta, nu]), lower, upper)), expected)
    assert_agree(by_autodiff(np.array([eta, nu]), lower, upper), expected)


@pytest.mark.parametrize(("eta", "nu"), [(-3.0, 0.0), (1.0, 1.0), (20.0, 300.0), (208.0, 300.0), (-50.0, 2.0)])
def test_a_short_row_beside_a_long_one(eta, nu):
    long_row = nu * np.log(500) if 0 < nu < 100 else (-1e-3 if nu == 0 else 1e3)
    assert_agree(first_row(of_rows(np.array([eta, long_row]), nu)), exact_sum(eta, nu, 0, np.inf))


@pytest.mark.parametrize("mean", [1e5, 1e9, 1e14])
def test_series_too_long_to_add_up_match_their_closed_forms(mean):
    value, score, hessian = first_row(of_rows(np.full(2, np.log(mean)), 1.0))
    np.testing.assert_allclose([value, score[0]], mean, rtol=1e-10)
    # Each term holds a difference of two numbers that grow with the root of the mean.
    np.testing.assert_allclose(hessian[0][0], mean, rtol=1e-10 + 1e-14 * np.sqrt(mean))

    eta = np.log(mean / (1 + mean))
    geometric = stats.geom(-np.expm1(np.log(float(jnp.exp(eta)))), loc=-1)
    value, score, hessian = first_row(by_hand(np.array([eta, 0]), 0.0, np.inf))
    assert_agree((value, score[0], hessian[0][0]), (-geometric.logpmf(0), geometric.mean(), geometric.var()))


@pytest.mark.parametrize(("eta", "nu"), [(0.0, 0.0), (0.1, 0.0), (5.0, 0.01), (40.0, 1.0)])
def test_a_series_that_escapes_is_infinite_and_flat(eta, nu):
    value, score, hessian = first_row(of_rows(np.array([eta, -1.0]), nu))
    assert value == np.inf
    assert not np.any(score)
    assert not np.any(hessian)


def test_a_parameter_that_is_nan_gives_nan():
    assert np.isnan(of_rows(np.array([np.nan, 1.0]), 1.0).value).tolist() == [True, False]
    assert np.isnan(of_rows(np.array([1.0, 9.0]), np.nan).value).all()


@pytest.mark.parametrize(("last", "expected"), [(-1, 0), (9, 10), (1e3, 96), (1e12, 96)])
def test_the_number_of_terms_is_bounded(last, expected):
    calls = []

    def flat(offset):
        jax.debug.callback(lambda: calls.append(1))
        return value_only(jnp.zeros_like(offset))

    total = log_quadrature(flat, Window(jnp.zeros(()), jnp.array(float(last)), jnp.zeros(()))).value
    jax.effects_barrier()
    assert len(calls) == expected
    assert np.exp(total) == pytest.approx(last + 1, rel=1e-13)


def test_a_window_holds_the_terms_that_matter_and_little_more():
    rng = np.random.default_rng(0)
    nu, mode = 10 ** rng.uniform(-6, 2, 500), 10 ** rng.uniform(-3, 6, 500)
    eta = np.minimum(nu * np.log(mode), 600)
    window, _ = quickly(cmp_series.window_of)(np.zeros(500), np.full(500, np.inf), eta, nu)
    first, last, anchor = map(np.asarray, window)

    def fall(y):
        return nu * (special.gammaln(y + 1) - special.gammaln(anchor + 1)) - eta * (y - anchor)

    assert (fall(last + 1) > 39.9).all()
    assert (fall(first - 1) > 39.9)[first > 0].all()
    assert (fall(last - 1) < 41).all()


@quickly
def without_two_holes(eta, nu):
    return WHOLE.normaliser((jnp.exp(eta), nu[None]), derive=True, holes=jnp.array([0.0, 1.0]))


@pytest.mark.parametrize(("eta", "nu"), [(-0.01, 0.001), (-6.0, 0.001)])
def test_holes_in_a_series_beside_one_that_escapes(eta, nu):
    found = without_two_holes(np.array([eta, 1.0]), nu)
    assert_agree(first_row(found), exact_sum(eta, nu, 2, np.inf))
    assert found.value[1] == np.inf


@pytest.mark.parametrize("far_out", [4.0, 10.0])
def test_a_zero_with_an_enormous_mode_does_not_block_the_maximum(far_out):
    """The last row's mode is about 1e7, or beyond all floats' counts. It then adds just the log of the mass."""
    rng = np.random.default_rng(1)
    x = rng.uniform(-0.4, 0.4, 60)
    y = np.where(rng.random(60) < 0.3, 0, rng.poisson(np.exp(1 + 4 * x)))
    counts = np.arange(300)

    def loss(params):
        intercept, slope, nu, mass = params
        terms = np.outer(intercept + slope * x, counts) - nu * special.gammaln(counts + 1)
        base = special.softmax(terms, axis=1)[np.arange(60), y]
        return -np.log(mass * (y == 0) + (1 - mass) * base).sum() - np.log(mass)

    best = optimize.minimize(loss, [1, 4, 1, 0.3], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    design = np.column_stack([np.ones(61), np.append(x, far_out)])
    fit = zk.fit(zk.Model("cmp", inflate=[0]), np.append(y, 0), X=design)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-5)
    expected = np.sqrt(np.diag(np.linalg.inv(numeric_hessian(loss, best.x))))
    np.testing.assert_allclose(fit.se(), expected, rtol=1e-4)
