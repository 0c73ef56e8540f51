"""Run a kernel written for one dataset over a batch: in chunks of a few fixed shapes, on all cores or devices."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from zkjax.engine.compiling import BALANCED, compiler_options, effort_for
from zkjax.engine.rows import Rows, batch_size, extend, padded_length
from zkjax.engine.structure import Structure
from zkjax.engine.threads import in_parallel

Progress = Callable[[int], None]

# Rows per chunk. On a CPU a chunk should stay in cache; an accelerator needs far more to be busy.
_CPU_ROWS = {"table": 2**15, "regression": 2**13}
_ACCELERATOR_FACTOR = 64


class Plan(NamedTuple):
    length: int
    """Of the padded rows."""
    lanes: int
    devices: int
    effort: int


def plan_for(structure: Structure, rows: Rows, datasets: int, workload: int) -> Plan:
    """A full chunk, or a small one for a few datasets, so that few shapes are compiled."""
    sufficient = structure.is_table and structure.base._linear and rows.upper is None
    length = padded_length(rows, 32 if sufficient else 16)
    effort = effort_for(max(workload, datasets) * length, sufficient and not structure.body.needs_normaliser)
    if datasets == 1:
        return Plan(length, 1, 1, min(effort_for(length, sufficient), BALANCED))
    budget = _CPU_ROWS["table" if structure.is_table else "regression"]
    budget *= 1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR
    lanes, devices = max(1, budget // (length if sufficient else max(length, 64))), jax.local_device_count()
    if lanes >= 256 and datasets <= lanes // 8:
        lanes, effort = 32, min(effort, BALANCED)
    return Plan(length, lanes * devices, devices, effort)


@lru_cache(maxsize=512)
def compiled(
    kernel: Callable[..., Any],
    static: tuple[Hashable, ...],
    tree: Any,
    shared: Any,
    devices: int,
    effort: int,
) -> Any:
    """The kernel as a function of flat arrays; those not `shared` have a first axis of datasets."""

    def one(*leaves: Any) -> Any:
        return kernel(*static, *jax.tree.unflatten(tree, leaves))

    function = one if all(shared) else jax.vmap(one, [None if s else 0 for s in shared])
    if devices > 1:
        # Each device runs its own loop, so none waits for another's slowest dataset.
        specs = tuple(PartitionSpec() if s else PartitionSpec("datasets") for s in shared)
        mesh = Mesh(np.array(jax.local_devices()[:devices]), ("datasets",))
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("datasets"), check_vma=False
        )
    return jax.jit(function, compiler_options=compiler_options(effort))


def _filled(array: np.ndarray, lanes: int) -> np.ndarray:
    if len(array) == lanes:
        return array
    return np.concatenate([array, np.repeat(array[-1:], lanes - len(array), 0)])


def _run_chunk(kernel: Any, static: Any, inputs: Any, plan: Plan, size: int, start: int) -> Any:
    lanes = plan.lanes
    chunk = jax.tree.map(lambda a: a if len(a) == 1 else a[start : start + lanes], inputs)
    leaves, tree = jax.tree.flatten([extend(part, plan.length) if isinstance(part, Rows) else part for part in chunk])
    shared = tuple(lanes == 1 or len(a) == 1 for a in jax.tree.leaves(inputs))
    arrays = [a[0] if s else _filled(a, lanes) for a, s in zip(leaves, shared)]
    with jax.enable_x64(True):
        result = compiled(kernel, static, tree, shared, plan.devices, plan.effort)(*arrays)
        return jax.tree.map(lambda a: np.asarray(a)[None] if all(shared) else np.asarray(a)[: size - start], result)


def run(
    kernel: Callable[..., Any],
    static: tuple[Any, ...],
    rows: Rows,
    *arguments: Any,
    workload: int = 1,
    progress: Progress | None = None,
) -> Any:
    """`kernel(*static, rows, *arguments)` for each dataset; `static` begins with the structure.

    `workload` is the number of datasets in the whole job that this batch belongs to.
    Results that run over rows include the padding.
    """
    inputs = (rows, *arguments)
    size = batch_size(inputs)
    plan = plan_for(static[0], rows, size, workload)
    starts, results = range(0, size, plan.lanes), None
    for start, chunk in zip(starts, in_parallel(partial(_run_chunk, kernel, static, inputs, plan, size), starts)):
        if progress:
            progress(min(plan.lanes, size - start))
        if len(starts) == 1:
            return jax.tree.map(np.array, chunk)
        if results is None:
            results = jax.tree.map(lambda a: np.empty((size, *a.shape[1:]), a.dtype), chunk)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(chunk)):
            whole[start : start + plan.lanes] = part
    return results
