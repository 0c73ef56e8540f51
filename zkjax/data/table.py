"""`Table`: how often each count, or bin of counts, occurs."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data.counts import CountRanges, as_array, checked_ranges, fault, label, to_ranges, unusable
from zkjax.errors import InputError, require_choice


def _is_plain_count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= limits.COUNT


class Table:
    """A frequency table, from a mapping (or a Series) of counts or bins to their frequencies.

    >>> Table({0: 12, 1: 5, "2-3": 2, ">3": 1}).labels
    ['0', '1', '2-3', '4+']
    """

    lower: np.ndarray
    upper: np.ndarray
    frequency: np.ndarray

    def __init__(self, frequencies: Mapping[Any, Any] | pd.Series, *, source: str = "") -> None:
        if not hasattr(frequencies, "items"):
            raise InputError("a Table takes a mapping of counts to frequencies; for raw counts use Table.from_counts")
        items = list(frequencies.items())
        if isinstance(frequencies, dict) and items and all(map(_is_plain_count, itertools.chain(*items))):
            # In a loop of small fits, the general checks would cost more than the fit.
            counts, times = np.array(sorted(items), float).T
            self._fill(counts, counts, times, source)
            return
        keys = np.fromiter((key for key, _ in items), object, len(items))
        cells = checked_ranges(keys.astype(float) if all(type(key) is int for key in keys) else keys)
        given = as_array([value for _, value in items])
        weights = to_ranges(given)
        bad = unusable(weights) | (False if weights.upper is None else weights.upper > weights.lower)
        for position in np.flatnonzero(bad)[:1]:
            raise InputError(fault(given[position], f"the count {keys[position]}", "frequency"))
        self._fill(*tabulate(cells, weights.lower), source)
        if len(self.lower) < len(items):
            repeated = pd.Series(cells.lower).duplicated().argmax()
            raise InputError(f"the count {keys[repeated]!r} stands twice in the table")

    @classmethod
    def from_counts(cls, counts: Any, weights: Any = None, *, source: str = "") -> "Table":
        """Tabulate counts or bins, each seen `weights` times."""
        cells = checked_ranges(counts)
        if weights is not None:
            weights = checked_ranges(weights, "frequency").lower
            if len(weights) != len(cells.lower):
                raise InputError(f"there are {len(cells.lower)} counts but {len(weights)} frequencies")
        table = cls.__new__(cls)
        table._fill(*tabulate(cells, weights), source)
        return table

    def _fill(self, lower: np.ndarray, upper: np.ndarray, frequency: np.ndarray, source: str) -> None:
        self.lower, self.upper, self.frequency, self.source = lower, upper, frequency.astype(np.int64), source
        if not self.n:
            raise InputError("there are no data: every frequency is 0")
        if clash := overlap(self.lower, self.upper):
            raise InputError(f"the cells {clash[0]} and {clash[1]} overlap")
        for array in (self.lower, self.upper, self.frequency):
            array.flags.writeable = False

    @property
    def n(self) -> int:
        return int(self.frequency.sum())

    @property
    def labels(self) -> list[str]:
        return [label(*ends) for ends in zip(self.lower, self.upper)]

    def recode(self, coding: str) -> "Table":
        """Replace each bin by its "lower" end, or each row by its number from 0 ("rank"), as some papers did."""
        require_choice("coding", coding, ("lower", "rank"))
        counts = self.lower if coding == "lower" else np.arange(len(self.lower))
        return Table.from_counts(counts, self.frequency, source=self.source)

    def to_frame(self) -> pd.DataFrame:
        counts = self.labels if (self.upper > self.lower).any() else self.lower.astype(np.int64)
        return pd.DataFrame({"count": counts, "frequency": self.frequency})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._occupied() == other._occupied()

    def _occupied(self) -> dict[str, int]:
        return {cell: int(times) for cell, times in zip(self.labels, self.frequency) if times}

    def __repr__(self) -> str:
        cells = [
            f"{cell if cell.isdigit() else repr(cell)}: {times}" for cell, times in zip(self.labels, self.frequency)
        ]
        return f"Table({{{', '.join(cells if len(cells) <= 30 else [*cells[:30], '...'])}}})"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(index=False, max_rows=60)


def tabulate(cells: CountRanges, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct cells in order, with their total weights."""
    if cells.upper is None:
        # Hashing beats sorting on long columns, but costs more to start.
        codes, lower = (
            pd.factorize(cells.lower, sort=True)
            if len(cells.lower) > 1000
            else np.unique(cells.lower, return_inverse=True)[::-1]
        )
        lower = upper = lower.astype(float)
    else:
        (lower, upper), codes = np.unique(np.stack([cells.lower, cells.upper]), axis=1, return_inverse=True)
    return lower, upper, np.bincount(codes.ravel(), weights).astype(float)


def overlap(lower: np.ndarray, upper: np.ndarray) -> tuple[str, str] | None:
    """The first two sorted cells that share a count."""
    for i in (lower[1:] <= upper[:-1]).nonzero()[0][:1]:
        return label(lower[i], upper[i]), label(lower[i + 1], upper[i + 1])
    return None
