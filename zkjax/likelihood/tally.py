"""The terms of a negative binomial regression that see only the count and a constant `alpha`.

They are most of the work of a row, and are the same in all rows with one count. So a batch of sparse counts sums them
over each dataset's few distinct counts, which are its *tally*, and leaves them out of the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Real

from zkjax.data.rows import ArrayT
from zkjax.distributions.bases.negbin import MeanTerms, NegativeBinomial
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.second_order import second_order
from zkjax.distributions.special import log_factorial, log_rising, log_rising_slopes
from zkjax.likelihood.coordinates import Matrix, Vector
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.structure import INFLATE, Structure
from zkjax.runtime.linear import inner
from zkjax.runtime.sparse import SparseStack
from zkjax.runtime.threads import over_slabs

_Sums = TypeVar("_Sums")

# Distinct counts are summed so many at a time, until a dataset has no more.
_BLOCK = 32
# A tally has this many places, or a power of 4 times as many, so that few shapes are compiled.
_LEAST_PLACES = 512
_MOST_PLACES = 2**25
# With fewer rows, a tally would be about as long as they are.
_LEAST_ROWS = 256
# The terms are 0 for the counts below this, so a mass there does not mix with them.
_FIRST_COUNT = 2
_ALPHA = 1


class Tally(NamedTuple, Generic[ArrayT]):
    """The distinct counts above 1, and their weights. Spare places come last, and have the count 0."""

    counts: Float[ArrayT, "*datasets places"]
    weight: Float[ArrayT, "*datasets places"]


def can_use_tally(structure: Structure, points: Float[np.ndarray, "#datasets points"]) -> bool:
    """Return whether a model's log-likelihood is the sum of its tally's terms and those of `without_tally`."""
    if type(structure.base) is not NegativeBinomial or not structure.truncated.whole:
        return False
    is_regression = bool(structure.widths[0]) and not structure.widths[_ALPHA]
    return is_regression and structure.kind == INFLATE and bool((points < _FIRST_COUNT).all())


def without_tally(structure: Structure) -> Structure:
    """Return the structure whose rows leave out the terms of the tally."""
    return replace(structure, truncated=replace(structure.truncated, base=MeanTerms()))


def tally_of(counts: SparseStack, weight: Real[np.ndarray, " rows"]) -> Tally[np.ndarray] | None:
    """Return the tallies of datasets that share their weights, or None if they would save nothing or be huge."""
    if counts.shape[1] < _LEAST_ROWS or not len(counts):
        return None
    matrix = counts.matrix

    def cells_in(slab: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ends = matrix.indptr[slab.start : slab.stop + 1]
        stored = ends[0] + np.flatnonzero(matrix.data[ends[0] : ends[-1]] >= _FIRST_COUNT)
        dataset = np.searchsorted(ends, stored, "right") - 1
        values = matrix.data[stored].astype(np.int64)
        span = values.max(initial=0) + 1
        keys, cell = np.unique(dataset * span + values, return_inverse=True)
        return slab.start + keys // span, keys % span, np.bincount(cell, weight[matrix.indices[stored]])

    dataset, count, total = map(np.concatenate, zip(*over_slabs(cells_in, len(counts), matrix.nnz)))
    place = np.arange(len(dataset)) - np.searchsorted(dataset, dataset)
    places = _LEAST_PLACES
    while places <= place.max(initial=0):
        places *= 4
    if len(counts) * places > _MOST_PLACES:
        return None
    tally = Tally(np.zeros((len(counts), places)), np.zeros((len(counts), places)))
    tally.counts[dataset, place] = count
    tally.weight[dataset, place] = total
    return tally


def _summed(function: Callable[[Tally[Array]], _Sums], tally: Tally[Array]) -> _Sums:
    """Return the sum of a function over the blocks of a tally that are in use."""
    traced_once = jax.jit(function)

    def block(index: Int[Array, ""]) -> Tally[Array]:
        return Tally(*(lax.dynamic_slice_in_dim(array, index * _BLOCK, _BLOCK) for array in tally))

    def add_block(index: Int[Array, ""], sums: _Sums) -> _Sums:
        return jax.tree.map(jnp.add, sums, traced_once(block(index)))

    blocks = -(-(tally.counts > 0).sum() // _BLOCK)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, block(jnp.zeros_like(blocks))))
    return lax.fori_loop(jnp.zeros_like(blocks), blocks, add_block, zeros)


def _position(structure: Structure) -> Float[np.ndarray, " parameters"]:
    """Return the vector that is 1 at `alpha`, and 0 elsewhere."""
    return structure.mask([_ALPHA]).astype(float)


def tally_evaluation(structure: Structure, tally: Tally[Array], x: Vector) -> Evaluation:
    """Return what a tally adds to the log-likelihood, its gradient and its information, derived by hand."""
    link = structure.link(_ALPHA)
    alpha = link.inverse(x[structure.slices[_ALPHA]])

    def in_block(block: Tally[Array]) -> Derivatives:
        first, second = log_rising_slopes(block.counts, alpha)
        value = log_rising(block.counts, alpha) - log_factorial(block.counts)
        total, slope, curvature = (inner(block.weight, terms) for terms in (value, first, second))
        return Derivatives(total, (slope,), {(0, 0): curvature})

    sums = _summed(in_block, tally).chained(0, *link.slopes(alpha[0]))
    position = _position(structure)
    return Evaluation(sums.value, sums.score[0] * position, -sums.hessian[0, 0] * np.outer(position, position))


def tally_information(structure: Structure, tally: Tally[Array], x: Vector) -> Matrix:
    """Return what a tally adds to minus the Hessian, by autodiff."""

    def curvature(block: Tally[Array]) -> Float[Array, ""]:
        def terms(working: Float[Array, " 1"]) -> list[Float[Array, " places"]]:
            return [log_rising(block.counts, structure.link(_ALPHA).inverse(working))]

        (by_count,) = second_order(terms, [x[structure.slices[_ALPHA]]])
        return inner(block.weight, by_count.hessian[0, 0])

    position = _position(structure)
    return -_summed(curvature, tally) * np.outer(position, position)
