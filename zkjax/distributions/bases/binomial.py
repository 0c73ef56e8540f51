"""The binomial base."""

import math
from typing import ClassVar

import jax.numpy as jnp

from zkjax import limits
from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails, Parameter, Statistics, Tails
from zkjax.distributions.bases.beta_tails import beta_log_density, beta_tails, log_quotient
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.special import log_factorial
from zkjax.errors import whole_number


class Binomial(ClosedTails):
    """The number of successes in m trials, each with probability `p`.

        f(y) = C(m, y) p^y (1 - p)^(m - y),  y = 0, ..., m

    The mean is m p and the variance m p (1 - p). A regression is on logit(p).

    Args:
        trials: The number of trials m, at least 1.

    Examples:
        >>> import zkjax as zk
        >>> model = zk.Model(zk.Binomial(7), inflate=[0, 7])
        >>> model.parameter_names
        ('p', 'pi_0', 'pi_7')
    """

    name = "binomial"
    parameters = (Parameter("p", "unit"),)
    _meanings: ClassVar = {"p": "the probability of a success"}
    _linear = True

    def __init__(self, trials: int) -> None:
        self.trials = whole_number("the number of trials", trials, 1, limits.COUNT)

    @property
    def support(self) -> tuple[int, int | None]:
        return (0, self.trials)

    def _constant(self, y: Elementwise) -> Elementwise:
        return math.lgamma(self.trials + 1) - log_factorial(y) - log_factorial(float(self.trials) - y)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in logit(p)."""
        (y,) = statistics
        (p,) = params
        trials = float(self.trials)
        value = y * jnp.log(p) + (trials - y) * jnp.log1p(-p)
        first = y - trials * p
        second = -trials * p * (1 - p)
        return Derivatives(value, (first,), {(0, 0): second})

    def _as_beta(self, a: Elementwise, p: Elementwise) -> tuple[Elementwise, Elementwise, Elementwise]:
        """Return a, 1 / b and the position of p, for the beta variable that lies below p if Y is at least a."""
        b = float(self.trials) - a + 1
        total = self.trials + 1.0
        difference = jnp.where(p < 0.5, total * p - a, b - total * (1 - p))
        return a, 1 / b, log_quotient(b * p, a * (1 - p), difference)

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        (p,) = params
        beta = beta_tails(*self._as_beta(y + 1, p))
        return Tails(below=beta.above, above=beta.below)

    def _smooth_log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        (p,) = params
        return beta_log_density(*self._as_beta(y, p)) - jnp.log(y) - jnp.log1p(-p)

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        return (jnp.minimum(mean / float(self.trials), 0.999),)

    def mode(self, *params: Elementwise) -> Elementwise:
        (p,) = params
        return (self.trials + 1.0) * p

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        (p,) = params
        mean = float(self.trials) * p
        return mean, mean * (1 - p)
