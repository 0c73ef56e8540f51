"""Run a kernel written for one dataset over a batch: in chunks of a few fixed shapes, on all cores or devices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zkjax.engine.compiling import BALANCED, FAST, effort_for
from zkjax.engine.executables import Plan, Recipe, executable
from zkjax.engine.rows import Rows, batch_size, padded_length
from zkjax.engine.structure import Structure
from zkjax.engine.threads import in_parallel

Progress = Callable[[int], None]

# Rows in a set of lanes. On a CPU they should stay in cache; an accelerator needs far more to be busy.
_CPU_ROWS = {"table": 2**15, "regression": 2**13}
_ACCELERATOR_FACTOR = 64
_ROUNDS = 8
_ALIGNMENT = 64


def plan_for(structure: Structure, rows: Rows, datasets: int, workload: int) -> Plan:
    """A full chunk, or a small one for a few datasets, so that few shapes are compiled."""
    sufficient = structure.is_table and structure.base._linear and rows.upper is None
    length = padded_length(rows, structure.least_cells if sufficient else 16)
    if datasets == 1:
        return Plan(length, 1, 1, 1, min(effort_for(length, sufficient), BALANCED))
    effort = effort_for(max(workload, datasets) * length, sufficient and not structure.body.needs_normaliser)
    on_cpu, devices = jax.default_backend() == "cpu", jax.local_device_count()
    budget = _CPU_ROWS["table" if structure.is_table else "regression"] * (1 if on_cpu else _ACCELERATOR_FACTOR)
    lanes = max(1 if devices == 1 else 2, budget // (length if sufficient else max(length, 64)))
    if lanes >= 256 and datasets <= lanes // 8:
        return Plan(length, 32, 1, devices, min(effort, BALANCED))
    return Plan(
        length, lanes, _ROUNDS if effort == FAST and on_cpu and devices == 1 and lanes > 1 else 1, devices, effort
    )


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX copies an array that is not aligned."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 4096:
        return np.empty(shape, dtype)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _packed(array: np.ndarray, role: str, plan: Plan, start: int) -> np.ndarray:
    """One chunk of an argument. Spare lanes repeat the last dataset, and spare rows the last row, with no weight."""
    shared = len(array) == 1 or plan.datasets == 1
    part = array[:1] if len(array) == 1 else array[start : start + plan.datasets]
    ready = role == "other" or (part.shape[-1] == plan.length and part.dtype == float and part.flags.c_contiguous)
    if ready and (shared or len(part) == plan.datasets):
        return part[0, ...] if shared else part
    shape = part.shape[1:] if role == "other" else (*part.shape[1:-1], plan.length)
    packed = aligned((1 if shared else plan.datasets, *shape), part.dtype if role == "other" else float)
    if role == "other":
        packed[: len(part)] = part
    else:
        packed[: len(part), ..., : part.shape[-1]] = part
        packed[: len(part), ..., part.shape[-1] :] = 0 if role == "weight" else part[..., -1:]
    if shared:
        return packed[0]
    # Rounds that hold no dataset never run.
    packed[len(part) : None if plan.rounds == 1 else len(part) + plan.lanes] = packed[len(part) - 1]
    return packed


def _roles(argument: Any) -> list[str]:
    count = len(jax.tree.leaves(argument))
    return ["row", "weight", *["row"] * (count - 2)] if isinstance(argument, Rows) else ["other"] * count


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
    leaves, tree = jax.tree.flatten((rows, *arguments))
    size, roles = batch_size(leaves), [role for argument in (rows, *arguments) for role in _roles(argument)]
    plan = plan_for(static[0], rows, size, workload)
    shared = tuple(plan.datasets == 1 or len(leaf) == 1 for leaf in leaves)

    def run_chunk(start: int) -> tuple[list[np.ndarray], Any]:
        arrays, used = [_packed(*pair, plan, start) for pair in zip(leaves, roles)], min(plan.datasets, size - start)
        recipe = Recipe(kernel, static, tree, shared, tuple((a.shape, a.dtype) for a in arrays), plan)
        with jax.enable_x64(True):
            parts, structure = jax.tree.flatten(executable(recipe)(np.int32(used), *arrays))
        return [np.asarray(part)[None if plan.datasets == 1 else slice(used)] for part in parts], structure

    starts, results = range(0, size, plan.datasets), list[np.ndarray]()
    for start, (parts, structure) in zip(starts, in_parallel(run_chunk, starts)):  # noqa: B007
        results = results or [np.empty((size, *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(results, parts):
            whole[start : start + plan.datasets] = part
        if progress:
            progress(len(parts[0]))
    return jax.tree.unflatten(structure, results)
