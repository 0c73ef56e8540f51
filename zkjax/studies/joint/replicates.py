"""The data and the fits of a joint study's replicates, as a user's method gets them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from zkjax.data.dataset import SINGLE_LABEL, Dataset
from zkjax.fitting.joint.fits import JointFit
from zkjax.fitting.joint.state import JointState
from zkjax.fitting.results.fits import Fit
from zkjax.fitting.results.state import FitState
from zkjax.inference.fitted import Purpose
from zkjax.likelihood.drawing.host import seeded_generator
from zkjax.studies.joint.scenario import JointDrawn

State = JointState | FitState
"""The fits of a joint model, or of one response alone."""


def _some_fits(state: State, index: slice) -> State:
    """Return the fits of some replicates, without the covariates of all."""
    if isinstance(state, FitState):
        return replace(state, dataset=replace(state.dataset.take(index), frame=None), fitted=state.fitted.take(index))
    datasets = {response: replace(own.take(index), frame=None) for response, own in state.datasets.items()}
    return JointState(state.models, datasets, state.fitted.take(index), is_single=False)


@dataclass(frozen=True, eq=False)
class JointReplicates:
    """Some replicates of one scenario and n."""

    drawn: JointDrawn
    numbers: Int[np.ndarray, " datasets"]
    states: Mapping[str, State]
    stream: tuple[int, ...]

    def __len__(self) -> int:
        """Return the number of replicates."""
        return len(self.numbers)

    def part(self, start: int, stop: int) -> "JointReplicates":
        """Return the replicates at the positions from `start` up to `stop`."""
        states = {model: _some_fits(state, slice(start, stop)) for model, state in self.states.items()}
        return JointReplicates(self.drawn.part(start, stop), self.numbers[start:stop], states, self.stream)

    def generator(self, position: int) -> np.random.Generator:
        """Return one replicate's source of random numbers, which is independent of its data."""
        return seeded_generator(int(Purpose.OWN_METHODS), int(self.numbers[position]), *self.stream)

    def replicate(self, position: int) -> "JointReplicate":
        """Return one replicate."""
        return JointReplicate(self, position)


class JointReplicate(Mapping[str, JointFit | Fit]):
    """One replicate's fits by the names of the models. Each is built when it is asked for."""

    def __init__(self, replicates: JointReplicates, position: int) -> None:
        self._states = replicates.states
        self._index = slice(position, position + 1)
        self._frame = replicates.drawn.frame_of(position)

    def data(self) -> pd.DataFrame:
        """Return a new frame of the covariates and the counts."""
        return self._frame.copy()

    def _dataset_in(self, batch: Dataset) -> Dataset:
        """Return this replicate's dataset, as a fit would make it of the data."""
        frame = self._frame
        positions = np.arange(len(frame))[None]
        return replace(
            batch.take(self._index), labels=SINGLE_LABEL, frame=frame, index=frame.index, positions=positions
        )

    def __getitem__(self, model: str) -> JointFit | Fit:
        state = self._states[model]
        if isinstance(state, FitState):
            alone = state.fitted.take(self._index, alone=True).with_limits()
            return Fit(state.model, self._dataset_in(state.dataset), alone)
        datasets = {response: self._dataset_in(dataset) for response, dataset in state.datasets.items()}
        fitted = state.fitted.take(self._index, alone=True).with_limits()
        return JointFit(JointState(state.models, datasets, fitted, is_single=True))

    def __iter__(self) -> Iterator[str]:
        return iter(self._states)

    def __len__(self) -> int:
        return len(self._states)
