"""The Conway-Maxwell-Poisson base."""

from typing import ClassVar

import jax.numpy as jnp

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives, Params, pairs, value_only
from zkjax.distributions.special import log_factorial, log_factorial_ratio
from zkjax.runtime.logarithm import log

LARGEST_MODE = 1e6
"""Past this mode, the series is not summed."""


class ConwayMaxwellPoisson(HandDerived):
    """The Conway-Maxwell-Poisson distribution, with rate `lam` > 0 and dispersion `nu` >= 0.

        f(y) = lam^y / (y!)^nu / Z(lam, nu),  y = 0, 1, ...

    It is the Poisson at nu = 1, and narrower above that. At nu = 0 it is geometric, and needs lam < 1.
    Z and the moments have no closed form, so they are summed. For a large lam^(1/nu) the mean is near
    lam^(1/nu) - (nu - 1) / (2 nu), and the variance near lam^(1/nu) / nu.
    """

    name = "cmp"
    parameters = (Parameter("lam"), Parameter("nu", "nonnegative"))
    _meanings: ClassVar = {
        "lam": "the rate in lam^y / (y!)^nu, which is not the mean",
        "nu": "which is 1 for the Poisson, and larger for less spread",
    }
    normalised = False
    _linear = True
    _largest_mean = LARGEST_MODE

    def _statistics(self, y: Elementwise) -> Statistics:
        return y, log_factorial(y)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in log(lam) and nu, in which it is linear."""
        y, log_y_factorial = statistics
        lam, nu = params
        value = y * log(lam) - nu * log_y_factorial
        score = (y, -log_y_factorial)
        hessian = dict.fromkeys(pairs(2), jnp.zeros((), value.dtype))
        return Derivatives(value, score, hessian)

    def _terms_from(self, y: Elementwise, anchor: Elementwise, at_anchor: Derivatives, params: Params) -> Derivatives:
        """Return the relative terms from differences of the statistics, which lose no digits at a large anchor."""
        differences = (y - anchor, log_factorial_ratio(y, anchor))
        terms = self._derivatives(differences, *params)
        return terms if at_anchor.score else value_only(terms.value)

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        nu = jnp.clip(mean / variance, 1e-3, 40)
        # Moments of a few small counts say little about nu, so stay nearer the Poisson there.
        nu = jnp.where(mean < 10, jnp.clip(nu, 0.3, 2), nu)
        mode = jnp.maximum(mean + (nu - 1) / (2 * nu), mean / 4)
        return mode**nu, nu

    def mode(self, *params: Elementwise) -> Elementwise:
        lam, nu = params
        mode = jnp.where(lam < 1, 0, jnp.exp(jnp.log(lam) / nu))
        return jnp.where(mode <= LARGEST_MODE, mode, jnp.inf)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        lam, nu = params
        return jnp.where(nu == 0, lam, 0)
