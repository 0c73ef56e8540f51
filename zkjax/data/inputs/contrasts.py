"""How a dataset's columns change with each of its variables, which is what marginal effects need."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zkjax.data.dataset import Dataset, Role

_Values = Mapping[Role, Float[np.ndarray, "_datasets _columns rows"]]


class Contrast(NamedTuple):
    """One effect: a numeric variable's slope, or the change from a category's first level to another."""

    label: str
    is_slope: bool
    reference: Dataset
    """The data as they are for a slope, and otherwise with every row at the first level."""
    other: Dataset
    """For a slope, its columns are the derivatives in the variable. Otherwise every row is at the other level."""


def _with_values(dataset: Dataset, values: _Values) -> Dataset:
    """Return the dataset with other values in its designs."""
    designs = {role: replace(design, values=values[role]) for role, design in dataset.designs.items()}
    return replace(dataset, designs=designs)


def _column_slopes(dataset: Dataset) -> Iterator[Contrast]:
    """Yield a slope for each column of plain arrays that is not constant."""
    varying = [
        name
        for design in dataset.designs.values()
        for name, spread in zip(design.names, np.ptp(design.values, axis=(0, 2)))
        if spread
    ]
    for name in dict.fromkeys(varying):
        derivatives = {
            role: np.ones_like(design.values) * (np.array(design.names) == name)[:, None]
            for role, design in dataset.designs.items()
        }
        yield Contrast(name, True, dataset, _with_values(dataset, derivatives))


class _FittedFrame:
    """The frame's rows in the order of a dataset's, on which its formulas can be evaluated with a variable changed."""

    def __init__(self, dataset: Dataset, frame: pd.DataFrame, positions: Int[np.ndarray, "datasets rows"]) -> None:
        self._dataset = dataset
        self._shape = positions.shape
        self.frame = frame.iloc[positions.ravel()]

    def _values_at(self, name: str, value: object) -> _Values:
        """Return each design's values when the variable is set to `value`."""
        frame = self.frame.assign(**{name: value})
        values = {role: design.values for role, design in self._dataset.designs.items()}
        for role, design in self._dataset.designs.items():
            if design.columns:
                values[role] = design.columns.values(frame).reshape(*self._shape, -1).transpose(0, 2, 1)
        return values

    def level_changes(self, name: str) -> Iterator[Contrast]:
        """Yield the change from a category's first level to each other one."""
        first, *others = pd.Categorical(self.frame[name]).remove_unused_categories().categories
        for level in others:
            reference, other = (_with_values(self._dataset, self._values_at(name, value)) for value in (first, level))
            yield Contrast(f"{name}[{level} - {first}]", False, reference, other)

    def slope(self, name: str) -> Contrast:
        """Return the slope in a numeric variable.

        Formulas run in NumPy, so their columns are differenced; the model's own derivative is exact. The steps stay
        inside the variable's range, outside which a spline has no value.
        """
        x = self.frame[name].to_numpy(float)
        step = 1e-6 * (np.abs(x) + 1e-2 * x.std())
        low = np.maximum(x - step, x.min())
        high = np.minimum(x + step, x.max())
        below = self._values_at(name, low)
        above = self._values_at(name, high)
        width = np.where(high > low, high - low, np.nan).reshape(self._shape[0], 1, -1)
        derivatives = {role: (above[role] - below[role]) / width for role in above}
        return Contrast(name, True, self._dataset, _with_values(self._dataset, derivatives))


def contrasts(dataset: Dataset) -> Iterator[Contrast]:
    """Yield the contrasts of each variable in the dataset's formulas, or of each column of its arrays."""
    if dataset.frame is None or dataset.positions is None:
        yield from _column_slopes(dataset)
        return
    rows = _FittedFrame(dataset, dataset.frame, dataset.positions)
    formulas = [design.columns for design in dataset.designs.values() if design.columns]
    for name in dict.fromkeys(name for columns in formulas for name in columns.variables):
        if pd.api.types.is_bool_dtype(rows.frame[name]) or any(name in columns.categorical for columns in formulas):
            yield from rows.level_changes(name)
        else:
            yield rows.slope(name)
