"""Frequency tables, as a chain of binomials: each cell draws from the observations that those before it have left."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Real

from zkjax.distributions.counter.binomial import draw_binomial
from zkjax.distributions.counter.binomial_tables import BinomialTables, look_up
from zkjax.distributions.counter.generator import Key, bits_at, uniform
from zkjax.runtime.array_kinds import EitherArray, namespace
from zkjax.runtime.hints import compute_once
from zkjax.runtime.lanes import in_any_lane


def conditional_probabilities(chance: EitherArray, beyond: EitherArray | float = 0.0) -> EitherArray:
    """Return each cell's probability given that a count lies in no earlier one. `beyond` is that of later counts."""
    xp = namespace(chance)
    from_here_on = xp.cumsum(chance[::-1])[::-1] + beyond
    is_possible = chance > 0
    return xp.where(is_possible, xp.minimum(chance / xp.where(is_possible, from_here_on, 1), 1), 0)


class Chain(NamedTuple, Generic[EitherArray]):
    """A multinomial distribution, or its first cells."""

    n: Float[EitherArray, "*#datasets"]
    counts: Float[EitherArray, "*#datasets cells"]
    conditional: Float[EitherArray, "*#datasets cells"]
    tables: BinomialTables[EitherArray] | None = None


class _Filling(NamedTuple):
    """A table whose first cells are drawn."""

    cell: Int[Array, ""]
    left: Float[Array, ""]
    frequencies: Real[Array, " cells"]


def draw_frequencies(chain: Chain[Array], key: Key) -> tuple[Float[Array, " cells"], Float[Array, ""]]:
    """Return the frequency of each cell, and the number of observations that lie beyond them all.

    A cell's random bits follow from its count, so no frequency depends on which empty or later cells are listed.
    """
    # A cell is written across all lanes, which is quicker in a smaller array. Tabulated trials are few.
    dtype = float if chain.tables is None else jnp.int16

    def fill_cell(state: _Filling) -> _Filling:
        bits = bits_at(key, chain.counts[state.cell])
        if chain.tables is None:
            frequency = draw_binomial(bits, state.left, chain.conditional[state.cell])
        else:
            frequency = look_up(chain.tables, state.cell, compute_once(uniform(bits)), state.left)
        frequencies = lax.dynamic_update_index_in_dim(state.frequencies, frequency.astype(dtype), state.cell, 0)
        return _Filling(state.cell + 1, state.left - frequency, frequencies)

    def is_unfinished(state: _Filling) -> Bool[Array, ""]:
        return (state.cell < len(chain.counts)) & in_any_lane(state.left > 0)

    empty = _Filling(jnp.zeros((), jnp.int32), chain.n, jnp.zeros(len(chain.counts), dtype))
    end = lax.while_loop(is_unfinished, fill_cell, empty)
    return end.frequencies.astype(float), end.left
