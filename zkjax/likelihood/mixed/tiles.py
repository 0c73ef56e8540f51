"""Between rows and groups inside a kernel, by the `Layout` of one block. Neither way needs a scatter, which is slow."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, Shaped

from zkjax.likelihood.mixed.layout import NOWHERE, Layout
from zkjax.runtime.hints import compute_once


def picked(array: Shaped[Array, "*rest places"], positions: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """Return the entries of the last axis at these positions, and the first entry for `NOWHERE`."""
    return jnp.take(array, positions, axis=-1, mode="clip")


def _has_one_tile_each(layout: Layout[Array]) -> bool:
    """Return whether the tiles are the groups."""
    return not len(layout.links)


def group_sums(layout: Layout[Array], by_row: Float[Array, "*rest rows"]) -> Float[Array, "*rest slots"]:
    """Return each group's sum. An empty place for a row must hold 0."""
    in_tiles = by_row.reshape(*by_row.shape[:-1], *layout.row.shape)
    sums = compute_once(compute_once(in_tiles).sum(-2))
    if _has_one_tile_each(layout):
        return sums
    for join, is_linked in enumerate(layout.links):
        further_on = jnp.roll(sums, -(2**join), -1)
        sums = compute_once(sums + jnp.where(jnp.broadcast_to(is_linked, sums.shape), further_on, 0))
    of_groups = picked(sums, layout.first_tile)
    return compute_once(jnp.where(jnp.broadcast_to(layout.group != NOWHERE, of_groups.shape), of_groups, 0))


def spread_to_rows(layout: Layout[Array], by_group: Float[Array, " slots"]) -> Float[Array, " rows"]:
    """Return the value of each row's group."""
    by_tile = by_group if _has_one_tile_each(layout) else picked(by_group, layout.slot)
    return compute_once(jnp.broadcast_to(compute_once(by_tile)[None], layout.row.shape).ravel())
