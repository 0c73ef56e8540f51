"""A batch of datasets with the model to fit to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from zkjax.engine.batching import run
from zkjax.engine.rows import Rows, batch_size, merge_if_it_pays, take
from zkjax.engine.structure import Structure


@dataclass(frozen=True, eq=False)
class Problem:
    structure: Structure
    rows: Rows
    points: np.ndarray
    """Datasets (or 1) by points."""
    workload: int = 1
    """The number of datasets in the whole job, if this batch is only a part of it."""

    @cached_property
    def datasets(self) -> int:
        return batch_size((self.rows, self.points))

    @cached_property
    def compact(self) -> Rows:
        """For sums over rows, which do not care which row is which."""
        return merge_if_it_pays(self.rows)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.broadcast_to(self.rows.weight.sum(-1), self.datasets)

    def take(self, index: Any) -> "Problem":
        return Problem(self.structure, *take((self.rows, self.points), index), max(self.workload, self.datasets))

    def with_rows(self, rows: Rows) -> "Problem":
        return replace(self, rows=rows)

    def summed(self, kernel: Any, static: tuple[Any, ...], *arguments: Any, **options: Any) -> Any:
        """Run a kernel that sums over rows."""
        return run(kernel, (self.structure, *static), self.compact, self.points, *arguments, workload=self.workload, **options)

    def by_row(self, kernel: Any, static: tuple[Any, ...], *arguments: Any) -> np.ndarray:
        """Run a kernel that gives an array with the rows on its last axis."""
        result = run(kernel, (self.structure, *static), self.rows, self.points, *arguments, workload=self.workload)
        return result[..., : self.rows.length]
