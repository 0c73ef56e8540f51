"""The logarithmic series base: f(y) = -p^y / (y log(1 - p)) for y = 1, 2, ..."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives


class LogSeries(HandDerived):
    name = "logseries"
    parameters = (Parameter("p", "unit"),)
    _linear = True

    @property
    def support(self) -> tuple[int, int | None]:
        return (1, None)

    def _constant(self, y: Array) -> Array:
        return -jnp.log(y)

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        (y,), (p,) = statistics, params
        total = -jnp.log1p(-p)
        share = p / total
        second = share**2 - (1 - p) * (y * p + share)
        return Derivatives(y * jnp.log(p) - jnp.log(total), (y * (1 - p) - share,), {(0, 0): second})

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        return (jnp.maximum(1 - 1 / (mean * (1 + jnp.log(jnp.maximum(mean, 1)))), 0.05),)

    def mode(self, *params: Array) -> Array:
        return jnp.ones_like(params[0])

    def tail_ratio(self, *params: Array) -> Array:
        return params[0]

    def moments(self, *params: Array) -> tuple[Array, Array]:
        (p,) = params
        mean = -p / ((1 - p) * jnp.log1p(-p))
        return mean, mean * (1 / (1 - p) - mean)
