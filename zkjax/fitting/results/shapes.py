"""The shapes of results: a single fit drops the axis of datasets, and a batch labels it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Real, Shaped

from zkjax.data.dataset import Dataset
from zkjax.errors import warn_of_fit
from zkjax.inference.resampling import FailedResamples
from zkjax.solvers.status import Status

_Result = TypeVar("_Result")
_Key = TypeVar("_Key", bound=Hashable)
_STATUSES = np.array(list(Status), object)


@lru_cache(maxsize=256)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """Return an index of these names. Building one costs more than a small fit."""
    return pd.Index(list(names))


class Shapes(ABC):
    """What puts names and labels on the arrays of a solved batch."""

    dataset: Dataset
    names: list[str]
    is_single: bool

    @property
    @abstractmethod
    def codes(self) -> Int[np.ndarray, " datasets"]:
        """Each dataset's status, as its position in `Status`."""

    @property
    @abstractmethod
    def total_weights(self) -> Real[np.ndarray, " datasets"]:
        """The sum of each dataset's weights."""

    @property
    def statuses(self) -> Shaped[np.ndarray, " datasets"]:
        """Each dataset's `Status`."""
        return _STATUSES[self.codes]

    @property
    def sizes(self) -> Shaped[np.ndarray, " datasets"]:
        """The number of observations in each dataset, as integers if all are whole."""
        sizes = self.total_weights
        is_whole = self.dataset.is_sampled or (sizes == np.round(sizes)).all()
        return np.round(sizes).astype(np.int64) if is_whole else sizes

    @property
    def dropped(self) -> Int[np.ndarray, " datasets"]:
        """The number of rows that each dataset lost to missing values."""
        return np.broadcast_to(self.dataset.dropped, len(self.codes))

    @property
    def labels(self) -> pd.Index | None:
        """The labels of a batch's datasets; None for a single fit."""
        return None if self.is_single else self.dataset.labels.view()

    def scalar(self, values: Shaped[np.ndarray, " datasets"]) -> float | np.ndarray:
        """Return a value for each dataset as a Python scalar, or for a batch as a new array."""
        return values.item(0) if self.is_single else np.array(values)

    def vector(self, values: Shaped[np.ndarray, "datasets parameters"]) -> pd.Series | pd.DataFrame:
        """Return a value for each parameter as a Series, or for a batch as a frame with a row for each dataset."""
        names = _index_of(tuple(self.names)).view()
        if self.is_single:
            return pd.Series(values[0], names, copy=True)
        return pd.DataFrame(values, self.labels, names, copy=True)

    def matrix(self, values: Float[np.ndarray, "datasets parameters parameters"]) -> pd.DataFrame | np.ndarray:
        """Return a matrix over the parameters as a frame, or for a batch as a new array of matrices."""
        return pd.DataFrame(values[0], self.names, self.names, copy=True) if self.is_single else values.copy()

    def table(
        self, columns: Mapping[str, Shaped[np.ndarray, "datasets names"]], names: Sequence[Hashable] | None = None
    ) -> pd.DataFrame:
        """Return a frame with a row for each name, by default each parameter; in a batch, for each dataset and name."""
        index = names if isinstance(names, pd.Index) else pd.Index(self.names if names is None else names)
        # An empty batch still needs the levels of its index.
        indexes = [index] * len(self.codes) or [index[:0]]
        return self.stacked(indexes, {key: np.ravel(values) for key, values in columns.items()})

    def stacked(self, indexes: list[pd.Index], columns: Mapping[_Key, Shaped[np.ndarray, " rows"]]) -> pd.DataFrame:
        """Return a frame of each dataset's rows in turn, given their labels. A batch gains index levels of datasets."""
        first = indexes[0]
        if self.is_single:
            return pd.DataFrame(columns, first)
        outer = self.dataset.labels.repeat([len(index) for index in indexes][: len(self.codes)])
        if all(index is first for index in indexes):
            inner = first[np.tile(np.arange(len(first)), len(indexes))]
        else:
            inner = first.append(indexes[1:])
        levels = [index.get_level_values(level) for index in (outer, inner) for level in range(index.nlevels)]
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(levels))

    def noting_failures(self, result: _Result, failed: FailedResamples) -> _Result:
        """Return the result, with a warning and a count in its `attrs` if it rests on resamples whose fits failed.

        `failed` is an array only if there were resamples.
        """
        if not isinstance(failed, np.ndarray):
            return result
        if hasattr(result, "attrs"):
            result.attrs["failed_resamples"] = failed.item() if self.is_single else failed.tolist()
        if failed.any():
            warn_of_fit(f"the fits of {np.sum(failed):,} resamples failed, and are left out")
        return result
