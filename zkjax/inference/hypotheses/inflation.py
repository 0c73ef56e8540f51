"""The search for one more inflated count, with a p-value that allows for the search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zkjax.data.merging import merge
from zkjax.data.rows import Rows
from zkjax.errors import InputError
from zkjax.inference.diagnostics import expected_in
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.hypotheses.nested import TIE, bootstrap_p_value, likelihood_ratio
from zkjax.inference.resampling import Piece, Resampling, over_resamples, refit
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import INFLATE

_SCREENED = 64
_CANDIDATES = 4


class Step(NamedTuple):
    point: np.ndarray
    statistic: np.ndarray
    pvalue: np.ndarray
    failed_resamples: np.ndarray


def _top(values: np.ndarray, most: int) -> np.ndarray:
    return np.argsort(-values, 1, kind="stable")[:, :most]


def _candidates(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The exact counts, seen at least twice, that exceed their expectation most; and whether each one does."""
    problem, rows = fitted.problem, fitted.problem.rows
    table = merge(Rows(rows.count, rows.weight, rows.upper)) if rows.designs else rows
    counts, seen = np.broadcast_arrays(table.count, table.weight)
    eligible = (seen >= 2) & ~(counts[:, :, None] == problem.points[:, None, :]).any(2)
    if table.upper is not None:
        eligible &= table.upper == table.count
    seen = np.where(eligible, seen, 0)
    frequent = _top(seen, min(_SCREENED, max(1, eligible.sum(1).max())))
    counts, seen = (np.take_along_axis(a, frequent, 1) for a in (counts, seen))
    due = expected_in(problem, fitted.params, counts, counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        surprise = np.where(seen > due, seen * np.log(ratio(seen, due)) - seen + due, 0)
    best = _top(surprise, _CANDIDATES)
    return np.take_along_axis(counts, best, 1), np.take_along_axis(surprise, best, 1) > 0


def _with_point(problem: Problem, point: np.ndarray) -> Problem:
    structure, rows = problem.structure, problem.rows
    points = np.column_stack([np.broadcast_to(problem.points, (len(point), problem.points.shape[1])), point])
    rows = rows._replace(designs=(*rows.designs, None)) if rows.designs else rows
    return replace(problem, structure=replace(structure, widths=(*structure.widths, None)), rows=rows, points=points)


def best_addition(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    counts, in_excess = _candidates(fitted)
    gains = np.column_stack(
        [likelihood_ratio(fitted, Fitted.of(_with_point(fitted.problem, point))) for point in counts.T]
    )
    gains = np.where(in_excess, np.nan_to_num(gains), 0)
    best = gains.argmax(1)[:, None]
    return np.take_along_axis(counts, best, 1)[:, 0], np.where(fitted.ok, gains.max(1), np.nan)


def search_step(fitted: Fitted, plan: Resampling) -> Step:
    """The largest likelihood ratio over the candidates, against the same search on resamples of the fit."""
    fitted.require_likelihood("the search for inflated counts")
    if fitted.problem.structure.kind != INFLATE:
        raise InputError("the search for inflated counts starts from a model with inflate or no masses, not modify")
    point, statistic = best_addition(fitted)

    def measure(piece: Piece) -> np.ndarray:
        return best_addition(refit(fitted, piece, plan.resamples))[1][:, None]

    drawn = over_resamples(fitted, replace(plan, parametric=True), measure, 1, statistic > TIE)[:, :, 0]
    return Step(np.where(statistic > TIE, point, np.nan), statistic, *bootstrap_p_value(statistic, drawn))
