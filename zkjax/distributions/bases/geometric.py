"""The geometric base, by its mean: f(y) = lam^y / (1 + lam)^(y + 1)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.poisson_draws import draw_poisson


class Geometric(HandDerived):
    name = "geometric"
    parameters = (Parameter("lam"),)
    _linear = True

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        (y,), (lam,) = statistics, params
        value = -y * jnp.log1p(1 / lam) - jnp.log1p(lam)
        return Derivatives(value, ((y - lam) / (1 + lam),), {(0, 0): -(y + 1) * lam / (1 + lam) ** 2})

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        return (mean,)

    def mode(self, *params: Array) -> Array:
        return jnp.zeros_like(params[0])

    def tail_ratio(self, *params: Array) -> Array:
        return params[0] / (1 + params[0])

    def moments(self, *params: Array) -> tuple[Array, Array]:
        (lam,) = params
        return lam, lam * (1 + lam)

    def sample(self, key: Array, *params: Array) -> Array:
        (lam,), (first, second) = params, jax.random.split(key)
        return draw_poisson(second, lam * jax.random.exponential(first, lam.shape, lam.dtype))
