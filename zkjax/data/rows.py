"""`Rows`: the arrays of one dataset, or of a batch."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar, cast, runtime_checkable

import numpy as np
from jaxtyping import Int, Real

from zkjax import limits
from zkjax.errors import InputError
from zkjax.runtime.host_arrays import DatasetIndex, batch_size, take
from zkjax.runtime.padding import Padding, padded, padded_length


@runtime_checkable
class _Shaped(Protocol):
    """What NumPy's and JAX's arrays have in common, without importing JAX."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""


ArrayT = TypeVar("ArrayT", bound=_Shaped)


class Rows(NamedTuple, Generic[ArrayT]):
    """Weighted counts, perhaps with bins, offsets, covariates and trials. A frequency table is a few weighted rows.

    A batch is `Rows[np.ndarray]`. Its arrays have a first axis of datasets, of length 1 where all share the array.
    Inside a kernel, `Rows[Array]` is one dataset, without that axis.
    """

    count: Real[ArrayT, "*#datasets rows"]  # type: ignore[assignment]
    """The count, or the lower end of its bin."""
    weight: Real[ArrayT, "*#datasets rows"]
    """How many observations the row stands for; 0 for padding."""
    upper: Real[ArrayT, "*#datasets rows"] | None = None
    """The upper end of each row's bin; None if all counts are exact."""
    offset: Real[ArrayT, "*#datasets rows"] | None = None
    """A known term in the predictor of a model's first part."""
    designs: tuple[Real[ArrayT, "*#datasets _columns rows"] | None, ...] = ()
    """For each part of a model, its covariates or None. Empty for a table."""
    later_offsets: tuple[Real[ArrayT, "*#datasets rows"] | None, ...] = ()
    """For each part after the first, its offset or None. Empty if none has one. Only a part with covariates can."""
    trials: Real[ArrayT, "*#datasets rows"] | None = None
    """Each row's number of trials, if a binomial base takes it from the rows. The base then has covariates."""
    group: Real[ArrayT, "*#datasets rows"] | None = None
    """The number of each row's group, if the model has random effects."""
    effect_columns: Real[ArrayT, "*#datasets effects rows"] | None = None
    """What each random effect is multiplied by: 1 for an intercept, and a covariate for a slope."""

    @property
    def length(self) -> int:
        """The number of rows in each dataset, padding included."""
        return self.count.shape[-1]

    @property
    def datasets(self) -> int:
        """The number of datasets in a batch."""
        return batch_size(array.shape for array in (self.weight, *self.value_arrays()))

    @property
    def is_binned(self) -> bool:
        """Whether a row may stand for a range of counts."""
        return self.upper is not None

    @property
    def upper_ends(self) -> Real[ArrayT, "*#datasets rows"]:
        """The upper end of each row's bin, which for an exact count is the count."""
        return self.count if self.upper is None else self.upper

    def design(self, part: int) -> Real[ArrayT, "*#datasets columns rows"] | None:
        """Return the covariates of one part of a model, or None if it has none."""
        return self.designs[part] if self.designs else None

    def offset_of(self, part: int) -> Real[ArrayT, "*#datasets rows"] | None:
        """Return the offset of one part of a model, or None if it has none."""
        if part == 0:
            return self.offset
        return self.later_offsets[part - 1] if self.later_offsets else None

    def without_covariates(self) -> "Rows[ArrayT]":
        """Return the weighted counts alone, as a model without covariates sees them."""
        return Rows(self.count, self.weight, self.upper)

    def with_covariates_of(self, other: "Rows[ArrayT]") -> "Rows[ArrayT]":
        """Return these weighted counts with all else from `other`: its designs, offsets, trials and groups."""
        return other._replace(count=self.count, weight=self.weight, upper=self.upper)

    def value_arrays(self) -> list[ArrayT]:
        """Return every array but the weights: those that say what a row is."""
        arrays = [self.count, self.upper, self.offset, *self.designs, *self.later_offsets, self.trials]
        arrays += [self.group, self.effect_columns]
        return [array for array in arrays if array is not None]

    def map_values(self, function: Callable[[ArrayT], ArrayT], weight: ArrayT) -> "Rows[ArrayT]":
        """Return the rows with this `weight`, and with `function` applied to each other array."""

        def apply(array: ArrayT | None) -> ArrayT | None:
            return None if array is None else function(array)

        return Rows(
            function(self.count),
            weight,
            apply(self.upper),
            apply(self.offset),
            tuple(map(apply, self.designs)),
            tuple(map(apply, self.later_offsets)),
            apply(self.trials),
            apply(self.group),
            apply(self.effect_columns),
        )

    def map(self, function: Callable[[ArrayT], ArrayT]) -> "Rows[ArrayT]":
        """Return the rows with `function` applied to each array."""
        return self.map_values(function, function(self.weight))

    def take(self, index: DatasetIndex) -> "Rows[np.ndarray]":
        """Return some datasets of a batch."""
        taken = cast("Rows[np.ndarray]", self).map(lambda array: take(array, index))
        if isinstance(index, slice) or len(index):
            return taken
        # Even if all arrays are shared, one must show that no dataset is left.
        return taken._replace(count=np.zeros((0, self.length)))

    def paddings(self) -> list[Padding]:
        """Return the padding of each array, in the order of the fields: copies of the last row, of weight 0."""
        count, *others = [Padding.LAST_ROW] * len(self.value_arrays())
        return [count, Padding.ZEROS, *others]

    def padded_length(self, least: int) -> int:
        """Return the length at which these rows are compiled; for a table, `least` or more."""
        return padded_length(self.length, least, fine=bool(self.designs))

    def padded(self, length: int) -> "Rows[np.ndarray]":
        """Return a batch padded to `length` rows."""
        batch = cast("Rows[np.ndarray]", self)
        weight = padded(batch.weight, length, Padding.ZEROS)
        return batch.map_values(lambda array: padded(array, length, Padding.LAST_ROW), weight)


def placeholder_rows(length: int = 1) -> Rows[np.ndarray]:
    """Return so many observations of the count 0, for asking what a model says where no counts matter."""
    return Rows(np.zeros((1, length)), np.ones((1, length)))


def whole_weights(rows: Rows[np.ndarray]) -> Int[np.ndarray, "#datasets rows"]:
    """Return the weights as integers, or raise `InputError` if they are not numbers of observations."""
    if (rows.weight != np.round(rows.weight)).any():
        raise InputError("this method treats weights as numbers of observations, so they must be whole numbers")
    return rows.weight.astype(np.int64)


def expanded(rows: Rows[np.ndarray]) -> Rows[np.ndarray]:
    """Return one dataset with a row for each observation."""
    repeats = whole_weights(rows)[0]
    limits.require_within("the number of observations to draw", repeats.sum(), limits.ARRAY_CELLS // 10)
    return rows.map_values(lambda array: np.repeat(array, repeats, -1), weight=np.ones((1, repeats.sum())))


def _unshared(rows: Rows[np.ndarray], datasets: int) -> Rows[np.ndarray]:
    """Return a view of a batch in which every array has the whole axis of datasets."""
    return rows.map(lambda array: np.broadcast_to(array, (datasets, *array.shape[1:])))


def _joined(arrays: tuple[np.ndarray | None, ...]) -> np.ndarray | None:
    """Return an optional field of several batches as one array, or None if they lack it."""
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if present else None


def concatenate(batches: list[Rows[np.ndarray]]) -> Rows[np.ndarray]:
    """Return batches with the same fields as one, padded to the longest."""
    if len(batches) == 1:
        return batches[0]
    length = max(batch.length for batch in batches)
    alike = [_unshared(batch.padded(length), batch.datasets) for batch in batches]
    counts, weights, uppers, offsets, designs, later_offsets, trials, groups, effect_columns = zip(*alike)
    return Rows(
        np.concatenate(counts),
        np.concatenate(weights),
        _joined(uppers),
        _joined(offsets),
        tuple(map(_joined, zip(*designs))),
        tuple(map(_joined, zip(*later_offsets))),
        _joined(trials),
        _joined(groups),
        _joined(effect_columns),
    )
