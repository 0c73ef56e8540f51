"""A power-series base from its coefficients: f(y) = a(y) theta^y / A(theta)."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.errors import InputError, is_number


class PowerSeries(HandDerived):
    """`log_coefficient(y)` is log a(y), an elementwise JAX function that is finite on the model's support.

    Give `radius`, the radius of convergence, if it is finite: a larger theta is then refused at once.
    """

    name = "power_series"
    parameters = (Parameter("theta"),)
    normalised = False
    _linear = True

    def __init__(self, log_coefficient: Callable[[Array], Array], radius: float = math.inf) -> None:
        if not callable(log_coefficient):
            raise InputError("log_coefficient must be a function of the count")
        if not is_number(radius) or not radius > 0:
            raise InputError(f"radius must be positive, not {radius!r}")
        self.log_coefficient = log_coefficient
        self.radius = float(radius)

    def _constant(self, y: Array) -> Array:
        return self.log_coefficient(y) + jnp.zeros_like(y)

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        (y,), (theta,) = statistics, params
        return Derivatives(y * jnp.log(theta), (y,), {(0, 0): jnp.zeros((), theta.dtype)})

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        # Neighbouring terms near the mean are about equal; the factor keeps theta inside the radius.
        near = jnp.maximum(jnp.floor(mean), 1)
        theta = jnp.exp(self._constant(near - 1) - self._constant(near))
        theta = jnp.where(jnp.isfinite(theta) & (theta > 0), theta, 1)
        return (jnp.minimum(theta, self.radius) * mean / (1 + mean),)

    def tail_ratio(self, *params: Array) -> Array:
        return params[0] / self.radius
