"""`Problem`: a batch of datasets with the model to fit to them. It is the way from NumPy code into a kernel."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, PyTree, Real

from zkjax.data.merging import merge_if_it_pays
from zkjax.data.rows import Rows
from zkjax.errors import InputError
from zkjax.likelihood.cost import cost_of
from zkjax.likelihood.rowwise import quantity
from zkjax.likelihood.structure import Structure
from zkjax.likelihood.tally import Tally, can_use_tally, tally_of
from zkjax.runtime import batching
from zkjax.runtime.batching import Kernel, Progress
from zkjax.runtime.host_arrays import DatasetIndex, batch_size, take
from zkjax.runtime.padding import Padding, padded
from zkjax.runtime.sparse import SparseStack

KernelFunction = Callable[..., PyTree]
"""A JAX function `(structure, *static, rows, points, *arguments)` of one dataset."""

_VALUES_IN_COPIES = 2**23
# It holds no count, and keeps the list of bins from being empty.
_EMPTY_BIN = (-2.0, -1.0)


def _bins_of(lower: Real[np.ndarray, " rows"], upper: Real[np.ndarray, " rows"]) -> Float[np.ndarray, "2 bins"]:
    """Return the sorted ends of one dataset's bins, or raise `InputError` if they overlap."""
    cells = np.unique(np.stack([lower, upper]), axis=1)
    if (cells[0, 1:] <= cells[1, :-1]).any():
        raise InputError(
            "this method needs to know how a new count would be recorded, but the rows' bins overlap; "
            "use one that needs only the observed rows, such as the Hessian or the nonparametric bootstrap"
        )
    return np.column_stack([_EMPTY_BIN, cells[:, cells[1] > cells[0]]])


@dataclass(frozen=True, eq=False)
class Problem:
    """A model's structure and points, with the rows of a batch. A single fit is a batch of one."""

    structure: Structure
    rows: Rows[np.ndarray]
    points: Float[np.ndarray, "#datasets points"]
    """The counts that have a mass of their own."""
    workload: int = 1
    """The number of datasets in the whole job, if this batch is only a part of it."""
    prior_sd: float | None = None
    """The spread of the prior of a penalised fit."""
    is_sampled: bool = False
    """Whether the weights are sampling weights, so that the sum of log-probabilities is no likelihood."""
    searches: int = 1
    """How many searches a single dataset may need. Like `workload`, it decides how much compiling pays."""
    is_merged: bool = False
    """Whether the rows are `merged_rows` already."""
    tally: Tally[np.ndarray] | None = None
    """Of these rows, if `with_tally` has made one."""
    nodes: Int[np.ndarray, " #datasets"] | None = None
    """Once a problem with random effects is solved, the number of nodes for each effect that its fits have used."""

    @property
    def prior(self) -> Float[np.ndarray, " 1"] | None:
        """`prior_sd` as a kernel's argument."""
        return None if self.prior_sd is None else np.array([self.prior_sd])

    @property
    def usable_tally(self) -> Tally[np.ndarray] | None:
        """The tally as a kernel's argument, if there is one and the model can use it."""
        return self.tally if self.tally and can_use_tally(self.structure, self.points) else None

    def with_tally(self) -> "Problem":
        """Return the problem with a tally of its counts, if they are sparse and that spares the model work."""
        counts, weight = self.rows.count, self.rows.weight
        if self.tally or not isinstance(counts, SparseStack) or len(weight) > 1:
            return self
        return replace(self, tally=tally_of(counts, weight[0])) if can_use_tally(self.structure, self.points) else self

    @cached_property
    def datasets(self) -> int:
        """The number of datasets."""
        return batch_size([(self.rows.datasets,), self.points.shape])

    @property
    def is_exact_table(self) -> bool:
        """Whether there are neither covariates nor bins."""
        return self.structure.is_exact_table(self.rows.is_binned)

    @property
    def can_have_several_maxima(self) -> bool:
        """Whether the model is a mixture whose masses have no closed form, and no random effects hide its rivals."""
        return self.structure.is_inflated and not self.is_exact_table and not self.structure.random

    @cached_property
    def merged_rows(self) -> Rows[np.ndarray]:
        """The rows for sums over rows, which do not care which row is which."""
        return self.rows if self.is_merged else merge_if_it_pays(self.rows)

    def merged(self) -> "Problem":
        """Return the problem on `merged_rows`. All that is taken from it has one shape, and so shares compiled code."""
        return self if self.is_merged else replace(self, rows=self.merged_rows, is_merged=True)

    @property
    def most_copies(self) -> int:
        """How many datasets like these may be copied at a time."""
        return max(2, _VALUES_IN_COPIES // (self.rows.length * self.structure.size))

    def parts_of(self, index: Int[np.ndarray, " chosen"]) -> Iterator[Int[np.ndarray, " some"]]:
        """Yield these datasets' positions in runs of `most_copies`, for work that needs an array over their rows."""
        for start in range(0, len(index), self.most_copies):
            yield index[start : start + self.most_copies]

    @cached_property
    def sizes(self) -> Real[np.ndarray, " datasets"]:
        """The number of observations in each dataset."""
        return np.broadcast_to(self.rows.weight.sum(-1), self.datasets)

    @property
    def least_trials(self) -> Float[np.ndarray, " #datasets"]:
        """The fewest trials of any row of each dataset, above which no mass can lie; infinite if rows have none."""
        if self.rows.trials is None:
            return np.full(1, np.inf)
        return np.where(self.rows.weight > 0, self.rows.trials, np.inf).min(1)

    @cached_property
    def bins(self) -> Float[np.ndarray, "#datasets 2 bins"] | None:
        """For each dataset, the lower and upper ends of the bins in which it would record new counts."""
        if self.rows.upper is None:
            return None
        lower, upper = np.broadcast_arrays(self.rows.count, self.rows.upper)
        by_dataset = list(map(_bins_of, lower, upper))
        most = max(bins.shape[1] for bins in by_dataset)
        return np.stack([padded(bins, most, Padding.LAST_ROW) for bins in by_dataset])

    def take(self, index: DatasetIndex) -> "Problem":
        """Return the problem for some of the datasets, which still counts as part of the whole job."""
        workload = max(self.workload, self.datasets)
        tally = self.tally and Tally(take(self.tally.counts, index), take(self.tally.weight, index))
        nodes = None if self.nodes is None else take(self.nodes, index)
        rows = self.rows.take(index)
        return replace(self, rows=rows, points=take(self.points, index), workload=workload, tally=tally, nodes=nodes)

    def with_rows(self, rows: Rows[np.ndarray]) -> "Problem":
        """Return the same model on other rows."""
        return replace(self, rows=rows, is_merged=False, tally=None, nodes=None)

    def with_effects(self, kept: Sequence[int]) -> "Problem":
        """Return the problem with only these of its random effects."""
        random = self.structure.effects.keeping(kept)
        columns = self.rows.effect_columns
        assert columns is not None
        rows = self.rows._replace(group=None, effect_columns=None)
        if random:
            rows = self.rows._replace(effect_columns=columns[:, list(kept)])
        return replace(self, structure=replace(self.structure, random=random), rows=rows, nodes=None)

    def without_effects(self) -> "Problem":
        """Return the problem without any random effects that it has."""
        return self.with_effects([]) if self.structure.random else self

    def at_counts(self, lower: float, upper: float) -> "Problem":
        """Return the same rows, each with this count or bin in place of its own."""
        shape = (1, self.rows.length)
        upper_ends = np.full(shape, upper, float) if upper > lower else None
        return self.with_rows(self.rows._replace(count=np.full(shape, lower, float), upper=upper_ends))

    def run(
        self,
        function: KernelFunction,
        *arguments: PyTree,
        static: tuple[Hashable, ...] = (),
        progress: Progress | None = None,
    ) -> PyTree:
        """Return `function(structure, *static, rows, points, *arguments)` for each dataset, as NumPy arrays.

        Equal rows may be merged first, so the function must only sum over them. Each array in `arguments` has a
        first axis of datasets, or of length 1. `static` holds choices that change the compiled code, such as a method.
        """
        return self._run_on(self.merged_rows, function, static, arguments, progress)

    def run_unmerged(self, function: KernelFunction, *arguments: PyTree, static: tuple[Hashable, ...] = ()) -> PyTree:
        """Return the same as `run`, for a function that needs the rows in their own order."""
        return self._run_on(self.rows, function, static, arguments)

    def run_by_row(
        self, function: KernelFunction, *arguments: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Float[np.ndarray, "datasets ... rows"]:
        """Return the same as `run`, for a function that gives one array with the rows on its last axis."""
        return self.run_unmerged(function, *arguments, static=static)[..., : self.rows.length]

    def _run_on(
        self,
        rows: Rows[np.ndarray],
        function: KernelFunction,
        static: tuple[Hashable, ...],
        arguments: tuple[PyTree, ...],
        progress: Progress | None = None,
    ) -> PyTree:
        """Return the function's results on these rows, by handing it to the runtime with its cost."""
        if self.structure.random:
            # These kernels take the rows to be independent, so they would give a wrong number.
            raise InputError("this method takes the rows to be independent, which random effects rule out")
        cost = cost_of(self.structure, rows)
        if self.searches > 1:
            cost = cost._replace(work=cost.work * self.searches)
        kernel = Kernel(function, (self.structure, *static), cost)
        return batching.run(kernel, (rows, self.points, *arguments), self.workload, progress)

    def quantity(
        self,
        which: str,
        params: Float[np.ndarray, "_datasets parameters"],
        count: Real[np.ndarray, "_datasets rows"] | None = None,
        upper: Real[np.ndarray, "_datasets rows"] | None = None,
    ) -> Float[np.ndarray, "datasets ... rows"]:
        """Return `rowwise.quantity` for each row: at its own count, or at `count` (a bin, with `upper`)."""
        problem = self
        if count is not None:
            rows = self.rows if self.rows.designs else Rows(count, np.ones((1, count.shape[-1])))
            problem = self.with_rows(rows._replace(count=count, upper=upper))
        return problem.run_by_row(quantity, params, static=(which,))
