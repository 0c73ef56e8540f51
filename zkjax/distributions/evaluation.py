"""From the values that users give a model's methods to a `Mixture`, and from that to a result."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from zkjax.distributions import sampling
from zkjax.distributions.arrays import Elementwise, Values
from zkjax.distributions.mixture import Mixture, MixtureByTails
from zkjax.distributions.truncation import TruncatedBase

Result = TypeVar("Result")

_OF_TAILS = (Mixture.cdf, Mixture.sf, Mixture.quantile)


class Family(NamedTuple):
    """All that a model's probabilities depend on, apart from the values of its parameters."""

    truncated: TruncatedBase
    points: tuple[int, ...]
    signed: bool
    """Whether the masses may be negative."""


def as_float(values: Values) -> Elementwise:
    """Return the values as a JAX array of floats. A JAX array of floats keeps its precision."""

    def convert(leaf: object) -> Array | np.ndarray:
        return leaf if isinstance(leaf, Array) else np.asarray(leaf, float)

    # A list may hold traced values, which NumPy cannot take.
    array = jnp.asarray(values if isinstance(values, Array) else jax.tree.map(convert, values))
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _widest_dtype(arrays: list[Elementwise]) -> np.dtype:
    """Return the most precise type among the arrays."""
    return max((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)


def _with_rank(array: Elementwise, rank: int, dtype: np.dtype) -> Elementwise:
    """Return the array in this type, with axes of length 1 in front up to this rank."""
    return array.astype(dtype).reshape((1,) * (rank - array.ndim) + array.shape)


def _mixture(
    family: Family, values: list[Elementwise], rank: int, dtype: np.dtype, form: type[Mixture] = Mixture
) -> tuple[Mixture, Bool[Array, "..."]]:
    """Return the distribution at these values of the base's parameters and the masses, and where they are valid."""
    parameters = family.truncated.base.parameters
    values = jnp.broadcast_arrays(*(_with_rank(value, rank, dtype) for value in values))
    params = tuple(values[: len(parameters)])
    masses = jnp.stack(values[len(parameters) :]) if family.points else jnp.zeros((0, *values[0].shape), dtype)
    mixture = form(family.truncated, jnp.array(family.points, dtype), params, masses, 1 - masses.sum(0))

    slack = 64 * jnp.finfo(dtype).eps
    valid = (mixture.base_weight >= -slack) & jnp.isfinite(mixture.normaliser)
    for parameter, value in zip(parameters, params):
        valid &= parameter.admits(value)
    # A signed mass may fall until P(Y = k) is 0, give or take rounding.
    room = mixture.at_points() + slack * (1 + jnp.abs(masses)) if family.signed else masses
    return mixture, valid & (room >= 0).all(0)


@partial(jax.jit, static_argnums=(0, 1))
def apply(
    family: Family, method: Callable[..., Result], values: list[Elementwise], arguments: list[Elementwise]
) -> tuple[Result, Bool[Array, "..."]]:
    """Return the result of a method of `Mixture`, with NaN at invalid values, and where the values are valid."""
    rank = max(array.ndim for array in values + arguments)
    dtype = _widest_dtype(values + arguments)
    form = MixtureByTails if method in _OF_TAILS else Mixture
    mixture, valid = _mixture(family, values, rank, dtype, form)
    result = method(mixture, *(_with_rank(argument, rank, dtype) for argument in arguments))
    return jax.tree.map(lambda array: array * jnp.where(valid, 1, jnp.nan), result), valid


@partial(jax.jit, static_argnums=(0, 3))
def draw(
    family: Family, key: Array, values: list[Elementwise], shape: tuple[int, ...]
) -> tuple[Int[Array, "..."], Bool[Array, "..."]]:
    """Return draws of this shape, with -1 at invalid values, and where the values are valid."""
    mixture, valid = _mixture(family, values, len(shape), _widest_dtype(values))
    draws = sampling.sample(mixture, key, shape, family.signed)
    return jnp.where(valid, draws, -1), valid
