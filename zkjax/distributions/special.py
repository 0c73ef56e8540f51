"""Special functions that stay accurate, and differentiable, where the textbook forms cancel."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log, log1p, polynomial

Slopes = tuple[Array, Array]
"""First and second derivatives."""

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
TABULATED = 256
_LOG_FACTORIALS = np.array([math.lgamma(y + 1) for y in range(TABULATED)])
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_LOG1P_RATIO = tuple((-1) ** j / (j + 1) for j in range(12))
_SERIES_BELOW = 0.02
_EXACT_FACTORS = 8


def _differentiated(coefficients: Sequence[float]) -> list[float]:
    return [j * c for j, c in enumerate(coefficients)][1:]


def stirling_remainder(t: Array, terms: int = 3) -> Array:
    """log Gamma(1/t) less Stirling's formula. Three terms are exact for t below 1/256."""
    return t * polynomial(_STIRLING[:terms], t * t)


def _stirling_slopes(t: Array) -> Slopes:
    first = [(2 * j + 1) * c for j, c in enumerate(_STIRLING)]
    return polynomial(first, t * t), 2 * t * polynomial(_differentiated(first), t * t)


def tabulated_log_factorial(y: Array) -> Array:
    """log y! for whole y below `TABULATED`."""
    index = jnp.clip(y, 0, TABULATED - 1).astype(jnp.int32)
    return jnp.asarray(_LOG_FACTORIALS, y.dtype).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit
def log_factorial(y: Array) -> Array:
    """log y! for whole y, at a quarter of the cost of `gammaln`."""
    large = jnp.maximum(y, TABULATED)
    stirling = (large + 0.5) * log(large) - large + HALF_LOG_TWO_PI + stirling_remainder(1 / large)
    return compute_once(jnp.where(y < TABULATED, tabulated_log_factorial(y), stirling))


@jax.jit
def log_factorial_ratio(y: Array, anchor: Array) -> Array:
    """log(y! / anchor!), without subtracting two huge numbers."""
    high, base = jnp.maximum(y, TABULATED - 1), jnp.maximum(anchor, TABULATED - 1)
    gap = high - base
    above = (high + 0.5) * log1p(gap / base) + gap * (jnp.log(base) - 1)
    above += stirling_remainder(1 / high) - stirling_remainder(1 / base)
    return compute_once(tabulated_log_factorial(y) - tabulated_log_factorial(anchor) + above)


@jax.jit
def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through x = 0."""
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    return compute_once(jnp.where(small, polynomial(_LOG1P_RATIO, near), log1p(far) / far))


@jax.jit
def log1p_ratio_slopes(x: Array) -> Slopes:
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    first = (1 / (1 + far) - log1p_ratio(x)) / far
    second = (-1 / (1 + far) ** 2 - 2 * first) / far
    series = _differentiated(_LOG1P_RATIO)
    return (
        jnp.where(small, polynomial(series, near), first),
        jnp.where(small, polynomial(_differentiated(series), near), second),
    )


def _split_rising(y: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """After 8 exact factors, m more remain: (1 + 8 alpha)(1 + a j) for j < m, with a <= 1/8 as Stirling needs."""
    shrink = 1 / (1 + alpha * _EXACT_FACTORS)
    return jnp.maximum(y - _EXACT_FACTORS, 0), alpha * shrink, shrink


def _for_exact_factors(y: Array, alpha: Array, term: Callable[[Array, Array], Array]) -> Array:
    j = jnp.arange(1, _EXACT_FACTORS, dtype=alpha.dtype).reshape((-1,) + (1,) * alpha.ndim)
    terms = compute_once(term(j, alpha[None]))
    return sum((jnp.where(y > i + 1, terms[i], 0) for i in range(_EXACT_FACTORS - 1)), jnp.zeros_like(y))


@jax.jit
def log_rising(y: Array, alpha: Array) -> Array:
    """The sum of log(1 + alpha j) over j < y. Unlike a difference of `gammaln`, smooth down to alpha = 0."""
    m, a, _ = _split_rising(y, alpha)
    x = a * m
    ratio = log1p_ratio(x)
    remainder = stirling_remainder(a / (1 + x), len(_STIRLING)) - stirling_remainder(a, len(_STIRLING))
    rest = m * (log1p(alpha * _EXACT_FACTORS) + ratio - 1) + (m - 0.5) * x * ratio + remainder
    return rest + _for_exact_factors(y, alpha, lambda j, alpha: log1p(alpha * j))


@jax.jit
def log_rising_slopes(y: Array, alpha: Array) -> Slopes:
    m, a, shrink = _split_rising(y, alpha)
    damp, slope = 1 / (1 + a * m), _EXACT_FACTORS * shrink
    (ratio1, ratio2), (top1, top2), (low1, low2) = (
        log1p_ratio_slopes(a * m),
        _stirling_slopes(a * damp),
        _stirling_slopes(a),
    )
    in_a = m**2 * ratio1 + (m - 0.5) * m * damp + top1 * damp**2 - low1
    in_a2 = m**3 * ratio2 - (m - 0.5) * (m * damp) ** 2 + (top2 * damp - 2 * m * top1) * damp**3 - low2
    in_a = compute_once(in_a)
    first = m * slope + in_a * shrink**2
    second = (in_a2 * shrink**2 - 2 * slope * in_a) * shrink**2 - m * slope**2
    return (
        first + _for_exact_factors(y, alpha, lambda j, alpha: j / (1 + alpha * j)),
        second - _for_exact_factors(y, alpha, lambda j, alpha: (j / (1 + alpha * j)) ** 2),
    )


@jax.jit
def poisson_log_pmf(y: Array, lam: Array, excess: Array) -> Array:
    """The Poisson log-pmf in Loader's saddle-point form. `excess` is y - lam, which callers may know better."""
    direct = y * compute_once(jnp.log(lam)) - lam - log_factorial(y)
    central = (y >= TABULATED) & (jnp.abs(excess) < _SERIES_BELOW * lam)
    count, x = jnp.where(central, y, TABULATED), jnp.where(central, excess, 0) / lam
    deviance = lam * x * x * polynomial([(-1) ** j / ((j + 1) * (j + 2)) for j in range(10)], x)
    saddle = -deviance - HALF_LOG_TWO_PI - 0.5 * log(count) - stirling_remainder(1 / count)
    return jnp.where(central, saddle, direct)
