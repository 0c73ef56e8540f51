"""The bootstrap. Resamples are fitted as batches, and those that fail are counted.

The order and size of the draws decide the data of a seed, and the grouping into batches decides the last bits of
their fits.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from zkjax import limits
from zkjax.data.merging import joined_tables, trimmed
from zkjax.data.rows import Rows, whole_weights
from zkjax.errors import whole_number
from zkjax.inference.fitted import Fitted, Purpose, ratio
from zkjax.likelihood.cost import least_cells
from zkjax.likelihood.drawing import device
from zkjax.likelihood.drawing.host import (
    ProbabilityTable,
    draw_like,
    draw_tables,
    is_narrow,
    leading_cells,
    probability_table,
    recorded_in_bins,
    widest_table,
)
from zkjax.likelihood.problem import Problem
from zkjax.runtime.batching import Progress
from zkjax.runtime.host_arrays import take
from zkjax.runtime.threads import in_parallel

FailedResamples = Int[np.ndarray, " datasets"] | int
"""How many of each dataset's resamples could not be fitted; a plain 0 for a method without resamples."""


_TABLES_AT_ONCE = 2**15
_CELLS_AT_ONCE = 2**22
_TABLES_IN_CACHE = 2**13
USUAL_RESAMPLES = 200
"""About how many resamples a sampler gives, which decides how much compiling pays."""

_Group = Int[np.ndarray, " group"]
"""The positions of the datasets whose resamples one thread draws and fits."""


def is_parametric(method: str) -> bool:
    """Return whether the bootstrap method of this name draws from the fitted model."""
    return not method.startswith("nonparametric")


@dataclass(frozen=True)
class Resampling:
    """The checked settings of a bootstrap."""

    resamples: int = 1000
    seed: int = 0
    parametric: bool = True
    """Whether resamples are drawn from the fitted model, and not from the observations."""
    on_device: bool = False
    """Whether the counter-based generator draws them, from the fits' own stream. Only a study's exact counts can."""

    def __post_init__(self) -> None:
        """Store the numbers as ints, or raise `InputError`."""
        object.__setattr__(self, "resamples", whole_number("resamples", self.resamples, 2, limits.RESAMPLES))
        object.__setattr__(self, "seed", whole_number("seed", self.seed))


class Resamples(NamedTuple):
    """A batch of resamples, of one or more datasets."""

    rows: Rows[np.ndarray]
    origin: Int[np.ndarray, " resamples"]
    """For each resample, the position of the dataset that it came from."""


Sampler = Callable[[int], Rows[np.ndarray]]
"""Draws so many further resamples of one dataset."""


def batch_sizes(resamples: int, length: int) -> list[int]:
    """Return the sizes of the batches in which to hold so many resamples, of `length` rows each."""
    most = max(1, min(_TABLES_AT_ONCE, _CELLS_AT_ONCE // length))
    return [min(most, resamples - start) for start in range(0, resamples, most)]


def _parametric_tables(fitted: Fitted, group: _Group, resampling: Resampling) -> Iterator[Resamples]:
    """Return batches of tables that are drawn from a group of fits without covariates."""
    problem = fitted.problem.take(group)
    table = probability_table(replace(problem, workload=1), fitted.point_for_draws[group])
    whole_weights(problem.rows)  # refuses fractional weights
    share_counts = problem.bins is None and is_narrow(table.counts, problem.sizes.min())
    cells = len(group) * resampling.resamples * len(table.counts)
    if share_counts and len(group) > 1 and cells <= _CELLS_AT_ONCE:
        return _tables_together(fitted, group, problem, table, resampling)
    return _tables_apart(fitted, group, problem, table, resampling)


def _tables_together(
    fitted: Fitted, group: _Group, problem: Problem, table: ProbabilityTable, resampling: Resampling
) -> Iterator[Resamples]:
    """Yield batches that each hold all the resamples of several datasets. `problem` and `table` are the group's."""
    datasets_at_once = max(1, _TABLES_IN_CACHE // resampling.resamples)
    sizes = np.broadcast_to(problem.sizes, len(group))
    for start in range(0, len(group), datasets_at_once):
        members = slice(start, start + datasets_at_once)
        runs = []
        for dataset_index, n, probabilities in zip(group[members], sizes[members], table.probabilities[members]):
            generator = fitted.generator(dataset_index, resampling.seed, Purpose.RESAMPLES)
            runs.append(leading_cells(probabilities, int(n), resampling.resamples, generator))
        rows = joined_tables(table.counts, runs, least_cells(problem.structure))
        yield Resamples(rows, group[members].repeat(resampling.resamples))


def _tables_apart(
    fitted: Fitted, group: _Group, problem: Problem, table: ProbabilityTable, resampling: Resampling
) -> Iterator[Resamples]:
    """Yield batches that each hold resamples of one dataset, in its bins. `problem` and `table` are the group's."""
    for member, dataset_index in enumerate(group):
        n = int(fitted.problem.sizes[dataset_index])
        generator = fitted.generator(dataset_index, resampling.seed, Purpose.RESAMPLES)
        bins = _bins_of(problem, member)
        possible = np.flatnonzero(table.probabilities[member])
        for size in batch_sizes(resampling.resamples, min(len(possible), widest_table(n))):
            rows = draw_tables(table.counts[possible], table.probabilities[member, possible], n, size, generator)
            yield Resamples(trimmed(recorded_in_bins(rows, bins)), np.full(size, dataset_index))


def _parametric_rows(fitted: Fitted, group: _Group, resampling: Resampling) -> Iterator[Resamples]:
    """Yield batches that keep a regression's covariates, with a new count for each observation."""
    for dataset_index in group:
        problem = fitted.problem.take([dataset_index])
        generator = fitted.generator(dataset_index, resampling.seed, Purpose.RESAMPLES)
        n = int(whole_weights(problem.rows).sum())
        bins = _bins_of(problem, 0)
        for size in batch_sizes(resampling.resamples, n):
            rows = draw_like(problem, fitted.point_for_draws[[dataset_index]], size, generator)
            yield Resamples(recorded_in_bins(rows, bins), np.full(size, dataset_index))


def parametric_sampler(fitted: Fitted, dataset_index: int, generator: np.random.Generator) -> Sampler:
    """Return a sampler of one fitted distribution, for a caller that does not know how many resamples it will need."""
    problem = fitted.problem.take([dataset_index])
    point = fitted.point_for_draws[[dataset_index]]
    n = int(whole_weights(problem.rows).sum())
    bins = _bins_of(problem, 0)
    if problem.rows.designs:
        return lambda size: recorded_in_bins(draw_like(problem, point, size, generator), bins)
    counts, probabilities = probability_table(replace(problem, workload=1), point)
    return lambda size: trimmed(recorded_in_bins(draw_tables(counts, probabilities[0], n, size, generator), bins))


def _reweighted_rows(fitted: Fitted, group: _Group, resampling: Resampling) -> Iterator[Resamples]:
    """Yield batches of observations drawn with replacement, which are a dataset's rows with multinomial weights."""
    for dataset_index in group:
        problem = fitted.problem.take([dataset_index])
        generator = fitted.generator(dataset_index, resampling.seed, Purpose.RESAMPLES)
        n = int(whole_weights(problem.rows).sum())
        rows = problem.merged_rows
        for size in batch_sizes(resampling.resamples, rows.length):
            weights = generator.multinomial(n, rows.weight[0] / n, size)
            yield Resamples(rows._replace(weight=weights), np.full(size, dataset_index))


def device_sampler(fitted: Fitted, dataset_index: int, parametric: bool) -> Sampler:
    """Return a sampler of one dataset's resamples by the counter-based generator."""
    problem = fitted.problem.take([dataset_index])
    point = fitted.point[[dataset_index]]
    rows = problem.rows
    n = int(problem.sizes[0])
    workload = resampling_workload(fitted, USUAL_RESAMPLES)
    law = None
    if not rows.designs:
        source = probability_table(replace(problem, workload=1), point) if parametric else (rows.count[0], rows.weight)
        counts, (chance,) = source
        # Merged rows are padded with empty ones, in any order.
        possible = np.flatnonzero(chance)[np.argsort(counts[chance > 0])]
        law = device.table_law(counts[possible], chance[possible], n)
    drawn = 0

    def sampler(size: int) -> Rows[np.ndarray]:
        nonlocal drawn
        resamples = range(drawn + 1, drawn + size + 1)
        counter = device.counters(fitted.stream, np.array([fitted.number(dataset_index)]), resamples)
        drawn += size
        if law:
            return trimmed(device.fetch_tables(law, counter, workload))
        if parametric:
            return rows._replace(count=device.fetch_counts(replace(problem, workload=workload), point, counter))
        return rows._replace(weight=device.fetch_weights(n, counter, workload))

    return sampler


def _from_device(fitted: Fitted, group: _Group, resampling: Resampling) -> Iterator[Resamples]:
    """Yield batches that each hold resamples of one dataset, from its `device_sampler`."""
    for dataset_index in group:
        sampler = device_sampler(fitted, dataset_index, resampling.parametric)
        for size in batch_sizes(resampling.resamples, fitted.problem.rows.length):
            yield Resamples(sampler(size), np.full(size, dataset_index))


def _bins_of(problem: Problem, dataset_index: int) -> Float[np.ndarray, "2 bins"] | None:
    """Return the bins in which one dataset would record new counts, or None if it has none."""
    return None if problem.bins is None else take(problem.bins, [dataset_index])[0]


def over_resamples(
    fitted: Fitted,
    resampling: Resampling,
    measure: Callable[[Resamples], Float[np.ndarray, "_resamples width"]],
    width: int,
    wanted: Bool[np.ndarray, " datasets"] | bool = True,
    progress: Progress | None = None,
) -> Float[np.ndarray, "datasets resamples width"]:
    """Return `measure` of every resample of every dataset; NaN for a dataset that failed, or is not `wanted`.

    `progress` is called with each further number of resamples that is done.
    """
    shape = (len(fitted), resampling.resamples, width)
    limits.require_within(
        "datasets x resamples x parameters", float(np.prod(shape)), limits.ARRAY_CELLS // 2, "split the batch"
    )
    group_size = 1
    if resampling.on_device:
        draw = _from_device
    elif not resampling.parametric:
        draw = _reweighted_rows
    elif fitted.problem.rows.designs:
        draw = _parametric_rows
    else:
        draw = _parametric_tables
        group_size = max(1, _TABLES_AT_ONCE // resampling.resamples)
    chosen = np.flatnonzero(fitted.has_estimates & wanted)
    groups = [chosen[start : start + group_size] for start in range(0, len(chosen), group_size)]

    def measure_group(group: _Group) -> Float[np.ndarray, "group resamples width"]:
        by_batch = [measure(resamples) for resamples in draw(fitted, group, resampling)]
        return np.concatenate(by_batch).reshape(len(group), resampling.resamples, width)

    result = np.full(shape, np.nan)
    for group, values in zip(groups, in_parallel(measure_group, groups)):
        result[group] = values
        if progress:
            progress(len(group) * resampling.resamples)
    return result


def resampling_workload(fitted: Fitted, per_dataset: int) -> int:
    """Return the number of fits in the whole job, if each of its datasets has so many resamples."""
    return max(fitted.problem.workload, len(fitted)) * per_dataset


def refit(fitted: Fitted, resamples: Resamples, per_dataset: int) -> Fitted:
    """Return the fits of the same model and estimator to some resamples, of which each dataset has `per_dataset`."""
    points = take(fitted.problem.points, resamples.origin)
    workload = resampling_workload(fitted, per_dataset)
    problem = replace(fitted.problem.with_rows(resamples.rows), points=points, workload=workload)
    return Fitted.of(problem, fitted.refit_method)


def refit_estimates(
    fitted: Fitted, resamples: Resamples, per_dataset: int
) -> Float[np.ndarray, "resamples parameters"]:
    """Return the estimates of `refit`; NaN for a resample that lacks one which its dataset has.

    A parameter that a limit leaves without an estimate is 0 in all its resamples, so that NaN marks only failures.
    """
    refits = refit(fitted, resamples, per_dataset)
    if not fitted.is_limit[resamples.origin].any():
        return refits.point
    wanted = fitted.identified[resamples.origin]
    estimates = np.where(wanted, refits.with_limits().params, 0)
    return np.where(np.isnan(estimates).any(1, keepdims=True), np.nan, estimates)


def bootstrap(fitted: Fitted, resampling: Resampling) -> Float[np.ndarray, "datasets resamples parameters"]:
    """Return the estimates from each resample, which are computed once; NaN for a resample whose fit failed."""
    fitted.require_simple_sample("the bootstrap")
    if not resampling.parametric:
        fitted.require_independent_rows("the nonparametric bootstrap", "use the parametric one")

    def estimates(resamples: Resamples) -> Float[np.ndarray, "_resamples parameters"]:
        return refit_estimates(fitted, resamples, resampling.resamples)

    size = fitted.problem.structure.size
    return fitted.cached(resampling, lambda: over_resamples(fitted, resampling, estimates, size))


def failures(estimates: Float[np.ndarray, "datasets resamples parameters"]) -> Int[np.ndarray, " datasets"]:
    """Return how many of each dataset's resamples have no estimate."""
    return np.isnan(estimates[:, :, 0]).sum(1)


def scatter_of(
    estimates: Float[np.ndarray, "datasets resamples parameters"],
    weight: Real[np.ndarray, " resamples"] | float = 1.0,
) -> tuple[Real[np.ndarray, "datasets 1 1"], Float[np.ndarray, "datasets parameters parameters"]]:
    """Return the total weight of the resamples that did not fail, and their sums of products about their mean."""
    has_failed = np.isnan(estimates[:, :, 0])
    weights = np.where(has_failed, 0, weight)[:, :, None]
    total_weight = weights.sum(1)[:, :, None]
    filled = np.nan_to_num(estimates)
    mean = ratio(weights.transpose(0, 2, 1) @ filled, total_weight)
    centred = filled - mean
    return total_weight, (weights * centred).transpose(0, 2, 1) @ centred
