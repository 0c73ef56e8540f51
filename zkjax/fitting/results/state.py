"""What a fit holds, and the shapes of its results: a `Fit` drops the axis of datasets, a `BatchFit` labels it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from zkjax.data.dataset import Dataset
from zkjax.distributions.model import Model
from zkjax.errors import warn_of_fit
from zkjax.inference.fitted import Fitted
from zkjax.inference.resampling import FailedResamples
from zkjax.likelihood.problem import Problem
from zkjax.solvers.status import Status, has_supremum

_Result = TypeVar("_Result")
_Key = TypeVar("_Key", bound=Hashable)
_STATUSES = np.array(list(Status), object)


@lru_cache(maxsize=256)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """Return an index of these names. Building one costs more than a small fit."""
    return pd.Index(list(names))


@dataclass(frozen=True, eq=False)
class FitState:
    """A solved batch with its names. Each method of a fit is a plain function of this."""

    model: Model
    dataset: Dataset
    fitted: Fitted
    names: list[str]
    """Of the parameters."""
    is_single: bool
    """Whether it belongs to a `Fit`, and not to a `BatchFit`."""

    @property
    def statuses(self) -> Shaped[np.ndarray, " datasets"]:
        """Each dataset's `Status`."""
        return _STATUSES[self.fitted.solution.status]

    @property
    def suprema(self) -> Float[np.ndarray, " datasets"]:
        """The highest log-likelihood of each dataset, whether or not a finite estimate attains it."""
        solution = self.fitted.solution
        return np.where(has_supremum(solution.status), solution.loglik, np.nan)

    @property
    def sizes(self) -> Shaped[np.ndarray, " datasets"]:
        """The number of observations in each dataset, as integers if all are whole."""
        sizes = self.fitted.problem.sizes
        is_whole = self.dataset.is_sampled or (sizes == np.round(sizes)).all()
        return np.round(sizes).astype(np.int64) if is_whole else sizes

    @property
    def dropped(self) -> Int[np.ndarray, " datasets"]:
        """The number of rows that each dataset lost to missing values."""
        return np.broadcast_to(self.dataset.dropped, len(self.fitted))

    @property
    def is_single_and_ok(self) -> bool:
        """Whether this is one sound fit. Only then is a missing result worth a warning."""
        return self.is_single and bool(self.fitted.ok[0])

    @property
    def penalty(self) -> str:
        """Words that say how the fit is penalised; empty if it is not."""
        prior_sd = self.fitted.problem.prior_sd
        return "" if prior_sd is None else f"penalised by a normal prior, prior_sd = {prior_sd:g}"

    @cached_property
    def given_problem(self) -> Problem:
        """The problem on the rows as they were given, before any were tabulated."""
        problem = self.fitted.problem
        return problem.with_rows(self.dataset.raw) if self.dataset.raw else problem

    @cached_property
    def observations(self) -> Problem:
        """`given_problem` with the number of observations in each row as its weight, which in a survey is 1."""
        problem = self.given_problem
        if not self.dataset.is_sampled:
            return problem
        return problem.with_rows(problem.rows._replace(weight=(problem.rows.weight > 0).astype(float)))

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
        indexes = [index] * len(self.fitted) or [index[:0]]
        return self.stacked(indexes, {key: np.ravel(values) for key, values in columns.items()})

    def stacked(self, indexes: list[pd.Index], columns: Mapping[_Key, Shaped[np.ndarray, " rows"]]) -> pd.DataFrame:
        """Return a frame of each dataset's rows in turn, given their labels. A batch gains index levels of datasets."""
        first = indexes[0]
        if self.is_single:
            return pd.DataFrame(columns, first)
        outer = self.dataset.labels.repeat([len(index) for index in indexes][: len(self.fitted)])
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
