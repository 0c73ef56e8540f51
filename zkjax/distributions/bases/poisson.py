"""The Poisson base."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails, Parameter, Statistics, Tails
from zkjax.distributions.bases.beta_tails import beta_log_density, beta_tails, log_quotient
from zkjax.distributions.bases.poisson_draws import draw_poisson
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.special import log_factorial, poisson_log_pmf


class Poisson(ClosedTails):
    """The Poisson distribution, with rate `lam` > 0.

        f(y) = exp(-lam) lam^y / y!,  y = 0, 1, ...

    The mean and the variance are both lam.
    """

    name = "poisson"
    parameters = (Parameter("lam"),)
    _meanings: ClassVar = {"lam": "its mean"}
    _exact_at_zero = True
    _linear = True

    def log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        (lam,) = params
        return poisson_log_pmf(y, lam, y - lam)

    def _constant(self, y: Elementwise) -> Elementwise:
        return -log_factorial(y)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in log(lam)."""
        (y,) = statistics
        (lam,) = params
        value = y * jnp.log(lam) - lam
        return Derivatives(value, (y - lam,), {(0, 0): -lam})

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        """Return the tails. Y exceeds y if a gamma variable of shape y + 1 lies below lam."""
        (lam,) = params
        shape = y + 1
        gamma = beta_tails(shape, jnp.zeros_like(lam), log_quotient(lam, shape, lam - shape))
        return Tails(below=gamma.above, above=gamma.below)

    def _smooth_log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        (lam,) = params
        return beta_log_density(y, jnp.zeros_like(lam), log_quotient(lam, y, lam - y)) - jnp.log(y)

    def _m_step(self, newton_step: Elementwise) -> Elementwise:
        # The new lam is the mean of the counts that the E-step leaves to the base.
        return jnp.log1p(jnp.maximum(newton_step, -0.999))

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        return (mean,)

    def mode(self, *params: Elementwise) -> Elementwise:
        (lam,) = params
        return lam

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        (lam,) = params
        return lam, lam

    def sample(self, key: Array, *params: Elementwise) -> Int[Array, "..."]:
        (lam,) = params
        return draw_poisson(key, lam)
