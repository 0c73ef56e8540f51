"""Where each row stands while groups are summed. NumPy only.

A group's rows fill *tiles* of one short length, so it is padded by less than one tile, however large the others are.
Whole groups fill *blocks*, which a kernel takes one after another so that they stay in cache.
"""

from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from zkjax.data.rows import ArrayT, Rows
from zkjax.runtime.host_arrays import DatasetIndex, take

NOWHERE = -1
"""In place of a row or a group: the place is empty."""

_LONGEST_TILE = 64
# Keeping a tile's sums costs as much as this many rows, and so does each step that joins the tiles of a group.
_TILE_COST = 0.5
_VECTOR_LENGTH = 8


class Layout(NamedTuple, Generic[ArrayT]):
    """The places of one dataset's rows, or with NumPy arrays those of a batch. Inside a block, `blocks` is gone too."""

    row: Int[ArrayT, "... tile_length tiles"]
    """The position of the row at each place."""
    slot: Int[ArrayT, "... tiles"]
    """For each tile, the place of its group among those of the block."""
    first_tile: Int[ArrayT, "... slots"]
    group: Int[ArrayT, "... slots"]
    """The number of the group at each place."""
    links: Bool[ArrayT, "... joins tiles"]
    """Whether the tile 1, 2, 4, ... places further on belongs to the same group."""

    @property
    def block_rows(self) -> int:
        """The number of places for rows in a block."""
        return self.row.shape[-2] * self.row.shape[-1]

    def take(self, index: DatasetIndex) -> "Layout[np.ndarray]":
        """Return the layout of some datasets of a batch."""
        return Layout(*(take(np.asarray(array), index) for array in self))


def _rounded_up(length: int) -> int:
    """Return one of a few lengths that fill whole vectors, and waste at most an eighth of a long array."""
    step = max((1 << (length - 1).bit_length()) // 16, _VECTOR_LENGTH)
    return -(-length // step) * step


def _joins_for(tiles: int) -> int:
    """Return how many doublings it takes to add up so many tiles."""
    return (tiles - 1).bit_length()


def _tile_length(sizes: Int[np.ndarray, " groups"]) -> int:
    """Return the length of a tile at which groups of these sizes cost least."""
    distinct, repeats = np.unique(sizes, return_counts=True)

    def cost(length: int) -> float:
        tiles = -(-distinct // length)
        return (tiles @ repeats) * (length + _TILE_COST * (1 + _joins_for(int(tiles.max()))))

    return min(range(1, _LONGEST_TILE + 1), key=cost)


def _since_start(lengths: Int[np.ndarray, " items"], run: Int[np.ndarray, " items"]) -> Int[np.ndarray, " items"]:
    """Return the sum of the lengths before each item, within its run of equal numbers."""
    before = np.cumsum(lengths) - lengths
    begins_run = np.diff(run, prepend=NOWHERE) != 0
    return before - np.maximum.accumulate(np.where(begins_run, before, 0))


def _fitted_groups(rows: Rows[np.ndarray]) -> Int[np.ndarray, "#datasets rows"]:
    """Return each row's group, or `NOWHERE` if it has no weight. Datasets with the same groups share one array."""
    assert rows.group is not None, "the rows have no groups"
    group = rows.group.astype(np.int64)
    has_weight = rows.weight > 0
    if len(group) and (group == group[0]).all():
        group = group[:1]
        has_weight = np.any(has_weight, axis=0, keepdims=True)
    group = np.where(has_weight, group, NOWHERE)
    # A dataset without any weight still needs a place.
    group[:, :1] = np.where((group == NOWHERE).all(1, keepdims=True), 0, group[:, :1])
    return group


def layout_of(rows: Rows[np.ndarray], block_rows: int) -> Layout[np.ndarray]:
    """Return the layout of a batch, in blocks of about `block_rows` rows, or of its largest group if that has more."""
    group_of_row = _fitted_groups(rows)
    datasets = len(group_of_row)
    dataset_of_row, position = np.nonzero(group_of_row != NOWHERE)
    group_count = int(group_of_row.max()) + 1
    keys = dataset_of_row * group_count + group_of_row[dataset_of_row, position]
    order = np.argsort(keys, kind="stable")
    first_rows = np.flatnonzero(np.diff(keys[order], prepend=NOWHERE))
    sizes = np.diff(first_rows, append=len(keys))
    dataset, group = np.divmod(keys[order[first_rows]], group_count)

    tile_length = _tile_length(sizes)
    tiles = -(-sizes // tile_length)
    most_tiles = int(np.bincount(dataset, tiles).max())
    blocks = max(1, most_tiles // max(block_rows // tile_length, int(tiles.max())))
    block = _since_start(tiles, dataset) // -(-most_tiles // blocks)
    first_tile = _since_start(tiles, dataset * blocks + block)
    slot = _since_start(np.ones_like(tiles), dataset * blocks + block)
    tile_count = _rounded_up(int((first_tile + tiles).max()))
    slot_count = _rounded_up(int(slot.max()) + 1)

    owner = np.repeat(np.arange(len(sizes)), sizes)
    tile_in_group, place_in_tile = np.divmod(np.arange(len(keys)) - first_rows[owner], tile_length)
    tile = first_tile[owner] + tile_in_group
    rows_at = np.full((datasets, blocks, tile_length, tile_count), NOWHERE, np.int32)
    rows_at[dataset[owner], block[owner], place_in_tile, tile] = position[order]
    slots_at = np.full((datasets, blocks, tile_count), NOWHERE, np.int32)
    slots_at[dataset[owner], block[owner], tile] = slot[owner]
    first_tiles, groups = np.full((2, datasets, blocks, slot_count), NOWHERE, np.int32)
    first_tiles[dataset, block, slot] = first_tile
    groups[dataset, block, slot] = group

    links = np.zeros((datasets, blocks, _joins_for(int(tiles.max())), tile_count), bool)
    for join in range(links.shape[2]):
        distance = 2**join
        links[:, :, join, :-distance] = slots_at[..., :-distance] == slots_at[..., distance:]
    return Layout(rows_at, slots_at, first_tiles, groups, links)
