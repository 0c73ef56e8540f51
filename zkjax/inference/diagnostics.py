"""Observed and expected frequencies, the statistics built on them, and residuals."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from zkjax.data.rows import expanded
from zkjax.errors import InputError, require_choice
from zkjax.inference.fitted import Fitted, ratio
from zkjax.likelihood.problem import Problem
from zkjax.runtime.host_arrays import take

_MOST_CELLS = 200


class Frequencies(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    observed: np.ndarray
    expected: np.ndarray


class Goodness(NamedTuple):
    statistic: np.ndarray
    df: np.ndarray
    pvalue: np.ndarray
    cells: np.ndarray


def expected_in(problem: Problem, params: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Datasets by cells: the sum over rows of each cell's probability. The ends have a first axis of datasets."""

    def chance(problem: Problem, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return problem.quantity("pmf", params, lower, upper if (upper > lower).any() else None)

    if not problem.rows.designs:
        return problem.sizes[:, None] * chance(problem, lower, upper)
    problem = problem.with_rows(problem.merged_rows)
    ones, weight = np.ones(problem.rows.length), problem.rows.weight
    cells = zip(lower.T[:, :, None] * ones, upper.T[:, :, None] * ones)
    return np.column_stack([(weight * chance(problem, low, high)).sum(1) for low, high in cells])


def _edges(problem: Problem, b: int) -> np.ndarray:
    """The first count of each cell: every count up to the largest seen, with bins kept whole."""
    rows, points = problem.rows.take([b]), take(problem.points, [b])
    used = np.broadcast_to(rows.weight > 0, rows.count.shape)
    if rows.upper is not None:
        used = used | (rows.upper > rows.count)
    lower = rows.count[used]
    first, last = (
        min([problem.structure.truncated.lower, *points[0]]),
        lower.max(initial=problem.structure.truncated.lower),
    )
    edges = np.arange(first, last + 1) if last - first < _MOST_CELLS else _wide_edges(first, lower, points[0])
    if rows.upper is not None:
        cells = np.unique(np.stack([lower, rows.upper[used]]), axis=1)
        edges = np.union1d(edges, np.append(cells[0], cells[1] + 1)) if last - first >= _MOST_CELLS else edges
        edges = edges[(edges <= last) & ~((edges > cells[0, :, None]) & (edges <= cells[1, :, None])).any(0)]
    return edges


def _wide_edges(first: float, counts: np.ndarray, points: np.ndarray) -> np.ndarray:
    distinct = np.unique(counts)
    spread = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_CELLS // 4)).astype(int)]
    edges = np.unique(np.concatenate([[first], spread, points, points + 1]))
    return edges[edges <= distinct[-1]]


def _observed(problem: Problem, edges: np.ndarray, size: int) -> np.ndarray:
    rows = problem.rows
    cell = np.maximum(np.searchsorted(edges, rows.count, side="right") - 1, 0)
    if (
        rows.upper is not None
        and ((np.searchsorted(edges, rows.upper, side="right") - 1 != cell) & (rows.weight > 0)).any()
    ):
        raise InputError("a bin of the data spans more than one of these cells")
    flat, weight = np.broadcast_arrays(cell + len(edges) * np.arange(size)[:, None], rows.weight)
    return np.bincount(flat.ravel(), weight.ravel(), size * len(edges)).reshape(size, -1)


def frequencies(fitted: Fitted, tail: bool = True, last: int | None = None) -> list[Frequencies]:
    """For each dataset. The last cell begins at `last`, or at the largest count, and is open if `tail`."""
    groups, results = defaultdict(list), {}
    for b in range(len(fitted)):
        edges = _edges(fitted.problem, b)
        if last is not None:
            edges = np.union1d(edges[edges < last], np.arange(min(edges[-1] + 1, last), last + 1)[-_MOST_CELLS:])
        groups[tuple(edges)].append(b)
    for key, members in groups.items():
        problem, lower = fitted.problem.take(members), np.array(key)
        top = np.inf if tail else (problem.rows.count if problem.rows.upper is None else problem.rows.upper)
        top = top if tail else np.where(problem.rows.weight > 0, top, 0).max(initial=lower[-1])
        upper = np.append(lower[1:] - 1, min(top, max(problem.structure.truncated.upper, lower[-1])))
        expected = expected_in(problem, fitted.params[members], lower[None], upper[None])
        for b, seen, due in zip(members, _observed(problem, lower, len(members)), expected):
            results[b] = Frequencies(lower, upper, seen, due)
    return [results[b] for b in range(len(fitted))]


def absolute_error(tables: list[Frequencies]) -> np.ndarray:
    return np.array([np.abs(table.observed - table.expected).sum() for table in tables])


def _pooled(table: Frequencies, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Join neighbours, from the top down, until each cell expects at least `least`."""
    starts: list[int] = []
    pending = 0.0
    for cell in range(len(table.expected))[::-1]:
        pending += table.expected[cell]
        if pending >= least and pending > 0:
            starts, pending = [cell, *starts], 0.0
    starts = [0, *starts[1:]]
    return np.add.reduceat(table.observed, starts), np.add.reduceat(table.expected, starts)


def pearson(fitted: Fitted, tables: list[Frequencies], least: float) -> Goodness:
    """A part uses one degree of freedom, whatever its covariates, unless it is on its boundary."""
    from scipy.special import chdtrc

    pooled = [_pooled(table, least) for table in tables]
    statistic = np.array([ratio((seen - due) ** 2, due).sum() for seen, due in pooled])
    cells = np.array([len(seen) for seen, _ in pooled])
    df = cells - 1 - len(fitted.problem.structure.widths) + fitted.on_boundary.sum(1)
    return Goodness(
        statistic,
        df if fitted.ok.all() else np.where(fitted.ok, df, np.nan),
        np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), np.nan),
        cells,
    )


def standardised_differences(tables: list[Frequencies]) -> np.ndarray:
    """Models by cells: observed less expected, over the largest such gap of any model (Xavier et al.)."""
    gaps = np.stack([table.observed - table.expected for table in tables])
    return ratio(gaps, np.nanmax(np.abs(gaps), initial=0))


def residuals(fitted: Fitted, observed: Problem, b: int, kind: str, seed: int) -> np.ndarray:
    """One for each observation of dataset `b`, in the order of the rows of `observed`."""
    from scipy.special import ndtri

    require_choice("kind of residual", kind, ("quantile", "pearson"))
    own = observed.take([b])
    problem, params = Problem(own.structure, expanded(own.rows), own.points), fitted.params[[b]]
    count, upper = problem.rows.count, problem.rows.upper
    if not count.size:
        return np.zeros(0)
    if kind == "pearson":
        if upper is not None and (upper > count).any():
            raise InputError("a binned count has no Pearson residual: use kind='quantile'")
        mean, variance = (problem.quantity(which, params, count) for which in ("mean", "variance"))
        return ((count - mean) / np.sqrt(variance))[0]
    below = problem.quantity("cdf", params, count - 1)[0]
    above = problem.quantity("sf", params, count if upper is None else upper)[0]
    within = problem.quantity("pmf", params, count, upper)[0]
    # Uniforms go to the counts in sorted order, so a table and its rows get the same residuals.
    u = np.empty(count.size)
    u[np.argsort(count[0], kind="stable")] = fitted.generator(b, seed, purpose=1).random(count.size)
    left, right = below + u * within, above + (1 - u) * within
    return np.where(left < right, ndtri(left), -ndtri(right))
