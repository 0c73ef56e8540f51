"""`JointProblem`: a batch of datasets with several responses, and the way from NumPy code into its kernels."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import PyTree, Real

from zkjax.data.merging import merge, merge_if_it_pays
from zkjax.data.rows import Rows
from zkjax.likelihood.joint.structure import JointRows, JointStructure
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import MODIFY
from zkjax.runtime import batching
from zkjax.runtime.batching import Kernel, Progress
from zkjax.runtime.host_arrays import DatasetIndex, batch_size
from zkjax.runtime.padding import padded_length
from zkjax.runtime.planning import Cost

Grids = tuple[int | None, ...]
"""For each margin, how many counts from 0 up are evaluated once for all rows; None if each row is on its own."""

# A rectangle and its two margins cost as much as this many rows of a simple kernel.
_PAIR_WORK = 48
_PAIR_FOOTPRINT = 16
_NARROWEST_GRID = 32
_WIDEST_GRID = 128
_CELL_STEP = 16


def _merged(rows: JointRows[np.ndarray], is_table: bool) -> JointRows[np.ndarray]:
    """Return the rows with equal ones merged: always in a table, and in a regression if that pays."""
    arrays = [array for margin in rows.margins for array in margin.value_arrays()]
    as_one = Rows(arrays[0], rows.weight, designs=tuple(arrays[1:]))
    merged = merge(as_one) if is_table else merge_if_it_pays(as_one)
    remaining = iter(merged.value_arrays())
    return JointRows(tuple(margin.map_values(lambda _: next(remaining), merged.weight) for margin in rows.margins))


def _grid_for(rows: Rows[np.ndarray]) -> int | None:
    """Return a margin's entry of `Grids`."""
    if rows.designs or rows.is_binned or rows.count.max(initial=0) >= _WIDEST_GRID:
        return None
    return max(1 << int(rows.count.max(initial=0)).bit_length(), _NARROWEST_GRID)


@dataclass(frozen=True, eq=False)
class JointProblem:
    """Each response's problem, on the same rows."""

    margins: tuple[Problem, ...]
    workload: int = 1
    """The number of datasets in the whole job, if this batch is only a part of it."""
    grids: Grids | None = None
    """Set once the rows are `merged`, so that all that is taken from them shares compiled code."""

    @cached_property
    def structure(self) -> JointStructure:
        """The model, with its parameters as they are reported."""
        return JointStructure(tuple(margin.structure for margin in self.margins))

    @cached_property
    def searched(self) -> JointStructure:
        """The model as its kernels see it: signed masses are a hurdle's, whose bounds are simple."""
        margins = self.structure.margins
        return JointStructure(tuple(margin.as_hurdle() if margin.kind == MODIFY else margin for margin in margins))

    @property
    def rows(self) -> JointRows[np.ndarray]:
        """The rows of all the margins."""
        return JointRows(tuple(margin.rows for margin in self.margins))

    @cached_property
    def datasets(self) -> int:
        """The number of datasets."""
        return batch_size((margin.datasets,) for margin in self.margins)

    @property
    def sizes(self) -> Real[np.ndarray, " datasets"]:
        """The number of observations in each dataset."""
        return np.broadcast_to(self.rows.weight.sum(-1), self.datasets)

    @property
    def is_sampled(self) -> bool:
        """Whether the weights are sampling weights."""
        return self.margins[0].is_sampled

    def take(self, index: DatasetIndex) -> "JointProblem":
        """Return the problem for some of the datasets, which still counts as part of the whole job."""
        margins = tuple(margin.take(index) for margin in self.margins)
        return JointProblem(margins, max(self.workload, self.datasets), self.grids)

    def as_part_of(self, workload: int) -> "JointProblem":
        """Return the problem as part of a job of so many datasets; with 1, as a job of its own."""
        return JointProblem(tuple(replace(margin, workload=workload) for margin in self.margins), workload, self.grids)

    def with_rows(self, rows: JointRows[np.ndarray]) -> "JointProblem":
        """Return the same model on other rows."""
        return JointProblem(tuple(map(Problem.with_rows, self.margins, rows.margins)), self.workload)

    def merged(self) -> "JointProblem":
        """Return the problem for sums over the rows. Without covariates, its rows are the cells of the table."""
        rows = _merged(self.rows, self.structure.is_table)
        return replace(self.with_rows(rows), grids=tuple(map(_grid_for, rows.margins)))

    def _cost(self) -> Cost:
        """Return the cost of a pass over one dataset."""
        rows = self.rows.length
        length = padded_length(rows, 0, fine=True)
        pairs = len(self.structure.pairs)
        tight = -(-rows // _CELL_STEP) * _CELL_STEP if rows < 1024 else None
        footprint = max(length * pairs * _PAIR_FOOTPRINT, self.structure.size**2)
        return Cost(length, length * pairs * _PAIR_WORK, footprint, inner_loop=True, tight_length=tight)

    def run(
        self,
        function: Callable[..., PyTree],
        *arguments: PyTree,
        static: tuple[Hashable, ...] = (),
        progress: Progress | None = None,
    ) -> PyTree:
        """Return `function(searched, grids, *static, rows, points, *arguments)` for each dataset, as NumPy arrays."""
        grids = self.grids or tuple(map(_grid_for, self.rows.margins))
        kernel = Kernel(function, (self.searched, grids, *static), self._cost())
        points = tuple(margin.points for margin in self.margins)
        return batching.run(kernel, (self.rows, points, *arguments), self.workload, progress)
