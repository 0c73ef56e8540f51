"""The way from a `Problem` with random effects into a kernel."""

from collections.abc import Hashable

import jax
import numpy as np
from jaxtyping import PyTree

from zkjax import limits
from zkjax.likelihood.cost import cost_of
from zkjax.likelihood.mixed.layout import Layout, layout_of
from zkjax.likelihood.problem import KernelFunction, Problem
from zkjax.runtime import batching
from zkjax.runtime.batching import Kernel, Progress
from zkjax.runtime.host_arrays import take

# A block's rows times its nodes should stay in cache, and its rows fill enough vectors.
_VALUES_IN_A_BLOCK = 2**14
_FEWEST_BLOCK_ROWS = 128
_MOST_BLOCK_ROWS = 2048
# The search for the modes and the derivatives there cost as much as this many nodes: in work, and in memory.
_NODES_FOR_THE_MODE = 12
_VALUES_AT_THE_MODE = 3


def laid_out(problem: Problem, nodes: int) -> Layout[np.ndarray]:
    """Return the layout of a batch for a rule with so many nodes for each effect."""
    all_nodes = nodes**problem.structure.effects.dimension
    block_rows = min(max(_VALUES_IN_A_BLOCK // all_nodes, _FEWEST_BLOCK_ROWS), _MOST_BLOCK_ROWS)
    return layout_of(problem.merged_rows, block_rows)


def fits_in_memory(problem: Problem, nodes: int) -> bool:
    """Return whether a search with so many nodes can hold the largest group."""
    all_nodes = nodes**problem.structure.effects.dimension
    return all_nodes * laid_out(problem, nodes).block_rows <= limits.GROUP_ROWS_BY_NODES


def run_with_nodes(
    problem: Problem,
    function: KernelFunction,
    nodes: int,
    *arguments: PyTree,
    static: tuple[Hashable, ...] = (),
    progress: Progress | None = None,
) -> PyTree:
    """Return `function(structure, nodes, *static, rows, points, layout, *arguments)` for each dataset."""
    structure = problem.structure
    rows = problem.merged_rows
    layout = laid_out(problem, nodes)
    all_nodes = nodes**structure.effects.dimension
    cost = cost_of(structure, rows)
    of_block = layout.block_rows * (all_nodes + _VALUES_AT_THE_MODE) * cost.footprint // cost.length
    cost = cost._replace(
        work=cost.work * (all_nodes + _NODES_FOR_THE_MODE), footprint=max(cost.footprint, of_block), inner_loop=True
    )
    kernel = Kernel(function, (structure, nodes, *static), cost)
    return batching.run(kernel, (rows, problem.points, layout, *arguments), problem.workload, progress)


def run_with_own_nodes(problem: Problem, function: KernelFunction, *arguments: PyTree) -> PyTree:
    """Return `run_with_nodes` with each dataset's own `Problem.nodes`, for results whose shape no layout decides."""
    assert problem.nodes is not None, "the problem has not been solved"
    distinct = np.unique(problem.nodes).tolist()
    if len(distinct) == 1:
        return run_with_nodes(problem, function, distinct[0], *arguments)
    indexes = [np.flatnonzero(problem.nodes == nodes) for nodes in distinct]
    results = []
    for nodes, index in zip(distinct, indexes):
        of_these = jax.tree.map(lambda array, index=index: take(array, index), arguments)
        results.append(run_with_nodes(problem.take(index), function, nodes, *of_these))
    order = np.argsort(np.concatenate(indexes))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *results)
