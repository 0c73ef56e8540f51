"""The binomial base."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from zkjax import limits
from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import Base, ClosedTails, Parameter, Statistics, Tails
from zkjax.distributions.bases.beta_tails import beta_log_density, beta_tails, log_quotient
from zkjax.distributions.derivatives import Derivatives, Params
from zkjax.distributions.special import log_factorial
from zkjax.errors import InputError, whole_number


def log_choose(trials: Elementwise, y: Elementwise) -> Elementwise:
    """Return log C(trials, y), which is minus infinity for a count above its trials."""
    value = log_factorial(trials) - log_factorial(y) - log_factorial(jnp.maximum(trials - y, 0))
    return jnp.where(y > trials, -jnp.inf, value)


def trials_column(base: Base) -> str | None:
    """Return the column from which a base takes each row's number of trials, or None if it takes none."""
    return base.trials if isinstance(base, Binomial) and isinstance(base.trials, str) else None


def require_fixed_trials(base: Base, what: str) -> None:
    """Raise `InputError` if the base takes its trials from a column, which `what` does not have."""
    if (name := trials_column(base)) is not None:
        raise InputError(
            f"Binomial({name!r}) takes its trials from a column of the frame in a fit, so {what} cannot use it: "
            "give a number, as in Binomial(10)"
        )


class Binomial(ClosedTails):
    """The number of successes in m trials, each with probability `p`.

        f(y) = C(m, y) p^y (1 - p)^(m - y),  y = 0, ..., m

    The mean is m p and the variance m p (1 - p). A regression is on logit(p).

    Args:
        trials: The number of trials m, at least 1; or the name of the column that holds each row's own. A fit with
            a column is always a regression, and leaves out rows of 0 trials.

    Examples:
        >>> import zkjax as zk
        >>> model = zk.Model(zk.Binomial(7), inflate=[0, 7])
        >>> model.parameter_names
        ('p', 'pi_0', 'pi_7')
        >>> frame = {"y": [1, 4, 2, 8], "n": [5, 10, 5, 20]}
        >>> zk.fit(zk.Model(zk.Binomial("n")), frame, formula="y ~ 1").params.round(4).to_dict()
        {'Intercept': -0.5108}
    """

    name = "binomial"
    parameters = (Parameter("p", "unit"),)
    _meanings: ClassVar = {"p": "the probability of a success"}
    _linear = True

    def __init__(self, trials: int | str) -> None:
        is_column = isinstance(trials, str) and trials != ""
        self.trials = trials if is_column else whole_number("the number of trials", trials, 1, limits.COUNT)

    @property
    def support(self) -> tuple[int, int | None]:
        return (0, None if isinstance(self.trials, str) else self.trials)

    def _trials(self, params: Params) -> float | Elementwise:
        """Return the number of trials. Those that vary by row follow `p` in `params`, as a known parameter."""
        if len(params) > 1:
            return lax.stop_gradient(params[1])
        require_fixed_trials(self, "a function of p alone")
        return float(self.trials)

    def _constant(self, y: Elementwise) -> Elementwise:
        trials = float(self.trials)
        return math.lgamma(trials + 1) - log_factorial(y) - log_factorial(trials - y)

    def _log_choose(self, y: Elementwise, params: Params) -> Elementwise:
        """Return `_constant`, for trials of either kind."""
        trials = self._trials(params)
        return self._constant(y) if isinstance(trials, float) else log_choose(trials, y)

    def log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        return self._kernel(self._statistics(y), *params) + self._log_choose(y, params)

    def _terms(self, y: Elementwise, params: Params, derive: bool) -> Derivatives:
        if not derive:
            return super()._terms(y, params, derive)
        kernel = self._derivatives(self._statistics(y), *params)
        return kernel._replace(value=kernel.value + self._log_choose(y, params))

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in logit(p)."""
        (y,) = statistics
        p, trials = params[0], self._trials(params)
        value = y * jnp.log(p) + (trials - y) * jnp.log1p(-p)
        first = y - trials * p
        second = -trials * p * (1 - p)
        return Derivatives(value, (first,), {(0, 0): second})

    def _as_beta(self, a: Elementwise, params: Params) -> tuple[Elementwise, Elementwise, Elementwise]:
        """Return a, 1 / b and the position of p, for the beta variable that lies below p if Y is at least a."""
        p, trials = params[0], self._trials(params)
        if not isinstance(trials, float):
            # A row of 0 trials has no tails, and is asked only at a count that stands in.
            trials = jnp.maximum(trials, 1)
        b = trials - a + 1
        total = trials + 1.0
        difference = jnp.where(p < 0.5, total * p - a, b - total * (1 - p))
        return a, 1 / b, log_quotient(b * p, a * (1 - p), difference)

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        beta = beta_tails(*self._as_beta(y + 1, params))
        return Tails(below=beta.above, above=beta.below)

    def _smooth_log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        return beta_log_density(*self._as_beta(y, params)) - jnp.log(y) - jnp.log1p(-params[0])

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        # Where the trials vary by row, the mean is that of one trial.
        trials = 1.0 if isinstance(self.trials, str) else float(self.trials)
        return (jnp.minimum(mean / trials, 0.999),)

    def mode(self, *params: Elementwise) -> Elementwise:
        return (self._trials(params) + 1.0) * params[0]

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        p = params[0]
        mean = self._trials(params) * p
        return mean, mean * (1 - p)
