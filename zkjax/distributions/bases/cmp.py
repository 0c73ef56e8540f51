"""The Conway-Maxwell-Poisson base: f(y) = lam^y / (y!)^nu / Z(lam, nu)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from zkjax.distributions.base import HandDerived, Parameter, Params, Statistics
from zkjax.distributions.derivatives import Derivatives, pairs, value_only
from zkjax.distributions.special import log_factorial, log_factorial_ratio
from zkjax.runtime.logarithm import log

LARGEST_MODE = 1e6


class ConwayMaxwellPoisson(HandDerived):
    name = "cmp"
    parameters = (Parameter("lam"), Parameter("nu", "nonnegative"))
    normalised = False
    _linear = True

    def _statistics(self, y: Array) -> Statistics:
        return y, log_factorial(y)

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        (y, log_y_factorial), (lam, nu) = statistics, params
        value = y * log(lam) - nu * log_y_factorial
        return Derivatives(value, (y, -log_y_factorial), dict.fromkeys(pairs(2), jnp.zeros((), value.dtype)))

    def _terms_from(self, y: Array, anchor: Array, at_anchor: Derivatives, params: Params) -> Derivatives:
        terms = self._derivatives((y - anchor, log_factorial_ratio(y, anchor)), *params)
        return terms if at_anchor.score else value_only(terms.value)

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        nu = jnp.clip(mean / variance, 1e-3, 40)
        # Moments of a few small counts say little about nu, so stay nearer the Poisson there.
        nu = jnp.where(mean < 10, jnp.clip(nu, 0.3, 2), nu)
        return jnp.maximum(mean + (nu - 1) / (2 * nu), mean / 4) ** nu, nu

    def mode(self, *params: Array) -> Array:
        lam, nu = params
        mode = jnp.where(lam < 1, 0, jnp.exp(jnp.log(lam) / nu))
        return jnp.where(mode <= LARGEST_MODE, mode, jnp.inf)

    def tail_ratio(self, *params: Array) -> Array:
        lam, nu = params
        return jnp.where(nu == 0, lam, 0)
