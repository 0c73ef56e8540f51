"""A batch of datasets with the model to fit to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from zkjax.engine.batching import run
from zkjax.engine.rows import Rows, batch_size, merge_if_it_pays, take
from zkjax.engine.rowwise import quantity
from zkjax.engine.structure import Structure
from zkjax.errors import InputError


def _bins_of(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    cells = np.unique(np.stack([lower, upper]), axis=1)
    if (cells[0, 1:] <= cells[1, :-1]).any():
        raise InputError(
            "this method needs to know how a new count would be recorded, but the rows' bins overlap; "
            "use one that needs only the observed rows, such as the Hessian or the nonparametric bootstrap"
        )
    return np.column_stack([[-2.0, -1.0], cells[:, cells[1] > cells[0]]])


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

    @cached_property
    def bins(self) -> np.ndarray | None:
        """For each dataset, the lower and upper ends of the bins in which it would record new counts."""
        if self.rows.upper is None:
            return None
        schemes = [_bins_of(*cells) for cells in zip(*np.broadcast_arrays(self.rows.count, self.rows.upper))]
        width = max(scheme.shape[1] for scheme in schemes)
        return np.stack([np.pad(scheme, ((0, 0), (0, width - scheme.shape[1])), "edge") for scheme in schemes])

    def quantity(self, which: str, params: np.ndarray, count: Any = None, upper: Any = None) -> np.ndarray:
        """What the model says of each row, at other counts if they are given."""
        problem = self
        if count is not None:
            rows = Rows(count, np.ones((1, count.shape[-1]))) if not self.rows.designs else self.rows
            problem = self.with_rows(rows._replace(count=count, upper=upper))
        return problem.by_row(quantity, (which,), params)

    def take(self, index: Any) -> "Problem":
        return Problem(
            self.structure, take(self.rows, index), take(self.points, index), max(self.workload, self.datasets)
        )

    def with_rows(self, rows: Rows) -> "Problem":
        return replace(self, rows=rows)

    def summed(self, kernel: Any, static: tuple[Any, ...], *arguments: Any, **options: Any) -> Any:
        """Run a kernel that sums over rows."""
        return run(
            kernel,
            (self.structure, *static),
            self.compact,
            self.points,
            *arguments,
            workload=self.workload,
            **options,
        )

    def unmerged(self, kernel: Any, static: tuple[Any, ...], *arguments: Any) -> Any:
        return run(kernel, (self.structure, *static), self.rows, self.points, *arguments, workload=self.workload)

    def by_row(self, kernel: Any, static: tuple[Any, ...], *arguments: Any) -> np.ndarray:
        """Run a kernel that gives an array with the rows on its last axis."""
        return self.unmerged(kernel, static, *arguments)[..., : self.rows.length]
