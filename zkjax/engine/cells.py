"""Rows made ready for the likelihood: statistics computed once, and a table reduced to its sufficient part."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.base import Statistics
from zkjax.distributions.fusion import once
from zkjax.distributions.series import among
from zkjax.engine.rows import ONE_BLOCK, Rows
from zkjax.engine.structure import Structure
from zkjax.engine.sums import weighted_totals


class Cells(NamedTuple):
    rows: Rows
    statistics: Statistics
    constant: Array
    """Minus infinity where the base cannot produce the count."""


def cells_of(structure: Structure, rows: Rows) -> Cells:
    body = structure.body
    count = body.clip(rows.count)
    constant = jnp.where(body.contains(rows.count), body.base._constant(count), -jnp.inf)
    return Cells(rows, body.base._statistics(count), once(constant))


def holds(rows: Rows, points: Array) -> Array:
    """Points by rows: whether the row's count, or bin, holds the point."""
    if rows.upper is None:
        return among(rows.count, points)
    return (rows.count[None] <= points[:, None]) & (points[:, None] <= rows.upper[None])


def frequencies_of(shares: Array, weight: Array) -> Array:
    return jnp.stack(weighted_totals(weight, list(shares))) if 0 < len(shares) <= 4 else once(weight @ shares.T)


def split_table(structure: Structure, rows: Rows, points: Array) -> tuple[Cells, Cells]:
    """An exact table as its points and its other counts. For a linear base those become one cell of means."""
    at_point = holds(rows, points)
    elsewhere = ~at_point.any(0) & structure.body.contains(rows.count)
    cells = cells_of(structure, rows)
    frequencies = frequencies_of(at_point.astype(float), rows.weight)
    if structure.base._linear:
        features = [jnp.ones_like(rows.count), cells.constant, *cells.statistics]
        columns = once([jnp.where(elsewhere, feature, 0) for feature in features])
        size, *sums = (part[None] for part in weighted_totals(rows.weight, columns))
        constant, *statistics = (part / jnp.maximum(size, 1e-300) for part in sums)
        # A count of -1 matches no point.
        rest = Cells(Rows(jnp.full(1, -1.0), size), tuple(statistics), constant)
    else:
        others = Rows(jnp.where(elsewhere, rows.count, -1), jnp.where(elsewhere, rows.weight, 0))
        rest = Cells(others, cells.statistics, jnp.where(elsewhere, cells.constant, 0))
    return cells_of(structure, Rows(points, frequencies)), rest


def reduces_to_sums(structure: Structure, rows: Rows) -> bool:
    return structure.is_table and structure.base._linear and rows.upper is None


def sufficient_cells(structure: Structure, rows: Rows, points: Array) -> Cells:
    """The fewest cells with the same likelihood as `rows`."""
    if not reduces_to_sums(structure, rows):
        return cells_of(structure, rows)
    return once(jax.tree.map(lambda *parts: jnp.concatenate(parts), *split_table(structure, rows, points)))


def _length(tree: Any) -> int:
    return jax.tree.leaves(tree)[0].shape[-1]


def _blocks(tree: Any) -> int:
    """How many equal blocks the rows fall into."""
    length, count = _length(tree), 1
    while length > ONE_BLOCK and length > count * ONE_BLOCK // 2 and length % (2 * count) == 0:
        count *= 2
    return count


def _block(tree: Any, index: Any) -> Any:
    size = _length(tree) // _blocks(tree)
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * size, size, a.ndim - 1), tree)


def sum_over_blocks(function: Callable[[Any], Any], tree: Any) -> Any:
    """Sum a function of rows block by block: that stays in cache, and a hard row slows only its own block."""
    if _blocks(tree) == 1:
        return function(tree)
    function = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, _block(tree, 0)))

    def add(index: Array, sums: Any) -> Any:
        return jax.tree.map(jnp.add, sums, function(_block(tree, index)))

    return lax.fori_loop(0, _blocks(tree), add, zeros)


def map_over_blocks(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function whose results, like its arguments, have rows on their last axis."""
    if _blocks(tree) == 1:
        return function(tree)
    blocks = lax.map(lambda index: function(_block(tree, index)), jnp.arange(_blocks(tree)))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), blocks)
