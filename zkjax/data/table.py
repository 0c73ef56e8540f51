"""`Table`: how often each count, or bin of counts, occurs."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from zkjax import limits
from zkjax.data.arguments import Count, Counts, Numbers
from zkjax.data.counts import CountRanges, as_array, checked_ranges, fault, label, to_ranges, unusable
from zkjax.errors import InputError, listing, require_choice

# Hashing beats sorting on long columns, but costs more to start.
_HASH_ABOVE = 1000
_CELLS_SHOWN = 30


class Frequencies(Protocol):
    """A mapping of counts or bins to their frequencies."""

    def items(self) -> Iterable[tuple[Count, float]]:
        """Return each count or bin with its frequency."""


class Tally(NamedTuple):
    """Distinct cells in order, with their total weights."""

    lower: Float[np.ndarray, " cells"]
    upper: Float[np.ndarray, " cells"]
    weight: Float[np.ndarray, " cells"]


def tabulate(cells: CountRanges, weights: Shaped[np.ndarray, " rows"] | None) -> Tally:
    """Return the distinct cells in order, with their total weights. Without weights, each row has the weight 1."""
    if cells.upper is None:
        if len(cells.lower) > _HASH_ABOVE:
            codes, counts = pd.factorize(cells.lower, sort=True)
        else:
            counts, codes = np.unique(cells.lower, return_inverse=True)
        lower = upper = counts.astype(float)
    else:
        (lower, upper), codes = np.unique(np.stack([cells.lower, cells.upper]), axis=1, return_inverse=True)
    return Tally(lower, upper, np.bincount(codes.ravel(), weights).astype(float))


def _is_plain_count(value: object) -> bool:
    """Return whether the value is a Python int that needs no further check."""
    return type(value) is int and 0 <= value <= limits.COUNT


def _checked_frequencies(values: list[float], keys: Shaped[np.ndarray, " cells"]) -> Shaped[np.ndarray, " cells"]:
    """Return the frequencies of the cells `keys`, or raise `InputError` for the first that is no whole number."""
    array = as_array(values)
    ranges = to_ranges(array)
    is_faulty = unusable(ranges)
    if ranges.upper is not None:
        is_faulty |= ranges.upper > ranges.lower
    if is_faulty.any():
        position = is_faulty.argmax()
        raise InputError(fault(array[position], f"the count {keys[position]}", "frequency"))
    return ranges.lower


class Table:
    """A frequency table: how often each count, or bin of counts, occurs.

    Two tables are equal if their cells of positive frequency are.

    Args:
        frequencies: A mapping, or a Series, of counts or bins to their frequencies. A bin is text such as "2-3",
            "7+" or ">6", or a pair such as (7, None).
        source: Words for where the table comes from.

    Attributes:
        lower: The lowest count of each cell, in rising order.
        upper: The highest count of each cell, which is infinite for an open bin.
        frequency: The frequency of each cell.
        source: Words for where the table comes from.

    Raises:
        InputError: If a count or a frequency is no whole number of at least 0, two cells overlap, or every
            frequency is 0.

    Examples:
        >>> import zkjax as zk
        >>> zk.Table({0: 12, 1: 5, (2, 3): 2, ">3": 1})
        Table({0: 12, 1: 5, '2-3': 2, '4+': 1})
    """

    lower: Float[np.ndarray, " cells"]
    upper: Float[np.ndarray, " cells"]
    frequency: Int[np.ndarray, " cells"]
    source: str

    def __init__(self, frequencies: Frequencies | pd.Series, *, source: str = "") -> None:
        if not hasattr(frequencies, "items"):
            raise InputError("a Table takes a mapping of counts to frequencies; for raw counts use Table.from_counts")
        items = list(frequencies.items())
        if isinstance(frequencies, dict) and items and all(map(_is_plain_count, itertools.chain(*items))):
            # In a loop of small fits, the general checks would cost more than the fit.
            counts, weights = np.array(sorted(items), float).T
            self._fill(Tally(counts, counts, weights), source)
            return

        keys = np.fromiter((key for key, _ in items), object, len(items))
        keys_are_integers = all(type(key) is int for key in keys)
        cells = checked_ranges(keys.astype(float) if keys_are_integers else keys)
        weights = _checked_frequencies([frequency for _, frequency in items], keys)
        self._fill(tabulate(cells, weights), source)
        if len(self.lower) < len(items):
            repeated = pd.Series(cells.lower).duplicated().argmax()
            raise InputError(f"the count {keys[repeated]!r} stands twice in the table")

    @classmethod
    def from_counts(cls, counts: Counts, weights: Numbers | None = None, *, source: str = "") -> "Table":
        """Return the table of a list of observations.

        Args:
            counts: A count or a bin for each observation.
            weights: How many times each was seen, as whole numbers. The default is once, and then bins may overlap
                each other and exact counts, as censored observations do.
            source: Words for where the counts come from.

        Returns:
            The table, with a cell for each distinct count or bin.

        Examples:
            >>> import zkjax as zk
            >>> zk.Table.from_counts([0, 3, 0, 1, 0, "5+"])
            Table({0: 3, 1: 1, 3: 1, '5+': 1})
        """
        cells = checked_ranges(counts)
        frequencies = None
        if weights is not None:
            frequencies = checked_ranges(weights, "frequency").lower
            if len(frequencies) != len(cells.lower):
                raise InputError(f"there are {len(cells.lower)} counts but {len(frequencies)} frequencies")
        table = cls.__new__(cls)
        table._fill(tabulate(cells, frequencies), source, may_overlap=weights is None)
        return table

    @classmethod
    def _of_observations(cls, counts: Counts, repeats: Int[np.ndarray, " counts"], source: str) -> "Table":
        """Return `from_counts` of a list in which each of these counts stands `repeats` times."""
        table = cls.__new__(cls)
        table._fill(tabulate(checked_ranges(counts), repeats), source, may_overlap=True)
        return table

    def _fill(self, tally: Tally, source: str, may_overlap: bool = False) -> None:
        """Set the attributes, which are read-only, or raise `InputError` if there are no data or cells overlap."""
        self.lower = tally.lower
        self.upper = tally.upper
        self.frequency = tally.weight.astype(np.int64)
        self.source = source
        if not self.n:
            raise InputError("there are no data: every frequency is 0")
        (overlaps_next,) = (self.lower[1:] <= self.upper[:-1]).nonzero()
        if len(overlaps_next) and not may_overlap:
            cell = overlaps_next[0]
            labels = self.labels
            raise InputError(f"the cells {labels[cell]} and {labels[cell + 1]} overlap")
        for array in (self.lower, self.upper, self.frequency):
            array.flags.writeable = False

    @property
    def n(self) -> int:
        """The number of observations.

        Examples:
            >>> import zkjax as zk
            >>> zk.Table({0: 12, 1: 5, "2-3": 2, ">3": 1}).n
            20
        """
        return int(self.frequency.sum())

    @property
    def labels(self) -> list[str]:
        """The standard spelling of each cell.

        Examples:
            >>> import zkjax as zk
            >>> zk.Table({0: 12, 1: 5, "2-3": 2, ">3": 1}).labels
            ['0', '1', '2-3', '4+']
        """
        return [label(lower, upper) for lower, upper in zip(self.lower, self.upper)]

    def recode(self, coding: str) -> "Table":
        """Return the table with a single count in place of each bin, as some papers analyse theirs.

        Args:
            coding: "lower" for the lower end of each cell, or "rank" for its number from 0.

        Returns:
            A table without bins, with the same frequencies.

        Examples:
            >>> import zkjax as zk
            >>> table = zk.Table({0: 12, 1: 5, "2-3": 2, ">3": 1})
            >>> table.recode("lower")
            Table({0: 12, 1: 5, 2: 2, 4: 1})
            >>> table.recode("rank")
            Table({0: 12, 1: 5, 2: 2, 3: 1})
        """
        require_choice("coding", coding, ("lower", "rank"))
        counts = self.lower if coding == "lower" else np.arange(len(self.lower))
        return Table.from_counts(counts, self.frequency, source=self.source)

    def to_frame(self) -> pd.DataFrame:
        """Return the table as a frame.

        Returns:
            The columns `count` and `frequency`. The counts are text if any is a bin, and otherwise integers.

        Examples:
            >>> import zkjax as zk
            >>> zk.Table({0: 12, 1: 5, "2+": 3}).to_frame()
              count  frequency
            0     0         12
            1     1          5
            2    2+          3
        """
        has_bins = (self.upper > self.lower).any()
        counts = self.labels if has_bins else self.lower.astype(np.int64)
        return pd.DataFrame({"count": counts, "frequency": self.frequency})

    def _occupied(self) -> dict[str, int]:
        """Return the cells of positive frequency, with their frequencies."""
        return {cell: int(frequency) for cell, frequency in zip(self.labels, self.frequency) if frequency}

    def __eq__(self, other: object) -> bool:
        """Return whether both tables hold the same observations."""
        return isinstance(other, Table) and self._occupied() == other._occupied()

    def __repr__(self) -> str:
        """Return the call that builds the table, cut short if it is long."""
        keys = [cell if cell.isdigit() else repr(cell) for cell in self.labels]
        entries = [f"{key}: {frequency}" for key, frequency in zip(keys, self.frequency)]
        return f"Table({{{listing(entries, _CELLS_SHOWN)}}})"

    def _repr_html_(self) -> str:
        """Return the table as a notebook shows it."""
        return self.to_frame().to_html(index=False, max_rows=60)
