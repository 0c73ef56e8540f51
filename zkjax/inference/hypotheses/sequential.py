"""A parametric bootstrap that stops once its verdict is clear (Besag & Clifford 1991).

It stops at the h-th resample that reaches the observed statistic. If that is the L-th, the p-value is h / L, which is
as valid as that of a fixed number of resamples.

Only resamples whose null fit has the same parameters on their boundary count. A dataset comes here because of which
those are, so its p-value must be valid given that. Likewise, those of a null fit that is a limit must be limits.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.data.merging import merge
from zkjax.data.rows import Rows
from zkjax.errors import InputError
from zkjax.inference.fitted import Fitted, Purpose
from zkjax.inference.hypotheses.nesting import nest
from zkjax.inference.hypotheses.outcome import TIE
from zkjax.inference.hypotheses.refitting import pooled, source_of_draws
from zkjax.inference.hypotheses.statistics import statistic_of
from zkjax.inference.resampling import (
    USUAL_RESAMPLES,
    Resamples,
    Resampling,
    Sampler,
    device_sampler,
    parametric_sampler,
    resampling_workload,
)
from zkjax.likelihood.drawing.host import seeded_generator
from zkjax.runtime.batching import Progress
from zkjax.solvers.status import has_supremum

REACHING_TO_STOP = 10
"""The h at which a dataset stops. A p-value of 0.05 then rests on 200 resamples."""
_LEAST_STAGE = 16
# These bound the memory, and the time between two reports of progress.
_DATASETS_AT_ONCE = 256
_ROWS_AT_ONCE = 2**20


class Tally(NamedTuple):
    """What each dataset's resamples have shown so far."""

    counted: Int[np.ndarray, " datasets"]
    reaching: Int[np.ndarray, " datasets"]
    """How many of those counted reach the observed statistic."""
    failed: Int[np.ndarray, " datasets"]

    @property
    def has_stopped(self) -> Bool[np.ndarray, " datasets"]:
        """Which datasets need no more resamples."""
        return self.reaching >= REACHING_TO_STOP

    @property
    def pvalue(self) -> Float[np.ndarray, " datasets"]:
        """Besag and Clifford's p-value. Without an early stop, the dataset itself counts as one more resample."""
        itself = ~self.has_stopped
        return (self.reaching + itself) / (self.counted + itself)

    def add(self, dataset_index: int, observed: float, resampled: Float[np.ndarray, " resamples"]) -> None:
        """Count one dataset's next statistics in their order, up to the one at which it stops. NaN is a failure."""
        reaches = resampled >= observed - TIE
        reaching_before = self.reaching[dataset_index] + np.cumsum(reaches) - reaches
        is_used = reaching_before < REACHING_TO_STOP
        has_failed = np.isnan(resampled)
        self.counted[dataset_index] += np.sum(is_used & ~has_failed)
        self.reaching[dataset_index] += np.sum(is_used & reaches)
        self.failed[dataset_index] += np.sum(is_used & has_failed)


def sequential_bootstrap(
    test: str,
    null: Fitted,
    full: Fitted,
    observed: Float[np.ndarray, " datasets"],
    resampling: Resampling,
    progress: Progress,
) -> Tally:
    """Return each dataset's tally. Nothing is counted for one that cannot be drawn, as with fractional weights."""
    tally = Tally(*np.zeros((3, len(null)), int))
    source = source_of_draws(null, full.problem)
    workload = resampling_workload(full, 1) + len(null) * min(resampling.resamples, USUAL_RESAMPLES)
    for start in range(0, len(null), _DATASETS_AT_ONCE):
        group = range(start, min(start + _DATASETS_AT_ONCE, len(null)))
        samplers = _samplers(source, group, resampling)
        for size in _stages(resampling.resamples):
            samplers = {index: sampler for index, sampler in samplers.items() if not tally.has_stopped[index]}
            undrawn = len(group) * size
            for runs in _drawn_together(samplers, size, source.problem.rows.length):
                origin, resampled = _comparable_statistics(test, null, full, runs, workload)
                for dataset_index in np.unique(origin):
                    tally.add(dataset_index, observed[dataset_index], resampled[origin == dataset_index])
                drawn = sum(len(run.origin) for run in runs)
                progress(drawn)
                undrawn -= drawn
            progress(undrawn)
    return tally


def _stages(resamples: int) -> Iterator[int]:
    """Yield the sizes of the stages. Each adds half of those before, so few resamples are fitted past a stop."""
    done = 0
    while done < resamples:
        size = min(max(_LEAST_STAGE, done // 2), resamples - done)
        yield size
        done += size


def _samplers(source: Fitted, group: range, resampling: Resampling) -> dict[int, Sampler]:
    """Return a sampler for each dataset of the group that can be resampled.

    NumPy's random numbers follow from the dataset's counts and not from its position, so that it draws the same
    resamples alone and in any batch.
    """
    samplers = {}
    for dataset_index in group:
        with suppress(InputError):
            if resampling.on_device:
                samplers[dataset_index] = device_sampler(source, dataset_index, parametric=True)
                continue
            checksum = _checksum(source.problem.rows.take([dataset_index]))
            generator = seeded_generator(resampling.seed, int(Purpose.RESAMPLES), checksum, *source.stream)
            samplers[dataset_index] = parametric_sampler(source, dataset_index, generator)
    return samplers


def _checksum(rows: Rows[np.ndarray]) -> int:
    """Return a number that depends only on one dataset's frequency table."""
    table = merge(Rows(rows.count, rows.weight))
    cells = np.concatenate([table.count, table.weight])
    occupied = cells[:, table.weight[0] > 0]
    return zlib.crc32(occupied.astype("<f8").tobytes())


def _drawn_together(samplers: dict[int, Sampler], size: int, length: int) -> Iterator[list[Resamples]]:
    """Yield `size` more resamples of each dataset, of about `length` rows, in lists that fit in one batch."""
    longest_run = max(1, _ROWS_AT_ONCE // length)
    runs: list[Resamples] = []
    rows_held = 0
    for dataset_index, sampler in samplers.items():
        for start in range(0, size, longest_run):
            run_size = min(longest_run, size - start)
            try:
                rows = sampler(run_size)
            except InputError:
                # A distribution that is too wide to draw from must not stop the rest of the batch.
                break
            runs.append(Resamples(rows, np.full(run_size, dataset_index)))
            rows_held += run_size * rows.length
            if rows_held >= _ROWS_AT_ONCE:
                yield runs
                runs = []
                rows_held = 0
    if runs:
        yield runs


def _comparable_statistics(
    test: str, null: Fitted, full: Fitted, runs: list[Resamples], workload: int
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """Return the origin and statistic of each resample that failed, or has its dataset's boundary under the null."""
    origin = np.concatenate([run.origin for run in runs])
    null_refits = Fitted.of(pooled(null.problem, runs, workload))
    has_same_boundary = (null_refits.on_boundary == null.on_boundary[origin]).all(1)
    leaves_the_limit = null_refits.ok & ~null.ok[origin]
    is_comparable = has_same_boundary & ~leaves_the_limit
    kept = np.flatnonzero(is_comparable | ~has_supremum(null_refits.solution.status))
    if not len(kept):
        return origin[kept], np.empty(0)
    null_refits = null_refits.take(kept)
    full_refits = Fitted.of(pooled(full.problem, runs, workload).take(kept))
    nesting = nest(null_refits, full_refits.problem)
    return origin[kept], statistic_of(test, null_refits, full_refits, nesting)
