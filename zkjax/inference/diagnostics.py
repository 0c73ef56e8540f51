"""Observed and expected frequencies, and the statistics built on them.

A table's *cells* are ranges of counts that follow each other. Its *edges* are the first count of each cell.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from zkjax.errors import InputError
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.predictions.mixed import population_frequencies
from zkjax.likelihood.frequencies import summed_over_rows
from zkjax.likelihood.problem import Problem
from zkjax.runtime.host_arrays import take

_MOST_CELLS = 200

_Edges = Real[np.ndarray, " cells"]


class Frequencies(NamedTuple):
    """One dataset's cells, each from `lower` to `upper` inclusive, with their numbers of observations."""

    lower: Real[np.ndarray, " cells"]
    upper: Real[np.ndarray, " cells"]
    observed: Float[np.ndarray, " cells"]
    expected: Float[np.ndarray, " cells"]


class Goodness(NamedTuple):
    """Pearson's test of each dataset."""

    statistic: Float[np.ndarray, " datasets"]
    df: Real[np.ndarray, " datasets"]
    pvalue: Float[np.ndarray, " datasets"]
    cells: Int[np.ndarray, " datasets"]
    """The number of cells after pooling."""


def frequencies(fitted: Fitted, tail: bool = True, last: int | None = None) -> list[Frequencies]:
    """Return each dataset's table. The last cell begins at `last`, or at the largest count, and is open if `tail`."""
    return fitted.cached(("frequencies", tail, last), lambda: _frequencies(fitted, tail, last))


def _frequencies(fitted: Fitted, tail: bool, last: int | None) -> list[Frequencies]:
    """Return `frequencies`, computed afresh."""
    # Datasets with the same cells are computed together.
    datasets_by_edges = defaultdict(list)
    for dataset_index in range(len(fitted)):
        edges = _edges(fitted.problem, dataset_index)
        if last is not None:
            edges = _ending_at(edges, last)
        datasets_by_edges[tuple(edges)].append(dataset_index)

    tables = {}
    parts = []
    for shared_edges, alike in datasets_by_edges.items():
        parts += [(shared_edges, some) for some in fitted.problem.parts_of(np.array(alike))]
    for shared_edges, members in parts:
        problem = fitted.problem.take(members)
        lower = np.array(shared_edges)
        upper = _upper_ends(problem, lower, tail)
        if fitted.integration:
            expected = population_frequencies(fitted.take(members), lower, upper)
        else:
            expected = expected_in(problem, fitted.point[members], lower[None], upper[None])
        observed = _observed_in(problem, lower, len(members))
        for member, dataset_index in enumerate(members):
            tables[dataset_index] = Frequencies(lower, upper, observed[member], expected[member])
    return [tables[dataset_index] for dataset_index in range(len(fitted))]


def _edges(problem: Problem, dataset_index: int) -> _Edges:
    """Return one dataset's edges: every count up to the largest observed, or a selection, with bins kept whole."""
    rows = problem.rows.take([dataset_index])
    points = take(problem.points, [dataset_index])[0]
    used = np.broadcast_to(rows.weight > 0, rows.count.shape)
    if rows.is_binned:
        # An empty bin is a cell too.
        used = used | (rows.upper_ends > rows.count)
    counts = rows.count[used]
    lowest = problem.structure.truncated.lower
    first = min([lowest, *points])
    last = counts.max(initial=lowest)
    is_wide = last - first >= _MOST_CELLS
    edges = _selected_edges(first, counts, points) if is_wide else np.arange(first, last + 1)
    if not rows.is_binned:
        return edges

    bin_lower, bin_upper = np.unique(np.stack([counts, rows.upper_ends[used]]), axis=1)
    if is_wide:
        edges = np.union1d(edges, np.append(bin_lower, bin_upper + 1))
    splits_bin = ((edges > bin_lower[:, None]) & (edges <= bin_upper[:, None])).any(0)
    return edges[(edges <= last) & ~splits_bin]


def _selected_edges(first: float, counts: Real[np.ndarray, " rows"], points: Float[np.ndarray, " points"]) -> _Edges:
    """Return edges for a wide range: an even selection of the distinct counts, and a cell for each point."""
    distinct = np.unique(counts)
    ranks = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_CELLS // 4)).astype(int)
    edges = np.unique(np.concatenate([[first], distinct[ranks], points, points + 1]))
    return edges[edges <= distinct[-1]]


def _ending_at(edges: Real[np.ndarray, " _cells"], last: int) -> _Edges:
    """Return the edges, cut short or carried on so that the last cell begins at `last`."""
    further = np.arange(min(edges[-1] + 1, last), last + 1)
    return np.union1d(edges[edges < last], further[-_MOST_CELLS:])


def _upper_ends(problem: Problem, edges: _Edges, tail: bool) -> Real[np.ndarray, " cells"]:
    """Return each cell's last count. The last cell ends with the support if `tail`, and otherwise with the data."""
    rows = problem.rows
    end_of_support = max(problem.structure.truncated.upper, edges[-1])
    end = np.inf if tail else np.where(rows.weight > 0, rows.upper_ends, 0).max(initial=edges[-1])
    return np.append(edges[1:] - 1, min(end, end_of_support))


def expected_in(
    problem: Problem,
    params: Float[np.ndarray, "datasets parameters"],
    lower: Real[np.ndarray, "#datasets cells"],
    upper: Real[np.ndarray, "#datasets cells"],
) -> Float[np.ndarray, "datasets cells"]:
    """Return the expected frequency of each cell: the sum of its probability over the observations."""
    if problem.rows.designs:
        return summed_over_rows(problem, params, lower, upper)
    has_bins = (upper > lower).any()
    return problem.sizes[:, None] * problem.quantity("pmf", params, lower, upper if has_bins else None)


def _observed_in(problem: Problem, edges: _Edges, datasets: int) -> Float[np.ndarray, "datasets cells"]:
    """Return the observed frequency of each cell, or raise `InputError` if a bin of the data lies in several."""
    rows = problem.rows
    cell = np.maximum(np.searchsorted(edges, rows.count, side="right") - 1, 0)
    if rows.is_binned:
        last_cell = np.searchsorted(edges, rows.upper_ends, side="right") - 1
        if ((last_cell != cell) & (rows.weight > 0)).any():
            raise InputError("a bin of the data spans more than one of these cells")
    # The cells of all datasets are numbered through, so that one `bincount` fills every table.
    first_numbers = len(edges) * np.arange(datasets)[:, None]
    numbers, weight = np.broadcast_arrays(cell + first_numbers, rows.weight)
    return np.bincount(numbers.ravel(), weight.ravel(), datasets * len(edges)).reshape(datasets, -1)


def absolute_error(tables: list[Frequencies]) -> Float[np.ndarray, " datasets"]:
    """Return each table's sum of |observed - expected|."""
    return np.array([np.abs(table.observed - table.expected).sum() for table in tables])


def pooled(table: Frequencies, min_expected: float) -> Frequencies:
    """Return the table with cells joined from the top down until each expects enough."""
    starts: list[int] = []
    pending = 0.0
    for cell in reversed(range(len(table.expected))):
        pending += table.expected[cell]
        if pending >= min_expected and pending > 0:
            starts.insert(0, cell)
            pending = 0.0
    # Cells that are left over at the bottom join the lowest pool.
    starts = [0, *starts[1:]]
    observed, expected = (np.add.reduceat(values, starts) for values in (table.observed, table.expected))
    return Frequencies(table.lower[starts], np.maximum.reduceat(table.upper, starts), observed, expected)


def pearson(fitted: Fitted, tables: list[Frequencies], min_expected: float) -> Goodness:
    """Return Pearson's test: the sum of (observed - expected)^2 / expected over the pooled cells.

    Each part of the model uses one degree of freedom, whatever its covariates, unless it is on its boundary.
    """
    from scipy.special import chdtrc

    pools = [pooled(table, min_expected) for table in tables]
    statistic = np.array([ratio((pool.observed - pool.expected) ** 2, pool.expected).sum() for pool in pools])
    cells = np.array([len(pool.observed) for pool in pools])
    df = cells - 1 - len(fitted.problem.structure.widths) + fitted.on_boundary.sum(1)
    pvalue = np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), np.nan)
    if not fitted.has_estimates.all():
        df = np.where(fitted.has_estimates, df, np.nan)
    return Goodness(statistic, df, pvalue, cells)


def standardised_differences(tables: list[Frequencies]) -> Float[np.ndarray, "models cells"]:
    """Return observed less expected, over the largest such gap of any model's table (Xavier et al.)."""
    gaps = np.stack([table.observed - table.expected for table in tables])
    return ratio(gaps, np.nanmax(np.abs(gaps), initial=0))
