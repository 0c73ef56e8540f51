"""The estimates of kernels compiled for the CPU, which are those that new data are drawn from.

Those of the interpreter or an accelerator differ only in their last bits. But a fitted probability or mean is often a
round number, such as a share of zeros of exactly one half, and there a sampler branches.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zkjax.runtime.choice import Watch, always_compiled
from zkjax.runtime.devices.hardware import hardware, on_one_cpu
from zkjax.runtime.host_arrays import DatasetIndex

Estimates = Float[np.ndarray, "datasets parameters"]

_SAME_MAXIMUM = 1e-6


@dataclass(eq=False)
class _Batch:
    """A whole batch, since the last bits of a dataset's estimates depend on the plan in which it ran."""

    solve: Callable[[], Estimates]
    estimates: Estimates | None = None


class Rerun(NamedTuple):
    """How to get the compiled estimates of some datasets. They are computed when they are first needed."""

    batch: _Batch
    positions: Int[np.ndarray, " datasets"]

    @classmethod
    def of(cls, solve: Callable[[], Estimates], datasets: int, watch: Watch) -> "Rerun | None":
        """Return the rerun of all the datasets that `solve` fits, or None if their fit under `watch` needs none."""
        if watch.saw_interpreter or hardware().is_accelerator:
            return cls(_Batch(solve), np.arange(datasets))
        return None

    def take(self, index: DatasetIndex) -> "Rerun":
        """Return the rerun of some of the datasets."""
        return self._replace(positions=self.positions[index])

    def in_place_of(self, found: Estimates) -> Estimates:
        """Return the compiled estimates, but for a dataset whose search ends elsewhere, as it may on a ridge."""
        if self.batch.estimates is None:
            with always_compiled(), on_one_cpu():
                self.batch.estimates = self.batch.solve()
        compiled = self.batch.estimates[self.positions]
        is_same = np.isclose(compiled, found, _SAME_MAXIMUM, _SAME_MAXIMUM).all(1, keepdims=True)
        return np.where(is_same, compiled, found)
