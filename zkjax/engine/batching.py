"""Run a kernel written for one dataset over a batch: in chunks of a few fixed shapes, on all cores or devices."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from zkjax.engine.bundles import Types, bundle_size, unbundled, views
from zkjax.engine.executables import Recipe, executable
from zkjax.engine.planning import Plan, plan_for
from zkjax.engine.rows import Rows, aligned, batch_size, pad_into
from zkjax.engine.threads import free_cores, in_parallel

Progress = Callable[[int], None]


def _roles(argument: Any) -> list[str]:
    count = len(jax.tree.leaves(argument))
    return ["row", "weight", *["row"] * (count - 2)] if isinstance(argument, Rows) else ["other"] * count


@lru_cache(maxsize=1024)
def _prepared(kernel: Any, static: Any, tree: Any, given: Types, workload: int) -> tuple[Recipe, list[str], int]:
    """The recipe, each flat argument's role, and the number of datasets."""
    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*kind) for kind in given])
    size, roles = batch_size(arguments), [role for argument in arguments for role in _roles(argument)]
    plan = plan_for(static[0], arguments[0], size, workload)
    shared, types = tuple(plan.datasets == 1 or shape[0] == 1 for shape, _ in given), []
    for (shape, dtype), role, is_shared in zip(given, roles, shared):
        own, dtype = (shape[1:], dtype) if role == "other" else ((*shape[1:-1], plan.length), np.dtype(float))
        types.append((own if is_shared else (plan.datasets, *own), dtype))
    return Recipe(kernel, static, tree, shared, tuple(types), plan), roles, size


def _fill(target: np.ndarray, part: np.ndarray, role: str) -> None:
    if role == "other":
        target[...] = part
    else:
        pad_into(target, part, role == "weight")


def _packed(part: np.ndarray, role: str, kind: Any, shared: bool, plan: Plan) -> np.ndarray:
    """One chunk of an argument. Spare lanes repeat the last dataset."""
    part = part[0, ...] if shared else part
    if (part.shape, part.dtype) == kind and (role == "other" or part.flags.c_contiguous):
        return part
    packed = aligned(*kind)
    _fill(packed if shared else packed[: len(part)], part, role)
    if not shared:
        # Rounds that hold no dataset never run.
        packed[len(part) : None if plan.rounds == 1 else len(part) + plan.lanes] = packed[len(part) - 1]
    return packed


def _run_chunk(recipe: Recipe, roles: list[str], parts: list[np.ndarray], used: int) -> tuple[list[np.ndarray], Any]:
    """The flat results for the `used` datasets, and their tree."""
    plan = recipe.plan
    if recipe.bundled:
        vector = np.empty(bundle_size(recipe.types))
        for view, part, role in zip(views(vector, recipe.types), parts, roles):
            _fill(view, part[0], role)
        with jax.enable_x64(True):
            bundle = executable(recipe)(vector)
        return unbundled(np.asarray(bundle.vector), bundle.types), bundle.tree
    arrays = [_packed(*own, plan) for own in zip(parts, roles, recipe.types, recipe.shared)]
    with jax.enable_x64(True):
        results, tree = jax.tree.flatten(executable(recipe)(np.int32(used), *arrays))
    return [np.asarray(result)[None if plan.datasets == 1 else slice(used)] for result in results], tree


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
    recipe, roles, size = _prepared(kernel, static, tree, tuple([(a.shape, a.dtype) for a in leaves]), workload)
    if recipe.bundled and size == 1 and not progress:
        results, tree = _run_chunk(recipe, roles, leaves, 1)
        return jax.tree.unflatten(tree, results)

    step = recipe.plan.step(size, free_cores())

    def run_from(start: int) -> tuple[list[np.ndarray], Any]:
        parts = [leaf if len(leaf) == 1 else leaf[start : start + step] for leaf in leaves]
        return _run_chunk(recipe, roles, parts, min(step, size - start))

    starts, results = range(0, size, step), []
    for start, (parts, tree) in zip(starts, in_parallel(run_from, starts)):  # noqa: B007
        results = results or [np.empty((size, *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(results, parts):
            whole[start : start + step] = part
        if progress:
            progress(len(parts[0]))
    return jax.tree.unflatten(tree, results)
