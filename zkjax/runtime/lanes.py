"""Loops and sorting for kernels whose datasets run side by side under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float, Int

Results = TypeVar("Results")
"""A tree of arrays."""


@custom_vmap
def _in_any_lane(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return the condition of the only lane."""
    return condition


@_in_any_lane.def_vmap
def _over_lanes(lanes: int, is_batched: list[bool], condition: Bool[Array, "..."]) -> tuple[Bool[Array, ""], bool]:
    """Return one answer for all lanes, and that it has no axis of lanes."""
    return _in_any_lane(condition.any()), False


def in_any_lane(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Return whether the condition holds anywhere, in this lane or in one beside it.

    A loop on this keeps one counter for all lanes, and does not copy its state at each turn, as it does under `vmap`
    on a lane's own condition. Its further turns must leave a finished lane as it is.
    """
    return _in_any_lane(condition.any())


def redone(
    function: Callable[[Int[Array, ""]], Results], results: Results, is_wanted: Bool[Array, " items"], at_once: int
) -> Results:
    """Return the items' results, with `function` of their position in place of those of the few that are wanted."""
    wanted_so_far = jnp.cumsum(is_wanted, dtype=jnp.int32)

    def redo_some(state: tuple[Int[Array, ""], Results]) -> tuple[Int[Array, ""], Results]:
        done, results = state
        ranks = done + jnp.arange(at_once, dtype=jnp.int32)
        # Past the last that is wanted, this gives a position out of range, whose result is dropped.
        positions = (wanted_so_far[None] <= ranks[:, None]).sum(1, dtype=jnp.int32)
        better = jax.vmap(function)(positions)
        results = jax.tree.map(lambda whole, part: whole.at[positions].set(part, mode="drop"), results, better)
        return done + at_once, results

    start = (jnp.zeros((), jnp.int32), results)
    return lax.while_loop(lambda state: in_any_lane(state[0] < wanted_so_far[-1]), redo_some, start)[1]


def _ordered_bits(bits: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return floats' bits as integers that have the floats' order. The map is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)


def in_rising_order(values: Float[Array, "*batch values"]) -> Float[Array, "*batch values"]:
    """Return the values sorted, with NaN last. XLA sorts integers several times as fast as floats."""
    bits = lax.bitcast_convert_type(values, jnp.int64)
    keys = jnp.where(jnp.isnan(values), jnp.iinfo(jnp.int64).max, _ordered_bits(bits))
    return lax.bitcast_convert_type(_ordered_bits(lax.sort(keys, is_stable=False)), values.dtype)
