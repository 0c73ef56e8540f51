"""The search for one more inflated count, with a p-value that allows for the search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from zkjax.data.merging import merge
from zkjax.data.rows import Rows
from zkjax.errors import InputError
from zkjax.inference.diagnostics import expected_in
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.hypotheses.outcome import TIE, bootstrap_p_value
from zkjax.inference.hypotheses.statistics import likelihood_ratio
from zkjax.inference.resampling import Resamples, Resampling, over_resamples, refit
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import INFLATE

# So many of the most frequent counts are compared with their expectation, and so many of those are then fitted.
_SCREENED = 64
_CANDIDATES = 4


class Step(NamedTuple):
    """The best count to inflate next in each dataset, and its test."""

    point: Float[np.ndarray, " datasets"]
    """NaN if no count raises the likelihood."""
    statistic: Float[np.ndarray, " datasets"]
    pvalue: Float[np.ndarray, " datasets"]
    failed_resamples: Int[np.ndarray, " datasets"]


def search_step(fitted: Fitted, resampling: Resampling) -> Step:
    """Return the largest likelihood ratio over the candidates, tested against the same search in each resample."""
    fitted.require_likelihood("the search for inflated counts")
    if fitted.problem.structure.kind != INFLATE:
        raise InputError("the search for inflated counts starts from a model with inflate or no masses, not modify")
    point, statistic = best_addition(fitted)
    has_gain = statistic > TIE

    def largest_ratio(resamples: Resamples) -> Float[np.ndarray, "_resamples 1"]:
        _, ratios = best_addition(refit(fitted, resamples, resampling.resamples))
        return ratios[:, None]

    resampled = over_resamples(fitted, replace(resampling, parametric=True), largest_ratio, 1, has_gain)[:, :, 0]
    pvalue, failed = bootstrap_p_value(statistic, resampled)
    return Step(np.where(has_gain, point, np.nan), statistic, pvalue, failed)


def best_addition(fitted: Fitted) -> tuple[Real[np.ndarray, " datasets"], Float[np.ndarray, " datasets"]]:
    """Return the candidate whose inflation raises the likelihood most, and its likelihood ratio."""
    candidates, in_excess = _candidates(fitted)
    by_candidate = []
    for point in candidates.T:
        larger = Fitted.of(_with_point(fitted.problem, point))
        by_candidate.append(likelihood_ratio(fitted, larger))
    ratios = np.where(in_excess, np.nan_to_num(np.column_stack(by_candidate)), 0)
    best_point = np.take_along_axis(candidates, ratios.argmax(1)[:, None], 1)[:, 0]
    return best_point, np.where(fitted.ok, ratios.max(1), np.nan)


def _candidates(
    fitted: Fitted,
) -> tuple[Real[np.ndarray, "datasets candidates"], Bool[np.ndarray, "datasets candidates"]]:
    """Return the counts that exceed their expectation most, and whether each one does at all.

    The excess of O observed over E expected is measured by half the Poisson deviance, O log(O / E) - O + E.
    """
    counts, observed = _frequent_counts(fitted.problem)
    expected = expected_in(fitted.problem, fitted.params, counts, counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        half_deviance = observed * np.log(ratio(observed, expected)) - observed + expected
    excess = np.where(observed > expected, half_deviance, 0)
    best = _largest(excess, _CANDIDATES)
    return np.take_along_axis(counts, best, 1), np.take_along_axis(excess, best, 1) > 0


def _frequent_counts(
    problem: Problem,
) -> tuple[Real[np.ndarray, "#datasets screened"], Real[np.ndarray, "#datasets screened"]]:
    """Return the most frequent of the eligible counts, and their frequencies, which are 0 where there are too few.

    A count is eligible if it is exact, occurs at least twice, has no mass yet, and is possible in every row.
    """
    table = problem.rows
    if table.designs:
        table = merge(Rows(table.count, table.weight, table.upper))
    counts, observed = np.broadcast_arrays(table.count, table.weight)
    has_mass = (counts[:, :, None] == problem.points[:, None, :]).any(2)
    is_eligible = (observed >= 2) & ~has_mass
    if table.is_binned:
        is_eligible &= table.upper_ends == table.count
    if problem.rows.trials is not None:
        is_eligible &= counts <= problem.least_trials[:, None]
    observed = np.where(is_eligible, observed, 0)
    most_eligible = max(1, is_eligible.sum(1).max())
    frequent = _largest(observed, min(_SCREENED, most_eligible))
    return np.take_along_axis(counts, frequent, 1), np.take_along_axis(observed, frequent, 1)


def _largest(values: Real[np.ndarray, "datasets cells"], most: int) -> Int[np.ndarray, "datasets chosen"]:
    """Return the positions of each dataset's largest values, in falling order. Of equal ones, the first leads."""
    return np.argsort(-values, 1, kind="stable")[:, :most]


def _with_point(problem: Problem, point: Real[np.ndarray, " datasets"]) -> Problem:
    """Return the problem with one more constant mass, at each dataset's own point."""
    structure = replace(problem.structure, widths=(*problem.structure.widths, None))
    earlier_points = np.broadcast_to(problem.points, (len(point), problem.points.shape[1]))
    rows = problem.rows
    if rows.designs:
        rows = rows._replace(designs=(*rows.designs, None))
    if rows.later_offsets:
        rows = rows._replace(later_offsets=(*rows.later_offsets, None))
    return replace(problem, structure=structure, rows=rows, points=np.column_stack([earlier_points, point]))
