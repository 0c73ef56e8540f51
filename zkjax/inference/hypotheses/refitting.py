"""Fit both models of a test to counts that were drawn from its null fit."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from zkjax.data.merging import merge
from zkjax.data.rows import Rows, concatenate, expanded
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses.nesting import nest
from zkjax.inference.hypotheses.statistics import statistic_of
from zkjax.inference.resampling import Resamples, Resampling, over_resamples, resampling_workload
from zkjax.likelihood.problem import Problem
from zkjax.runtime.batching import Progress


def resampled_statistics(
    test: str,
    null: Fitted,
    full: Fitted,
    resampling: Resampling,
    wanted: Bool[np.ndarray, " datasets"],
    progress: Progress,
) -> Float[np.ndarray, "datasets resamples"]:
    """Return the statistic of each resample that is drawn from the `wanted` null fits."""
    source = source_of_draws(null, full.problem)
    workload = resampling_workload(full, resampling.resamples)

    def refit(fitted: Fitted, resamples: Resamples) -> Fitted:
        problem = _with_counts(fitted.problem.take(resamples.origin[:1]), resamples.rows)
        return Fitted.of(replace(problem, workload=workload))

    def statistics(resamples: Resamples) -> Float[np.ndarray, "_resamples 1"]:
        null_refits = refit(null, resamples)
        full_refits = refit(full, resamples)
        nesting = nest(null_refits, full_refits.problem)
        return statistic_of(test, null_refits, full_refits, nesting)[:, None]

    return over_resamples(source, replace(resampling, parametric=True), statistics, 1, wanted, progress)[:, :, 0]


def source_of_draws(null: Fitted, full: Problem) -> Fitted:
    """Return the null fit to draw from. Against a regression, a table's fit must draw a count for each row."""
    if full.structure.is_table or not null.problem.structure.is_table:
        return null
    no_covariates = (None,) * len(null.problem.structure.widths)
    rows = full.rows.without_covariates()._replace(designs=no_covariates)
    return replace(null, problem=null.problem.with_rows(rows), memo={})


def pooled(problem: Problem, runs: list[Resamples], workload: int) -> Problem:
    """Return the model on the resamples of several datasets, as one batch. Each run holds those of one dataset."""
    batches = [_with_counts(problem.take(run.origin[:1]), run.rows).rows for run in runs]
    if _differs_only_in_counts(problem.rows):
        counts = np.concatenate([batch.count for batch in batches])
        rows = batches[0]._replace(count=counts)
    else:
        rows = concatenate(batches)
    return Problem(problem.structure, rows, problem.points[:1], workload)


def _differs_only_in_counts(rows: Rows[np.ndarray]) -> bool:
    """Return whether these are regressions on exact counts that share all else, which then need not be copied."""
    _, *others = rows.value_arrays()
    are_shared = all(len(array) == 1 for array in (rows.weight, *others))
    return bool(rows.designs) and not rows.is_binned and are_shared


def _with_counts(problem: Problem, drawn: Rows[np.ndarray]) -> Problem:
    """Return one dataset's model, with its own covariates and offsets, on a batch of counts that were drawn for it."""
    if problem.structure.is_table:
        table = drawn.without_covariates()
        return problem.with_rows(merge(table) if drawn.designs else table)
    observations = expanded(problem.rows)
    return problem.with_rows(drawn.with_covariates_of(observations))
