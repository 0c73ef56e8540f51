"""The Poisson-Lindley base."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails, Parameter, Statistics, Tails
from zkjax.distributions.bases.poisson_draws import draw_poisson
from zkjax.distributions.derivatives import Derivatives, Slopes
from zkjax.distributions.links import Link
from zkjax.distributions.special import log1m_exp, log1p_shortfall
from zkjax.runtime.logarithm import log, log1p


def _mean(theta: Elementwise) -> Elementwise:
    """Return the mean at this theta."""
    return (theta + 2) / (theta * (theta + 1))


def _theta(mean: Elementwise) -> Elementwise:
    """Return the theta with this mean: the positive root of a quadratic, in whichever form does not cancel."""
    root = jnp.sqrt((mean - 1) ** 2 + 8 * mean)
    is_large = mean > 1
    numerator = jnp.where(is_large, 4, root + 1 - mean)
    denominator = jnp.where(is_large, root + mean - 1, 2 * mean)
    return numerator / denominator


def _theta_slopes(theta: Elementwise) -> Slopes:
    """Return the derivatives of theta in log(mean), which is log(theta + 2) - log(theta) - log(theta + 1)."""
    over_plus_two = 1 / (theta + 2)
    over_theta = 1 / theta
    over_plus_one = 1 / (theta + 1)
    first = 1 / (over_plus_two - over_theta - over_plus_one)
    second = (over_plus_two**2 - over_theta**2 - over_plus_one**2) * first**3
    return first, second


_LOG_MEAN = Link(
    forward=lambda theta: jnp.log(_mean(theta)),
    inverse=lambda eta: _theta(jnp.exp(eta)),
    slopes=_theta_slopes,
)


class PoissonLindley(ClosedTails):
    """The Poisson distribution whose rate has a Lindley distribution, with `theta` > 0.

        f(y) = theta^2 (y + theta + 2) / (theta + 1)^(y + 3),  y = 0, 1, ...

    The mean is (theta + 2) / (theta (theta + 1)), and a regression is on its log. The variance is
    (theta^3 + 4 theta^2 + 6 theta + 2) / (theta (theta + 1))^2.
    """

    name = "poisson_lindley"
    parameters = (Parameter("theta"),)
    _meanings: ClassVar = {"theta": "which falls as the mean rises"}
    _regressed = "log of its mean"

    def _link(self, index: int) -> Link:
        return _LOG_MEAN

    def log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        # Tables are drawn from these values. NumPy's sampler branches at round numbers, which this pmf can hit,
        # so the faster logarithms of `_derivatives` would give a seed other data.
        (theta,) = params
        return 2 * jnp.log(theta) + log(y + theta + 2) - (y + 3) * jnp.log1p(theta)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in log(mean)."""
        (y,) = statistics
        (theta,) = params
        shifted = y + theta + 2
        over_theta = 1 / theta
        over_shifted = 1 / shifted
        decay = 1 / (theta + 1)
        value = 2 * log(theta) + log(shifted) - (y + 3) * log1p(theta)
        first = 2 * over_theta + over_shifted - (y + 3) * decay
        second = -2 * over_theta**2 - over_shifted**2 + (y + 3) * decay**2
        in_theta = Derivatives(value, (first,), {(0, 0): second})
        return in_theta.chained(0, *_theta_slopes(theta))

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        """Return the tails, from P(Y > y) = (1 + (y + 1) theta / (1 + theta)^2) / (1 + theta)^(y + 1).

        At a small theta the logs of the two factors agree to first order, so that order is taken out of both.
        """
        (theta,) = params
        share = theta / (1 + theta)
        is_small = theta < 1
        of_small = log1p_shortfall(-jnp.where(is_small, share, 0))
        past_first_order = jnp.where(is_small, of_small, jnp.log1p(theta) - share)
        above = -log1p_shortfall((y + 1) * share / (1 + theta)) - (y + 1) * (share**2 + past_first_order)
        return Tails(log1m_exp(above), above)

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        return (_theta(mean),)

    def mode(self, *params: Elementwise) -> Elementwise:
        (theta,) = params
        return jnp.maximum(1 / theta - theta - 1, 0)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        (theta,) = params
        return 1 / (1 + theta)

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        (theta,) = params
        mean = _mean(theta)
        variance_of_rate = (2 - (theta / (theta + 1)) ** 2) / theta**2
        return mean, mean + variance_of_rate

    def sample(self, key: Array, *params: Elementwise) -> Int[Array, "..."]:
        """Return Poisson draws at Lindley rates: one exponential, or with probability 1 / (theta + 1) a sum of two."""
        (theta,) = params
        keys = jax.random.split(key, 3)
        first, second = jax.random.exponential(keys[0], (2, *theta.shape), theta.dtype)
        takes_both = jax.random.uniform(keys[1], theta.shape, theta.dtype) < 1 / (theta + 1)
        return draw_poisson(keys[2], (first + jnp.where(takes_both, second, 0)) / theta)
