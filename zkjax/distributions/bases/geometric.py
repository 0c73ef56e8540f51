"""The geometric base."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails, Parameter, Statistics, Tails
from zkjax.distributions.bases.poisson_draws import draw_poisson
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.special import log1m_exp


class Geometric(ClosedTails):
    """The geometric distribution, by its mean `lam` > 0.

        f(y) = lam^y / (1 + lam)^(y + 1),  y = 0, 1, ...

    The variance is lam (1 + lam).
    """

    name = "geometric"
    parameters = (Parameter("lam"),)
    _meanings: ClassVar = {"lam": "its mean"}
    _exact_at_zero = True
    _linear = True

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in log(lam)."""
        (y,) = statistics
        (lam,) = params
        value = -y * jnp.log1p(1 / lam) - jnp.log1p(lam)
        first = (y - lam) / (1 + lam)
        second = -(y + 1) * lam / (1 + lam) ** 2
        return Derivatives(value, (first,), {(0, 0): second})

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        """Return the tails, from P(Y > y) = (lam / (1 + lam))^(y + 1)."""
        (lam,) = params
        above = -(y + 1) * jnp.logaddexp(0, -jnp.log(lam))
        return Tails(log1m_exp(above), above)

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        return (mean,)

    def mode(self, *params: Elementwise) -> Elementwise:
        (lam,) = params
        return jnp.zeros_like(lam)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        (lam,) = params
        return lam / (1 + lam)

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        (lam,) = params
        return lam, lam * (1 + lam)

    def sample(self, key: Array, *params: Elementwise) -> Int[Array, "..."]:
        """Return Poisson draws at exponential rates."""
        (lam,) = params
        rate_key, count_key = jax.random.split(key)
        rate = lam * jax.random.exponential(rate_key, lam.shape, lam.dtype)
        return draw_poisson(count_key, rate)
