"""Expectations over the counts that a fitted model can produce."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax import limits
from zkjax.data.rows import Rows
from zkjax.distributions.series import BLOCK, among, outward
from zkjax.likelihood.cells import Cells, cells_of
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.predictors import mixture_at, predictors
from zkjax.likelihood.structure import Structure
from zkjax.runtime.blocks import sum_over_blocks
from zkjax.runtime.hints import compute_once

_Counts = TypeVar("_Counts", np.ndarray, Array)
_NEGLIGIBLE = 1e-20


def coarsen(y: _Counts, bins: _Counts) -> tuple[_Counts, _Counts]:
    """Return the ends of the cell that records each count. `bins` is 2 by bins, sorted. Works in NumPy and JAX."""
    xp = y.__array_namespace__()
    nearest_below = xp.maximum(xp.searchsorted(bins[0], y, side="right") - 1, 0)
    lower, upper = bins[:, nearest_below]
    inside = (y >= lower) & (y <= upper)
    return xp.where(inside, lower, y), xp.where(inside, upper, y)


class _Walk(NamedTuple):
    """The state of a walk over the counts: first the points, and then the others outward from the mode."""

    position: Float[Array, ""]
    sums: Float[Array, "..."]
    previous_chance: Float[Array, ""]
    latest_chance: Float[Array, ""]
    """The largest probability of any row at the latest visit."""

    def is_unfinished(self) -> Bool[Array, ""]:
        """Return whether to go on. The walk alternates between the tails, so two visits in a row must be negligible."""
        return jnp.maximum(self.previous_chance, self.latest_chance) > _NEGLIGIBLE


def expectation(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    bins: Float[Array, "2 bins"] | None,
    x: Vector,
    summand: Callable[[Cells], Float[Array, "*shape"]],
) -> Float[Array, "*shape"]:
    """Return the expected value of a weighted sum over cells, when the counts are drawn from the model at `x`.

    It is NaN if the distribution is too wide to sum.
    """
    offsets = jnp.zeros(1)
    if structure.is_table:
        # All rows share one distribution, so the rows can stand for several counts at a time.
        rows = Rows(jnp.zeros(BLOCK), jnp.full(BLOCK, rows.weight.sum()))
        offsets = jnp.arange(BLOCK, dtype=float)

    def over_block(rows: Rows[Array]) -> Float[Array, "*shape"]:
        mixture = mixture_at(structure, points, predictors(structure, rows, x), rows.trials)
        peak = structure.truncated.peak(mixture.params)
        _ = mixture.normaliser  # cached here, outside the loop

        @jax.jit
        def visit(position: Float[Array, ""]) -> tuple[Float[Array, "*shape"], Float[Array, ""]]:
            past_points = position + offsets - len(points)
            other_count = outward(jnp.maximum(past_points, 0), peak, structure.truncated.lower)
            point = jnp.append(points, 0)[jnp.minimum(position + offsets, len(points)).astype(int)]
            y = jnp.broadcast_to(jnp.where(past_points < 0, point, other_count), rows.weight.shape)
            chance = compute_once(jnp.exp(mixture.logpmf(y)))
            visited_before = (past_points >= 0) & among(y, points).any(0)
            lower, upper = (y, None) if bins is None else coarsen(y, bins)
            weight = rows.weight * jnp.where(visited_before, 0, chance)
            largest_chance = jnp.where((past_points < 0) | visited_before, 1, chance).max()
            cells = cells_of(structure, rows._replace(count=lower, upper=upper, weight=weight))
            return summand(cells), largest_chance

        def advance(walk: _Walk) -> _Walk:
            terms, largest_chance = visit(walk.position)
            return _Walk(walk.position + len(offsets), walk.sums + terms, walk.latest_chance, largest_chance)

        zeros = jnp.zeros_like(jax.eval_shape(visit, jnp.zeros(()))[0])
        start = _Walk(jnp.zeros(()), zeros, jnp.ones(()), jnp.ones(()))
        end = lax.while_loop(lambda walk: walk.is_unfinished() & (walk.position < limits.SERIES_TERMS), advance, start)
        return jnp.where(end.is_unfinished(), jnp.nan, end.sums)

    return sum_over_blocks(over_block, rows)
