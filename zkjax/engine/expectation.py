"""Expectations over the counts that a fitted model can produce."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from zkjax import limits
from zkjax.distributions.fusion import once
from zkjax.distributions.series import BLOCK, among, outward
from zkjax.engine.cells import Cells, cells_of, sum_over_blocks
from zkjax.engine.likelihood import mixture_at, predictors
from zkjax.engine.rows import Rows
from zkjax.engine.structure import Structure


def coarsen(y: Any, bins: Any) -> tuple[Any, Any]:
    """The ends of the cell that records each count. `bins` is 2 by bins, sorted. Works in NumPy and JAX."""
    xp = y.__array_namespace__()
    lower, upper = bins[:, xp.maximum(xp.searchsorted(bins[0], y, side="right") - 1, 0)]
    inside = (y >= lower) & (y <= upper)
    return xp.where(inside, lower, y), xp.where(inside, upper, y)


def expectation(
    structure: Structure,
    rows: Rows,
    points: Array,
    bins: Array | None,
    x: Array,
    summand: Callable[[Cells], Any],
) -> Any:
    """The expected value of a weighted sum over cells, when the counts are drawn from the model at `x`."""
    lanes, stride = jnp.zeros(1), 1
    if structure.is_table:
        # All rows share one distribution, so the rows can stand for several counts at a time.
        rows = Rows(jnp.zeros(BLOCK), jnp.full(BLOCK, rows.weight.sum()))
        lanes, stride = jnp.arange(BLOCK, dtype=float), BLOCK

    def over(rows: Rows) -> Any:
        mixture = mixture_at(structure, points, predictors(structure, rows, x))
        peak, _ = structure.body.peak(mixture.params), mixture.normaliser

        @jax.jit
        def visit(position: Array) -> tuple[Any, Array]:
            past_points = position + lanes - len(points)
            other = outward(jnp.maximum(past_points, 0), peak, structure.body.lower)
            point = jnp.append(points, 0)[jnp.minimum(position + lanes, len(points)).astype(int)]
            y = jnp.broadcast_to(jnp.where(past_points < 0, point, other), rows.weight.shape)
            chance = once(jnp.exp(mixture.logpmf(y)))
            repeated = (past_points >= 0) & among(y, points).any(0)
            lower, upper = (y, None) if bins is None else coarsen(y, bins)
            cells = rows._replace(count=lower, upper=upper, weight=rows.weight * jnp.where(repeated, 0, chance))
            left = jnp.where((past_points < 0) | repeated, 1, chance).max()
            return summand(cells_of(structure, cells)), left

        def add(state: Any) -> Any:
            position, sums, _, last = state
            terms, left = visit(position)
            return position + stride, jax.tree.map(jnp.add, sums, terms), last, left

        def unfinished(state: Any) -> Array:
            # The walk alternates between the two tails, so two visits in a row must be negligible.
            return jnp.maximum(state[2], state[3]) > 1e-20

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, jnp.zeros(()))[0])
        start = (jnp.zeros(()), zeros, jnp.ones(()), jnp.ones(()))
        end = lax.while_loop(lambda state: unfinished(state) & (state[0] < limits.SERIES_TERMS), add, start)
        return jax.tree.map(lambda sums: jnp.where(unfinished(end), jnp.nan, sums), end[1])

    return sum_over_blocks(over, rows)
