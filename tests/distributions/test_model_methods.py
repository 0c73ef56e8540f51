"""A model's methods as JAX functions: the same with and without `jit`, broadcast, and traced once."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ZIP

import zkjax as zk

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.xdist_group("model methods")]

# Parameters of shape (2, 1) against arguments of shape (3,). Tests that use the same shapes share compiled code.
LAM, MASS = np.array([[2.0], [0.5]]), np.array(0.25)
PARAMS = {"lam": LAM, "pi_0": MASS}
COUNTS = np.array([0.0, 1.0, 4.0])
PMF = MASS * (COUNTS == 0) + (1 - MASS) * stats.poisson.pmf(COUNTS, LAM)


class TestWithAndWithoutJit(chex.TestCase):
    def check(self, method, argument, expected):
        result = self.variant(method)(argument, PARAMS)
        chex.assert_shape(result, (2, 3))
        chex.assert_trees_all_close(result, expected, rtol=1e-12)

    @chex.variants(with_jit=True, without_jit=True)
    def test_probabilities(self):
        self.check(ZIP.pmf, COUNTS, PMF)
        self.check(ZIP.logpmf, COUNTS, np.log(PMF))

    @chex.variants(with_jit=True, without_jit=True)
    def test_upper_tail(self):
        self.check(ZIP.sf, COUNTS, (1 - MASS) * stats.poisson.sf(COUNTS, LAM))

    @chex.variants(with_jit=True, without_jit=True)
    def test_moment_generating_function(self):
        t = np.array([-1, 0, 0.5])
        self.check(ZIP.mgf, t, MASS + (1 - MASS) * np.exp(LAM * np.expm1(t)))

    @chex.variants(with_jit=True, without_jit=True)
    def test_the_loglik_sums_over_all_axes(self):
        loglik = self.variant(ZIP.loglik)(PARAMS, COUNTS[None], np.array([[3.0, 0.0, 2.0]]))
        chex.assert_shape(loglik, ())
        chex.assert_trees_all_close(loglik, (np.log(PMF) @ [3, 0, 2]).sum(), rtol=1e-12)

    @chex.variants(with_jit=True, without_jit=True)
    def test_moments_have_the_shape_of_the_parameters(self):
        index = self.variant(ZIP.dispersion_index)(PARAMS)
        chex.assert_shape(index, (2, 1))
        chex.assert_trees_all_close(index, 1 + MASS * LAM, rtol=1e-12)


@pytest.mark.parametrize(("shape", "expected"), [(None, (2, 1)), ((5, 2, 3), (5, 2, 3))])
def test_draws_have_the_shape_asked_for(shape, expected):
    draws = jax.eval_shape(lambda key: ZIP.sample(key, PARAMS, shape), jax.random.key(0))
    chex.assert_shape(draws, expected)
    assert draws.dtype == np.int64


@pytest.mark.parametrize("method", [ZIP.cdf, ZIP.quantile, ZIP.pgf])
def test_the_other_methods_broadcast_too(method):
    chex.assert_shape(jax.eval_shape(method, COUNTS, PARAMS), (2, 3))


def test_lists_and_series_stand_for_arrays():
    params = pd.Series({"lam": LAM, "pi_0": 0.25})
    for counts in ([0, 1, 4], pd.Series([0, 1, 4])):
        chex.assert_trees_all_close(ZIP.pmf(counts, params), PMF, rtol=1e-12)


def test_new_values_and_equal_models_cause_no_new_trace():
    chex.clear_trace_counter()

    class Failures(zk.Base):
        parameters = (zk.Parameter("p", "unit"),)

        def log_pmf(self, y, p):
            return jnp.log(p) + y * jnp.log1p(-p)

        def start(self, mean, variance):
            return (1 / (1 + mean),)

        @chex.assert_max_traces(n=1)
        def moments(self, p):
            return (1 - p) / p, (1 - p) / p**2

    for p, mass in [(0.5, 0.2), (0.25, 0), (np.float64(0.8), 0.5)]:
        mean = zk.Model(Failures(), inflate=[0]).mean({"p": p, "pi_0": mass})
        assert mean == pytest.approx((1 - mass) * (1 - p) / p)
    # A new shape does need a trace, which shows that the budget is watched.
    with pytest.raises(AssertionError, match="traced > 1 times"):
        zk.Model(Failures(), inflate=[0]).mean({"p": [0.5, 0.25], "pi_0": 0.2})
