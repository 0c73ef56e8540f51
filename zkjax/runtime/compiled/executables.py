"""Turn a kernel written for one dataset into an executable for a chunk, once for each shape."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Compiled, Lowered
from jaxtyping import Int, PyTree

from zkjax.runtime import cache
from zkjax.runtime.compiled.bundles import Bundle, bundle_size, unbundled
from zkjax.runtime.compiled.compiling import compiled, lowered_for
from zkjax.runtime.compiled.storing import stored_or_compiled
from zkjax.runtime.compiled.waiting import announcing_a_long_wait
from zkjax.runtime.hints import compute_once
from zkjax.runtime.recipes import Recipe, once_for_each

_BUNDLED_ROWS = 2048
# Code with these calls Python, or takes the arrays that it closes over as hidden arguments, as it does from JAX 0.12.
_NOT_ALL_IN_THE_TEXT = ("callback", "jax.const")


def is_bundled(recipe: Recipe) -> bool:
    """Return whether the executable takes one vector and gives a `Bundle`, as it does for one small dataset."""
    return recipe.plan.datasets == 1 and recipe.plan.length <= _BUNDLED_ROWS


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
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, compute_once(one_round(index)))

    result_types = jax.eval_shape(one_round, used)
    empty = jax.tree.map(lambda result: jnp.zeros((plan.rounds, *result.shape), result.dtype), result_types)
    results = lax.fori_loop(jnp.zeros_like(used), -(-used // plan.lanes), store_round, empty)
    return jax.tree.map(lambda result: result.reshape(plan.datasets, *result.shape[2:]), results)


def _across_devices(recipe: Recipe) -> Callable[..., PyTree]:
    """Return the kernel sharded over datasets. Each device runs its own loop, so none waits for another's."""
    mesh = Mesh(np.array(recipe.devices), ("datasets",))
    split = PartitionSpec("datasets")
    specs = tuple(PartitionSpec() if shared else split for shared in recipe.shared)
    return jax.shard_map(recipe.on_lanes, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


def _lowered(recipe: Recipe) -> Lowered:
    """Return the recipe's kernel, ready for the compiler."""
    plan = recipe.plan

    def on_bundle(vector: Array) -> Bundle:
        return Bundle.of(recipe.on_dataset(*unbundled(vector, recipe.types)))

    if is_bundled(recipe):
        return lowered_for(plan, on_bundle, jax.ShapeDtypeStruct((bundle_size(recipe.types),), np.float64))

    on_lanes = _across_devices(recipe) if plan.devices > 1 else recipe.on_lanes

    def on_chunk(used: Int[Array, ""], *arrays: Array) -> PyTree:
        return on_lanes(*arrays) if plan.rounds == 1 else _in_rounds(on_lanes, recipe, used, arrays)

    return lowered_for(plan, on_chunk, jax.ShapeDtypeStruct((), np.int32), *recipe.abstract_arrays())


@once_for_each
def executable(recipe: Recipe) -> Compiled:
    """Return the recipe's executable, which is built on first use.

    Unless it is bundled, it takes the number of datasets in use, and then the arguments' arrays.
    """
    with announcing_a_long_wait(), jax.default_device(recipe.devices[0]):
        if key := cache.key_of(recipe):
            return stored_or_compiled(recipe, key, lambda: _lowered(recipe))
        # A user's code may have changed under the same name, so what it computes is its key.
        lowered = _lowered(recipe)
        text = lowered.as_text()
        if any(sign in text for sign in _NOT_ALL_IN_THE_TEXT):
            return compiled(recipe.plan, lowered)
        key = repr([recipe.plan, recipe.devices, recipe.types, lowered.out_tree, text])
        return stored_or_compiled(recipe, key, lambda: lowered)
