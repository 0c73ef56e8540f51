"""`Dataset`: users' data, checked and with their names, before a model is chosen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zkjax.data.formulas.columns import Columns
from zkjax.data.rows import Rows
from zkjax.errors import whole_number
from zkjax.runtime.host_arrays import DatasetIndex, take

BASE, DISPERSION, INFLATION = "base", "dispersion", "inflation"
Role = str | int
"""What covariates act on: one of the three above, an inflated point that has its own, or a term of random effects."""
SINGLE_LABEL = pd.RangeIndex(1)
"""The labels of a batch of one."""
EVERY_DATASET = -1
"""In place of a dataset's position: what follows holds for each."""

_Given = TypeVar("_Given")


def by_role(
    base: _Given | None, inflation: _Given | Mapping[int, _Given] | None, dispersion: _Given | None
) -> dict[Role, _Given]:
    """Return the formulas or arrays that were given, under their roles."""
    roles: dict[Role, _Given | None] = {BASE: base, DISPERSION: dispersion}
    if isinstance(inflation, Mapping):
        for point, covariates in inflation.items():
            roles[whole_number("a point of inflation", point)] = covariates
    else:
        roles[INFLATION] = inflation
    return {role: covariates for role, covariates in roles.items() if covariates is not None}


def dropped_rows(count: int, as_sentence: bool = False) -> str:
    """Return the words that say how many rows were left out for missing values."""
    noun, verb = ("row", "was") if count == 1 else ("rows", "were")
    if as_sentence:
        return f"{count:,} {noun} {verb} dropped for missing values."
    return f"{count:,} {noun} dropped for missing values"


@dataclass(frozen=True, eq=False)
class Design:
    """The covariates of one role."""

    names: list[str]
    values: Float[np.ndarray, "#datasets columns rows"]
    columns: Columns | None = None
    """The formula that made them, if one did."""
    is_named: bool = False
    """Whether they came as a frame, whose columns' names new rows must have too."""
    offset: "Design | None" = None
    """The `offset(...)` terms of the formula, with a column for each. They have no coefficients."""

    @property
    def pieces(self) -> list["Design"]:
        """The design itself, and that of its offsets if it has any."""
        return [self] if self.offset is None else [self, self.offset]

    @property
    def total_offset(self) -> Float[np.ndarray, "#datasets rows"] | None:
        """The sum of the formula's offsets, or None if it has none."""
        return None if self.offset is None else self.offset.values.sum(1)

    def map(self, values_of: Callable[["Design"], Float[np.ndarray, "_datasets _columns _rows"]]) -> "Design":
        """Return the design with new values for each of its `pieces`."""
        return replace(self, values=values_of(self), offset=self.offset and self.offset.map(values_of))


class Effect(NamedTuple):
    """One random intercept or slope, as a formula gives it."""

    owner: Role
    """What it acts on."""
    term: Role
    """The role of the design that has its column."""
    column: int
    correlated_set: int | None
    """Effects with the same number are correlated. One with None is independent of all others."""


@dataclass(frozen=True, eq=False)
class Grouping:
    """The grouping factor of a model with random effects. `Rows.group` holds positions in `labels`."""

    factor: tuple[str, ...]
    """The columns whose combinations are the groups."""
    labels: pd.Index
    effects: tuple[Effect, ...]
    quadrature: int | None = None

    @property
    def name(self) -> str:
        """The factor as a formula spells it."""
        return ":".join(self.factor)


@dataclass(frozen=True, eq=False)
class Dataset:
    """One dataset or a batch of them, as `inputs.entry.dataset_of` makes it from whatever the user gave."""

    rows: Rows[np.ndarray]
    """What is fitted, without the covariates. If there are none, these are frequency tables."""
    labels: pd.Index
    """A label for each dataset."""
    designs: Mapping[Role, Design] = field(default_factory=dict)
    raw: Rows[np.ndarray] | None = None
    """The rows before they were tabulated, if they were."""
    positions: Int[np.ndarray, "#datasets rows"] | None = None
    """For each of the `given_rows`, its position in the input. None if the input was a frequency table."""
    index: pd.Index | None = None
    """The labels of the input's rows, if it had any."""
    frame: pd.DataFrame | None = None
    """A copy of the input, if it came with a formula."""
    sources: Mapping[str, str | None] = field(default_factory=dict)
    """The response and each vector that was given, such as "offset": its column's name, or None for an array."""
    origin: str = ""
    """The data's credit, or how their file was read."""
    dropped: Int[np.ndarray, " datasets"] | int = 0
    """The number of rows left out for a missing value."""
    faults: Mapping[int, str] = field(default_factory=dict)
    """Why a dataset cannot be used, by its position. Its rows then have no weight."""
    left_out: Int[np.ndarray, "2 left_out"] = field(default_factory=lambda: np.zeros((2, 0), int))
    """The dataset, or `EVERY_DATASET`, and the input position of each row that has a weight and is not fitted."""
    response: Columns | None = None
    """The formula that computed the counts, if one did."""
    grouping: Grouping | None = None
    """None unless a formula has random effects."""

    @property
    def is_sampled(self) -> bool:
        """Whether the weights are sampling weights, scaled to a mean of 1, and not frequencies."""
        return "sampling_weights" in self.sources

    @property
    def pieces(self) -> list[Design]:
        """The `Design.pieces` of all roles."""
        return [piece for design in self.designs.values() for piece in design.pieces]

    @property
    def given_rows(self) -> Rows[np.ndarray]:
        """The rows as the user gave them, whether or not they were tabulated."""
        return self.raw or self.rows

    def left_out_of(self, position: int) -> Int[np.ndarray, " left_out"]:
        """Return the positions in the input of one dataset's rows among `left_out`."""
        return self.left_out[1, (self.left_out[0] == position) | (self.left_out[0] == EVERY_DATASET)]

    def take(self, index: DatasetIndex) -> "Dataset":
        """Return some datasets of a batch, each at most once."""
        chosen = np.arange(len(self.labels))[index]
        # The last entry serves `EVERY_DATASET`, and an entry below that marks a dataset that is not chosen.
        new_position = np.append(np.full(len(self.labels), EVERY_DATASET - 1), EVERY_DATASET)
        new_position[chosen] = np.arange(len(chosen))
        left_out = np.stack([new_position[self.left_out[0]], self.left_out[1]])
        return replace(
            self,
            rows=self.rows.take(index),
            labels=self.labels[index],
            designs={
                role: design.map(lambda piece: take(piece.values, index)) for role, design in self.designs.items()
            },
            raw=None if self.raw is None else self.raw.take(index),
            positions=None if self.positions is None else take(self.positions, index),
            dropped=np.broadcast_to(self.dropped, len(self.labels))[index],
            faults={new: self.faults[old] for new, old in enumerate(chosen.tolist()) if old in self.faults},
            left_out=left_out[:, left_out[0] >= EVERY_DATASET],
        )

    def row_labels(self, position: int) -> pd.Index:
        """Return the labels of one dataset's `given_rows`, padding included."""
        if self.positions is None:
            return pd.RangeIndex(self.given_rows.length)
        positions = take(self.positions, [position])[0]
        return pd.Index(positions) if self.index is None else self.index[positions]
