"""Run a kernel written for one dataset over a batch: in chunks of a few fixed shapes, on all cores or devices."""

import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Int, PyTree

from zkjax.runtime.choice import Account, Compile, account_here, sees_only_a_part, when_to_compile
from zkjax.runtime.compiled.bundles import bundle_size, unbundled, views
from zkjax.runtime.compiled.executables import executable, is_bundled
from zkjax.runtime.compiled.memory import is_out_of_memory, need_of, smaller, within_budget
from zkjax.runtime.devices.forks import require_own_process
from zkjax.runtime.devices.hardware import CHUNKS_IN_FLIGHT, TASKS_IN_FLIGHT, Hardware, hardware
from zkjax.runtime.devices.selection import chosen_devices
from zkjax.runtime.host_arrays import aligned_empty, batch_size
from zkjax.runtime.interpreted.kernels import interpretation
from zkjax.runtime.interpreted.program import Meter, OverBudget, Unsupported
from zkjax.runtime.padding import Padding, pad_into
from zkjax.runtime.planning import Cost, Plan, interpreted_plan, plainly_pays_to_compile, plan_for
from zkjax.runtime.recipes import ArrayType, Recipe
from zkjax.runtime.settings import in_float64
from zkjax.runtime.sparse import dense_run
from zkjax.runtime.threads import free_cores, in_parallel

Progress = Callable[[int], None]
"""Called with the number of datasets in each finished chunk."""

_on_accelerators = threading.BoundedSemaphore(CHUNKS_IN_FLIGHT)
# For each kernel that has run out of an accelerator's memory, the budget that it gets from then on.
_lowered_budgets: dict["Kernel", int] = {}


class Kernel(NamedTuple):
    """A JAX function of one dataset, with what the runtime must know to run it over many."""

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    """Its first arguments. Other values of them compile other code."""
    cost: Cost


@runtime_checkable
class HasRows(Protocol):
    """An argument whose arrays have rows on their last axis, and so are padded to the plan's length."""

    def paddings(self) -> list[Padding]:
        """Return the padding of each array, in the order of the tree's leaves."""


class _Job(NamedTuple):
    """All that follows from a kernel and the shapes of its arguments."""

    recipe: Recipe
    """Of the executable."""
    interpreted: Recipe
    paddings: list[Padding]
    datasets: int
    account: Account
    may_be_read_only: bool


def _paddings_of(argument: PyTree) -> list[Padding]:
    """Return the padding of each array in an argument."""
    if isinstance(argument, HasRows):
        return argument.paddings()
    return [Padding.NONE] * len(jax.tree.leaves(argument))


def _type_in_chunk(given: ArrayType, padding: Padding, shared: bool, plan: Plan) -> ArrayType:
    """Return the shape and dtype in which the executable takes one of the batch's arrays."""
    shape, dtype = given
    shape = shape[1:]
    if padding is not Padding.NONE:
        shape = (*shape[:-1], plan.length)
        dtype = np.dtype(float)
    return (shape if shared else (plan.datasets, *shape)), dtype


@lru_cache(maxsize=4096)
def _account_of(recipe: Recipe) -> Account:
    """Return the account of an executable, which all the jobs that it would run share."""
    return Account()


@lru_cache(maxsize=1024)
def _job_for(
    kernel: Kernel,
    tree: PyTreeDef,
    given: tuple[ArrayType, ...],
    workload: int,
    machine: Hardware,
    budget: int,
    devices: tuple[jax.Device, ...] = (),
) -> _Job:
    """Return the job for arguments of this structure and these types. On an accelerator it keeps within `budget`."""
    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in given])
    paddings = [padding for argument in arguments for padding in _paddings_of(argument)]
    datasets = batch_size(shape for shape, _ in given)

    def recipe_for(plan: Plan) -> Recipe:
        shared = tuple(plan.datasets == 1 or shape[0] == 1 for shape, _ in given)
        types = tuple(_type_in_chunk(*facts, plan) for facts in zip(given, paddings, shared))
        return Recipe(kernel.function, kernel.static, tree, shared, types, plan)

    plan = plan_for(kernel.cost, datasets, workload, machine)
    recipe = within_budget(recipe_for, plan, budget) if machine.is_accelerator else recipe_for(plan)
    recipe = recipe._replace(devices=devices[: recipe.plan.devices])
    interpreted = recipe_for(interpreted_plan(kernel.cost, datasets))
    return _Job(recipe, interpreted, paddings, datasets, _account_of(recipe), kernel.cost.makes_its_rows)


def _packed(array: np.ndarray, padding: Padding, wanted: ArrayType, shared: bool, plan: Plan) -> np.ndarray:
    """Return a chunk's part of one array, in the executable's type. Spare lanes repeat the last dataset."""
    if shared:
        array = array[0, ...]
    if (array.shape, array.dtype) == wanted and (padding is Padding.NONE or array.flags.c_contiguous):
        return array
    packed = aligned_empty(*wanted)
    if shared:
        pad_into(packed, array, padding)
        return packed
    used = len(array)
    pad_into(packed[:used], array, padding)
    # Rounds that hold no dataset never run.
    end = None if plan.rounds == 1 else used + plan.lanes
    packed[used:end] = packed[used - 1]
    return packed


def _shared_packed(job: _Job, recipe: Recipe, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Return the arrays with those that all datasets share packed already, which spares each chunk a copy of them."""
    return [
        _packed(array, padding, wanted, True, recipe.plan)[None] if len(array) == 1 else array
        for array, padding, wanted in zip(arrays, job.paddings, recipe.types)
    ]


def _run_bundled(job: _Job, arrays: list[np.ndarray]) -> tuple[list[np.ndarray], PyTreeDef]:
    """Return the flat results for one small dataset, and their structure."""
    types = job.recipe.types
    vector = np.empty(bundle_size(types))
    for view, array, padding in zip(views(vector, types), arrays, job.paddings):
        pad_into(view, array[0], padding)
    with in_float64():
        bundle = executable(job.recipe)(vector)
    return unbundled(np.asarray(bundle.vector), bundle.types), bundle.tree


def _even_shares(plan: Plan, used: int) -> tuple[Int[np.ndarray, " lanes"], Int[np.ndarray, " used"]]:
    """Return the dataset in each lane of a chunk that is dealt out to the devices, and the lane of each dataset."""
    datasets = np.arange(used)
    lane_of_dataset = datasets % plan.devices * plan.lanes + datasets // plan.devices
    dataset_in_lane = np.full(plan.datasets, used - 1)
    dataset_in_lane[lane_of_dataset] = datasets
    return dataset_in_lane, lane_of_dataset


def _run_chunk(job: _Job, arrays: list[np.ndarray], used: int) -> tuple[list[np.ndarray], PyTreeDef]:
    """Return the flat results for a chunk of `used` datasets, and their structure."""
    recipe = job.recipe
    if is_bundled(recipe):
        return _run_bundled(job, arrays)
    plan = recipe.plan
    # An executable for one dataset has no axis of datasets, so its results gain one.
    in_use: slice | np.ndarray | None = np.newaxis if plan.datasets == 1 else slice(used)
    if plan.devices > 1 and used < plan.datasets:
        dataset_in_lane, in_use = _even_shares(plan, used)
        arrays = [array if shared else array[dataset_in_lane] for array, shared in zip(arrays, recipe.shared)]
    packed = [_packed(*facts, plan) for facts in zip(arrays, job.paddings, recipe.types, recipe.shared)]
    with in_float64():
        call = executable(recipe)
        with _on_accelerators if plan.accelerator_rows else nullcontext():
            results, tree = jax.tree.flatten(call(np.int32(used), *packed))
            # This frees the devices' memory before the next chunk may begin.
            results = [np.asarray(result) for result in results]
    return [result[in_use] for result in results], tree


def _no_results(kernel: Kernel, arguments: tuple[PyTree, ...]) -> PyTree:
    """Return the results of a batch without datasets, which have the right shapes and compile nothing."""

    def of_one(array: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape[1:], array.dtype)

    with in_float64():
        types = jax.eval_shape(partial(kernel.function, *kernel.static), *jax.tree.map(of_one, arguments))
    return jax.tree.map(lambda result: np.empty((0, *result.shape), result.dtype), types)


def _put(results: list[np.ndarray], parts: list[np.ndarray], start: int, datasets: int) -> None:
    """Copy a chunk's flat results into those of its batch, which the first chunk makes."""
    if not results:
        results += [np.empty((datasets, *part.shape[1:]), part.dtype) for part in parts]
    for whole, part in zip(results, parts):
        whole[start : start + len(part)] = part


def _compiled_results(job: _Job, arrays: list[np.ndarray], progress: Progress | None) -> PyTree:
    """Return a batch's results from its executable, with the chunks on all cores."""
    if job.datasets == 1 and is_bundled(job.recipe) and not progress:
        results, tree = _run_bundled(job, arrays)
        return jax.tree.unflatten(tree, results)

    step = job.recipe.plan.datasets_per_call(job.datasets, free_cores())
    if job.datasets > step:
        arrays = _shared_packed(job, job.recipe, arrays)

    def run_from(start: int) -> tuple[list[np.ndarray], PyTreeDef]:
        chunk = [dense_run(array, slice(start, start + step)) for array in arrays]
        return _run_chunk(job, chunk, used=min(step, job.datasets - start))

    results = []
    starts = range(0, job.datasets, step)
    most_in_flight = TASKS_IN_FLIGHT if job.recipe.plan.accelerator_rows else None
    for start, finished in zip(starts, in_parallel(run_from, starts, most_in_flight)):
        parts, tree = finished
        if job.may_be_read_only and len(parts[0]) == job.datasets == job.recipe.plan.datasets:
            results = parts
        else:
            _put(results, parts, start, job.datasets)
        if progress:
            progress(len(parts[0]))
    return jax.tree.unflatten(tree, results)


def _results_within_memory(
    kernel: Kernel, plan_job: Callable[[], _Job], arrays: list[np.ndarray], progress: Progress | None
) -> PyTree:
    """Return a batch's results from an accelerator. If its memory runs out, the batch runs again in smaller chunks."""
    reported = finished = 0

    def report_once(datasets: int) -> None:
        nonlocal reported, finished
        finished += datasets
        if progress and finished > reported:
            progress(finished - reported)
            reported = finished

    while True:
        job = plan_job()
        finished = 0
        try:
            return _compiled_results(job, arrays, report_once)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if smaller(job.recipe.plan) is None:
                raise MemoryError(
                    "the device has too little free memory for even one dataset: "
                    "free some, or set JAX_PLATFORMS=cpu to run on the CPU"
                ) from error
            # Another thread may have gone lower in the meantime.
            halved = need_of(job.recipe) // 2
            _lowered_budgets[kernel] = min(halved, _lowered_budgets.get(kernel, halved))


def _interpreted_results(job: _Job, arrays: list[np.ndarray], account: Account) -> PyTree | None:
    """Return a batch's results from NumPy, or None if it cannot run the kernel, or would go over its budget."""
    recipe = job.interpreted
    code = interpretation(recipe)
    if code is None:
        return None
    meter = Meter(account.budget(code.size))
    lanes = recipe.plan.lanes
    arrays = _shared_packed(job, recipe, arrays)
    results: list[np.ndarray] = []
    for start in range(0, job.datasets, lanes):
        chunk = [dense_run(array, slice(start, start + lanes)) for array in arrays]
        packed = [_packed(*facts, recipe.plan) for facts in zip(chunk, job.paddings, recipe.types, recipe.shared)]
        try:
            parts = code.run(meter, packed)
        except (OverBudget, Unsupported):
            return None
        in_use = np.newaxis if lanes == 1 else slice(job.datasets - start)
        _put(results, [part[in_use] for part in parts], start, job.datasets)
    account.charge(meter.spent, code.size)
    return jax.tree.unflatten(code.tree, results)


def _is_worth_interpreting(cost: Cost, datasets: int, workload: int, account: Account) -> bool:
    """Return whether to try the interpreter first."""
    rule = when_to_compile()
    if rule is not Compile.AUTO:
        return rule is Compile.NEVER
    if account.allowance() <= 0:
        return False
    return not plainly_pays_to_compile(cost, max(workload, datasets) if sees_only_a_part() else datasets)


def run(kernel: Kernel, arguments: tuple[PyTree, ...], workload: int = 1, progress: Progress | None = None) -> PyTree:
    """Return `kernel.function(*kernel.static, *arguments)` for each dataset of a batch, in float64.

    The NumPy arrays in `arguments` and in the result have a first axis of datasets; in an argument it may have
    length 1. Results that run over rows include the padding. `workload` is the number of datasets in the whole job
    that this batch belongs to, which decides how much compiling pays.
    """
    require_own_process()
    arrays, tree = jax.tree.flatten(arguments)
    if not all(map(len, arrays)):
        return _no_results(kernel, arguments)
    given = tuple([(array.shape, array.dtype) for array in arrays])
    machine = hardware()
    devices = tuple(chosen_devices())

    def plan_job() -> _Job:
        budget = min(_lowered_budgets.get(kernel, machine.budget), machine.budget) if machine.is_accelerator else 0
        return _job_for(kernel, tree, given, workload, machine, budget, devices)

    job = plan_job()
    account = account_here(job.recipe, job.account)
    if _is_worth_interpreting(kernel.cost, job.datasets, workload, account):
        results = _interpreted_results(job, arrays, account)
        if results is not None:
            if progress:
                progress(job.datasets)
            return results
    account.close()
    if machine.is_accelerator:
        return _results_within_memory(kernel, plan_job, arrays, progress)
    return _compiled_results(job, arrays, progress)
