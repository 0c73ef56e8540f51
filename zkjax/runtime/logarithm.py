"""Logarithms that vectorise. JAX 0.10 calls the C library for each float64, at five times the cost."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from zkjax.runtime.hints import compute_once, is_compiled_for_cpu

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52
_SMALLEST_NORMAL = 2.0**-1022
# 2 atanh(s) / s, as a polynomial in s squared.
_ATANH_SERIES = tuple(2 / k for k in range(1, 23, 2))


def polynomial(coefficients: Sequence[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the polynomial with these two or more coefficients, the constant first, by Horner's rule."""
    # The operators would take three times as long to trace.
    *others, second_highest, highest = np.array(coefficients, x.dtype)
    value = lax.add(lax.mul(highest, x), second_highest)
    for coefficient in reversed(others):
        value = lax.add(lax.mul(value, x), coefficient)
    return value


def _log(x: Float[Array, "*shape"], less_one: Float[Array, "*shape"] | None) -> Float[Array, "*shape"]:
    """Return log x. `less_one` is x - 1 without rounding, if the caller knows it.

    With x = 2^e m and m near 1, log m = 2 atanh((m - 1) / (m + 1)).
    """
    # A subnormal number lacks the leading bit of its mantissa, so it is scaled up first.
    is_subnormal = x < _SMALLEST_NORMAL
    bits = lax.bitcast_convert_type(jnp.where(is_subnormal, x * 2.0**_MANTISSA_BITS, x), jnp.int64) - _ROOT_HALF_BITS
    exponent = bits >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS) + _ROOT_HALF_BITS, jnp.float64)
    excess = mantissa - 1 if less_one is None else jnp.where(exponent == 0, less_one, mantissa - 1)
    s = excess / (mantissa + 1)
    power = exponent.astype(jnp.int32).astype(x.dtype) - jnp.where(is_subnormal, _MANTISSA_BITS, 0.0)
    value = power * math.log(2) + s * polynomial(_ATANH_SERIES, s * s)
    is_ordinary = (x > 0) & (x < jnp.inf)
    special_value = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return compute_once(jnp.where(is_ordinary, value, special_value))


def _is_written_out(x: Float[Array, "*shape"]) -> bool:
    """Return whether `_log` is faster than the library's logarithm."""
    return x.dtype == jnp.float64 and is_compiled_for_cpu()


@jax.jit
def _zkjax_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return log x."""
    return _log(x, None) if _is_written_out(x) else jnp.log(x)


@jax.jit
def _zkjax_log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return log(1 + x), accurately near x = 0."""
    return _log(1 + x, x) if _is_written_out(x) else jnp.log1p(x)


log = jax.custom_jvp(_zkjax_log)
log1p = jax.custom_jvp(_zkjax_log1p)
# By these, a reader of a jaxpr knows the two functions.
LOG_NAME = "_zkjax_log"
LOG1P_NAME = "_zkjax_log1p"


@jax.custom_jvp
def _reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return 1 / x, with a derivative that does not square x."""
    return 1 / x


# Dividing by x squared would underflow at x = 1e200; two multiplications in turn do not.
_reciprocal.defjvps(lambda tangent, result, _: -compute_once(tangent * result) * result)
log.defjvps(lambda tangent, _, x: tangent * _reciprocal(x))
log1p.defjvps(lambda tangent, _, x: tangent * _reciprocal(1 + x))
