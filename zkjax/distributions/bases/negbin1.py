"""The negative binomial base whose variance is proportional to its mean."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails, Parameter, Statistics, Tails
from zkjax.distributions.bases.negbin import NegativeBinomial
from zkjax.distributions.derivatives import Derivatives, Params, value_only
from zkjax.distributions.links import LOG, LOG1P, Link
from zkjax.distributions.special import log1p_ratio, log1p_ratio_slopes, log_factorial, log_rising, log_rising_slopes
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log1p

_QUADRATIC = NegativeBinomial()
# From this count on, the kernel and the log-factorial cancel to fewer digits than the beta density keeps.
_LARGE_COUNT = 256


def _as_quadratic(params: Params) -> Params:
    """Return the parameters at which "negbin" is the same distribution."""
    lam, alpha = params
    return lam, alpha / lam


class LinearNegativeBinomial(ClosedTails):
    """The negative binomial distribution NB1, with mean `lam` > 0 and dispersion `alpha` >= 0.

        f(y) = (product over j < y of (lam + alpha j)) / (y! (1 + alpha)^(y + lam / alpha)),  y = 0, 1, ...

    The variance is lam (1 + alpha). In this form f is smooth down to alpha = 0, where it is the Poisson.
    """

    name = "negbin1"
    parameters = (Parameter("lam"), Parameter("alpha", "nonnegative"))
    _meanings: ClassVar = {"lam": "its mean", "alpha": "which gives the base the variance lam (1 + alpha)"}
    _exact_at_zero = True

    def _link(self, index: int) -> Link:
        return (LOG, LOG1P)[index]

    def log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        is_large = y >= _LARGE_COUNT
        of_large = self._smooth_log_pmf(jnp.maximum(y, _LARGE_COUNT), *params)
        return jnp.where(is_large, of_large, super().log_pmf(y, *params))

    def _constant(self, y: Elementwise) -> Elementwise:
        return -log_factorial(y)

    def _kernel(self, statistics: Statistics, *params: Elementwise) -> Elementwise:
        (y,) = statistics
        lam, alpha = params
        # Below 2 the sum is a rounding error, which would swamp a tiny 1 - f(0).
        rising = jnp.where(y < 2, 0, log_rising(y, alpha / lam))
        return rising + y * (jnp.log(lam) - log1p(alpha)) - lam * log1p_ratio(alpha)

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the kernel and its derivatives in log(lam) and alpha."""
        (y,) = statistics
        lam, alpha = compute_once(params)
        relative = alpha / lam
        rising_first, rising_second = compute_once(
            [jnp.where(y < 2, 0, slope) for slope in log_rising_slopes(y, relative)]
        )
        ratio_first, ratio_second = log1p_ratio_slopes(alpha)
        minus_log_zero = lam * log1p_ratio(alpha)
        shrink = 1 / (1 + alpha)
        bend = rising_first + relative * rising_second
        score = (y - relative * rising_first - minus_log_zero, rising_first / lam - y * shrink - lam * ratio_first)
        hessian = {
            (0, 0): relative * bend - minus_log_zero,
            (0, 1): -bend / lam - lam * ratio_first,
            (1, 1): rising_second / lam / lam + y * shrink**2 - lam * ratio_second,
        }
        return Derivatives(self._kernel(statistics, *params), score, hessian)

    def _terms(self, y: Elementwise, params: Params, derive: bool) -> Derivatives:
        """Return the terms of a sum from the kernel alone. Autodiff of the beta density is slow to compile."""
        if derive:
            return super()._terms(y, params, derive)
        return value_only(super().log_pmf(y, *params))

    def _tails(self, y: Elementwise, *params: Elementwise) -> Tails:
        return _QUADRATIC._tails(y, *_as_quadratic(params))

    def _smooth_log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        return _QUADRATIC._smooth_log_pmf(y, *_as_quadratic(params))

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        return mean, jnp.clip(variance / mean - 1, 0.1, 20 * (1 + mean))

    def mode(self, *params: Elementwise) -> Elementwise:
        lam, alpha = params
        return jnp.maximum(lam - alpha, 0)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        _, alpha = params
        return alpha / (1 + alpha)

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        lam, alpha = params
        return lam, lam * (1 + alpha)

    def sample(self, key: Array, *params: Elementwise) -> Int[Array, "..."]:
        return _QUADRATIC.sample(key, *_as_quadratic(params))
