"""The binomial base."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from zkjax import limits
from zkjax.distributions.base import HandDerived, Parameter, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.special import log_factorial
from zkjax.errors import whole_number


class Binomial(HandDerived):
    """The number of successes in `trials` trials, each with probability `p`."""

    name = "binomial"
    parameters = (Parameter("p", "unit"),)
    _linear = True

    def __init__(self, trials: int) -> None:
        self.trials = whole_number("the number of trials", trials, 1, limits.COUNT)

    @property
    def support(self) -> tuple[int, int | None]:
        return (0, self.trials)

    def _constant(self, y: Array) -> Array:
        return math.lgamma(self.trials + 1) - log_factorial(y) - log_factorial(float(self.trials) - y)

    def _derivatives(self, statistics: Statistics, *params: Array) -> Derivatives:
        (y,), (p,), trials = statistics, params, float(self.trials)
        value = y * jnp.log(p) + (trials - y) * jnp.log1p(-p)
        return Derivatives(value, (y - trials * p,), {(0, 0): -trials * p * (1 - p)})

    def start(self, mean: Array, variance: Array) -> tuple[Any, ...]:
        return (jnp.minimum(mean / float(self.trials), 0.999),)

    def mode(self, *params: Array) -> Array:
        return (self.trials + 1.0) * params[0]

    def moments(self, *params: Array) -> tuple[Array, Array]:
        mean = float(self.trials) * params[0]
        return mean, mean * (1 - params[0])
