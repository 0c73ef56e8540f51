"""The bootstrap and the jackknife. Resamples are fitted as batches, and those that fail are counted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from zkjax import limits
from zkjax.data.merging import joined_tables, trimmed
from zkjax.data.rows import Rows, whole_weights
from zkjax.errors import whole_number
from zkjax.inference.fitted import Fitted, ratio
from zkjax.likelihood.cost import least_cells
from zkjax.likelihood.drawing import (
    draw_like,
    draw_tables,
    is_narrow,
    leading_cells,
    probability_table,
    recorded_in_bins,
    widest_table,
)
from zkjax.runtime.host_arrays import take
from zkjax.runtime.threads import in_parallel

_TABLES_AT_ONCE = 2**15
_CELLS_AT_ONCE = 2**22
_TABLES_IN_CACHE = 2**13


@dataclass(frozen=True)
class Resampling:
    resamples: int = 1000
    seed: int = 0
    parametric: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "resamples", whole_number("resamples", self.resamples, 2, limits.RESAMPLES))
        object.__setattr__(self, "seed", whole_number("seed", self.seed))


class Piece(NamedTuple):
    """Resamples of one or more datasets."""

    rows: Rows
    dataset: np.ndarray
    """For each resample, the dataset it came from."""


def _sizes(resamples: int, length: int) -> list[int]:
    step = max(1, min(_TABLES_AT_ONCE, _CELLS_AT_ONCE // length))
    return [min(step, resamples - start) for start in range(0, resamples, step)]


def _parametric_tables(fitted: Fitted, group: np.ndarray, plan: Resampling) -> Iterator[Piece]:
    problem = fitted.problem.take(group)
    counts, chances = probability_table(replace(problem, workload=1), fitted.params[group])
    whole_weights(problem.rows)
    shared = problem.bins is None and is_narrow(counts, problem.sizes.min())
    if shared and len(group) > 1 and len(group) * plan.resamples * len(counts) <= _CELLS_AT_ONCE:
        step, sizes = max(1, _TABLES_IN_CACHE // plan.resamples), np.broadcast_to(problem.sizes, len(group))
        for some in (slice(start, start + step) for start in range(0, len(group), step)):
            tables = [
                leading_cells(chance, int(n), plan.resamples, fitted.generator(b, plan.seed))
                for b, n, chance in zip(group[some], sizes[some], chances[some])
            ]
            yield Piece(
                joined_tables(counts, tables, least_cells(problem.structure)), group[some].repeat(plan.resamples)
            )
        return
    for position, b in enumerate(group):
        n, generator = int(fitted.problem.sizes[b]), fitted.generator(b, plan.seed)
        bins = None if problem.bins is None else take(problem.bins, [position])[0]
        own = np.flatnonzero(chances[position])
        for size in _sizes(plan.resamples, min(len(own), widest_table(n))):
            rows = draw_tables(counts[own], chances[position, own], n, size, generator)
            yield Piece(trimmed(recorded_in_bins(rows, bins)), np.full(size, b))


def _one_by_one(fitted: Fitted, group: np.ndarray, plan: Resampling) -> Iterator[Piece]:
    for b in group:
        problem, generator = fitted.problem.take([b]), fitted.generator(b, plan.seed)
        n, bins = int(whole_weights(problem.rows).sum()), problem.bins if plan.parametric else None
        for size in _sizes(plan.resamples, n if plan.parametric else problem.merged_rows.length):
            if plan.parametric:
                rows = recorded_in_bins(
                    draw_like(problem, fitted.params[[b]], size, generator), bins if bins is None else bins[0]
                )
            else:
                rows = problem.merged_rows
                rows = rows._replace(weight=generator.multinomial(n, rows.weight[0] / n, size))
            yield Piece(rows, np.full(size, b))


def over_resamples(
    fitted: Fitted, plan: Resampling, measure: Callable[[Piece], np.ndarray], width: int, wanted: Any = True
) -> np.ndarray:
    """Datasets by resamples by `width`: `measure` of each resample. NaN for datasets that failed or are not wanted."""
    shape = (len(fitted), plan.resamples, width)
    limits.require_within(
        "datasets x resamples x parameters", float(np.prod(shape)), limits.ARRAY_CELLS // 2, "split the batch"
    )
    tables = plan.parametric and not fitted.problem.rows.designs
    step = max(1, _TABLES_AT_ONCE // plan.resamples) if tables else 1
    chosen = np.flatnonzero(fitted.ok & wanted)
    groups = [chosen[start : start + step] for start in range(0, len(chosen), step)]

    def run_group(group: np.ndarray) -> np.ndarray:
        pieces = (_parametric_tables if tables else _one_by_one)(fitted, group, plan)
        return np.concatenate([measure(piece) for piece in pieces]).reshape(len(group), *shape[1:])

    result = np.full(shape, np.nan)
    for group, values in zip(groups, in_parallel(run_group, groups)):
        result[group] = values
    return result


def refit(fitted: Fitted, piece: Piece, resamples: int) -> Fitted:
    """The same model and estimator on resamples of its datasets."""
    problem = fitted.problem
    workload = max(problem.workload, len(fitted)) * resamples
    again = replace(problem, rows=piece.rows, points=take(problem.points, piece.dataset), workload=workload)
    return Fitted.of(again, fitted.refit_method)


def bootstrap(fitted: Fitted, plan: Resampling) -> np.ndarray:
    """Datasets by resamples by parameters; NaN for a resample whose fit failed."""
    size = fitted.problem.structure.size
    return fitted.cached(
        plan,
        lambda: over_resamples(fitted, plan, lambda piece: refit(fitted, piece, plan.resamples).params, size),
    )


def failures(estimates: np.ndarray) -> np.ndarray:
    return np.isnan(estimates[:, :, 0]).sum(1)


def mean_and_scatter(estimates: np.ndarray, weight: Any = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over the resamples that did not fail: their total weight, mean and sums of squares."""
    weight = np.where(np.isnan(estimates[:, :, 0]), 0, weight)[:, :, None]
    filled, count = np.nan_to_num(estimates), weight.sum(1)
    mean = ratio(weight.transpose(0, 2, 1) @ filled, count[:, None])
    centred = filled - mean
    return count[:, :, None], mean[:, 0], (weight * centred).transpose(0, 2, 1) @ centred


def _leave_one_out(fitted: Fitted, b: int) -> tuple[np.ndarray, int]:
    rows = fitted.problem.take([b]).merged_rows
    weight = whole_weights(rows)[0]
    used = np.flatnonzero(weight)
    limits.require_within(
        "the jackknife's distinct rows, squared",
        float(len(used)) ** 2,
        20 * limits.ARRAY_CELLS,
        "use se='sandwich'",
    )
    parts, start = [], 0
    for size in _sizes(len(used), rows.length):
        weights = np.tile(weight, (size, 1))
        weights[np.arange(size), used[start : start + size]] -= 1
        parts.append(refit(fitted, Piece(rows._replace(weight=weights), np.full(size, b)), len(used)).params)
        start += size
    estimates = np.concatenate(parts)[None]
    count, _, scatter = mean_and_scatter(estimates, weight[used])
    return (scatter * ratio(count - 1, count))[0], int(weight.sum() - count.item())


def jackknife(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The covariances, and how many of each dataset's leave-one-out fits failed. Equal rows are fitted once."""

    def compute() -> tuple[np.ndarray, np.ndarray]:
        size, chosen = fitted.problem.structure.size, np.flatnonzero(fitted.ok).tolist()
        covariances, failed = np.full((len(fitted), size, size), np.nan), np.zeros(len(fitted), int)
        for b, result in zip(chosen, in_parallel(lambda b: _leave_one_out(fitted, b), chosen)):
            covariances[b], failed[b] = result
        return covariances, failed

    return fitted.cached("jackknife", compute)
