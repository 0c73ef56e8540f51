"""The negative binomial base, with mean lam and variance lam + alpha lam^2. At alpha = 0 it is the Poisson."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.links import LOG, LOG1P, Link
from zkjax.distributions.poisson_draws import draw_poisson
from zkjax.distributions.special import log1p_ratio, log1p_ratio_slopes, log_factorial, log_rising, log_rising_slopes


class NegativeBinomial(HandDerived):
    name = "negbin"
    parameters = (Parameter("lam"), Parameter("alpha", "nonnegative"))

    def _link(self, index: int) -> Link:
        # log(1 + alpha) reaches 0, and still takes even steps where alpha is large.
        return (LOG, LOG1P)[index]

    def _constant(self, y: Array) -> Array:
        return -log_factorial(y)

    def _kernel(self, statistics: Statistics, *params: Array) -> Array:
        (y,), (lam, alpha) = statistics, params
        return log_rising(y, alpha) + y * jnp.log(lam) - (1 + alpha * y) * lam * log1p_ratio(alpha * lam)

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        (y,), (lam, alpha) = statistics, params
        rising1, rising2 = log_rising_slopes(y, alpha)
        ratio1, ratio2 = log1p_ratio_slopes(alpha * lam)
        shrink = 1 / (1 + alpha * lam)
        score = ((y - lam) * shrink, rising1 - y * lam * shrink - lam**2 * ratio1)
        hessian = {
            (0, 0): -lam * (1 + alpha * y) * shrink**2,
            (0, 1): -lam * (y - lam) * shrink**2,
            (1, 1): rising2 + y * (lam * shrink) ** 2 - lam**3 * ratio2,
        }
        return Derivatives(self._kernel(statistics, *params), score, hessian)

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        return mean, jnp.clip((variance - mean) / mean**2, 0.2 / (1 + mean), 20)

    def mode(self, *params: Array) -> Array:
        lam, alpha = params
        return jnp.maximum(lam * (1 - alpha), 0)

    def tail_ratio(self, *params: Array) -> Array:
        lam, alpha = params
        return alpha * lam / (1 + alpha * lam)

    def moments(self, *params: Array) -> tuple[Array, Array]:
        lam, alpha = params
        return lam, lam + alpha * lam**2

    def sample(self, key: Array, *params: Array) -> Array:
        (lam, alpha), (first, second) = params, jax.random.split(key)
        # The gamma sampler loses its accuracy at huge shapes; its cubed-normal proposal is exact there.
        tiny = ~(alpha > 100 * jnp.finfo(lam.dtype).eps)
        gamma = jax.random.gamma(first, 1 / jnp.where(tiny, 1, alpha), dtype=lam.dtype) * alpha
        normal = jax.random.normal(first, lam.shape, lam.dtype)
        cubed = (1 - alpha / 9 + normal * jnp.sqrt(alpha) / 3) ** 3
        return draw_poisson(second, lam * jnp.where(tiny, cubed, gamma))
