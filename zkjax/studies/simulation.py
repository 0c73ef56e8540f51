"""One block of a study: its size, its replicates, and every method of the design applied to them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache

import jax
import numpy as np
from jax import Array
from jaxtyping import Int

from zkjax.errors import InputError
from zkjax.fitting.results.state import FitState
from zkjax.inference.fitted import Fitted
from zkjax.inference.resampling import Resampling
from zkjax.runtime.choice import without_history
from zkjax.runtime.devices.hardware import HOST_BYTES_FOR_A_DEVICE, Hardware, hardware
from zkjax.runtime.processes.pool import Processes
from zkjax.runtime.settings import in_float64
from zkjax.studies.blocks import Block, Column, Task
from zkjax.studies.columns import model_columns
from zkjax.studies.design import Statistic, StudyDesign, dataset_count, methods_of, resampling_methods
from zkjax.studies.device.data import fetch_replicates
from zkjax.studies.device.designs import OutOfReach
from zkjax.studies.device.reach import ReplicateKernel, replicate_kernel
from zkjax.studies.estimands.evaluation import estimand_columns, true_values_of
from zkjax.studies.from_host import FromHost
from zkjax.studies.hypotheses import chosen_models, may_resample, run_test
from zkjax.studies.joint.scenario import JointScenario
from zkjax.studies.joint.simulation import simulate_joint
from zkjax.studies.own.plain import plain_columns
from zkjax.studies.own.replicates import Replicates
from zkjax.studies.own.vmapped import vmapped_columns
from zkjax.studies.performance.tallies import COMPILED_RUN
from zkjax.studies.scenario import TABLES_PER_STREAM, Drawn, Scenario
from zkjax.studies.truths import true_values_by_name

# Work per block, which keeps a block to about a second and its arrays to a few megabytes.
_TABLES = COMPILED_RUN
_TABLE_CELLS = 2**20
_ROWS = 2**17
_RESAMPLED_TABLES = 2**17
_LEAST_ROWS = 32
# Roughly how many fits a jackknife or a profile interval takes.
_REFITS = 16
# A method in plain Python may be slow, and is stored and shown in the progress bar only block by block.
_BLOCKS_FOR_PLAIN_METHODS = 8
_LEAST_FOR_PLAIN_METHODS = 32
_MOST_FOR_PLAIN_METHODS = 256
# A kernel that keeps only its results can take so many times as many replicates.
_DEVICE_GROWTH = 4
# If a kernel leaves less than this share of a block unsettled, they are too few to plan for as a long job.
_FEW_UNSETTLED = 1 / 256


def _divided_rounding_up(numerator: int, denominator: int) -> int:
    """Return the least integer that is at least the quotient."""
    return -(-numerator // denominator)


def _evened(size: int, replicates: int) -> int:
    """Return a size that gives equal blocks in fours, so that the threads of a short study end together."""
    if replicates <= size or replicates > 32 * size:
        return size
    blocks = max(4, replicates // (4 * size) * 4)
    even_size = _divided_rounding_up(replicates, blocks)
    if even_size > 4 * TABLES_PER_STREAM:
        return _divided_rounding_up(even_size, TABLES_PER_STREAM) * TABLES_PER_STREAM
    return max(even_size, 2)


def _most_on_host(scenario: Scenario, n: int, machine: Hardware) -> int:
    """Return how many replicates the host may hold at a time, with their counts, weights and designs."""
    columns = sum(len(part.names) for bound in scenario.bound_models for part in bound.columns.values())
    replicate_bytes = np.dtype(float).itemsize * scenario.row_count(n) * (2 + columns)
    return max(2, machine.devices * HOST_BYTES_FOR_A_DEVICE // replicate_bytes)


def block_size(design: StudyDesign, scenario: Scenario, n: int, machine: Hardware) -> int:
    """Return the number of replicates in a new block: the fewer, the more work each takes."""
    replicate = _kernel_of(design, scenario, n)
    budget = _TABLE_CELLS if scenario.true_probabilities else _ROWS
    size = min(_TABLES, budget // max(scenario.row_count(n), _LEAST_ROWS))
    errors = [*design.se, *(test.get("se") for test in design.tests.values())]
    if resampling_methods(design) or any(map(may_resample, design.tests.values())):
        size = size * (_RESAMPLED_TABLES // _TABLES) // design.resamples
    elif "jackknife" in errors or "profile" in design.intervals:
        size //= _REFITS
    if any(not method.vmap for method in design.methods.values()):
        share = max(_divided_rounding_up(design.replicates, _BLOCKS_FOR_PLAIN_METHODS), _LEAST_FOR_PLAIN_METHODS)
        return max(2, min(size, share, _MOST_FOR_PLAIN_METHODS))
    size = int(np.clip(size * (_DEVICE_GROWTH if replicate else 1), 2, _TABLES))
    # An accelerator gains more from large blocks than from even ones, and a compiled tally needs whole runs.
    if machine.is_accelerator:
        size *= machine.growth
        return size if replicate else min(size, _most_on_host(scenario, n, machine))
    if replicate:
        growth = replicate.kernel.cost.chunk_growth
        if size == COMPILED_RUN or growth > 1:
            return size * growth
    return _evened(size, design.replicates)


def _test_columns(design: StudyDesign, states: Mapping[str, FitState], resampling: Resampling) -> Block:
    """Return the columns of a block that belong to the tests."""
    block: Block = {}
    for name, test in design.tests.items():
        outcome = run_test(test, states, resampling)
        block["statistic", name] = outcome.statistic
        block["pvalue", name] = outcome.pvalue
        if outcome.failed_resamples is not None:
            block["test_failed_resamples", name] = outcome.failed_resamples
    return block


@lru_cache(maxsize=64)
def _batched_statistic(statistic: Statistic) -> Callable[..., Array]:
    """Return the user's statistic, compiled for a batch of replicates."""
    return jax.jit(jax.vmap(statistic))


def _user_statistic(
    name: str, statistic: Statistic, drawn: Drawn, estimates: dict[str, dict[str, Column]], datasets: int
) -> Column:
    """Return one of the user's statistics in each replicate, given the estimates by model and parameter."""
    rows = drawn.rows
    if drawn.frame is None:
        # Tables differ in length from block to block, and each new length would be compiled again.
        rows = rows.padded(rows.padded_length(_LEAST_ROWS))
    counts = np.broadcast_to(rows.count, (datasets, rows.length))
    weights = np.broadcast_to(rows.weight, (datasets, rows.length))
    with in_float64():
        values = np.array(_batched_statistic(statistic)(counts, weights, estimates), float)
    if values.shape != (datasets,):
        raise InputError(f"the statistic {name!r} must return one number, not an array of shape {values.shape[1:]}")
    return values


def _fitting_order(design: StudyDesign, task: Task, models: list[str]) -> list[str]:
    """Return the models rotated, so that the threads of neighbouring blocks begin by compiling different kernels."""
    block_number = task.start // (task.stop - task.start)
    first = (design.n.index(task.n) + block_number) % len(models)
    return models[first:] + models[:first]


def _own_columns(
    design: StudyDesign, scenario: Scenario, replicates: Replicates, workload: int, processes: Processes | None
) -> Block:
    """Return the columns of a block that belong to the user's own methods."""
    block: Block = {}
    for method in design.methods.values():
        if method.vmap:
            block |= vmapped_columns(method, design.levels, replicates, scenario.pilot(max(design.n)), workload)
        else:
            block |= plain_columns(method, design.levels, replicates, processes)
    return block


def _truth_columns(design: StudyDesign, task: Task, replicates: Replicates, own_columns: Block, workload: int) -> Block:
    """Return the true values of the estimands, and of the parameters on which the user's own methods report."""
    scenario = design.scenarios[task.scenario]
    known = true_values_by_name(scenario.truth, scenario.params, scenario.models.values())
    reported = [key[-1] for key in own_columns if key[0] in ("estimate", "lower")]
    truths = {name: np.array([known[name]]) for name in map(str, reported) if name in known}
    truths |= true_values_of(design.estimands.values(), scenario, replicates.drawn.frame, task.n, workload)
    return {("truth", name): np.resize(values, len(replicates)) for name, values in truths.items()}


def _analysed(
    design: StudyDesign,
    task: Task,
    numbers: Int[np.ndarray, " datasets"],
    drawn: Drawn,
    workload: int,
    processes: Processes | None = None,
) -> Block:
    """Return the block of some of a task's replicates, given their data: fit each model, and apply the methods."""
    scenario = design.scenarios[task.scenario]
    resampling = Resampling(design.resamples, design.seed, on_device=design.draws == "device")
    stream = scenario.stream(task.n)
    models = list(scenario.models)
    methods = methods_of(design)

    states = {}
    columns = {}
    for model in _fitting_order(design, task, models):
        bound = scenario.models[model]
        dataset = bound.dataset(drawn.rows, drawn.frame)
        problem = bound.problem_on(dataset, workload)
        fitted = Fitted.of(problem, bound.specification.method, stream=stream, numbers=numbers)
        states[model] = bound.state_of(dataset, fitted)
        # The estimands come first, since the parameters' errors can then be read from what they have computed.
        of_estimands = estimand_columns([*design.estimands.values()], methods, model, bound, states[model], resampling)
        columns[model] = model_columns(methods, model, bound.names, FromHost(fitted, resampling)) | of_estimands
        if fitted.integration and bound.specification.quadrature is None:
            columns[model]["quadrature_error", model] = fitted.integration.error
    fits = {model: states[model].fitted for model in models}

    block: Block = {}
    for model in models:
        block |= columns[model]
    if design.methods or design.estimands:
        replicates = Replicates.of(drawn, numbers, {model: states[model] for model in models}, stream)
        own_columns = _own_columns(design, scenario, replicates, workload, processes)
        block |= own_columns | _truth_columns(design, task, replicates, own_columns, workload)
    block |= _test_columns(design, states, resampling)
    for criterion in design.criteria:
        block["picked", criterion] = chosen_models(criterion, list(fits.values()), design.levels[0])
    for name, statistic in design.statistics.items():
        estimates = {model: dict(zip(scenario.models[model].names, fits[model].params.T)) for model in models}
        block["user", name] = _user_statistic(name, statistic, drawn, estimates, len(numbers))
    return block


def _kernel_of(design: StudyDesign, scenario: Scenario, n: int) -> ReplicateKernel | None:
    """Return the kernel that runs a whole replicate, or None if its data must be on the host."""
    if design.draws == "device":
        with suppress(OutOfReach):
            return replicate_kernel(design, scenario, n)
    return None


def drawn_replicates(design: StudyDesign, task: Task, workload: int = 1) -> Drawn:
    """Return the data of a task's replicates, which are part of a job of `workload` datasets."""
    scenario = design.scenarios[task.scenario]
    if design.draws == "device":
        return fetch_replicates(scenario, task.n, np.arange(task.start, task.stop), workload)
    return scenario.draw(task.n, task.start, task.stop, workload)


@without_history()
def simulate(design: StudyDesign, task: Task, processes: Processes | None = None) -> Block:
    """Return the block of a task. Methods in plain Python may use the `processes`.

    It is the same in whichever process it is computed, and whatever that has run before.
    """
    scenario = design.scenarios[task.scenario]
    numbers = np.arange(task.start, task.stop)
    workload = dataset_count(design)
    if isinstance(scenario, JointScenario):
        return simulate_joint(design, scenario, task, processes)
    kernel = _kernel_of(design, scenario, task.n)
    if kernel is None:
        return _analysed(design, task, numbers, drawn_replicates(design, task, workload), workload, processes)

    block, is_settled = kernel.run(numbers)
    unsettled = np.flatnonzero(~is_settled)
    if not len(unsettled):
        return block
    if len(unsettled) < _FEW_UNSETTLED * len(numbers):
        workload = len(unsettled)
    block = {key: column.copy() for key, column in block.items()}
    parts = _divided_rounding_up(len(unsettled), _most_on_host(scenario, task.n, hardware()))
    for positions in np.array_split(unsettled, parts):
        drawn = fetch_replicates(scenario, task.n, numbers[positions], workload)
        for key, column in _analysed(design, task, numbers[positions], drawn, workload).items():
            block[key][positions] = column
    return block
