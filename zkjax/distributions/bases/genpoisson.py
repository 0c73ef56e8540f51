"""The generalised Poisson base."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.bases.poisson_draws import draw_poisson
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.links import LOG, LOG1P, Link
from zkjax.distributions.special import log_factorial, poisson_log_pmf
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log, log1p


class _Population(NamedTuple):
    """A branching process between two generations."""

    key: Array
    births_expected: Elementwise
    """The mean size of the next generation."""
    total: Int[Array, "..."]
    """The number born so far, or -1 once a draw has failed."""


class GeneralisedPoisson(HandDerived):
    """Consul's generalised Poisson distribution, with mean `lam` > 0 and dispersion `alpha` >= 0.

        f(y) = lam / (lam + alpha y) exp(-m) m^y / y!,  m = (lam + alpha y) / (1 + alpha),  y = 0, 1, ...

    The variance is lam (1 + alpha)^2, and alpha = 0 gives the Poisson. A negative alpha is not allowed: m then turns
    negative at large counts, and the terms before those do not sum to 1.
    """

    name = "genpoisson"
    parameters = (Parameter("lam"), Parameter("alpha", "nonnegative"))
    _meanings: ClassVar = {"lam": "its mean", "alpha": "which gives the base the variance lam (1 + alpha)^2"}
    _exact_at_zero = True

    def _link(self, index: int) -> Link:
        return (LOG, LOG1P)[index]

    def log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        lam, alpha = params
        rate = (lam + alpha * y) / (1 + alpha)
        excess = (y - lam) / (1 + alpha)
        return poisson_log_pmf(y, rate, excess) - log1p(alpha * y / lam)

    def _constant(self, y: Elementwise) -> Elementwise:
        return -log_factorial(y)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in log(lam) and alpha, in forms that do not cancel at large counts."""
        (y,) = statistics
        lam, alpha = compute_once(params)
        shrink = 1 / (1 + alpha)
        total = lam + alpha * y
        # At 0 the logs would leave a rounding error, which would swamp a tiny 1 - f(0).
        logs = jnp.where(y == 0, 0, jnp.log(params[0]) + (y - 1) * log(total) - y * log1p(alpha))
        excess = (y - lam) * shrink
        mean_share = lam / total
        count_share = alpha * y / total
        spread = excess * (excess / total)
        in_alpha = spread - y / total
        hessian = {
            (0, 0): (y - 1) * mean_share * count_share - lam * shrink,
            (0, 1): -mean_share * (2 * excess * shrink + in_alpha),
            (1, 1): -2 * spread * shrink - in_alpha * y / total,
        }
        return Derivatives(logs - total * shrink, (count_share + mean_share * excess, in_alpha), hessian)

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        return mean, jnp.maximum(jnp.sqrt(variance / mean) - 1, 0.05)

    def mode(self, *params: Elementwise) -> Elementwise:
        """Return the mode of the inverse Gaussian distribution that has this mean and this skew."""
        lam, alpha = params
        skew = (1 + alpha) * (1 + 3 * alpha) / (2 * lam)
        return lam / (jnp.sqrt(1 + skew**2) + skew)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        _, alpha = params
        return alpha / (1 + alpha) * jnp.exp(1 / (1 + alpha))

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        lam, alpha = params
        return lam, lam * (1 + alpha) ** 2

    def sample(self, key: Array, *params: Elementwise) -> Int[Array, "..."]:
        """Return the total sizes of branching processes, in which the founders and each one's children are Poisson.

        Their means are lam / (1 + alpha) and alpha / (1 + alpha).
        """
        lam, alpha = params
        # An invalid alpha could make a process that never dies out.
        fertility = jnp.where(alpha >= 0, alpha / (1 + alpha), 0)

        def add_generation(population: _Population) -> _Population:
            next_key, birth_key = jax.random.split(population.key)
            births = draw_poisson(birth_key, population.births_expected)
            total = population.total + births
            # An integer that overflows turns negative.
            has_failed = (births < 0) | (total < 0)
            births_expected = jnp.where(has_failed, 0, fertility * births.astype(lam.dtype))
            return _Population(next_key, births_expected, jnp.where(has_failed, -1, total))

        founders = _Population(key, lam / (1 + alpha), jnp.zeros(lam.shape, int))
        return lax.while_loop(
            lambda population: jnp.any(population.births_expected > 0), add_generation, founders
        ).total
