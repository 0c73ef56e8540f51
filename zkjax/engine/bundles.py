"""Small arrays that travel to and from XLA as one vector. Each transfer costs about as much as a small fit."""

import itertools
import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Types = tuple[tuple[tuple[int, ...], Any], ...]
"""The shape and dtype of each array. Their values must be exact in float64."""


@lru_cache(maxsize=1024)
def _places(types: Types) -> list[slice]:
    ends = itertools.accumulate((math.prod(shape) for shape, _ in types), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def bundle_size(types: Types) -> int:
    return _places(types)[-1].stop


def views(vector: Any, types: Types) -> list[Any]:
    return [vector[place].reshape(shape) for place, (shape, _) in zip(_places(types), types)]


def unbundled(vector: Any, types: Types) -> list[Any]:
    """Works in NumPy, where it copies, and in JAX."""
    return [view.astype(dtype) for view, (_, dtype) in zip(views(vector, types), types)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bundle:
    """A kernel's results for one dataset, as a batch of one."""

    vector: Array
    types: Types = field(metadata={"static": True})
    tree: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, results: Any) -> "Bundle":
        leaves, tree = jax.tree.flatten(results)
        vector = jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])
        return cls(vector, tuple(((1, *leaf.shape), leaf.dtype) for leaf in leaves), tree)
