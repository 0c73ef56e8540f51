"""The shapes that results take: a `Fit` drops the axis of datasets, and a `BatchFit` labels it."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from zkjax.distributions.model import Model
from zkjax.engine.problem import Problem
from zkjax.engine.status import Status, has_supremum
from zkjax.errors import FitWarning
from zkjax.fitting.dataset import Dataset
from zkjax.inference.fitted import Fitted

_STATUSES = np.array(list(Status), object)
# Building an index costs more than a small fit.
_index = lru_cache(maxsize=256)(lambda names: pd.Index(list(names)))


class Labelled:
    """Named estimates. Each value is a scalar or Series in a `Fit`, an array or DataFrame in a `BatchFit`."""

    _single = True

    def __init__(self, model: Model, dataset: Dataset, fitted: Fitted) -> None:
        self.model, self._dataset, self._fitted = model, dataset, fitted
        self._names = dataset.parameter_names(model)

    @property
    def params(self) -> Any:
        """The estimates; NaN if the fit failed."""
        return self._vector(self._fitted.params)

    @property
    def loglik(self) -> Any:
        """With all constants. Under `no_finite_mle` it is the supremum, if the search ran."""
        solution = self._fitted.solution
        return self._scalar(np.where(has_supremum(solution.status), solution.loglik, np.nan))

    @property
    def aic(self) -> Any:
        return self._scalar(self._fitted.criterion("aic"))

    @property
    def bic(self) -> Any:
        return self._scalar(self._fitted.criterion("bic"))

    @property
    def n(self) -> Any:
        """The number of observations: the sum of the weights."""
        sizes = self._fitted.problem.sizes
        return self._scalar(sizes.astype(np.int64) if (sizes == np.round(sizes)).all() else sizes)

    @property
    def dropped(self) -> Any:
        """The number of rows left out for a missing value."""
        return self._scalar(np.broadcast_to(self._dataset.dropped, len(self._fitted)))

    @property
    def status(self) -> Any:
        return self._scalar(_STATUSES[self._fitted.solution.status])

    @property
    def ok(self) -> Any:
        """Whether the status is `converged` or `boundary`."""
        return self._scalar(self._fitted.ok)

    @cached_property
    def _observed(self) -> Problem:
        """The problem on the rows as they were given."""
        return self._fitted.problem.with_rows(self._dataset.raw) if self._dataset.raw else self._fitted.problem

    @property
    def _labels(self) -> pd.Index | None:
        return None if self._single else self._dataset.labels

    def _scalar(self, values: np.ndarray) -> Any:
        return values[:1].tolist()[0] if self._single else np.array(values)

    def _vector(self, values: np.ndarray, names: Sequence[Any] | None = None) -> Any:
        names = _index(tuple(self._names if names is None else names)).view()
        if self._single:
            return pd.Series(values[0], names, copy=True)
        return pd.DataFrame(values, self._dataset.labels, names, copy=True)

    def _matrix(self, values: np.ndarray) -> Any:
        return pd.DataFrame(values[0], self._names, self._names, copy=True) if self._single else values.copy()

    def _table(self, columns: Mapping[Any, Any], names: Sequence[Any] | None = None) -> pd.DataFrame:
        """Arrays of datasets by names, with a row for each pair."""
        index = pd.Index(self._names if names is None else names)
        return self._stacked([index] * len(self._fitted), {key: np.ravel(values) for key, values in columns.items()})

    def _stacked(self, indexes: list[pd.Index], columns: Mapping[Any, np.ndarray]) -> pd.DataFrame:
        if self._single:
            return pd.DataFrame(columns, indexes[0])
        outer = self._dataset.labels.repeat([len(index) for index in indexes])
        same = all(index is indexes[0] for index in indexes)
        inner = (
            indexes[0][np.tile(np.arange(len(indexes[0])), len(indexes))] if same else indexes[0].append(indexes[1:])
        )
        levels = [index.get_level_values(i) for index in (outer, inner) for i in range(index.nlevels)]
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(levels))

    def _noting(self, result: Any, failed: Any) -> Any:
        """Report the resamples whose fits failed, and so were left out."""
        if not isinstance(failed, np.ndarray):
            return result
        if hasattr(result, "attrs"):
            result.attrs["failed_resamples"] = failed.item() if self._single else failed.tolist()
        if failed.any():
            warnings.warn(
                f"the fits of {np.sum(failed):,} resamples failed, and are left out", FitWarning, stacklevel=3
            )
        return result
