"""Taylor-mode derivatives equal those of JAX's own transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy.special import betaln, digamma, erf, gammaln
from support import interpreted, quickly

from zkjax.distributions.second_order import second_order
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log, log1p


@jax.custom_jvp
def odd_rule(x):
    return x


odd_rule.defjvps(lambda tangent, _, x: tangent * x**2)

FUNCTIONS = {
    "arithmetic": lambda a, b, c: (a * a * b - c) / (a + b * c) - 2 / b + c / 3,
    "exponentials": lambda a, b, c: jnp.exp(-a * b) + jnp.expm1(c / a) + jnp.log(a + c) * jnp.log1p(b * c),
    "own logarithms": lambda a, b, c: compute_once(log(a * b + c)) * log1p(c / b),
    "powers": lambda a, b, c: (a * b) ** 3 + c**-2 + a**b + jnp.sqrt(a * c) + lax.rsqrt(b) + jnp.square(a - c),
    "special": lambda a, b, c: gammaln(a + c) * digamma(b) + erf(a * c) + jax.nn.sigmoid(b) * betaln(a, b),
    "pieces": lambda a, b, c: (
        jnp.where(a > b, a * c, 1) + jnp.clip(a * b, 0.7, 2) * jnp.abs(c - 1.1) + jnp.floor(a) * b
    ),
    "arrays": lambda a, b, c: (jnp.stack([a, b * c]) ** 2).sum(0) * jnp.stack([a * b, b]).max(0) + jnp.append(a, c)[1],
    "held": lambda a, b, c: a * lax.stop_gradient(a * b) * c + jnp.floor(a) * b,
    "loop": lambda a, b, c: lax.fori_loop(0, 3, lambda k, x: jnp.sin(x * c) + k * b, a * a),
    "branch": lambda a, b, c: lax.cond(c[0] > 1, lambda: a * c**2, lambda: jnp.cumsum(b * c) * a),
    "custom rule": lambda a, b, c: odd_rule(a * c) * b,
    "complex": lambda a, b, c: jnp.exp(1j * a * c).real * jnp.abs(b + 1j * c) + jnp.fft.fft(a * b).real * jnp.sign(c),
    "random": lambda a, b, c: a * b * jax.random.uniform(jax.random.key(0), (2,)) ** c,
    "constant": lambda a, b, c: jnp.ones(2),
}
POSITIVE = st.floats(0.2, 3)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_derivatives_equal_jaxs(function, x64):
    @quickly
    def both(*arguments):
        def moved(shift):
            return function(*(argument + shift[i] for i, argument in enumerate(arguments)))

        (found,) = second_order(lambda *at: [function(*at)], arguments)
        return found, function(*arguments), jax.jacfwd(moved)(jnp.zeros(3)), jax.jacfwd(jax.jacfwd(moved))(jnp.zeros(3))

    @given(st.tuples(POSITIVE, POSITIVE), st.tuples(POSITIVE, POSITIVE), st.tuples(POSITIVE))
    def check(a, b, c):
        found, value, score, hessian = both(np.array(a), np.array(b), np.array(c))
        np.testing.assert_allclose(found.value, value, rtol=1e-13)
        np.testing.assert_allclose(np.transpose(found.score), score, rtol=1e-10, atol=1e-11)
        for (i, j), entry in found.hessian.items():
            np.testing.assert_allclose(entry, hessian[:, i, j], rtol=1e-10, atol=1e-10)

    check()


def test_a_logarithm_of_a_tiny_probability_keeps_its_curvature():
    (found,) = interpreted(lambda x: second_order(lambda at: [log(jnp.exp(-at * at))], [x]), 25.0)
    assert (found.score[0], found.hessian[0, 0]) == pytest.approx((-50, -2), rel=1e-10)
