"""The Poisson-Lindley base: f(y) = theta^2 (y + theta + 2) / (theta + 1)^(y + 3)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.links import Link
from zkjax.distributions.poisson_draws import draw_poisson
from zkjax.runtime.logarithm import log, log1p


def _mean(theta: Array) -> Array:
    return (theta + 2) / (theta * (theta + 1))


def _theta(mean: Array) -> Array:
    root = jnp.sqrt((mean - 1) ** 2 + 8 * mean)
    large = mean > 1
    return jnp.where(large, 4, root + 1 - mean) / jnp.where(large, root + mean - 1, 2 * mean)


def _slopes(theta: Array) -> tuple[Array, Array]:
    a, b, c = 1 / (theta + 2), 1 / theta, 1 / (theta + 1)
    first = 1 / (a - b - c)
    return first, (a**2 - b**2 - c**2) * first**3


_LOG_MEAN = Link(lambda theta: jnp.log(_mean(theta)), lambda eta: _theta(jnp.exp(eta)), _slopes)


class PoissonLindley(HandDerived):
    name = "poisson_lindley"
    parameters = (Parameter("theta"),)

    def _link(self, index: int) -> Link:
        return _LOG_MEAN

    def log_pmf(self, y: Array, *params: Array) -> Array:
        # Tables are drawn from these values. NumPy's sampler branches at round numbers, which this pmf can hit,
        # so the faster logarithms of `_derivatives` would give a seed other data.
        (theta,) = params
        return 2 * jnp.log(theta) + log(y + theta + 2) - (y + 3) * jnp.log1p(theta)

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        (y,), (theta,) = statistics, params
        shifted = y + theta + 2
        by_theta, by_shifted, decay = 1 / theta, 1 / shifted, 1 / (theta + 1)
        value = 2 * log(theta) + log(shifted) - (y + 3) * log1p(theta)
        first = 2 * by_theta + by_shifted - (y + 3) * decay
        second = -2 * by_theta**2 - by_shifted**2 + (y + 3) * decay**2
        return Derivatives(value, (first,), {(0, 0): second}).chained(0, *_slopes(theta))

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        return (_theta(mean),)

    def mode(self, *params: Array) -> Array:
        return jnp.maximum(1 / params[0] - params[0] - 1, 0)

    def tail_ratio(self, *params: Array) -> Array:
        return 1 / (1 + params[0])

    def moments(self, *params: Array) -> tuple[Array, Array]:
        (theta,) = params
        return _mean(theta), (theta**3 + 4 * theta**2 + 6 * theta + 2) / (theta * (theta + 1)) ** 2

    def sample(self, key: Array, *params: Array) -> Array:
        # A Lindley rate is one exponential, or with probability 1 / (theta + 1) the sum of two.
        (theta,), keys = params, jax.random.split(key, 3)
        first, second = jax.random.exponential(keys[0], (2, *theta.shape), theta.dtype)
        both = jax.random.uniform(keys[1], theta.shape, theta.dtype) < 1 / (theta + 1)
        return draw_poisson(keys[2], (first + jnp.where(both, second, 0)) / theta)
