"""Turn a kernel written for one dataset into an executable for a chunk, once for each shape."""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jaxtyping import Int, PyTree

from zkjax.runtime.bundles import ArrayType, Bundle, bundle_size, unbundled
from zkjax.runtime.compiling import compile_at
from zkjax.runtime.planning import Plan

_BUNDLED_ROWS = 2048


class Recipe(NamedTuple):
    """All that decides the compiled code."""

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    tree: PyTreeDef
    """The structure of the other arguments."""
    shared: tuple[bool, ...]
    """For each of their arrays, whether it lacks the axis of datasets."""
    types: tuple[ArrayType, ...]
    plan: Plan

    @property
    def bundled(self) -> bool:
        """Whether the executable takes one vector and gives a `Bundle`, as it does for one small dataset."""
        return self.plan.datasets == 1 and self.plan.length <= _BUNDLED_ROWS


store: Callable[[Recipe, Callable[[], Compiled]], Compiled] | None = None
"""If set, it is asked for each executable, and may find it on disk instead of building it."""


def _in_rounds(
    on_lanes: Callable[..., PyTree], recipe: Recipe, used: Int[Array, ""], arrays: Sequence[Array]
) -> PyTree:
    """Return a chunk's results from one set of lanes after another, until the `used` datasets are done."""
    plan = recipe.plan

    @jax.jit
    def one_round(index: Int[Array, ""]) -> PyTree:
        parts = [
            array if shared else lax.dynamic_slice_in_dim(array, index * plan.lanes, plan.lanes)
            for array, shared in zip(arrays, recipe.shared)
        ]
        return on_lanes(*parts)

    def store_round(index: Int[Array, ""], results: PyTree) -> PyTree:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, one_round(index))

    result_types = jax.eval_shape(one_round, used)
    empty = jax.tree.map(lambda result: jnp.zeros((plan.rounds, *result.shape), result.dtype), result_types)
    results = lax.fori_loop(jnp.zeros_like(used), -(-used // plan.lanes), store_round, empty)
    return jax.tree.map(lambda result: result.reshape(plan.datasets, *result.shape[2:]), results)


def _across_devices(on_lanes: Callable[..., PyTree], recipe: Recipe) -> Callable[..., PyTree]:
    """Return the function sharded over datasets. Each device runs its own loop, so none waits for another's."""
    mesh = Mesh(np.array(jax.local_devices()[: recipe.plan.devices]), ("datasets",))
    split = PartitionSpec("datasets")
    specs = tuple(PartitionSpec() if shared else split for shared in recipe.shared)
    return jax.shard_map(on_lanes, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


def _build(recipe: Recipe) -> Compiled:
    """Return a newly compiled executable."""
    plan = recipe.plan

    def on_dataset(*arrays: Array) -> PyTree:
        return recipe.function(*recipe.static, *jax.tree.unflatten(recipe.tree, arrays))

    def on_bundle(vector: Array) -> Bundle:
        return Bundle.of(on_dataset(*unbundled(vector, recipe.types)))

    if recipe.bundled:
        return compile_at(plan.effort, on_bundle, jax.ShapeDtypeStruct((bundle_size(recipe.types),), np.float64))

    on_lanes: Callable[..., PyTree] = on_dataset
    if not all(recipe.shared):
        on_lanes = jax.vmap(on_dataset, [None if shared else 0 for shared in recipe.shared])
    if plan.devices > 1:
        on_lanes = _across_devices(on_lanes, recipe)

    def on_chunk(used: Int[Array, ""], *arrays: Array) -> PyTree:
        return on_lanes(*arrays) if plan.rounds == 1 else _in_rounds(on_lanes, recipe, used, arrays)

    arrays = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in recipe.types]
    return compile_at(plan.effort, on_chunk, jax.ShapeDtypeStruct((), np.int32), *arrays)


@dataclass
class _Slot:
    """The place of one executable, with the lock that lets only one thread build it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    executable: Compiled | None = None


@lru_cache(maxsize=512)
def _slot_for(recipe: Recipe) -> _Slot:
    """Return the recipe's slot, which is empty the first time."""
    return _Slot()


_slots_lock = threading.Lock()


def executable(recipe: Recipe) -> Compiled:
    """Return the recipe's executable, which is built on first use. Threads share one build.

    Unless it is bundled, it takes the number of datasets in use, and then the arguments' arrays.
    """
    with _slots_lock:
        slot = _slot_for(recipe)
    with slot.lock:
        if slot.executable is None:
            slot.executable = store(recipe, partial(_build, recipe)) if store else _build(recipe)
        return slot.executable
