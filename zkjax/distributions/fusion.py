"""Hints that keep XLA from compiling, and running, the same arithmetic many times."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def once(tree: Tree) -> Tree:
    """Compute these arrays once. On a CPU, XLA otherwise copies their whole formula into every consumer."""
    return jax.tree.map(lambda a: lax.optimization_barrier(a) if isinstance(a, Array) else a, tree)


def _sum_first(array: Array) -> Array:
    """The sum over the first axis. XLA's reduction is slow if the last axis has length 1."""
    if array.size == len(array):
        return once(array.ravel()).sum().reshape(array.shape[1:])
    return once(array).sum(0)


def dot(left: Array, right: Array) -> Array:
    """The sum over the first axis of a broadcast product, as a matrix-vector product where it is one."""
    if right.ndim == left.ndim and right.size == len(right) == len(left) < left.size:
        return jnp.tensordot(right.ravel(), left, 1)
    return _sum_first(left * right)
