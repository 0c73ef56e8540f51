"""Rows made ready for the likelihood: statistics computed once, and a table reduced to its sufficient part."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.distributions.base import Statistics
from zkjax.distributions.bases.binomial import log_choose
from zkjax.distributions.series import among
from zkjax.likelihood.structure import Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import UNROLL_UP_TO
from zkjax.runtime.sums import weighted_totals

# It matches no point, so a cell with this count belongs to the base alone.
_NO_POINT = -1.0


class Cells(NamedTuple):
    """Rows, with the terms of their log-probability that no parameter enters, so that no solver repeats them."""

    rows: Rows[Array]
    statistics: Statistics
    """What the base needs of each count, such as log y!."""
    constant: Float[Array, "*blocks rows"]
    """The rest of the base's log-pmf; minus infinity where the base cannot produce the count."""

    def without_columns(self) -> "Cells":
        """Return the cells without designs and offsets, for a function that is given their predictors."""
        return self._replace(rows=self.rows._replace(designs=(), offset=None, later_offsets=(), effect_columns=None))


def cells_of(structure: Structure, rows: Rows[Array]) -> Cells:
    """Return a cell for each row."""
    truncated = structure.truncated
    count = truncated.clip(rows.count)
    of_base = truncated.base._constant(count) if rows.trials is None else log_choose(rows.trials, count)
    constant = jnp.where(truncated.contains(rows.count), of_base, -jnp.inf)
    return Cells(rows, truncated.base._statistics(count), compute_once(constant))


def holds(rows: Rows[Array], points: Float[Array, " points"]) -> Bool[Array, "points rows"]:
    """Return whether each row's count, or bin, holds each point."""
    if rows.upper is None:
        return among(rows.count, points)
    return (rows.count[None] <= points[:, None]) & (points[:, None] <= rows.upper[None])


def frequencies_of(shares: Float[Array, "points rows"], weight: Float[Array, " rows"]) -> Float[Array, " points"]:
    """Return each point's frequency, given the share of each row that falls on it."""
    if 0 < len(shares) <= UNROLL_UP_TO:
        return jnp.stack(weighted_totals(weight, list(shares)))
    return compute_once(weight @ shares.T)


def _mean_cell(cells: Cells, chosen: Bool[Array, " rows"]) -> Cells:
    """Return one cell with the weight and the mean statistics of the chosen cells."""
    features = [jnp.ones_like(cells.rows.count), cells.constant, *cells.statistics]
    columns = compute_once([jnp.where(chosen, feature, 0) for feature in features])
    weight, *sums = (total[None] for total in weighted_totals(cells.rows.weight, columns))
    constant, *statistics = (total / jnp.maximum(weight, 1e-300) for total in sums)
    return Cells(Rows(jnp.full(1, _NO_POINT), weight), tuple(statistics), constant)


def _only(cells: Cells, chosen: Bool[Array, " rows"]) -> Cells:
    """Return the cells with no weight on those that are not chosen."""
    rows = Rows(jnp.where(chosen, cells.rows.count, _NO_POINT), jnp.where(chosen, cells.rows.weight, 0))
    return Cells(rows, cells.statistics, jnp.where(chosen, cells.constant, 0))


def split_table(structure: Structure, rows: Rows[Array], points: Float[Array, " points"]) -> tuple[Cells, Cells]:
    """Return an exact table as a cell for each point, and its other counts: one cell, if they reduce to sums."""
    at_point = holds(rows, points)
    elsewhere = ~at_point.any(0) & structure.truncated.contains(rows.count)
    cells = cells_of(structure, rows)
    frequencies = frequencies_of(at_point.astype(float), rows.weight)
    others = _mean_cell(cells, elsewhere) if structure.reduces_to_sums() else _only(cells, elsewhere)
    return cells_of(structure, Rows(points, frequencies)), others


def sufficient_cells(structure: Structure, rows: Rows[Array], points: Float[Array, " points"]) -> Cells:
    """Return the fewest cells that have the same likelihood as `rows`."""
    if not structure.reduces_to_sums(rows.is_binned):
        return cells_of(structure, rows)
    at_points, others = split_table(structure, rows, points)
    return compute_once(jax.tree.map(lambda *arrays: jnp.concatenate(arrays), at_points, others))
