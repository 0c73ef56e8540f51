"""The Poisson base: f(y) = exp(-lam) lam^y / y!."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.poisson_draws import draw_poisson
from zkjax.distributions.special import log_factorial, poisson_log_pmf


class Poisson(HandDerived):
    name = "poisson"
    parameters = (Parameter("lam"),)
    _linear = True

    def log_pmf(self, y: Array, *params: Array) -> Array:
        return poisson_log_pmf(y, params[0], y - params[0])

    def _constant(self, y: Array) -> Array:
        return -log_factorial(y)

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        (y,), (lam,) = statistics, params
        return Derivatives(y * jnp.log(lam) - lam, (y - lam,), {(0, 0): -lam})

    def _m_step(self, newton_step: Array) -> Array:
        # The new lam is the mean of the counts that the E-step leaves to the base.
        return jnp.log1p(jnp.maximum(newton_step, -0.999))

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        return (mean,)

    def mode(self, *params: Array) -> Array:
        return params[0]

    def moments(self, *params: Array) -> tuple[Array, Array]:
        return params[0], params[0]

    def sample(self, key: Array, *params: Array) -> Array:
        return draw_poisson(key, params[0])
