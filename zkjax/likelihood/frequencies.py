"""The frequencies that a regression expects in the cells of a table."""

from dataclasses import replace
from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Real

from zkjax.data.rows import Rows
from zkjax.distributions.series import among
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.rowwise import distribution, predictors_at
from zkjax.likelihood.structure import HURDLE, Structure
from zkjax.runtime.blocks import sum_over_blocks
from zkjax.runtime.padding import Padding, padded

_CELLS_IN_A_CALL = 128
# A tail with this share of the probability keeps nine digits as what the other cells leave, which spares its kernel.
_LEAST_REMAINDER = 1e-5


class CellKind(IntEnum):
    """From the cheapest kind of cell to the dearest."""

    COUNT = 0
    TAIL = 1
    """A bin without an upper end."""
    BIN = 2


def _expected_frequencies(
    structure: Structure,
    kind: CellKind,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    ends: Float[Array, "2 cells"],
    used: Int[Array, ""],
) -> Float[Array, " cells"]:
    """Return the sum over the observations of the probability of each of the first `used` cells."""
    structure = replace(structure, truncated=structure.likelihood_base)

    def in_block(block: Rows[Array]) -> Float[Array, " cells"]:
        eta = predictors_at(structure, block, params)
        mixture = distribution(structure, points, eta, structure.kind == HURDLE, block.trials)
        at_points = mixture.at_points()
        _ = mixture.normaliser  # the mixture keeps it, so the loop does not repeat it

        def probability(lower: Float[Array, " 1"], upper: Float[Array, " 1"]) -> Float[Array, " _rows"]:
            if kind == CellKind.BIN:
                return mixture.between(lower, upper)
            if kind == CellKind.TAIL:
                return mixture.sf(lower - 1)
            is_point = among(lower, points)
            off_points = mixture.base_part(lower[None])[0]
            return jnp.where(is_point.any(0), jnp.where(is_point, at_points, 0).sum(0), off_points)

        def add_cell(cell: Int[Array, ""], sums: Float[Array, " cells"]) -> Float[Array, " cells"]:
            lower, upper = lax.dynamic_slice_in_dim(ends, cell, 1, axis=1)
            return lax.dynamic_update_index_in_dim(sums, (block.weight * probability(lower, upper)).sum(), cell, 0)

        return lax.fori_loop(jnp.zeros_like(used), used, add_cell, jnp.zeros_like(ends[0]))

    return sum_over_blocks(in_block, rows)


def _are_small_counts_and_a_tail(
    problem: Problem, lower: Real[np.ndarray, "#datasets cells"], kinds: Int[np.ndarray, " cells"]
) -> bool:
    """Return whether the cells are a few small counts and a tail, which between them hold every possible count."""
    least = problem.points.min(initial=problem.structure.truncated.lower)
    are_consecutive = (lower == least + np.arange(len(kinds))).all() and lower.max() <= _CELLS_IN_A_CALL
    return bool(are_consecutive and (kinds[:-1] == CellKind.COUNT).all() and kinds[-1] == CellKind.TAIL)


def summed_over_rows(
    problem: Problem,
    params: Float[np.ndarray, "datasets parameters"],
    lower: Real[np.ndarray, "#datasets cells"],
    upper: Real[np.ndarray, "#datasets cells"],
) -> Float[np.ndarray, "datasets cells"]:
    """Return each cell's probability, summed over a regression's observations."""
    kinds = np.select([(upper == lower).all(0), np.isinf(upper).all(0)], [CellKind.COUNT, CellKind.TAIL], CellKind.BIN)
    ends = np.stack(np.broadcast_arrays(lower, upper), 1)
    expected = np.empty((len(params), len(kinds)))
    for kind in CellKind:
        alike = np.flatnonzero(kinds == kind)
        if kind == CellKind.TAIL and _are_small_counts_and_a_tail(problem, lower, kinds):
            expected[:, -1] = problem.sizes - expected[:, :-1].sum(1)
            if (expected[:, -1] > _LEAST_REMAINDER * problem.sizes).all():
                continue
        for start in range(0, len(alike), _CELLS_IN_A_CALL):
            cells = alike[start : start + _CELLS_IN_A_CALL]
            arguments = (params, padded(ends[:, :, cells], _CELLS_IN_A_CALL, Padding.ZEROS), np.array([len(cells)]))
            expected[:, cells] = problem.run(_expected_frequencies, *arguments, static=(kind,))[:, : len(cells)]
    return expected
