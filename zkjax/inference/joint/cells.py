"""The observed and the expected two-way table of a pair of responses."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from zkjax import limits
from zkjax.data.rows import Rows
from zkjax.inference.joint.fitted import JointFitted
from zkjax.inference.joint.probabilities import log_pairs, splits_of
from zkjax.likelihood.problem import Problem

_MOST_CELLS = 11
# Counts beyond this share of the observations go into the last cell.
_BULK = 0.99


class TwoWay(NamedTuple):
    """The table of one dataset."""

    cells: list[Float[np.ndarray, "_cells 2"]]
    """For each of the two responses, the first and the last count of each cell."""
    observed: Float[np.ndarray, "first second"]
    expected: Float[np.ndarray, "first second"]


def _quantiles(rows: Rows[np.ndarray], shares: Real[np.ndarray, " shares"]) -> Float[np.ndarray, " shares"]:
    """Return the observed counts below which these shares of the weight lie."""
    return np.quantile(rows.count[0], shares, weights=rows.weight[0], method="inverted_cdf")


def _first_counts(margin: Problem, last: int | None) -> Float[np.ndarray, " cells"]:
    """Return the count at which each cell begins. Wide counts are grouped, a point stays alone, and no bin is split."""
    rows = margin.rows
    support = margin.structure.truncated
    points = margin.points[0]
    lowest = min([support.lower, *points])
    top = max(_quantiles(rows, np.array([_BULK]))[0], lowest + 1) if last is None else last + 1
    if last is None and top - lowest > _MOST_CELLS:
        starts = _quantiles(rows, np.linspace(0, _BULK, _MOST_CELLS)[1:])
    else:
        limits.require_within("last", top - lowest - 1, limits.COLUMNS)
        starts = np.arange(lowest, top + 1)
    starts = np.unique([lowest, *starts, *([*points, *(points + 1)] if last is None else [])])
    is_bin = (rows.upper_ends > rows.count) & (rows.weight > 0)
    splits_a_bin = (rows.count[is_bin][:, None] < starts) & (starts <= rows.upper_ends[is_bin][:, None])
    return starts[(starts == lowest) | (~splits_a_bin.any(0) & (starts <= support.upper))]


def two_way(fitted: JointFitted, pair: tuple[int, int], last: tuple[int | None, int | None]) -> TwoWay:
    """Return a single fit's table. In a regression, the expected frequencies are summed over the rows."""
    structure = fitted.structure
    margins = [fitted.merged.margins[response] for response in pair]
    (weight,) = fitted.merged.rows.weight
    cells, splits, members = [], [], []
    for response, margin, last_alone in zip(pair, margins, last):
        starts = _first_counts(margin, last_alone)
        ends = np.append(starts[1:] - 1, np.inf)
        cells.append(np.column_stack([starts, ends]))
        params = fitted.point[:, structure.slices[response]]
        splits.append(np.concatenate([splits_of(margin, params, *cell) for cell in cells[-1]], axis=1))
        members.append(np.maximum(np.searchsorted(starts, margin.rows.count[0], side="right") - 1, 0))
    observed = np.zeros([len(own) for own in cells])
    np.add.at(observed, tuple(members), weight)

    if all(margin.structure.is_table for margin in margins):
        splits, weight = [own[:, :, :1] for own in splits], weight.sum(keepdims=True)
    rho = fitted.point[0, structure.position_of(*pair)]
    expected = [np.exp(log_pairs(split[:, None], splits[1], rho)) @ weight for split in splits[0].swapaxes(0, 1)]
    return TwoWay(cells, observed, np.stack(expected))
