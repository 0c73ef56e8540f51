"""Tails, ranges and quantiles at all sizes, against mpmath and SciPy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import POISSON, quickly

import zkjax as zk
from zkjax.distributions.truncation import TruncatedBase

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.xdist_group("tails")]
NEGBIN = zk.Model("negbin")
_negbin_tails = quickly(NEGBIN.base._tails)


@pytest.fixture(autouse=True)
def _many_digits():
    with mpmath.workdps(120):
        yield


def beta_below(a, b, x):
    """P(Beta(a, b) < x) by its continued fraction (DLMF 8.17.22), for x below the mean."""
    numerators = mpmath.mpf(1)
    denominators = 1 / (1 - (a + b) * x / (a + 1))
    fraction = denominators
    m = 0
    while m == 0 or abs(numerators * denominators - 1) > 1e-40:
        m += 1
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        for term in (even, odd):
            denominators = 1 / (1 + term * denominators)
            numerators = 1 + term / numerators
            fraction *= numerators * denominators
    return x**a * (1 - x) ** b / (a * mpmath.beta(a, b)) * fraction


def count_tails(y, b, x):
    """P(Y <= y) and P(Y > y), for a count that exceeds y if Beta(y + 1, b) lies below x."""
    a = mpmath.mpf(y) + 1
    if x < (a + 1) / (a + b + 2):
        above = beta_below(a, b, x)
        return 1 - above, above
    below = beta_below(b, a, 1 - x)
    return below, 1 - below


def negbin_tails(y, lam, alpha):
    size = 1 / mpmath.mpf(alpha or 1e-60)
    return count_tails(y, size, lam / (lam + size))


def assert_logs(found, probabilities):
    expected = [float(mpmath.log(probability)) for probability in probabilities]
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-11)


@pytest.mark.parametrize("alpha", [0, 1e-13, 1e-5, 0.3, 1, 1.5, 40, 1e9])
def test_negbin_tails_at_all_sizes(alpha):
    for y in (0.0, 1.0, 9.0, 400.0, 1e9, 1e12):
        spread = np.sqrt(1 / (y + 1) + min(alpha, 1))
        for lam in (1e-30, 3.0, 1e15, *((y + 1) * np.exp(spread * np.array([-30, -1.1, 1.2, 9])))):
            assert_logs(_negbin_tails(y, float(lam), float(alpha)), negbin_tails(y, lam, alpha))


@given(st.floats(0, 6), st.floats(-12, 8), st.floats(-12, 12))
def test_negbin_tails_anywhere(log_count, log_alpha, distance):
    y = float(int(10**log_count) - 1)
    alpha = 10**log_alpha
    lam = float((y + 1) * np.exp(distance * np.sqrt(1 / (y + 1) + min(alpha, 9))))
    assert_logs(_negbin_tails(y, lam, alpha), negbin_tails(y, lam, alpha))


def test_poisson_tails():
    y, lam = np.array([(0, 1e-30), (0, 900), (3, 3.5), (400, 5), (5, 4e5), (1e9, 1e9 + 4e4), (1e9, 1e9 - 2e6)]).T
    for found, *case in zip(np.transpose(quickly(POISSON.base._tails)(y, lam)), y, lam):
        assert_logs(found, negbin_tails(*case, 0))


@pytest.mark.parametrize("trials", [1, 30, 10**9])
def test_binomial_tails(trials):
    counts = np.unique([0, trials // 3, trials - 1])
    y, p = (grid.ravel() for grid in np.meshgrid(counts * 1.0, [1e-20, 1e-9, 0.3333, 0.5, 1 - 1e-9, 1 - 2e-16]))
    for found, count, chance in zip(np.transpose(quickly(zk.Binomial(trials)._tails)(y, p)), y, p):
        assert_logs(found, count_tails(count, mpmath.mpf(trials - count), mpmath.mpf(chance)))


def lindley_above(y, theta):
    return ((theta + 1) ** 2 + (y + 1) * theta) / (theta + 1) ** (y + 3)


def logseries_above(y, p):
    terms = mpmath.quad(lambda u: mpmath.exp(-u) / (1 - p * mpmath.exp(-u / (y + 1))), [0, 1e-6, 1e-3, 1, 200])
    return -(p ** (y + 1)) * terms / (y + 1) / mpmath.log1p(-p)


@pytest.mark.parametrize(
    ("base", "above", "values", "digits"),
    [
        ("geometric", lambda y, lam: (lam / (1 + lam)) ** (y + 1), [1e-30, 1, 1e12], 120),
        ("poisson_lindley", lindley_above, [1e-12, 1e-3, 0.7, 1.1, 1e30], 120),
        ("logseries", logseries_above, [1e-20, 0.6, 1 - 1e-9], 20),
    ],
)
def test_the_other_tails(base, above, values, digits):
    y, value = (grid.ravel() for grid in np.meshgrid([1.0, 12, 1e9], values))
    for found, *case in zip(np.transpose(quickly(zk.Model(base).base._tails)(y, value)), y, value):
        with mpmath.workdps(digits):
            tail = above(*map(mpmath.mpf, case))
        assert_logs(found, [1 - tail, tail])


@pytest.mark.slow
def test_the_cdf_has_gradients_at_all_sizes():
    gradient = quickly(jax.grad(lambda x, y: NEGBIN.cdf(y, {"lam": x[0], "alpha": x[1]})))
    cases = [
        (3, 2, 0),
        (3, 4, 0),
        (3, 4, 0.25),
        (0, 5, 1),
        (2, 9, 50),
        (1e9, 1e9 + 5e4, 0),
        (1e9, 4e8, 0.5),
        (1e9, 1e6, 1e4),
    ]
    step = mpmath.mpf(1e-25)
    for y, lam, alpha in cases:
        centre = negbin_tails(y, lam, alpha)[0]
        moved = [negbin_tails(y, lam + step, alpha)[0], negbin_tails(y, lam, alpha + step)[0]]
        expected = [float((value - centre) / step) for value in moved]
        np.testing.assert_allclose(gradient(np.array([lam, alpha], float), float(y)), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("support", [(10**9, None), (10**9, 10**9 + 50), (5, 2 * 10**9)])
def test_a_truncation_far_out(support):
    model = zk.Model("negbin", support=support)
    lowest, highest = support
    y = np.array([0.0, 1, 2, 30]) + lowest

    def below(count):
        return negbin_tails(count, 8e8, 0.5)[0] - negbin_tails(lowest - 1, 8e8, 0.5)[0]

    total = below(highest or 10**13)
    expected = [float(below(count) / total) for count in y]
    np.testing.assert_allclose(quickly(model.cdf)(y, {"lam": 8e8, "alpha": 0.5}), expected, rtol=1e-10)


_ZINB = zk.Model("negbin", inflate=[0])


@quickly
def _quantile_and_tails(q, params):
    quantile = _ZINB.quantile(q, params)
    return quantile, _ZINB.cdf(quantile + jnp.array([-1, 0]), params)


@given(st.floats(0.001, 0.999), st.floats(-2, 9), st.floats(-4, 1))
def test_a_quantile_is_the_first_count_that_reaches_its_probability(q, log_mean, log_alpha):
    lam, alpha = 10**log_mean, 10**log_alpha
    quantile, cdf = _quantile_and_tails(q, {"lam": lam, "alpha": alpha, "pi_0": 0.2})
    counts = np.array([quantile - 1, quantile])
    expected = 0.2 * (counts >= 0) + 0.8 * stats.nbinom.cdf(counts, 1 / alpha, 1 / (1 + alpha * lam))
    np.testing.assert_allclose(cdf, expected, rtol=1e-8)
    assert expected[0] < q <= expected[1] + 1e-12


@pytest.mark.parametrize("trials", [3, 9])
def test_a_quantile_at_an_exact_step(trials):
    counts = np.arange(trials + 1)
    steps = np.cumsum([int(mpmath.binomial(trials, count)) for count in counts]) / 2**trials
    np.testing.assert_array_equal(quickly(zk.Model(zk.Binomial(trials)).quantile)(steps, {"p": 0.5}), counts)


def test_the_ends_of_the_line():
    y = np.array([-np.inf, -0.5, 1e300, np.inf, np.nan])
    np.testing.assert_array_equal(quickly(NEGBIN.cdf)(y, {"lam": 2.0, "alpha": 30.0}), [0, 0, 1, 1, np.nan])


def test_single_precision():
    params = {"lam": np.array([3, 1e9]), "alpha": 0.5}
    exact = stats.nbinom(2, 2 / (2 + params["lam"]))
    with jax.enable_x64(False):
        tail = NEGBIN.sf([40, 2e10], params)
        quantile = NEGBIN.quantile(0.9, params)
    assert tail.dtype == quantile.dtype == np.float32
    np.testing.assert_allclose(tail, exact.sf([40, 2e10]), rtol=2e-5)
    np.testing.assert_allclose(quantile, exact.ppf(0.9), rtol=1e-5)


def test_an_open_bin_has_its_probability_where_the_tail_is_small_and_too_long_to_sum():
    lam = np.array([1500, 1500, 10, 0.1])
    alpha = np.array([2e5, 1e7, 1e4, 0.5])
    base = TruncatedBase.of(NEGBIN.base, None)
    log_mass = quickly(lambda *params: base.mass(6.0, np.inf, params, derive=False).value)(lam, alpha)
    np.testing.assert_allclose(log_mass, stats.nbinom.logsf(5, 1 / alpha, 1 / (1 + alpha * lam)), rtol=0, atol=1e-8)
