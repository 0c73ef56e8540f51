"""The forms in which joint counts may come, each turned into one frame with a column for each response."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from zkjax.data.arguments import Frame, Matrix
from zkjax.data.columns import numbers
from zkjax.data.counts import as_array
from zkjax.data.files.fields import is_total
from zkjax.data.frames import as_frame
from zkjax.errors import InputError

JointData: TypeAlias = Frame | Matrix | Sequence[Frame] | Mapping[Hashable, Frame]
"""A frame, or an array of rows by responses; or several of either."""
JointTable: TypeAlias = Matrix | pd.DataFrame | pd.Series | Mapping[tuple[int | str, ...], float]
"""The frequency of each combination of counts."""

# No formula would name these columns.
DATASET = " dataset "
FREQUENCY = " frequency "


class LongForm(NamedTuple):
    """All the rows of all the datasets."""

    frame: pd.DataFrame
    labels: pd.Index | None = None
    """If several datasets were given, their labels. The column `DATASET` then holds positions in them."""


def _is_frame(value: object) -> bool:
    """Return whether a value is a frame, or a dict of columns."""
    return isinstance(value, pd.DataFrame | Mapping) or hasattr(value, "collect") or hasattr(value, "columns")


def _from_frames(by_label: Mapping[Hashable, object]) -> LongForm:
    """Return several frames as one."""
    frames = [as_frame(frame) for frame in by_label.values()]
    for label, frame in zip(by_label, frames):
        if not len(frame):
            raise InputError(f"the dataset {label!r} has no rows")
    positions = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
    return LongForm(pd.concat(frames).assign(**{DATASET: positions}), pd.Index(list(by_label)))


def _from_array(array: Shaped[np.ndarray, "..."], responses: Sequence[str]) -> LongForm:
    """Return an array of rows by responses, perhaps with a first axis of datasets."""
    if array.ndim not in (2, 3) or array.shape[-1] != len(responses) or not array.size:
        raise InputError(
            f"the counts must be a frame, or an array of rows by {len(responses)} responses, not one of the shape "
            f"{array.shape}; pass a table of the combinations as frequencies="
        )
    frame = pd.DataFrame(array.reshape(-1, len(responses)), columns=list(responses))
    if array.ndim == 2:
        return LongForm(frame)
    datasets, length, _ = array.shape
    frame.index = np.tile(np.arange(length), datasets)
    frame[DATASET] = np.repeat(np.arange(datasets), length)
    return LongForm(frame, pd.RangeIndex(datasets))


def from_rows(data: JointData, responses: Sequence[str]) -> LongForm:
    """Return the long form of data that have a row for each observation."""
    if isinstance(data, Mapping) and data and all(isinstance(key, tuple) for key in data):
        if not all(map(_is_frame, data.values())):
            raise InputError("pass a dict from combinations of counts to their frequencies as frequencies=")
    elif isinstance(data, pd.DataFrame) and {data.index.name, data.columns.name} == set(responses):
        raise InputError("pass a cross-table as frequencies=")
    if isinstance(data, Mapping) and data and not set(responses) & set(data) and all(map(_is_frame, data.values())):
        return _from_frames(cast(Mapping[Hashable, object], data))
    if isinstance(data, list | tuple) and data and all(map(_is_frame, data)):
        return _from_frames(dict(enumerate(data)))
    return LongForm(as_frame(data)) if _is_frame(data) else _from_array(as_array(data), responses)


def _checked_frequencies(values: object) -> Float[np.ndarray, "..."]:
    """Return the frequencies as floats, or raise `InputError` unless each is a whole number of at least 0."""
    frequencies = np.asarray(numbers("frequencies", values), float)
    is_valid = (frequencies >= 0) & (frequencies < np.inf) & (frequencies == np.floor(frequencies))
    if not is_valid.all():
        raise InputError(f"frequencies must be whole numbers of at least 0, not {frequencies[~is_valid][0]:g}")
    return frequencies


def _from_cells(cells: pd.Series, responses: Sequence[str]) -> LongForm:
    """Return a table whose index has a level for each response: in their order, or under their names."""
    index = cells.index
    if index.nlevels != len(responses):
        raise InputError(f"each cell of frequencies needs a count for each of the {len(responses)} responses")
    named = {name: level for level, name in enumerate(index.names) if name in responses}
    unnamed = iter(level for level in range(index.nlevels) if level not in named.values())
    columns = {name: index.get_level_values(named[name] if name in named else next(unnamed)) for name in responses}
    return LongForm(pd.DataFrame({**columns, FREQUENCY: _checked_frequencies(cells.to_numpy())}))


def _require_cross_table(table: pd.DataFrame, responses: Sequence[str]) -> None:
    """Raise `InputError` if a frame holds rows of counts, or the totals that `pd.crosstab` can add."""
    if set(responses) & set(table.columns):
        raise InputError(
            "frequencies takes a cross-table; pass a frame with a column for each response as data=, and name any "
            "column of frequencies in weights="
        )
    for name in (*table.index[-1:], *table.columns[-1:]):
        if is_total(str(name)):
            raise InputError(f"frequencies ends in the totals {name!r}: leave them out")


def from_frequencies(table: JointTable, responses: Sequence[str]) -> LongForm:
    """Return the long form of a table, or of an array of tables. The column `FREQUENCY` holds the weights."""
    if isinstance(table, Mapping):
        table = pd.Series(dict(table))
    if isinstance(table, pd.DataFrame):
        _require_cross_table(table, responses)
        table = pd.Series(table.to_numpy().ravel(), pd.MultiIndex.from_product([table.index, table.columns]))
    if isinstance(table, pd.Series):
        return _from_cells(table, responses)
    frequencies = _checked_frequencies(table)
    is_batch = frequencies.ndim == len(responses) + 1
    if not (is_batch or frequencies.ndim == len(responses)) or not frequencies.size:
        raise InputError(
            f"frequencies needs an axis for each of the {len(responses)} responses, perhaps after one of datasets, "
            f"but has the shape {frequencies.shape}"
        )
    tables = frequencies if is_batch else frequencies[None]
    is_listed = np.ascontiguousarray(tables > 0)
    # The first cell keeps an empty table in the batch.
    is_listed.reshape(len(tables), -1)[:, 0] = True
    positions, *counts = np.nonzero(is_listed)
    frame = pd.DataFrame({**dict(zip(responses, counts)), FREQUENCY: tables[is_listed]})
    return LongForm(frame.assign(**{DATASET: positions}), pd.RangeIndex(len(tables))) if is_batch else LongForm(frame)
