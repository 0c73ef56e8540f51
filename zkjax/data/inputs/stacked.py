"""Rows of one or more datasets in long form: drop the incomplete ones, check the rest, and lay them out as a batch."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real, Shaped

from zkjax import limits
from zkjax.data.counts import CountRanges, are_trials, excess_fault, fault, to_ranges, trials_fault, unusable
from zkjax.data.dataset import BASE, Dataset, Design, Role
from zkjax.data.rows import Rows
from zkjax.errors import InputError

_Positions = Int[np.ndarray, " chosen"]
# For each vector, the bound that its values must exceed, and the word for a valid value.
VALID_ABOVE = {"weights": (0, "positive"), "exposure": (0, "positive"), "offset": (-np.inf, "finite")}


def total_offset(vectors: Mapping[str, Float[np.ndarray, "..."]]) -> Float[np.ndarray, "..."] | None:
    """Return the offset plus the log of the exposure, or None if there is neither."""
    if "exposure" not in vectors:
        return vectors.get("offset")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(vectors["exposure"]) + vectors.get("offset", 0)


def with_intercept(designs: Mapping[Role, Design], rows: Rows[np.ndarray]) -> Mapping[Role, Design]:
    """Return the designs, with an intercept for a base that has no columns, but an offset or trials by row."""
    if BASE in designs or (rows.offset is None and rows.trials is None):
        return designs
    return {**designs, BASE: Design(["Intercept"], np.ones((1, 1, rows.length)))}


class StackedRows:
    """The rows of all datasets, one after another.

    A row with a missing value anywhere is dropped from all parts alike. The caller builds the designs of the kept
    rows, and `dataset` then gives the result.
    """

    def __init__(
        self,
        response: Shaped[np.ndarray, " rows"],
        vectors: Mapping[str, Float[np.ndarray, "..."]],
        groups: Int[np.ndarray, " rows"],
        labels: pd.Index,
        index: pd.Index | None,
    ) -> None:
        """`groups` gives each row's dataset, as a position in `labels`. `index` labels the rows."""
        self._ranges = to_ranges(response)
        for name, vector in vectors.items():
            if vector.shape != response.shape:
                raise InputError(f"there are {len(response)} rows, but {name} has the shape {vector.shape}")
        if "upper" in vectors:
            self._ranges = CountRanges(self._ranges.lower, vectors["upper"])
        self.length = len(response)
        self.vectors = vectors
        self._response = response
        self._groups = groups
        self._labels = labels
        # The user may rename their own index later.
        self._index = None if index is None else index.view()
        self._is_missing = np.isnan(self._ranges.lower) | (groups < 0)
        for vector in vectors.values():
            self._is_missing |= np.isnan(vector)

    def drop_incomplete(self, lacks_covariate: Bool[np.ndarray, " rows"]) -> _Positions:
        """Return the positions of the rows to fit: those that are complete, and have weight and something to count."""
        self._is_missing |= lacks_covariate
        is_kept = ~self._is_missing & (self.vectors.get("weights", 1) != 0)
        lacking = "weight"
        if "trials" in self.vectors:
            # No success in no trial is certain under every model, and a hurdle must not take it for a zero.
            is_kept &= (self.vectors["trials"] != 0) | (self._ranges.lower != 0)
            lacking = "weight or trials"
        kept = np.flatnonzero(is_kept)
        if not len(kept):
            cause = f": every row has a missing value or no {lacking}" if self.length else ""
            raise InputError(f"there are no data{cause}")
        return kept

    def dataset(self, kept: _Positions, designs: Mapping[Role, Design]) -> Dataset:
        """Return the batch of the `kept` rows, given their designs."""
        faults = self._faults(kept, designs)
        datasets = len(self._labels)
        lengths = np.bincount(self._groups[kept], minlength=datasets)
        columns = max(1, sum(len(design.names) for design in designs.values()))
        limits.require_within(
            "datasets x longest dataset x columns",
            datasets * lengths.max() * columns,
            limits.ARRAY_CELLS,
            "fit the longest apart",
        )
        among_kept = _padded_layout(self._groups[kept], lengths)
        positions = kept[among_kept]
        rows = self._rows(positions, lengths, is_sound=~np.isin(np.arange(datasets), list(faults)))
        if datasets > 1:
            designs = {role: design.map(partial(_laid_out, layout=among_kept)) for role, design in designs.items()}
        dropped = np.bincount(self._groups[self._is_missing & (self._groups >= 0)], minlength=datasets)
        return Dataset(
            rows,
            self._labels,
            with_intercept(designs, rows),
            positions=positions,
            index=self._index,
            dropped=dropped,
            faults=faults,
            left_out=self._left_out(kept),
        )

    def _left_out(self, kept: _Positions) -> Int[np.ndarray, "2 left_out"]:
        """Return `Dataset.left_out`."""
        is_left_out = ~np.isnan(self.vectors.get("weights", np.zeros(self.length)))
        is_left_out[kept] = False
        return np.stack([self._groups[is_left_out], np.flatnonzero(is_left_out)])

    def _rows(
        self,
        positions: Int[np.ndarray, "datasets longest"],
        lengths: Int[np.ndarray, " datasets"],
        is_sound: Bool[np.ndarray, " datasets"],
    ) -> Rows[np.ndarray]:
        """Return the rows at these positions. Padding, and a dataset that is not sound, get no weight."""

        def laid_out(values: Real[np.ndarray, " rows"]) -> Float[np.ndarray, "datasets longest"]:
            return np.where(is_sound[:, None], values[positions], 0.0)

        lower, upper = self._ranges
        if upper is not None and not (upper > lower).any():
            upper = None
        weights = self.vectors.get("weights", np.ones(self.length))
        rows = Rows(lower, weights, upper, total_offset(self.vectors), trials=self.vectors.get("trials")).map(laid_out)
        is_padding = np.arange(lengths.max()) >= lengths[:, None]
        return rows._replace(weight=rows.weight * ~is_padding)

    def _faults(self, kept: _Positions, designs: Mapping[Role, Design]) -> dict[int, str]:
        """Return words for one invalid value of each dataset that has any."""
        faults: dict[int, str] = {}
        for invalid, describe in self._checks(kept, designs):
            datasets, firsts = np.unique(self._groups[invalid], return_index=True)
            for dataset, row in zip(datasets.tolist(), invalid[firsts].tolist()):
                faults.setdefault(dataset, describe(row))
        return faults

    def _checks(
        self, kept: _Positions, designs: Mapping[Role, Design]
    ) -> Iterator[tuple[_Positions, Callable[[int], str]]]:
        """Yield, for each check, the rows that fail it and a function that gives the words for one of them."""
        yield kept[unusable(self._ranges)[kept]], self._count_fault
        for name, (bound, _) in VALID_ABOVE.items():
            if name in self.vectors:
                is_valid = (self.vectors[name] > bound) & (self.vectors[name] < np.inf)
                yield kept[~is_valid[kept]], partial(self._vector_fault, name)
        if "trials" in self.vectors:
            trials, counts = self.vectors["trials"], self._ranges.lower
            yield kept[~are_trials(trials[kept])], lambda row: trials_fault(trials[row], self._place(row))
            yield kept[(counts > trials)[kept]], lambda row: excess_fault(counts[row], trials[row], self._place(row))
        for design in designs.values():
            for piece in design.pieces:
                for name, values in zip(piece.names, piece.values[0]):
                    yield kept[~np.isfinite(values)], partial(self._column_fault, name)

    def _place(self, row: int) -> str:
        """Return the row's name, as the user knows it."""
        return f"row {row if self._index is None else self._index[row]}"

    def _count_fault(self, row: int) -> str:
        """Return why this row's count is invalid."""
        if "upper" in self.vectors:
            return fault((self._ranges.lower[row].item(), self.vectors["upper"][row].item()), self._place(row))
        return fault(self._response[row], self._place(row))

    def _vector_fault(self, name: str, row: int) -> str:
        """Return why this row's weight, exposure or offset is invalid."""
        _, valid = VALID_ABOVE[name]
        return f"{name} must be {valid}, but is {self.vectors[name][row]:g} at {self._place(row)}"

    def _column_fault(self, name: str, row: int) -> str:
        """Return why this row's covariate is invalid."""
        return f"the column {name!r} is not finite at {self._place(row)}"


def _padded_layout(
    groups: Int[np.ndarray, " rows"], lengths: Int[np.ndarray, " datasets"]
) -> Int[np.ndarray, "datasets longest"]:
    """Return the positions of each dataset's rows. A short dataset repeats its last row, and an empty one borrows."""
    starts = np.minimum(np.cumsum(lengths) - lengths, len(groups) - 1)
    last_steps = np.maximum(lengths - 1, 0)
    steps = np.minimum(np.arange(lengths.max()), last_steps[:, None])
    return np.argsort(groups, kind="stable")[starts[:, None] + steps]


def _laid_out(
    design: Design, layout: Int[np.ndarray, "datasets longest"]
) -> Float[np.ndarray, "datasets columns longest"]:
    """Return a design's values with an axis of datasets. Those that are not finite are faults already, and become 0."""
    by_row = design.values[0].T[layout]
    return np.nan_to_num(by_row.transpose(0, 2, 1), posinf=0, neginf=0)
