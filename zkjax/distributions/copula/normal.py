"""The standard normal distribution on the log scale, where no tail underflows."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from zkjax.distributions.arrays import Elementwise
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log, polynomial

FAR = 1e10
"""It stands for an infinite end, so that no derivative is 0 times infinity."""

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# The scaled tail times (x + _BEND) is a polynomial of this degree in (x - _BEND) / (x + _BEND), to 15 digits.
_BEND = 5.0
_DEGREE = 21
_NEWTON_STEPS = 4


@cache
def _coefficients() -> tuple[float, ...]:
    """Return the polynomial of `scaled_tail`. It interpolates SciPy's `erfcx`, and unlike that it vectorises."""
    from scipy.special import erfcx

    chebyshev = np.polynomial.chebyshev
    t = chebyshev.chebpts1(_DEGREE + 1)
    x = _BEND * (1 + t) / (1 - t)
    exact = (x + _BEND) * erfcx(x / math.sqrt(2)) / 2
    return tuple(chebyshev.cheb2poly(chebyshev.chebfit(t, exact, _DEGREE)))


def scaled_tail(x: Elementwise) -> Elementwise:
    """Return P(Z > x) exp(x^2 / 2), for x of at least 0."""
    reciprocal = 1 / (x + _BEND)
    return reciprocal * polynomial(_coefficients(), 1 - 2 * _BEND * reciprocal)


def log_density(z: Elementwise) -> Elementwise:
    """Return the log of the density."""
    return -z * z / 2 - _LOG_ROOT_TWO_PI


def scaled_interval(lower: Elementwise, upper: Elementwise) -> tuple[Elementwise, Elementwise]:
    """Return the interval's distance d from 0, and P(lower < Z <= upper) exp(d^2 / 2)."""
    # Mirrored if need be, the interval runs from `near` up to `far`, and lies mostly above 0.
    near = jnp.maximum(lower, -upper)
    far = jnp.maximum(upper, -lower)
    distance = jnp.maximum(near, 0)
    beyond_far = scaled_tail(jnp.abs(far)) * jnp.exp((distance - far) * (distance + far) / 2)
    beyond_near = scaled_tail(jnp.abs(near))
    from_near = jnp.where(near < 0, 1 - beyond_near * jnp.exp(-near * near / 2), beyond_near)
    return distance, jnp.maximum(from_near - beyond_far, 0)


@jax.custom_jvp
def log_interval(lower: Elementwise, upper: Elementwise) -> Elementwise:
    """Return log P(lower < Z <= upper), for finite ends."""
    distance, scaled = scaled_interval(lower, upper)
    return compute_once(log(compute_once(scaled)) - distance * distance / 2)


@log_interval.defjvp
def _log_interval_jvp(
    ends: tuple[Elementwise, Elementwise], moves: tuple[Elementwise, Elementwise]
) -> tuple[Elementwise, Elementwise]:
    """Return the value and its tangent. Moving an end adds or removes the density there."""
    value = log_interval(*ends)
    at_lower, at_upper = compute_once([jnp.exp(log_density(end) - value) for end in ends])
    return value, at_upper * moves[1] - at_lower * moves[0]


@jax.custom_jvp
def upper_quantile(log_tail: Elementwise) -> Elementwise:
    """Return the z at which log P(Z > z) is `log_tail`, for a tail above 0 and of at most 1/2."""
    # Polya's approximation is within 12%, and the log of the tail is concave, so Newton's method converges.
    log_both_tails = math.log(4) + log_tail + log(1 - jnp.exp(log_tail))
    z = jnp.sqrt(jnp.maximum(-math.pi / 2 * log_both_tails, 0))
    for _ in range(_NEWTON_STEPS):
        scaled = compute_once(scaled_tail(z))
        excess = log(scaled) - z * z / 2 - log_tail
        z = compute_once(z + excess * scaled * math.sqrt(2 * math.pi))
    return z


@upper_quantile.defjvp
def _upper_quantile_jvp(log_tail: tuple[Elementwise], move: tuple[Elementwise]) -> tuple[Elementwise, Elementwise]:
    """Return the value and its tangent, whose slope is minus the tail over the density."""
    z = upper_quantile(*log_tail)
    return z, -jnp.exp(log_tail[0] - log_density(z)) * move[0]
