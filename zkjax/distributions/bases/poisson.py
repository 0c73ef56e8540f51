"""The Poisson base."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.poisson_draws import draw_poisson
from zkjax.distributions.special import log_factorial, poisson_log_pmf


class Poisson(HandDerived):
    """The Poisson distribution, with rate `lam` > 0.

        f(y) = exp(-lam) lam^y / y!,  y = 0, 1, ...

    The mean and the variance are both lam.
    """

    name = "poisson"
    parameters = (Parameter("lam"),)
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
