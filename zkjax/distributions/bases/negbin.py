"""The negative binomial base."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails, Parameter, Statistics, Tails
from zkjax.distributions.bases.beta_tails import beta_log_density, beta_tails, log_quotient
from zkjax.distributions.bases.poisson_draws import draw_poisson
from zkjax.distributions.derivatives import Derivatives, Slopes
from zkjax.distributions.links import LOG, LOG1P, Link
from zkjax.distributions.special import log1p_ratio, log1p_ratio_slopes, log_factorial, log_rising, log_rising_slopes
from zkjax.runtime.hints import compute_once

_TINY_MEAN = 1e-3


def _with_slopes(
    kernel: Elementwise, y: Elementwise, lam: Elementwise, alpha: Elementwise, of_rising: Slopes | tuple[int, int]
) -> Derivatives:
    """Return the kernel with its derivatives in log(lam) and alpha, given those of its term `log_rising`."""
    ratio_first, ratio_second = log1p_ratio_slopes(alpha * lam)
    shrink = 1 / (1 + alpha * lam)
    score = ((y - lam) * shrink, of_rising[0] - y * lam * shrink - lam**2 * ratio_first)
    hessian = {
        (0, 0): -lam * (1 + alpha * y) * shrink**2,
        (0, 1): -lam * (y - lam) * shrink**2,
        (1, 1): of_rising[1] + y * (lam * shrink) ** 2 - lam**3 * ratio_second,
    }
    return Derivatives(kernel, score, hessian)


class NegativeBinomial(ClosedTails):
    """The negative binomial distribution, with mean `lam` > 0 and dispersion `alpha` >= 0.

        f(y) = (product over j < y of (1 + alpha j)) lam^y / (y! (1 + alpha lam)^(y + 1 / alpha)),  y = 0, 1, ...

    The variance is lam + alpha lam^2. In this form f is smooth down to alpha = 0, where it is the Poisson.
    """

    name = "negbin"
    parameters = (Parameter("lam"), Parameter("alpha", "nonnegative"))
    _meanings: ClassVar = {"lam": "its mean", "alpha": "which gives the base the variance lam + alpha lam^2"}
    _exact_at_zero = True

    def _link(self, index: int) -> Link:
        # log(1 + alpha) reaches 0, and still takes even steps where alpha is large.
        return (LOG, LOG1P)[index]

    def _constant(self, y: Elementwise) -> Elementwise:
        return -log_factorial(y)

    def _kernel(self, statistics: Statistics, *params: Elementwise) -> Elementwise:
        (y,) = statistics
        lam, alpha = params
        # At 0 the sum is a rounding error, which would swamp a tiny 1 - f(0). Elsewhere draws rest on its bits.
        rising = jnp.where((y == 0) & (lam < _TINY_MEAN), 0, log_rising(y, alpha))
        return rising + y * jnp.log(lam) - (1 + alpha * y) * lam * log1p_ratio(alpha * lam)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in log(lam) and alpha."""
        (y,) = statistics
        lam, alpha = params
        rising_first, rising_second = (jnp.where(y == 0, 0, slope) for slope in log_rising_slopes(y, alpha))
        return _with_slopes(self._kernel(statistics, *params), y, lam, alpha, (rising_first, rising_second))

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        """Return the tails. Y exceeds y if the odds of a Beta(y + 1, 1 / alpha) variable lie below alpha lam."""
        lam, alpha = params
        shape = y + 1
        beta = beta_tails(shape, alpha, log_quotient(lam, shape, lam - shape), b_may_be_small=True)
        return Tails(below=beta.above, above=beta.below)

    def _smooth_log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        lam, alpha = params
        return beta_log_density(y, alpha, log_quotient(lam, y, lam - y)) - jnp.log(y)

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        alpha = (variance - mean) / mean**2
        return mean, jnp.clip(alpha, 0.2 / (1 + mean), 20)

    def mode(self, *params: Elementwise) -> Elementwise:
        lam, alpha = params
        return jnp.maximum(lam * (1 - alpha), 0)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        lam, alpha = params
        return alpha * lam / (1 + alpha * lam)

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        lam, alpha = params
        return lam, lam + alpha * lam**2

    def sample(self, key: Array, *params: Elementwise) -> Int[Array, "..."]:
        """Return Poisson draws at `lam` times a gamma variable of mean 1 and variance `alpha`."""
        lam, alpha = params
        rate_key, count_key = jax.random.split(key)
        # The gamma sampler loses its accuracy at huge shapes; its cubed-normal proposal is exact there.
        is_tiny = ~(alpha > 100 * jnp.finfo(lam.dtype).eps)
        gamma_shape = 1 / jnp.where(is_tiny, 1, alpha)
        gamma = jax.random.gamma(rate_key, gamma_shape, dtype=lam.dtype) * alpha
        normal = jax.random.normal(rate_key, lam.shape, lam.dtype)
        cubed_normal = (1 - alpha / 9 + normal * jnp.sqrt(alpha) / 3) ** 3
        rate = lam * jnp.where(is_tiny, cubed_normal, gamma)
        return draw_poisson(count_key, rate)


class MeanTerms(NegativeBinomial):
    """The terms of the negative binomial's log-pmf that hold `lam`. Only for the counts 0 and 1 are they all of it."""

    def _constant(self, y: Elementwise) -> Elementwise:
        return jnp.zeros_like(y)

    def _kernel(self, statistics: Statistics, *params: Elementwise) -> Elementwise:
        (y,) = statistics
        lam, alpha = params
        stored = compute_once(lam)
        return y * jnp.log(lam) - (1 + alpha * y) * stored * log1p_ratio(alpha * stored)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        (y,) = statistics
        lam, alpha = params
        # Unless it is stored, each power of an exponential becomes an exponential of its own.
        return _with_slopes(self._kernel(statistics, *params), y, compute_once(lam), alpha, (0, 0))
