"""The logarithmic series base."""

import math
from typing import ClassVar

import jax.numpy as jnp

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails, Parameter, Statistics, Tails
from zkjax.distributions.bases.beta_tails import beta_tails
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.special import log1m_exp


class LogSeries(ClosedTails):
    """The logarithmic series distribution, with `p` between 0 and 1.

        f(y) = -p^y / (y log(1 - p)),  y = 1, 2, ...

    The mean is mu = -p / ((1 - p) log(1 - p)), and the variance mu (1 / (1 - p) - mu).
    """

    name = "logseries"
    parameters = (Parameter("p", "unit"),)
    _meanings: ClassVar = {"p": "as in p^y / y"}
    _linear = True

    @property
    def support(self) -> tuple[int, int | None]:
        return (1, None)

    def _constant(self, y: Elementwise) -> Elementwise:
        return -jnp.log(y)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in logit(p)."""
        (y,) = statistics
        (p,) = params
        series_sum = -jnp.log1p(-p)
        pmf_at_one = p / series_sum
        second = pmf_at_one**2 - (1 - p) * (y * p + pmf_at_one)
        value = y * jnp.log(p) - jnp.log(series_sum)
        first = y * (1 - p) - pmf_at_one
        return Derivatives(value, (first,), {(0, 0): second})

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        """Return the tails, from those of Beta(y + 1, b) at a b too small to tell from 0.

        The terms p^k / k past y sum to the limit of P(X < p) / b. The lower tail is never small: f(1) exceeds 1/37.
        """
        (p,) = params
        b = float(jnp.finfo(p.dtype).eps) / 64
        series_sum = -jnp.log1p(-p)
        position = jnp.log(p) + series_sum - jnp.log((y + 1) / b)
        beta = beta_tails(y + 1, jnp.full_like(p, 1 / b), position, b_may_be_small=True)
        above = beta.below - math.log(b) - jnp.log(series_sum)
        return Tails(log1m_exp(above), above)

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        p = 1 - 1 / (mean * (1 + jnp.log(jnp.maximum(mean, 1))))
        return (jnp.maximum(p, 0.05),)

    def mode(self, *params: Elementwise) -> Elementwise:
        (p,) = params
        return jnp.ones_like(p)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        (p,) = params
        return p

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        (p,) = params
        mean = -p / ((1 - p) * jnp.log1p(-p))
        return mean, mean * (1 / (1 - p) - mean)
