"""Hints that keep XLA on a CPU from compiling, and running, the same arithmetic many times. None changes a value."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Shaped

from zkjax.runtime.devices.hardware import hardware
from zkjax.runtime.padding import ACCELERATOR_BLOCK_ROWS

Tree = TypeVar("Tree")

vectorised_sums = jax.make_user_context(False)
"""Set while tracing for a compiler that vectorises `fused_sums`."""
for_numpy = jax.make_user_context(False)
"""Set while tracing for the interpreter, which needs no hints."""
accelerator_rows = jax.make_user_context(None)
"""Set to a plan's field of that name while its kernel is traced."""


def is_for_numpy() -> bool:
    """Return whether the code being traced goes to the interpreter."""
    return bool(for_numpy.value)


def rows_on_accelerator() -> int:
    """Return the most rows that the code being traced takes in one pass on an accelerator; 0 if it is not for one."""
    if is_for_numpy():
        return 0
    if accelerator_rows.value is not None:
        return accelerator_rows.value
    return ACCELERATOR_BLOCK_ROWS if hardware().is_accelerator else 0


def is_compiled_for_cpu() -> bool:
    """Return whether the code being traced goes to XLA's compiler for CPUs, which alone gains from the hints."""
    return not is_for_numpy() and not rows_on_accelerator()


def sums_vectorise() -> bool:
    """Return whether the code being traced goes to a compiler that vectorises `fused_sums`."""
    return bool(vectorised_sums.value)


def with_shared_trace(function: Callable[..., Tree], static_count: int) -> Callable[..., Tree]:
    """Return a function that is traced once for all interpreted kernels that call it with the same shapes.

    Its first arguments are static. A compiled kernel would gain little, as tracing is a small part of its wait.
    """
    jitted = jax.jit(function, static_argnums=range(static_count))
    return lambda *arguments: jitted(*arguments) if is_for_numpy() else function(*arguments)


def _stored(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Return the array behind a barrier that no fusion crosses."""
    if not sums_vectorise():
        return lax.optimization_barrier(array)
    # That compiler runs a loop without vectors if its result overwrites an operand, which another shape prevents.
    return lax.optimization_barrier(array[None])[0]


def compute_once(tree: Tree) -> Tree:
    """Return the same arrays, marked to be computed once and stored.

    On a CPU, XLA otherwise copies their whole formula into every consumer.
    """
    if not is_compiled_for_cpu():
        return tree
    return jax.tree.map(lambda leaf: _stored(leaf) if isinstance(leaf, Array) else leaf, tree)


def batched_ones_like(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return ones in place of numbers. They get the array's batch axis under `vmap`, which spares a transposition."""
    return compute_once((array == array).astype(array.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_sums(arrays: Sequence[Float[Array, "*shape"]], axis: int) -> list[Float[Array, "..."]]:
    """Return the sums of arrays of one shape, from a single loop that shares the work they have in common."""

    def add(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(operator.add, left, right))

    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    return compute_once(list(lax.reduce(tuple(arrays), zeros, add, (axis,))))


@fused_sums.defjvp
def _fused_sums_jvp(
    axis: int, primals: tuple[Sequence[Array]], tangents: tuple[Sequence[Array]]
) -> tuple[list[Array], list[Array]]:
    """Return the sums and their tangents. JAX's general rule for a reduction builds a tree of slices."""
    return fused_sums(primals[0], axis), [tangent.sum(axis) for tangent in tangents[0]]


def _sum_first_axis(array: Float[Array, " terms *rest"]) -> Float[Array, "*rest"]:
    """Return the sum over the first axis. XLA's reduction is slow if the last axis has length 1."""
    if array.size == len(array):
        return compute_once(array.ravel()).sum().reshape(array.shape[1:])
    return compute_once(array).sum(0)


def _dot(left: Float[Array, " terms *rest"], right: Float[Array, "..."]) -> Float[Array, "*rest"]:
    """Return the sum over the first axis of a broadcast product, as a matrix-vector product where it is one."""
    right_is_vector = right.ndim == left.ndim and right.size == len(right) == len(left)
    if right_is_vector and len(left) < left.size:
        return jnp.tensordot(right.ravel(), left, 1)
    return _sum_first_axis(left * right)


def dots(left: Float[Array, " terms *rest"], rights: Sequence[Float[Array, "..."]]) -> list[Float[Array, "*rest"]]:
    """Return `(left * right).sum(0)` for each of `rights`, which broadcast to the shape of `left`."""
    if sums_vectorise() and left.size == len(left):
        sums = fused_sums([(left * right).ravel() for right in rights], 0)
        return [total.reshape(left.shape[1:]) for total in sums]
    return [_dot(left, right) for right in rights]
