"""Turn a kernel written for one dataset into an executable for a chunk, once for each shape."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from zkjax.engine.bundles import Bundle, Types, bundle_size, unbundled
from zkjax.engine.compiling import compile_at
from zkjax.engine.planning import Plan

_BUNDLED_ROWS = 2048


class Recipe(NamedTuple):
    """All that decides the compiled code."""

    kernel: Callable[..., Any]
    static: tuple[Any, ...]
    tree: Any
    shared: tuple[bool, ...]
    """For each flat argument, whether it lacks the axis of datasets."""
    types: Types
    plan: Plan

    @property
    def bundled(self) -> bool:
        """Whether the executable takes one vector and gives a `Bundle`, as it does for one small dataset."""
        return self.plan.datasets == 1 and self.plan.length <= _BUNDLED_ROWS


store: Callable[[Recipe, Callable[[], Any]], Any] | None = None
"""If set, it is asked for each executable, and may find it on disk instead of building it."""


def _in_rounds(function: Any, recipe: Recipe, used: Any, leaves: Any) -> Any:
    lanes = recipe.plan.lanes

    @jax.jit
    def one_round(index: Any) -> Any:
        parts = (a if s else lax.dynamic_slice_in_dim(a, index * lanes, lanes) for a, s in zip(leaves, recipe.shared))
        return function(*parts)

    def add(index: Any, results: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, one_round(index))

    empty = jax.tree.map(lambda a: jnp.zeros((recipe.plan.rounds, *a.shape), a.dtype), jax.eval_shape(one_round, used))
    results = lax.fori_loop(jnp.zeros_like(used), -(-used // lanes), add, empty)
    return jax.tree.map(lambda a: a.reshape(recipe.plan.datasets, *a.shape[2:]), results)


def _build(recipe: Recipe) -> Any:
    plan = recipe.plan

    def one(*leaves: Any) -> Any:
        return recipe.kernel(*recipe.static, *jax.tree.unflatten(recipe.tree, leaves))

    if recipe.bundled:
        vector = jax.ShapeDtypeStruct((bundle_size(recipe.types),), np.float64)
        return compile_at(plan.effort, lambda flat: Bundle.of(one(*unbundled(flat, recipe.types))), vector)
    lanes = one if all(recipe.shared) else jax.vmap(one, [None if shared else 0 for shared in recipe.shared])
    if plan.devices > 1:
        # Each device runs its own loop, so none waits for another's slowest dataset.
        split, mesh = PartitionSpec("datasets"), Mesh(np.array(jax.local_devices()[: plan.devices]), ("datasets",))
        specs = tuple(PartitionSpec() if shared else split for shared in recipe.shared)
        lanes = jax.shard_map(lanes, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)

    def chunk(used: Any, *leaves: Any) -> Any:
        return lanes(*leaves) if plan.rounds == 1 else _in_rounds(lanes, recipe, used, leaves)

    types = [jax.ShapeDtypeStruct(*kind) for kind in (((), np.int32), *recipe.types)]
    return compile_at(plan.effort, chunk, *types)


class _Once:
    def __init__(self) -> None:
        self.lock, self.executable = threading.Lock(), None


_slots = lru_cache(maxsize=512)(lambda recipe: _Once())
_slots_lock = threading.Lock()


def executable(recipe: Recipe) -> Any:
    """Unless bundled, a function of the number of datasets in use and the flat arguments. Threads share one build."""
    with _slots_lock:
        slot = _slots(recipe)
    with slot.lock:
        if slot.executable is None:
            slot.executable = store(recipe, lambda: _build(recipe)) if store else _build(recipe)
        return slot.executable
