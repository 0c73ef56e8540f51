"""The data and the fits of a block's `Replicates`, and of one `Replicate` as a user's method gets them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int

from zkjax.data.dataset import SINGLE_LABEL, Dataset, Design
from zkjax.data.table import Table
from zkjax.fitting.results.fits import Fit
from zkjax.fitting.results.state import FitState
from zkjax.inference.fitted import Purpose
from zkjax.likelihood.drawing.host import seeded_generator
from zkjax.runtime.host_arrays import take
from zkjax.studies.scenario import Drawn


def _some_fits(state: FitState, index: slice) -> FitState:
    """Return the fits of some replicates."""
    return replace(state, dataset=state.dataset.take(index), fitted=state.fitted.take(index))


@dataclass(frozen=True, eq=False)
class Replicates:
    """Some replicates of one scenario and n."""

    drawn: Drawn
    numbers: Int[np.ndarray, " datasets"]
    states: Mapping[str, FitState]
    """The fits of each model."""
    stream: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        drawn: Drawn,
        numbers: Int[np.ndarray, " datasets"],
        states: Mapping[str, FitState],
        stream: tuple[int, ...],
    ) -> "Replicates":
        """Return a block's replicates, without what would carry the whole block along with any part of it."""
        light = {
            model: replace(state, dataset=replace(state.dataset, frame=None), fitted=replace(state.fitted, rerun=None))
            for model, state in states.items()
        }
        return cls(drawn, numbers, light, stream)

    def __len__(self) -> int:
        """Return the number of replicates."""
        return len(self.numbers)

    def part(self, start: int, stop: int) -> "Replicates":
        """Return the replicates at the positions from `start` up to `stop`."""
        index = slice(start, stop)
        rows, frame = self.drawn
        if frame is not None and len(frame) > rows.length:
            frame = frame.iloc[start * rows.length : stop * rows.length]
        states = {model: _some_fits(state, index) for model, state in self.states.items()}
        return Replicates(Drawn(rows.take(index), frame), self.numbers[index], states, self.stream)

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        """The covariates and the counts of each replicate in turn; None if there are no covariates."""
        rows, frame = self.drawn
        if frame is None:
            return None
        if len(frame) == rows.length:
            frame = frame.iloc[np.tile(np.arange(rows.length), len(self))]
        counts = np.broadcast_to(rows.count, (len(self), rows.length))
        # A copy joins the columns of each type, which spares that work for every replicate.
        return frame.assign(y=counts.ravel().astype(np.int64)).copy()

    def replicate(self, position: int) -> "Replicate":
        """Return one replicate."""
        return Replicate(self, position)

    def generator(self, position: int) -> np.random.Generator:
        """Return one replicate's source of random numbers, which is independent of its data."""
        return seeded_generator(int(Purpose.OWN_METHODS), int(self.numbers[position]), *self.stream)


class Replicate(Mapping[str, Fit]):
    """One replicate's fits by the names of the models. Each is built only if it is asked for."""

    def __init__(self, replicates: Replicates, position: int) -> None:
        self._states = replicates.states
        self._rows = replicates.drawn.rows
        self._index = slice(position, position + 1)
        self._frame = None
        if replicates.frame is not None:
            length = self._rows.length
            self._frame = replicates.frame.iloc[position * length : (position + 1) * length]
            self._frame.index = pd.RangeIndex(length)
        self._built: dict[str, Fit] = {}

    def data(self) -> Table | pd.DataFrame:
        """Return the table, or with covariates a new frame whose counts are in the column `y`."""
        if self._frame is not None:
            return self._frame.copy()
        (count,), (weight,) = take(self._rows.count, self._index), take(self._rows.weight, self._index)
        return Table.from_counts(count[weight > 0], weight[weight > 0])

    def _dataset_in(self, batch: Dataset) -> Dataset:
        """Return this replicate's dataset, as `zkjax.fit` would make it of the data."""
        index = self._index
        rows = batch.rows.take(index)
        if self._frame is None:
            return Dataset(rows, SINGLE_LABEL)
        return Dataset(
            rows,
            SINGLE_LABEL,
            {role: Design(own.names, take(own.values, index), own.columns) for role, own in batch.designs.items()},
            raw=batch.raw and batch.raw.take(index),
            positions=np.arange(self._rows.length)[None],
            index=self._frame.index,
            frame=self._frame,
            sources={**batch.sources, "response": "y"},
            grouping=batch.grouping,
        )

    def __getitem__(self, model: str) -> Fit:
        if model not in self._built:
            state = self._states[model]
            fitted = state.fitted.take(self._index, alone=True).with_limits()
            self._built[model] = Fit(state.model, self._dataset_in(state.dataset), fitted)
        return self._built[model]

    def __iter__(self) -> Iterator[str]:
        return iter(self._states)

    def __len__(self) -> int:
        return len(self._states)
