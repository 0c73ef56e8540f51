"""Which datasets of a batch an index picks."""

import numbers
from collections.abc import Callable, Hashable
from typing import Generic, TypeAlias, TypeGuard, TypeVar, overload

import numpy as np
import pandas as pd
from jaxtyping import Int

from zkjax.errors import warn_of_fit

Several: TypeAlias = slice | range | list[Hashable] | np.ndarray | pd.Index | pd.Series
"""A slice, or a list of positions, labels or truth values."""
_Positions = Int[np.ndarray, " chosen"]
_One = TypeVar("_One")
_Batch = TypeVar("_Batch")


def is_several(key: object) -> TypeGuard[Several]:
    """Return whether an index picks a batch, and not one dataset. A tuple is one label."""
    return isinstance(key, slice) or (pd.api.types.is_list_like(key) and not isinstance(key, tuple))


def by_label(labels: pd.Index, label: object) -> int:
    """Return the position of the dataset with this label, or raise `KeyError` unless there is just one."""
    position = labels.get_loc(label) if pd.api.types.is_hashable(label) else None
    if not isinstance(position, numbers.Integral):
        raise KeyError(f"{label!r} is not the whole label of one dataset")
    return int(position)


def by_position(labels: pd.Index, key: int) -> int:
    """Return a position counted from the start, or raise `IndexError`. Warn if it is another dataset's label."""
    is_a_label = labels.nlevels == 1 and key in labels
    advice = f"; for the dataset labelled {key}, use batch.loc[{key}]" if is_a_label else ""
    if not -len(labels) <= key < len(labels):
        raise IndexError(f"the batch has {len(labels)} datasets, so none is at position {key}{advice}")
    if is_a_label and labels[key] != key:
        warn_of_fit(f"batch[{key}] is the dataset at position {key}, which is labelled {labels[key]}{advice}")
    return key % len(labels)


def _is_mask(key: Several) -> bool:
    """Return whether the key holds truth values."""
    return not isinstance(key, slice) and pd.api.types.infer_dtype(list(key), skipna=False) == "boolean"


def _masked(labels: pd.Index, mask: Several) -> _Positions:
    """Return the positions at which a mask is true. A Series is matched by label, since it may have been sorted."""
    if isinstance(mask, pd.Series) and not mask.index.equals(labels):
        if not mask.index.is_unique or not labels.isin(mask.index).all():
            raise IndexError("the mask is a Series that does not have the batch's labels, each once")
        mask = mask.reindex(labels)
    is_chosen = np.asarray(mask, bool)
    if is_chosen.shape != labels.shape:
        raise IndexError(f"the batch has {len(labels)} datasets, but the mask has the shape {is_chosen.shape}")
    return np.flatnonzero(is_chosen)


def _each_once(labels: pd.Index, positions: _Positions) -> _Positions:
    """Return the positions, or raise `IndexError` if one is repeated, since its tests would count twice."""
    repeated = positions[pd.Index(positions).duplicated()]
    if len(repeated):
        raise IndexError(f"the dataset {labels[repeated[0]]!r} is chosen twice")
    return positions


def by_labels(labels: pd.Index, key: Several) -> _Positions:
    """Return the positions that a mask, a list of labels or a slice of labels picks. A slice includes its end."""
    if _is_mask(key):
        return _masked(labels, key)
    positions = pd.Series(np.arange(len(labels)), labels)
    return _each_once(labels, positions.loc[key if isinstance(key, slice) else list(key)].to_numpy())


def by_positions(labels: pd.Index, key: Several) -> _Positions:
    """Return the same as `by_labels`, except that integers are positions."""
    entries = [key.start, key.stop] if isinstance(key, slice) else list(key)
    if _is_mask(key) or not all(entry is None or isinstance(entry, numbers.Integral) for entry in entries):
        return by_labels(labels, key)
    if isinstance(key, slice):
        return np.arange(len(labels))[key]
    could_be_labels = labels.dtype.kind in "iu" and pd.Index(entries).isin(labels).all()
    positions = _each_once(labels, np.arange(len(labels))[np.array(entries, int)])
    if could_be_labels and (labels[positions] != entries).any():
        warn_of_fit("integers pick datasets by position, and these have other labels; to pick by label, use batch.loc")
    return positions


class ByLabel(Generic[_One, _Batch]):
    """The fits of a batch, to be indexed by their datasets' labels."""

    def __init__(
        self, labels: pd.Index, fit_at: Callable[[int], _One], batch_at: Callable[[_Positions], _Batch]
    ) -> None:
        self._labels = labels
        self._fit_at = fit_at
        self._batch_at = batch_at

    @overload
    def __getitem__(self, key: Several) -> _Batch: ...

    @overload
    def __getitem__(self, key: Hashable) -> _One: ...

    def __getitem__(self, key: Several | Hashable) -> _One | _Batch:
        """Return the fit of the dataset with this label, or the batch of a list or slice of labels, or of a mask."""
        if is_several(key):
            return self._batch_at(by_labels(self._labels, key))
        return self._fit_at(by_label(self._labels, key))
