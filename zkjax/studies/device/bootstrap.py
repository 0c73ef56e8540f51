"""The bootstrap of a table, inside its replicate's kernel."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from zkjax.data.rows import Rows
from zkjax.distributions.counter.multinomial import Chain, conditional_probabilities
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.drawing.device import Counter, draw_table
from zkjax.likelihood.rowwise import quantity
from zkjax.likelihood.structure import Structure
from zkjax.runtime.lanes import redone
from zkjax.solvers.rounds import STEP_LIMITS
from zkjax.solvers.tables import solve_table
from zkjax.studies.device.fits import estimates_of, first_search

RESAMPLES_AT_ONCE = 1024
WIDER_BY = 4
"""The few resamples with a count beyond the usual cells are drawn again with so many times as many."""
_HARD_ONES_AT_ONCE = 8


class Refits(NamedTuple):
    """The fits to a replicate's resamples."""

    estimates: Float[Array, "resamples parameters"]
    """NaN for a resample whose fit failed."""
    is_settled: Bool[Array, "*resamples"]


def fitted_chain(
    structure: Structure, points: Float[Array, " points"], params: Vector, n: Float[Array, ""], cells: int
) -> Chain[Array]:
    """Return the first cells of a fitted distribution, from the least count that the model can produce."""
    counts = jnp.append(points, structure.truncated.lower).min() + jnp.arange(cells, dtype=float)
    chance = quantity(structure, "pmf", Rows(counts, jnp.ones(cells)), points, params)
    return Chain(n, counts, conditional_probabilities(chance, beyond=jnp.maximum(1 - chance.sum(), 0)))


def observed_chain(table: Rows[Array], n: Float[Array, ""]) -> Chain[Array]:
    """Return the distribution of a table's own observations."""
    return Chain(n, table.count, conditional_probabilities(table.weight))


def refits(
    structure: Structure,
    points: Float[Array, " points"],
    chain: Chain[Array],
    usual_cells: int,
    counter: Counter[Array],
    resamples: int,
    is_wanted: Bool[Array, ""],
) -> Refits:
    """Return the fits to tables that are drawn from the chain. Unless they are wanted, they are empty and fail."""
    chain = chain._replace(n=jnp.where(is_wanted, chain.n, 0))
    shortened = chain._replace(counts=chain.counts[:usual_cells], conditional=chain.conditional[:usual_cells])

    def counter_at(position: Int[Array, ""]) -> Counter[Array]:
        return counter._replace(resample=position.astype(jnp.uint32) + 1)

    def quickly(position: Int[Array, ""]) -> Refits:
        table, is_whole = draw_table(shortened, counter_at(position))
        solution, is_settled = first_search(structure, "auto", table, points, with_loglik=False)
        return Refits(estimates_of(solution), is_whole & is_settled)

    def thoroughly(position: Int[Array, ""]) -> Refits:
        table, is_whole = draw_table(chain, counter_at(position))
        return Refits(estimates_of(solve_table(structure, table, points, STEP_LIMITS["newton"])), is_whole)

    groups = math.ceil(resamples / RESAMPLES_AT_ONCE)
    group_size = math.ceil(resamples / groups)
    positions = jnp.arange(groups * group_size, dtype=jnp.int32).reshape(groups, group_size)
    by_group = lax.map(jax.vmap(quickly), positions)
    first = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:resamples], by_group)
    estimates, is_settled = redone(thoroughly, first, ~first.is_settled, _HARD_ONES_AT_ONCE)
    return Refits(estimates, is_settled.all())
