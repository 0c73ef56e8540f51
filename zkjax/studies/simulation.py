"""One block of a study: its size, its replicates, and every method of the design applied to them."""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from zkjax.errors import InputError
from zkjax.inference import bias, covariance, intervals
from zkjax.inference.fitted import Fitted
from zkjax.inference.jackknife import failed_refits
from zkjax.inference.resampling import Resampling
from zkjax.runtime.choice import without_history
from zkjax.studies.blocks import Block, Column, Key, Task
from zkjax.studies.design import Statistic, StudyDesign, dataset_count
from zkjax.studies.hypotheses import chosen_models, may_resample, run_test
from zkjax.studies.scenario import TABLES_PER_STREAM, Drawn, Scenario

# The method of `bias.corrected` behind each corrected estimator.
_CORRECTIONS = {
    "bias_corrected": "bootstrap",
    "nonparametric_bias_corrected": "nonparametric_bootstrap",
    "cox_snell": "cox_snell",
}
ESTIMATORS = ("ml", "moments", "conditional", *_CORRECTIONS)

# Work per block, which keeps a block to about a second and its arrays to a few megabytes.
_TABLES = 2**15
_TABLE_CELLS = 2**20
_ROWS = 2**17
_RESAMPLED_TABLES = 2**17
_LEAST_ROWS = 32
# Roughly how many fits a jackknife or a profile interval takes.
_REFITS = 16
# A method whose name holds one of these words resamples each replicate.
_RESAMPLING_WORDS = ("bootstrap", "percentile", "bca", "corrected")


class _ByParameter(NamedTuple):
    """Estimates, errors or limits of all of a model's parameters."""

    kind: str
    method: Key
    """What stands between the model and the parameter in a block's key: the method, and for limits the level."""
    values: Float[np.ndarray, "datasets parameters"]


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


def block_size(design: StudyDesign, scenario: Scenario, n: int) -> int:
    """Return the number of replicates in a new block: the fewer, the more work each takes."""
    budget = _TABLE_CELLS if scenario.true_probabilities else _ROWS
    size = min(_TABLES, budget // max(scenario.row_count(n), _LEAST_ROWS))
    methods = [*design.se, *design.intervals, *design.estimators]
    methods_resample = any(word in method for method in methods for word in _RESAMPLING_WORDS)
    tests_resample = any(map(may_resample, design.tests.values()))
    if methods_resample or tests_resample:
        size = size * (_RESAMPLED_TABLES // _TABLES) // design.resamples
    elif "jackknife" in methods or "profile" in methods:
        size //= _REFITS
    return _evened(int(np.clip(size, 2, _TABLES)), design.replicates)


def _estimates(fitted: Fitted, estimator: str, resampling: Resampling) -> Float[np.ndarray, "datasets parameters"]:
    """Return the estimates by one of `ESTIMATORS`, given the maximum-likelihood fit."""
    if estimator == "ml":
        return fitted.params
    if estimator in _CORRECTIONS:
        return bias.corrected(fitted, _CORRECTIONS[estimator], resampling)[0]
    return Fitted.of(fitted.problem, estimator).params


def _limits(
    design: StudyDesign,
    fitted: Fitted,
    method: str,
    errors: Mapping[str, Float[np.ndarray, "datasets parameters"]],
    resampling: Resampling,
) -> Iterator[_ByParameter]:
    """Yield one method's limits at each level. "wald_link" gives a pair for each kind of standard error."""
    errors_by_label: Mapping[str, np.ndarray | None] = {method: None}
    if method == "wald_link":
        errors_by_label = {f"{se_method}_link": values for se_method, values in errors.items()}
    for level in design.levels:
        for label, standard_errors in errors_by_label.items():
            lower, upper, _ = intervals.interval(fitted, method, level, resampling, standard_errors)
            yield _ByParameter("lower", (label, level), lower)
            yield _ByParameter("upper", (label, level), upper)


def _by_parameter(design: StudyDesign, fitted: Fitted, resampling: Resampling) -> Iterator[_ByParameter]:
    """Yield a model's estimates, errors and limits, but for plain Wald limits, which follow from the errors."""
    for estimator in design.estimators:
        yield _ByParameter("estimate", (estimator,), _estimates(fitted, estimator, resampling))
    errors = {}
    for method in design.se:
        errors[method] = covariance.standard_errors(fitted, covariance.variances(fitted, method, resampling))
        yield _ByParameter("se", (method,), errors[method])
    for method in design.intervals:
        if method != "wald":
            yield from _limits(design, fitted, method, errors, resampling)


def _model_columns(
    design: StudyDesign, model: str, parameters: list[str], fitted: Fitted, resampling: Resampling
) -> Block:
    """Return the columns of a block that belong to one model."""
    block: Block = {("status", model): fitted.solution.status}
    for kind, method, values in _by_parameter(design, fitted, resampling):
        for parameter, column in zip(parameters, values.T.copy()):
            block[kind, model, *method, parameter] = column
    failed = failed_refits(fitted)
    if failed is not None:
        block["failed_resamples", model] = failed
    return block


def _test_columns(design: StudyDesign, fits: Mapping[str, Fitted], resampling: Resampling) -> Block:
    """Return the columns of a block that belong to the tests."""
    block: Block = {}
    for name, test in design.tests.items():
        outcome = run_test(test, fits, resampling)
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
    with jax.enable_x64(True):
        values = np.array(_batched_statistic(statistic)(counts, weights, estimates), float)
    if values.shape != (datasets,):
        raise InputError(f"the statistic {name!r} must return one number, not an array of shape {values.shape[1:]}")
    return values


def _fitting_order(design: StudyDesign, task: Task, models: list[str]) -> list[str]:
    """Return the models rotated, so that the threads of neighbouring blocks begin by compiling different kernels."""
    block_number = task.start // (task.stop - task.start)
    first = (design.n.index(task.n) + block_number) % len(models)
    return models[first:] + models[:first]


@without_history()
def simulate(design: StudyDesign, task: Task) -> Block:
    """Return the block of a task: draw its replicates, fit each model, and apply the design's methods.

    It is the same in whichever process it is computed, and whatever that has run before.
    """
    scenario = design.scenarios[task.scenario]
    resampling = Resampling(design.resamples, design.seed)
    workload = dataset_count(design)
    drawn = scenario.draw(task.n, task.start, task.stop, workload)
    stream = scenario.stream(task.n)
    numbers = np.arange(task.start, task.stop)
    models = list(scenario.models)

    fits = {}
    columns = {}
    for model in _fitting_order(design, task, models):
        bound = scenario.models[model]
        problem = bound.problem(drawn.rows, drawn.frame, workload)
        fits[model] = Fitted.of(problem, bound.specification.method, stream=stream, numbers=numbers)
        columns[model] = _model_columns(design, model, bound.names, fits[model], resampling)

    block: Block = {}
    for model in models:
        block |= columns[model]
    block |= _test_columns(design, fits, resampling)
    for criterion in design.criteria:
        block["picked", criterion] = chosen_models(criterion, [fits[model] for model in models], design.levels[0])
    for name, statistic in design.statistics.items():
        estimates = {model: dict(zip(scenario.models[model].names, fits[model].params.T)) for model in models}
        block["user", name] = _user_statistic(name, statistic, drawn, estimates, len(numbers))
    return block
