"""Hints that keep XLA from compiling, and running, the same arithmetic many times."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")

vectorised_sums = jax.make_user_context(False)
"""Set while tracing for a compiler that vectorises a `sweep`."""


def _stored(array: Array) -> Array:
    if not sums_vectorise():
        return lax.optimization_barrier(array)
    # That compiler runs a loop without vectors if its result overwrites an operand, which another shape prevents.
    return lax.optimization_barrier(array[None])[0]


def once(tree: Tree) -> Tree:
    """Compute these arrays once. On a CPU, XLA otherwise copies their whole formula into every consumer."""
    return jax.tree.map(lambda a: _stored(a) if isinstance(a, Array) else a, tree)


def sums_vectorise() -> bool:
    return bool(vectorised_sums.value)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def sweep(arrays: Sequence[Array], axis: int) -> list[Array]:
    """The sums of arrays of one shape, in a single loop that shares the work they have in common."""
    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    return once(list(lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(operator.add, a, b)), (axis,))))


@sweep.defjvp
def _(axis: int, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    # JAX's general rule for a reduction builds a tree of slices.
    return sweep(primals[0], axis), [tangent.sum(axis) for tangent in tangents[0]]


def _sum_first(array: Array) -> Array:
    """The sum over the first axis. XLA's reduction is slow if the last axis has length 1."""
    if array.size == len(array):
        return once(array.ravel()).sum().reshape(array.shape[1:])
    return once(array).sum(0)


def _dot(left: Array, right: Array) -> Array:
    if right.ndim == left.ndim and right.size == len(right) == len(left) < left.size:
        return jnp.tensordot(right.ravel(), left, 1)
    return _sum_first(left * right)


def dots(left: Array, rights: Sequence[Array]) -> list[Array]:
    """The sums over the first axis of broadcast products, as matrix-vector products where they are such."""
    if sums_vectorise() and left.size == len(left):
        return [total.reshape(left.shape[1:]) for total in sweep([(left * right).ravel() for right in rights], 0)]
    return [_dot(left, right) for right in rights]
