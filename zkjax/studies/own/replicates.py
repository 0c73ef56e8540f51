"""`Replicates`: the data and the fits of a block, one replicate at a time, as a user's method gets them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int

from zkjax.data.dataset import SINGLE_LABEL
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

    def _rows_of_frame(self, frame: pd.DataFrame, position: int) -> pd.DataFrame:
        """Return a view of one replicate's rows, which are numbered from 0."""
        length = self.drawn.rows.length
        rows = frame.iloc[position * length : (position + 1) * length]
        rows.index = pd.RangeIndex(length)
        return rows

    def data(self, position: int) -> Table | pd.DataFrame:
        """Return one replicate's table, or with covariates a new frame whose counts are in the column `y`."""
        rows = self.drawn.rows
        if self.frame is None:
            count, weight = (take(array, slice(position, position + 1))[0] for array in (rows.count, rows.weight))
            return Table.from_counts(count[weight > 0], weight[weight > 0])
        return self._rows_of_frame(self.frame, position).copy()

    def fit(self, model: str, position: int) -> Fit:
        """Return what `zkjax.fit` gives for one replicate, without fitting it again."""
        state = self.states[model]
        index = slice(position, position + 1)
        dataset = state.dataset.take(index)
        if self.frame is None:
            dataset = replace(dataset, labels=SINGLE_LABEL)
        else:
            frame = self._rows_of_frame(self.frame, position)
            dataset = replace(
                dataset,
                labels=SINGLE_LABEL,
                frame=frame,
                index=frame.index,
                positions=np.arange(len(frame))[None],
                sources={**dataset.sources, "response": "y"},
            )
        return Fit(state.model, dataset, state.fitted.take(index, alone=True).with_limits())

    def generator(self, position: int) -> np.random.Generator:
        """Return one replicate's source of random numbers, which is independent of its data."""
        return seeded_generator(int(Purpose.OWN_METHODS), int(self.numbers[position]), *self.stream)


class LazyFits(Mapping[str, Fit]):
    """One replicate's fits by the names of the models. Each is built only if it is asked for."""

    def __init__(self, replicates: Replicates, position: int) -> None:
        self._replicates = replicates
        self._position = position
        self._built: dict[str, Fit] = {}

    def __getitem__(self, model: str) -> Fit:
        if model not in self._built:
            self._built[model] = self._replicates.fit(model, self._position)
        return self._built[model]

    def __iter__(self) -> Iterator[str]:
        return iter(self._replicates.states)

    def __len__(self) -> int:
        return len(self._replicates.states)
