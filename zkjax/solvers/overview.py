"""What the data say before any iteration: their size and moments, and whether a maximum can exist at all."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, Real

from zkjax.data.rows import Rows
from zkjax.distributions.series import among
from zkjax.likelihood.cells import frequencies_of, holds
from zkjax.likelihood.structure import Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.sums import weighted_totals
from zkjax.solvers.status import INVALID, NO_FINITE_MLE, NOT_IDENTIFIED, RUNNING

_LEAST_MOMENT = 1e-3
# For a start, a wider bin is taken to spread its weight over this many counts beyond its first.
_WIDEST_BIN = 8


class Overview(NamedTuple):
    """A few sums over one dataset."""

    n: Float[Array, ""]
    """The number of observations."""
    frequencies: Float[Array, " points"]
    """Of the points; a bin is shared among the counts it holds."""
    others: Float[Array, ""]
    """How many observations can be a count other than the points."""
    mean: Float[Array, ""]
    variance: Float[Array, ""]
    """Like the mean, of those other observations."""
    status: Int[Array, ""]
    """`RUNNING` if the search is worth running."""
    trials: Float[Array, ""] | None = None
    """The mean number of trials of the observations behind `mean`, if the rows have their own."""

    @property
    def magnitude(self) -> Float[Array, ""]:
        """Roughly the size of the terms that the log-likelihood sums, such as y log y; 20 stands for log y."""
        return self.n + 20 * self.others * self.mean


class _Totals(NamedTuple):
    """Weighted sums over the rows. From `others` on, they count only rows that can be off the points."""

    n: Float[Array, ""]
    impossible: Float[Array, ""]
    others: Float[Array, ""]
    counts: Float[Array, ""]
    squares: Float[Array, ""]
    above_lowest: Float[Array, ""]
    below_highest: Float[Array, ""]


def _extreme_free_counts(
    structure: Structure, points: Float[Array, " points"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the smallest and the largest count of the support that is no point."""
    inward = jnp.arange(len(points) + 1.0)
    low = structure.truncated.lower + inward
    high = structure.truncated.upper - inward
    lowest = jnp.where(among(low, points).any(0), jnp.inf, low).min()
    highest = jnp.where(among(high, points).any(0), -jnp.inf, high).max()
    return lowest, highest


def _totals(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], at_point: Bool[Array, "points rows"]
) -> _Totals:
    """Return the sums, from one pass over the rows. A bin counts as its middle."""
    truncated = structure.truncated
    lower, upper = rows.count, rows.upper_ends
    is_possible = at_point.any(0) | ((upper >= truncated.lower) & (lower <= truncated.upper))
    can_be_other = upper - lower + 1 > at_point.sum(0)
    middle = jnp.where(jnp.isinf(upper), lower + 1, (lower + upper) / 2)
    lowest, highest = _extreme_free_counts(structure, points)
    of_others = [jnp.ones_like(lower), middle, middle**2, upper > lowest, (lower < highest) & jnp.isfinite(upper)]
    columns = [jnp.ones_like(lower), ~is_possible, *(jnp.where(can_be_other, column, 0) for column in of_others)]
    if structure.is_table:
        # The tables of a batch share their counts, and so these columns.
        columns = compute_once(columns)
    return _Totals(*weighted_totals(rows.weight, columns))


def _point_frequencies(rows: Rows[Array], at_point: Bool[Array, "points rows"]) -> Float[Array, " points"]:
    """Return how often each point was seen, with a bin shared evenly among its counts."""
    sharing: Array | float = 1.0
    if rows.upper is not None:
        counts_in_bin = jnp.minimum(rows.upper - rows.count, _WIDEST_BIN) + 1
        sharing = jnp.maximum(counts_in_bin, at_point.sum(0))[None]
    return frequencies_of(at_point / sharing, rows.weight)


def _distinguishable_cells(structure: Structure, rows: Rows[Array], points: Float[Array, " points"]) -> Real[Array, ""]:
    """Return how many cells a table could have: the counts that the model can produce, with each bin as one."""
    truncated = structure.truncated
    top = min(truncated.upper, 2.0**50)
    counts = top - truncated.lower + 1 + (points < truncated.lower).sum()
    if rows.upper is None:
        return counts
    is_padding = jnp.append(False, (rows.count[1:] == rows.count[:-1]) & (rows.upper[1:] == rows.upper[:-1]))
    hidden_counts = jnp.minimum(rows.upper, top) - jnp.maximum(rows.count, truncated.lower)
    bins_overlap = (~is_padding[1:] & (rows.count[1:] <= rows.upper[:-1])).any()
    return counts - jnp.where(is_padding | bins_overlap, 0, jnp.maximum(hidden_counts, 0)).sum()


def _mean_trials(rows: Rows[Array], at_point: Bool[Array, "points rows"]) -> Float[Array, ""] | None:
    """Return the mean trials of the rows that can be off the points, or of all if none can; None without trials."""
    if rows.trials is None:
        return None
    of_others = jnp.where(rows.upper_ends - rows.count + 1 > at_point.sum(0), rows.weight, 0)
    weight = jnp.where(of_others.sum() > 0, of_others, rows.weight)
    return (weight * rows.trials).sum() / weight.sum()


def overview_of(structure: Structure, rows: Rows[Array], points: Float[Array, " points"]) -> Overview:
    """Return the overview of one dataset."""
    at_point = holds(rows, points)
    totals = _totals(structure, rows, points, at_point)
    frequencies = _point_frequencies(rows, at_point)
    mean = totals.counts / jnp.maximum(totals.others, 1e-300)
    variance = totals.squares / jnp.maximum(totals.others, 1e-300) - mean**2

    only_points = totals.others == 0
    unidentified = only_points
    if structure.is_inflated and not structure.is_table and len(points) > 1:
        # Covariates can tell the base from the masses even if every count is a point, unless all are the same.
        unidentified = only_points & (frequencies.max() == totals.n)
        mean = jnp.where(only_points, points @ frequencies / totals.n, mean)
    unidentified |= totals.n < max(structure.size, 2)
    if structure.is_table:
        unidentified |= _distinguishable_cells(structure, rows, points) <= structure.size

    runs_off: Array | bool = False
    if structure.is_table and not structure.is_inflated:
        # Here the base sees only its own counts. If they all sit at one end of its range, it runs off to that end.
        runs_off = (totals.above_lowest == 0) | (totals.below_highest == 0)

    status = jnp.where(unidentified, NOT_IDENTIFIED, jnp.where(runs_off, NO_FINITE_MLE, RUNNING))
    is_invalid = (totals.impossible > 0) | ~(totals.n > 0)
    if structure.base._largest_mean is not None:
        is_invalid |= mean > structure.base._largest_mean
    status = jnp.where(is_invalid, INVALID, status)
    mean = jnp.maximum(mean, _LEAST_MOMENT)
    variance = jnp.maximum(variance, _LEAST_MOMENT)
    return compute_once(
        Overview(totals.n, frequencies, totals.others, mean, variance, status, _mean_trials(rows, at_point))
    )
