"""Small arrays that travel to and from XLA as one vector. Each transfer costs about as much as a small kernel.

To be bundled, their values must be exact in float64.
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from zkjax.runtime.recipes import ArrayType

_Vector = TypeVar("_Vector", np.ndarray, Array)


@lru_cache(maxsize=1024)
def _places(types: tuple[ArrayType, ...]) -> list[slice]:
    """Return where each array lies in the vector."""
    ends = itertools.accumulate((math.prod(shape) for shape, _ in types), initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def bundle_size(types: tuple[ArrayType, ...]) -> int:
    """Return the length of the vector that holds arrays of these types."""
    return _places(types)[-1].stop


def views(vector: _Vector, types: tuple[ArrayType, ...]) -> list[_Vector]:
    """Return the parts of the vector in the arrays' shapes. In NumPy, writing to them fills the vector."""
    return [vector[place].reshape(shape) for place, (shape, _) in zip(_places(types), types)]


def unbundled(vector: _Vector, types: tuple[ArrayType, ...]) -> list[_Vector]:
    """Return the arrays that the vector holds, in their own dtypes. In NumPy they are copies."""
    return [view.astype(dtype) for view, (_, dtype) in zip(views(vector, types), types)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bundle:
    """A kernel's results for one dataset, as a batch of one."""

    vector: Float[Array, " values"]
    types: tuple[ArrayType, ...] = field(metadata={"static": True})
    tree: PyTreeDef = field(metadata={"static": True})

    @classmethod
    def of(cls, results: PyTree) -> "Bundle":
        """Return the bundle of a tree of arrays."""
        leaves, tree = jax.tree.flatten(results)
        vector = jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])
        types = tuple(((1, *leaf.shape), leaf.dtype) for leaf in leaves)
        return cls(vector, types, tree)
