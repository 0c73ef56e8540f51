"""Run a kernel written for one dataset over a batch: in chunks of a few fixed shapes, on all cores or devices."""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from zkjax.engine.rows import Rows, batch_size, extend, padded_length
from zkjax.engine.threads import in_parallel

Progress = Callable[[int], None]

# Rows per chunk. On a CPU a chunk should stay in cache; an accelerator needs far more to be busy.
_CPU_ROWS = {"table": 2**15, "regression": 2**13}
_ACCELERATOR_FACTOR = 64


@cache
def _compiler_options() -> dict[str, Any]:
    """Options that shorten CPU compilation, as far as this version of XLA knows them."""
    options: dict[str, Any] = {}
    if jax.default_backend() != "cpu":
        return options
    probe = jax.jit(lambda x: x).lower(0)
    for name, value in {"xla_cpu_use_fusion_emitters": False}.items():
        try:
            probe.compile(compiler_options={name: value})
        except jax.errors.JaxRuntimeError:
            continue
        options[name] = value
    return options


def lanes_for(rows: Rows, datasets: int) -> int:
    """Datasets per chunk: a full chunk, or a small one for a few datasets, so that few sizes are compiled."""
    if datasets == 1:
        return 1
    budget = _CPU_ROWS["regression" if rows.designs else "table"]
    budget *= 1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR
    full = max(1, budget // padded_length(rows))
    return full // 32 if full >= 256 and datasets <= full // 8 else full


@lru_cache(maxsize=512)
def compiled(kernel: Callable[..., Any], static: tuple[Hashable, ...], tree: Any, shared: Any, devices: int) -> Any:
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
    return jax.jit(function, compiler_options=_compiler_options())


def _filled(array: np.ndarray, lanes: int) -> np.ndarray:
    if len(array) == lanes:
        return array
    return np.concatenate([array, np.repeat(array[-1:], lanes - len(array), 0)])


def _run_chunk(kernel: Any, static: Any, inputs: Any, lanes: int, devices: int, size: int, start: int) -> Any:
    chunk = jax.tree.map(lambda a: a if len(a) == 1 else a[start : start + lanes], inputs)
    length = padded_length(inputs[0])
    chunk = tuple(extend(part, length) if isinstance(part, Rows) else part for part in chunk)
    leaves, tree = jax.tree.flatten(chunk)
    shared = tuple(lanes == 1 or len(a) == 1 for a in jax.tree.leaves(inputs))
    arrays = [a[0] if s else _filled(a, lanes) for a, s in zip(leaves, shared)]
    with jax.enable_x64(True):
        result = compiled(kernel, static, tree, shared, devices)(*arrays)
        return jax.tree.map(lambda a: np.asarray(a)[None] if lanes == 1 else np.asarray(a)[: size - start], result)


def run(
    kernel: Callable[..., Any],
    static: tuple[Hashable, ...],
    rows: Rows,
    *arguments: Any,
    progress: Progress | None = None,
) -> Any:
    """`kernel(*static, rows, *arguments)` for each dataset. Results that run over rows include the padding."""
    inputs = (rows, *arguments)
    size = batch_size(inputs)
    devices = jax.local_device_count() if size > 1 else 1
    lanes = lanes_for(rows, size) * devices
    run_chunk = partial(_run_chunk, kernel, static, inputs, lanes, devices, size)
    starts, results = range(0, size, lanes), None
    for start, chunk in zip(starts, in_parallel(run_chunk, starts)):
        if progress:
            progress(min(lanes, size - start))
        if len(starts) == 1:
            return jax.tree.map(np.array, chunk)
        if results is None:
            results = jax.tree.map(lambda a: np.empty((size, *a.shape[1:]), a.dtype), chunk)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(chunk)):
            whole[start : start + lanes] = part
    return results
