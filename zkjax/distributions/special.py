"""Special functions that stay accurate, and differentiable, where the textbook forms cancel."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.derivatives import Slopes
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log, log1p, polynomial

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_TABULATED = 256
_LOG_FACTORIALS = np.array([math.lgamma(y + 1) for y in range(_TABULATED)])
_EXACT_FACTORS = 8
# From this argument on, this many terms of Stirling's series are exact.
_SMOOTH_FROM, _SMOOTH_TERMS = 16, 5

# The coefficients of power series, the constant first. The last two serve for |x| below `_SERIES_BELOW`.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_LOG1P_RATIO = tuple((-1) ** j / (j + 1) for j in range(12))  # log(1 + x) / x
_DEVIANCE = tuple((-1) ** j / ((j + 1) * (j + 2)) for j in range(10))  # ((1 + x) log(1 + x) - x) / x^2
_SERIES_BELOW = 0.02

_STIRLING_FROM = 8
_EXPM1_EXCESS = tuple(1 / math.factorial(j + 2) for j in range(12))  # (exp(s) - 1 - s) / s^2
_EXPM1_SERIES_BELOW = 0.25
_ATANH_EXCESS = tuple(1 / (2 * j + 3) for j in range(10))  # (atanh(z) - z) / z^3, in z^2
_ATANH_SERIES_BELOW = 0.3


def _differentiated(coefficients: Sequence[float]) -> list[float]:
    """Return the coefficients of a polynomial's derivative."""
    return [power * coefficient for power, coefficient in enumerate(coefficients)][1:]


def _stirling_remainder(t: Elementwise, terms: int = 3) -> Elementwise:
    """Return log Gamma(1/t) less Stirling's formula. Three terms are exact for t below 1/256."""
    return t * polynomial(_STIRLING[:terms], t * t)


def _stirling_slopes(t: Elementwise) -> Slopes:
    """Return the derivatives of `_stirling_remainder`, with all its terms."""
    coefficients = [(2 * j + 1) * coefficient for j, coefficient in enumerate(_STIRLING)]
    first = polynomial(coefficients, t * t)
    second = 2 * t * polynomial(_differentiated(coefficients), t * t)
    return first, second


def _tabulated_log_factorial(y: Elementwise) -> Elementwise:
    """Return log y! for whole y below `_TABULATED`, and the table's last entry for a larger one."""
    index = jnp.clip(y, 0, _TABULATED - 1).astype(jnp.int32)
    table = jnp.asarray(_LOG_FACTORIALS, y.dtype)
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit
def log_factorial(y: Elementwise) -> Elementwise:
    """Return log y! for whole y, at a quarter of the cost of `gammaln`."""
    large = jnp.maximum(y, _TABULATED)
    stirling = (large + 0.5) * log(large) - large + _HALF_LOG_TWO_PI + _stirling_remainder(1 / large)
    return compute_once(jnp.where(y < _TABULATED, _tabulated_log_factorial(y), stirling))


@jax.jit
def log_factorial_ratio(y: Elementwise, anchor: Elementwise) -> Elementwise:
    """Return log(y! / anchor!), without subtracting two huge numbers."""
    large_y = jnp.maximum(y, _TABULATED - 1)
    large_anchor = jnp.maximum(anchor, _TABULATED - 1)
    gap = large_y - large_anchor
    past_table = (large_y + 0.5) * log1p(gap / large_anchor) + gap * (jnp.log(large_anchor) - 1)
    past_table += _stirling_remainder(1 / large_y) - _stirling_remainder(1 / large_anchor)
    return compute_once(_tabulated_log_factorial(y) - _tabulated_log_factorial(anchor) + past_table)


@jax.jit
def smooth_log_factorial_ratio(offset: Elementwise, anchor: Elementwise) -> Elementwise:
    """Return log(y! / anchor!) at y = anchor + offset, where y need not be whole if it is above 16."""
    y = anchor + offset
    large_y = jnp.maximum(y, _SMOOTH_FROM)
    large_anchor = jnp.maximum(anchor, _SMOOTH_FROM)
    gap = jnp.where(jnp.minimum(y, anchor) >= _SMOOTH_FROM, offset, large_y - large_anchor)
    at_anchor = _tabulated_log_factorial(jnp.minimum(anchor, _SMOOTH_FROM))
    at_anchor += _stirling_remainder(1 / large_anchor, _SMOOTH_TERMS)
    at_y = _tabulated_log_factorial(jnp.minimum(y, _SMOOTH_FROM))
    at_y += _stirling_remainder(1 / large_y, _SMOOTH_TERMS)
    leading = (large_y + 0.5) * log1p(gap / large_anchor) + gap * (log(large_anchor) - 1)
    return compute_once(leading + (at_y - compute_once(at_anchor)))


@jax.jit
def log1p_ratio(x: Elementwise) -> Elementwise:
    """Return log(1 + x) / x, smooth through x = 0."""
    is_small = jnp.abs(x) < _SERIES_BELOW
    # Each formula gets a harmless argument where the other is used, so that no derivative is NaN.
    small_x = jnp.where(is_small, x, 0)
    large_x = jnp.where(is_small, 1, x)
    return compute_once(jnp.where(is_small, polynomial(_LOG1P_RATIO, small_x), log1p(large_x) / large_x))


@jax.jit
def log1p_ratio_slopes(x: Elementwise) -> Slopes:
    """Return the derivatives of `log1p_ratio`."""
    is_small = jnp.abs(x) < _SERIES_BELOW
    small_x = jnp.where(is_small, x, 0)
    large_x = jnp.where(is_small, 1, x)
    first = (1 / (1 + large_x) - log1p_ratio(x)) / large_x
    second = (-1 / (1 + large_x) ** 2 - 2 * first) / large_x
    series = _differentiated(_LOG1P_RATIO)
    first = jnp.where(is_small, polynomial(series, small_x), first)
    second = jnp.where(is_small, polynomial(_differentiated(series), small_x), second)
    return first, second


def _split_rising(y: Elementwise, alpha: Elementwise) -> tuple[Elementwise, Elementwise, Elementwise]:
    """Return m, a and a / alpha, which describe the factors 1 + alpha j that follow the 8 exact ones.

    Those are (1 + 8 alpha)(1 + a j) for j < m, with a <= 1/8 as Stirling's series needs.
    """
    shrink = 1 / (1 + alpha * _EXACT_FACTORS)
    m = jnp.maximum(y - _EXACT_FACTORS, 0)
    return m, alpha * shrink, shrink


def _sum_over_exact_factors(
    y: Elementwise, alpha: Elementwise, term: Callable[[Elementwise, Elementwise], Elementwise]
) -> Elementwise:
    """Return the sum of `term(j, alpha)` over 0 < j < min(y, 8)."""
    j = jnp.arange(1, _EXACT_FACTORS, dtype=alpha.dtype).reshape((-1,) + (1,) * alpha.ndim)
    terms = compute_once(term(j, alpha[None]))
    total = jnp.zeros_like(y)
    for factor in range(1, _EXACT_FACTORS):
        total += jnp.where(y > factor, terms[factor - 1], 0)
    return total


@jax.jit
def log_rising(y: Elementwise, alpha: Elementwise) -> Elementwise:
    """Return the sum of log(1 + alpha j) over j < y. Unlike a difference of `gammaln`, it is smooth at alpha = 0."""
    m, a, _ = _split_rising(y, alpha)
    x = a * m
    ratio = log1p_ratio(x)
    remainder = _stirling_remainder(a / (1 + x), len(_STIRLING)) - _stirling_remainder(a, len(_STIRLING))
    later_factors = m * (log1p(alpha * _EXACT_FACTORS) + ratio - 1) + (m - 0.5) * x * ratio + remainder
    return later_factors + _sum_over_exact_factors(y, alpha, lambda j, alpha: log1p(alpha * j))


@jax.jit
def log_rising_slopes(y: Elementwise, alpha: Elementwise) -> Slopes:
    """Return the derivatives of `log_rising` in alpha. The suffixes 1 and 2 mark first and second derivatives."""
    m, a, shrink = _split_rising(y, alpha)
    damp = 1 / (1 + a * m)
    common_slope = _EXACT_FACTORS * shrink  # of log(1 + 8 alpha)
    ratio1, ratio2 = log1p_ratio_slopes(a * m)
    top1, top2 = _stirling_slopes(a * damp)
    bottom1, bottom2 = _stirling_slopes(a)

    # The later factors: first in a, and then by the chain rule in alpha.
    in_a1 = m**2 * ratio1 + (m - 0.5) * m * damp + top1 * damp**2 - bottom1
    in_a2 = m**3 * ratio2 - (m - 0.5) * (m * damp) ** 2 + (top2 * damp - 2 * m * top1) * damp**3 - bottom2
    in_a1 = compute_once(in_a1)
    first = m * common_slope + in_a1 * shrink**2
    second = (in_a2 * shrink**2 - 2 * common_slope * in_a1) * shrink**2 - m * common_slope**2

    first += _sum_over_exact_factors(y, alpha, lambda j, alpha: j / (1 + alpha * j))
    second -= _sum_over_exact_factors(y, alpha, lambda j, alpha: (j / (1 + alpha * j)) ** 2)
    return first, second


@jax.jit
def poisson_log_pmf(y: Elementwise, lam: Elementwise, excess: Elementwise) -> Elementwise:
    """Return the Poisson log-pmf, in Loader's saddle-point form near a large mean, where the direct one cancels.

    `excess` is y - lam, which callers may know more accurately.
    """
    direct = y * compute_once(jnp.log(lam)) - lam - log_factorial(y)
    is_central = (y >= _TABULATED) & (jnp.abs(excess) < _SERIES_BELOW * lam)
    count = jnp.where(is_central, y, _TABULATED)
    x = jnp.where(is_central, excess, 0) / lam
    deviance = lam * x * x * polynomial(_DEVIANCE, x)
    saddle_point = -deviance - _HALF_LOG_TWO_PI - 0.5 * log(count) - _stirling_remainder(1 / count)
    return jnp.where(is_central, saddle_point, direct)


def stirling_error(t: Elementwise) -> Elementwise:
    """Return log Gamma(1/t) less Stirling's formula, for any t of at least 0."""
    is_large = t < 1 / _STIRLING_FROM
    x = 1 / jnp.where(is_large, 1, t)
    direct = gammaln(x + 1) - (x + 0.5) * jnp.log(x) + x - _HALF_LOG_TWO_PI
    return jnp.where(is_large, _stirling_remainder(jnp.where(is_large, t, 0), len(_STIRLING)), direct)


def _small_log1p_shortfall(x: Elementwise) -> Elementwise:
    """Return (x - log(1 + x)) / x^2 for |x| below `_ATANH_SERIES_BELOW`, from log(1 + x) = 2 atanh(x / (2 + x))."""
    scale = 1 / (2 + x)
    z = x * scale
    return scale * (1 - 2 * z * scale * polynomial(_ATANH_EXCESS, z * z))


def log1p_shortfall(x: Elementwise) -> Elementwise:
    """Return x - log(1 + x), accurately near x = 0."""
    is_small = jnp.abs(x) < _ATANH_SERIES_BELOW
    small_x = jnp.where(is_small, x, 0)
    return jnp.where(is_small, small_x**2 * _small_log1p_shortfall(small_x), x - jnp.log1p(x))


@jax.jit
def bernoulli_excess(s: Elementwise, p: Elementwise) -> Elementwise:
    """Return log(1 - p + p exp(s)) / p - s, accurately near s = 0 and smooth through p = 0.

    It is the cumulant generating function of a centred Bernoulli variable, over its mean p.
    """
    growth = jnp.expm1(s)
    x = p * growth
    x_is_small = jnp.abs(x) < _ATANH_SERIES_BELOW
    small_x = jnp.where(x_is_small, x, 0)
    large_x = jnp.where(x_is_small, 1, x)
    shortfall = small_x * _small_log1p_shortfall(small_x)
    ratio = jnp.where(x_is_small, 1 - shortfall, jnp.log1p(large_x) / large_x)

    s_is_small = jnp.abs(s) < _EXPM1_SERIES_BELOW
    small_s = jnp.where(s_is_small, s, 0)
    near_zero = small_s**2 * polynomial(_EXPM1_EXCESS, small_s) - growth * shortfall
    return jnp.where(s_is_small, near_zero, growth * ratio - s)


def log1m_exp(x: Elementwise) -> Elementwise:
    """Return log(1 - exp(x)), the log of a complement; minus infinity for x of at least 0."""
    nothing_left = x >= 0
    is_near_zero = x > -math.log(2)
    # A compiler may compute x twice, and near 0 the two copies can differ in sign. The stand-in can then reach
    # the result, so its complement must be 0 to within rounding.
    stand_in = -jnp.finfo(x.dtype).eps
    near = jnp.log(-jnp.expm1(jnp.where(is_near_zero & ~nothing_left, x, stand_in)))
    far = jnp.log1p(-jnp.exp(jnp.where(is_near_zero, -1, x)))
    return jnp.where(nothing_left, -jnp.inf, jnp.where(is_near_zero, near, far))


def log_sum(logs: Elementwise, axis: int) -> Elementwise:
    """Return the log of the sum of exp(logs) along an axis. A sum of zeros has the derivative 0, and not NaN."""
    largest = lax.stop_gradient(logs.max(axis))
    is_zero = largest == -jnp.inf
    shift = jnp.where(is_zero, 0, largest)
    total = jnp.exp(logs - jnp.expand_dims(shift, axis)).sum(axis)
    return largest + jnp.log(jnp.where(is_zero, 1, total))
