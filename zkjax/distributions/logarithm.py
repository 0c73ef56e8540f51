"""Logarithms that vectorise. JAX 0.10 calls the C library for each float64, at five times the cost."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.fusion import once

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52
_ATANH = tuple(2 / k for k in range(1, 23, 2))


def polynomial(coefficients: Sequence[float], x: Array) -> Any:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log(x: Array, less_one: Array | None) -> Array:
    """With x = 2^e m and m near 1, log m = 2 atanh((m - 1) / (m + 1)). `less_one` is x - 1 without rounding."""
    bits = lax.bitcast_convert_type(x, jnp.int64) - _ROOT_HALF_BITS
    exponent = bits >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS) + _ROOT_HALF_BITS, jnp.float64)
    excess = mantissa - 1 if less_one is None else jnp.where(exponent == 0, less_one, mantissa - 1)
    s = excess / (mantissa + 1)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * polynomial(_ATANH, s * s)
    return once(jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    return _log(x, None) if x.dtype == jnp.float64 else jnp.log(x)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    return _log(1 + x, x) if x.dtype == jnp.float64 else jnp.log1p(x)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


# Dividing by x squared would underflow for a CMP rate of 1e200; two multiplications in turn do not.
_reciprocal.defjvps(lambda tangent, result, _: -once(tangent * result) * result)
log.defjvps(lambda tangent, _, x: tangent * _reciprocal(x))
log1p.defjvps(lambda tangent, _, x: tangent * _reciprocal(1 + x))
