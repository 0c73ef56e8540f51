"""A power-series base from its coefficients."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.errors import InputError, is_number


class PowerSeries(HandDerived):
    """The power-series distribution with coefficients a(y) and parameter `theta` > 0.

        f(y) = a(y) theta^y / A(theta),  where A(theta) is the sum of a(y) theta^y

    The mean is theta A'(theta) / A(theta), and the variance is theta times the mean's derivative. All are summed.
    A regression is on log(theta).

    Args:
        log_coefficient: log a(y), as an elementwise JAX function that is finite on the model's support.
        radius: The radius of convergence. Give it if it is finite: a larger theta is then refused at once.

    Examples:
        With a(y) = 1 / y! it is the Poisson.

        >>> import zkjax as zk
        >>> from jax.scipy.special import gammaln
        >>> model = zk.Model(zk.PowerSeries(lambda y: -gammaln(y + 1)))
        >>> round(float(model.mean({"theta": 2.0})), 3)
        2.0
    """

    name = "power_series"
    parameters = (Parameter("theta"),)
    _meanings: ClassVar = {"theta": "as in b(y) theta^y"}
    normalised = False
    _linear = True

    def __init__(self, log_coefficient: Callable[[Elementwise], Elementwise], radius: float = math.inf) -> None:
        if not callable(log_coefficient):
            raise InputError("log_coefficient must be a function of the count")
        if not is_number(radius) or not radius > 0:
            raise InputError(f"radius must be positive, not {radius!r}")
        self.log_coefficient = log_coefficient
        self.radius = float(radius)

    def _constant(self, y: Elementwise) -> Elementwise:
        # The zeros give a constant coefficient the shape of y.
        return self.log_coefficient(y) + jnp.zeros_like(y)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in log(theta), in which it is linear."""
        (y,) = statistics
        (theta,) = params
        return Derivatives(y * jnp.log(theta), (y,), {(0, 0): jnp.zeros((), theta.dtype)})

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        # Neighbouring terms near the mean are about equal; the factor keeps theta inside the radius.
        central_count = jnp.maximum(jnp.floor(mean), 1)
        theta = jnp.exp(self._constant(central_count - 1) - self._constant(central_count))
        theta = jnp.where(jnp.isfinite(theta) & (theta > 0), theta, 1)
        return (jnp.minimum(theta, self.radius) * mean / (1 + mean),)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        (theta,) = params
        return theta / self.radius
