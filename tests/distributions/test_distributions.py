"""Hard values of the distributions, against mpmath, SciPy and closed forms."""

import pickle

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import POISSON, ZIP, quickly

import zkjax as zk
from zkjax.distributions import special
from zkjax.runtime import logarithm

pytestmark = pytest.mark.usefixtures("x64")
CMP, NEGBIN = zk.Model("cmp"), zk.Model("negbin")


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_moments_of_a_doubly_inflated_poisson(self):
        model, params = zk.Model("poisson", inflate=[0, 3]), {"lam": 2, "pi_0": 0.2, "pi_3": 0.3}
        np.testing.assert_allclose([self.variant(f)(params) for f in (model.mean, model.variance)], [1.9, 2.09])


def test_derivatives_at_a_mass_of_zero():
    def log_pmf(x):
        return ZIP.logpmf(jnp.arange(2), {"lam": x[0], "pi_0": x[1]})

    slopes, hessians = quickly(lambda x: (jax.jacrev(log_pmf)(x), jax.hessian(log_pmf)(x)))(np.array([2.0, 0]))
    np.testing.assert_allclose(slopes[:, 1], [6.38905610, -1])
    np.testing.assert_allclose(hessians[:, 1, 1], [-(6.38905610**2), -1])
    assert np.isfinite(hessians).all()


@pytest.mark.parametrize(("mass", "weights", "expected"), [(0.1, [1, 0, 0], np.log(0.1)), (0.0, [1, 0, 0], -800)])
def test_a_base_probability_that_underflows_and_padding_rows(mass, weights, expected):
    def loglik(x):
        return ZIP.loglik({"lam": x[0], "pi_0": x[1]}, np.array([0, -1, np.nan]), np.array(weights))

    value, slope, hessian = quickly(lambda x: (loglik(x), jax.grad(loglik)(x), jax.hessian(loglik)(x)))(
        np.array([800.0, mass])
    )
    assert value == pytest.approx(expected)
    assert np.isfinite([*slope, *hessian.ravel()]).all()


def test_cmp_normalisers_and_moments():
    lam, nu = np.array([(25, 2), (10, 0.5), (2, 0.1), (0.999, 1e-4), (800, 1), (0.5, 0)]).T
    expected = [7.9429720831, 51.9567039801, 107.4970947136, 6.4483931921, 800, np.log(2)]
    np.testing.assert_allclose(-CMP.logpmf(0, {"lam": lam, "nu": nu}), expected, rtol=0, atol=1e-10)
    assert [f({"lam": 25, "nu": 2}) for f in (CMP.mean, CMP.variance)] == pytest.approx(
        [4.74299913, 2.50395925], abs=1e-8
    )


def exact_cmp(eta, nu, first, last):
    """log Z, and its gradient and Hessian in (log lam, nu)."""
    with mpmath.workdps(40):
        features = [(mpmath.mpf(y), -mpmath.loggamma(y + 1)) for y in range(first, last)]
        terms = [mpmath.exp(eta * y + nu * f) for y, f in features]
        total = mpmath.fsum(terms)
        mean = [mpmath.fdot(terms, [f[i] for f in features]) / total for i in (0, 1)]
        spread = [
            [mpmath.fdot(terms, [(f[i] - mean[i]) * (f[j] - mean[j]) for f in features]) / total for j in (0, 1)]
            for i in (0, 1)
        ]
        return float(mpmath.log(total)), np.array(mean, float), np.array(spread, float)


def _cmp_log_z(x):
    return -CMP.logpmf(0, {"lam": jnp.exp(x[0]), "nu": x[1]})


_by_autodiff = quickly(lambda x: (_cmp_log_z(x), jax.grad(_cmp_log_z)(x), jax.hessian(_cmp_log_z)(x)))
_by_hand = quickly(lambda x: CMP._truncated.normaliser((jnp.full(2, jnp.exp(x[0])), x[1, None]), True))


@pytest.mark.xdist_group("cmp normaliser")
@pytest.mark.parametrize(
    ("nu", "mode"),
    [(50, 0.5), (50, 63.5), (50, 64.5), (50, 1e4), (5, 255.5), (1, 31.9), (1, 32.1), (1, 2e4), (0.2, 3), (0.1, 1e4)],
)
def test_cmp_normaliser_with_two_derivatives(nu, mode):
    eta, reach = nu * np.log(mode), int(13 * np.sqrt(mode / nu) + 40 / nu + 5)
    expected = exact_cmp(eta, nu, max(0, int(mode) - reach), int(mode) + reach)
    hand = jax.tree.map(lambda a: a[0], _by_hand(np.array([eta, nu])))
    hessian = [[hand.hessian[0, 0], hand.hessian[0, 1]], [hand.hessian[0, 1], hand.hessian[1, 1]]]
    for found in (_by_autodiff(np.array([eta, nu])), (hand.value, hand.score, hessian)):
        for value, right in zip(found, expected):
            np.testing.assert_allclose(value, right, rtol=1e-10, atol=1e-10)


def test_cmp_at_nu_zero_is_geometric_up_to_a_mean_of_ten_thousand():
    params = {"lam": 1e4 / (1 + 1e4), "nu": 0}
    assert (CMP.mean(params), CMP.variance(params)) == pytest.approx((1e4, 1e4 * (1 + 1e4)), rel=1e-10)


@pytest.mark.parametrize(("lam", "nu"), [(1.2, 0), (1, 0), (100, 0.1)])
def test_cmp_refuses_what_it_cannot_sum(lam, nu):
    with pytest.raises(ValueError, match="diverges or lies past the range"):
        CMP.mean({"lam": lam, "nu": nu})
    assert np.isnan(jax.jit(CMP.mean)({"lam": float(lam), "nu": float(nu)}))


def exact_negbin(y, lam, alpha):
    r = 1 / alpha
    return (
        mpmath.loggamma(y + r)
        - mpmath.loggamma(r)
        - mpmath.loggamma(y + 1)
        + y * mpmath.log(lam / (lam + r))
        - r * mpmath.log1p(lam / r)
    )


def test_negbin_is_smooth_down_to_zero():
    def log_pmf(alpha, y):
        return NEGBIN.logpmf(y, {"lam": 2.0, "alpha": alpha})

    def both(alpha, y):
        hand = NEGBIN.base._derivatives((y,), jnp.array(2.0), alpha)
        return (
            log_pmf(alpha, y),
            jax.grad(log_pmf)(alpha, y),
            jax.hessian(log_pmf)(alpha, y),
            hand.score[1],
            hand.hessian[1, 1],
        )

    evaluate = quickly(both)
    for y in (3.0, 8.0, 9.0, 40.0, 1000.0):
        for alpha in (0, 1e-12, 1e-6, 0.0099, 0.0101, 1, 300):
            with mpmath.workdps(120):
                right = [
                    float(d) for d in mpmath.diffs(lambda a, y=y: exact_negbin(y, 2, a), mpmath.mpf(alpha or 1e-40), 2)
                ]
            np.testing.assert_allclose(evaluate(float(alpha), y), right + right[1:], rtol=1e-9)
    assert evaluate(0.0, 3.0)[0] == pytest.approx(-1.7123179275, abs=1e-10)


def test_negbin_far_tail_and_truncation_with_derivatives():
    truncated = zk.Model("negbin", support=(150, None))

    def log_tail(x):
        return jnp.log(NEGBIN.sf(149, {"lam": x[0], "alpha": x[1]}))

    def exact(lam, alpha):
        return mpmath.log(mpmath.betainc(150, 1 / alpha, 0, lam / (lam + 1 / alpha), regularized=True))

    value, slope = quickly(jax.value_and_grad(log_tail))(np.array([2.0, 0.5]))
    with mpmath.workdps(40):
        right = [exact(2, mpmath.mpf(0.5)), *(mpmath.diff(exact, (2, 0.5), order) for order in ((1, 0), (0, 1)))]
    assert value < np.log(1e-16)
    np.testing.assert_allclose([value, *slope], np.array(right, float), rtol=1e-11)
    inside = quickly(truncated.logpmf)(150, {"lam": 2.0, "alpha": 0.5})
    assert inside == pytest.approx(stats.nbinom.logpmf(150, 2, 0.5) - float(right[0]), abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_poisson_draws_at_large_rates(wide):
    rates = np.array([0.5, 9.9, 10.1, 1e3, 1e6, 1e8])
    with jax.enable_x64(wide):
        draws = np.asarray(POISSON.sample(jax.random.key(0), {"lam": rates}, (100_000, 6)), float)
    assert np.abs((draws.mean(0) - rates) / np.sqrt(rates / 1e5)).max() < 4
    assert np.abs((draws.var(0) / rates - 1) / np.sqrt((2 + 1 / rates) / 1e5)).max() < 4


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"lam": np.nan, "pi_0": 0}, "lam must be positive and finite, not nan"),
        ({"lam": np.inf, "pi_0": 0}, "not inf"),
        ({"lam": 1, "pi_0": -0.1}, "cannot be negative"),
        ({"lam": 1, "pi_0": 1.1}, "sum to at most 1"),
        ({"lam": 1}, "takes the parameters"),
    ],
)
def test_invalid_parameters_are_refused(params, words):
    with pytest.raises(ValueError, match=words):
        ZIP.sample(jax.random.key(0), params, 3)


def test_deflation_stops_at_probability_zero():
    model, floor = zk.Model(modify=[0]), -1 / np.expm1(2)
    assert model.pmf(0, {"lam": 2, "pi_0": floor}) == pytest.approx(0, abs=1e-15)
    with pytest.raises(ValueError, match="negative"):
        model.pmf(0, {"lam": 2, "pi_0": 1.01 * floor})


@pytest.mark.parametrize("point", [0, 1, 3])
def test_a_mass_that_cancels_the_base_leaves_probability_zero_however_it_rounds(point):
    model = zk.Model(modify=[point])
    for lam in np.linspace(0.5, 8, 50):
        share = stats.poisson.pmf(point, lam)
        params = {"lam": lam, f"pi_{point}": -share / (1 - share)}
        assert model.pmf(point, params) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"inflate": [0, 2, 2]}, "repeats the point 2, at position 2"),
        ({"inflate": [0, -1]}, "position 1 of inflate.*-1"),
        ({"inflate": [1.5]}, "1.5"),
        ({"inflate": [9], "support": (0, 4)}, "point 9 lies outside the support, 0 to 4"),
        ({"inflate": [0], "modify": [1]}, "not both"),
        ({"inflate": range(10**9)}, "past the limit of 64"),
        ({"base": "poison"}, "did you mean 'poisson'"),
    ],
)
def test_invalid_models_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        zk.Model(**options)


def test_a_model_is_an_immutable_value():
    model = zk.Model(zk.Binomial(5), inflate=[2, 0])
    assert {model, pickle.loads(pickle.dumps(model))} == {zk.Model(zk.Binomial(5), inflate=(0, 2))}
    assert model != zk.Model(zk.Binomial(6), inflate=[0, 2])
    with pytest.raises(AttributeError):
        model.inflate = (1,)


def test_methods_follow_the_callers_precision():
    with jax.enable_x64(False):
        single = ZIP.logpmf(3, {"lam": 2, "pi_0": 0.25})
    assert single.dtype == np.float32
    assert float(single) == pytest.approx(np.log(0.75) + stats.poisson.logpmf(3, 2), rel=1e-6)


@given(
    st.floats(1e-300, 1e300), st.floats(-0.999, 10).filter(lambda x: x == 0 or abs(x) > 1e-300), st.integers(0, 10**12)
)
def test_special_functions(x, small, y):
    assert logarithm.log(jnp.array(x)) == pytest.approx(np.log(x), rel=1e-15, abs=0)
    assert logarithm.log1p(jnp.array(small)) == pytest.approx(np.log1p(small), rel=1e-15, abs=0)
    assert special.log_factorial(jnp.array(y, float)) == pytest.approx(float(mpmath.loggamma(y + 1)), rel=1e-15)
