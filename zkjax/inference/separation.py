"""The limit of a regression that has no finite maximum: which parameters it fixes, and where the others go.

The search ends far out, at a point whose distribution is that of the limit to about ten digits. The information is
singular there, and its *flat* directions are those along which the point runs away, or which no longer matter. A
function of the parameters has a limit if the flat directions do not move it. Its variance is that of the limiting
model, and any generalised inverse of the information gives it. One is had by holding a coordinate for each flat
direction.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Vector, column_sizes, reach
from zkjax.likelihood.information import WorkingPoint
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure
from zkjax.solvers.rounds import overwrite, rerun_index
from zkjax.solvers.solution import Curvature, Solution

# The information in a flat direction, for each observation; and as a share of that in its coordinates.
_FLAT_PER_OBSERVATION = 2e-9
_FLAT_SHARE = 2e-12
# A unit step in the flat directions moves a parameter that has no limit by more than this, and others by rounding.
_MOVED = 1e-4
# A parameter has a direction if it has run so far that it adds this much to some row's predictor.
_RUN_FAR = 3.0
# A quantity has no limit if a unit step in the flat directions moves it by this share of 1 plus its size.
_UNSETTLED = 1e-5


class Limits(NamedTuple):
    """What separation leaves of each dataset's parameters. Where there is none, no direction is flat."""

    identified: Bool[np.ndarray, "datasets parameters"]
    pinned: Bool[np.ndarray, "datasets parameters"]
    """Working coordinates whose holding leaves no flat direction."""
    flat: Float[np.ndarray, "datasets parameters parameters"]
    """The sum of d d' over orthonormal flat directions d, in the reported parameters."""
    heading: Float[np.ndarray, "datasets parameters"]
    """1 or -1 for a parameter that runs up or down, and 0 for one that does not."""
    run: Float[np.ndarray, "datasets parameters"]
    """How far each coefficient has gone in the flat directions."""

    @classmethod
    def none(cls, datasets: int, size: int) -> "Limits":
        """Return the limits of fits without separation."""
        shape = (datasets, size)
        return cls(
            np.ones(shape, bool), np.zeros(shape, bool), np.zeros((*shape, size)), np.zeros(shape), np.zeros(shape)
        )


def _far_point(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector
) -> Curvature[Array]:
    """Return the curvature at these parameters."""
    point = WorkingPoint(structure, rows, points, params)
    coordinates = point.coordinates
    link_slopes, _ = coordinates.slopes(params)
    sizes = column_sizes(structure, rows), reach(structure, rows)
    return Curvature(point.x, point.information("louis"), coordinates.unwhitening(), link_slopes, *sizes)


def _flat_projector(
    information: Float[np.ndarray, "datasets parameters parameters"],
    held: Bool[np.ndarray, "datasets parameters"],
    n: Float[np.ndarray, " datasets"],
) -> Float[np.ndarray, "datasets parameters parameters"]:
    """Return the orthogonal projector on the flat directions, of which there is at least one."""
    size = held.shape[1]
    diagonal = np.abs(np.diagonal(information, axis1=1, axis2=2))
    unit = np.sqrt(_FLAT_PER_OBSERVATION * n[:, None] + _FLAT_SHARE * diagonal)
    scaled = information / unit[:, :, None] / unit[:, None, :]
    scaled = np.where(held[:, :, None] | held[:, None, :], np.eye(size) / _FLAT_SHARE, scaled)
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
    curvature = np.abs(values)
    is_flat = curvature <= np.maximum(1, curvature.min(1, keepdims=True))

    order = np.argsort(~is_flat, 1, kind="stable")
    flat_first = np.take_along_axis(vectors / unit[:, :, None], order[:, None], 2)
    directions = np.linalg.qr(flat_first).Q * np.take_along_axis(is_flat, order, 1)[:, None]
    return directions @ directions.swapaxes(1, 2)


def _pinned(projector: Float[np.ndarray, "datasets parameters parameters"]) -> Bool[np.ndarray, "datasets parameters"]:
    """Return a coordinate for each flat direction, by a pivoted Cholesky factorisation."""
    each = np.arange(len(projector))
    rank = np.rint(np.trace(projector, axis1=1, axis2=2))
    pinned = np.zeros(projector.shape[:2], bool)
    for taken in range(int(rank.max())):
        pivot = np.diagonal(projector, axis1=1, axis2=2).argmax(1)
        pinned[each, pivot] |= taken < rank
        column = projector[each, pivot]
        projector = projector - column[:, :, None] * (column / np.maximum(column[each, pivot], 1e-12)[:, None])[:, None]
    return pinned


def limits_of(
    problem: Problem,
    solution: Solution[np.ndarray],
    separated: Bool[np.ndarray, " datasets"],
    curvature: Curvature[np.ndarray] | None = None,
) -> Limits:
    """Return the limits of a batch whose `separated` datasets have ended far out, from their `curvature` if given."""
    limits = Limits.none(*solution.params.shape)
    if not separated.any():
        return limits
    index = rerun_index(problem, np.flatnonzero(separated))
    if curvature is None:
        far = problem.merged().take(index).run(_far_point, solution.params[index])
    else:
        far = Curvature(*(array[index] for array in curvature))
    # The working parameters of random effects have no bounds.
    held = solution.on_boundary[index] & problem.structure.mask(range(len(problem.structure.widths)))
    overwrite(limits, index, limits_at(far, held, problem.sizes[index]))
    return limits


def limits_at(
    far: Curvature[np.ndarray], held: Bool[np.ndarray, "datasets parameters"], sizes: Float[np.ndarray, " datasets"]
) -> Limits:
    """Return the limits of searches that have all ended far out, with the `held` coordinates on their bounds."""
    projector = _flat_projector(far.information, held, sizes)
    moves = far.unwhitening @ projector
    distance = np.linalg.norm(moves, axis=2)
    # Nearly collinear columns make the first measure too small and the second too large, by the same factor.
    as_share = distance / np.maximum(np.linalg.norm(far.unwhitening, axis=2), 1e-300)
    in_predictor = distance * far.column_sizes
    identified = as_share * in_predictor < _MOVED**2
    run = np.where(identified, 0, (moves @ far.x[:, :, None])[:, :, 0])
    natural_moves = np.where(identified[:, :, None], 0, moves * far.link_slopes[:, :, None])
    heading = np.where(np.abs(run) * far.reach > _RUN_FAR, np.sign(run * far.link_slopes), 0)
    return Limits(identified, _pinned(projector), natural_moves @ natural_moves.swapaxes(1, 2), heading, run)


def is_unsettled(
    value: Float[np.ndarray, "*shape"], flat_variance: Float[np.ndarray, "*shape"]
) -> Bool[np.ndarray, "*shape"]:
    """Return which values have no limit, given their delta-method variance under `Limits.flat`."""
    return flat_variance > (_UNSETTLED * (1 + np.abs(value))) ** 2


def vanishes(
    value: Float[np.ndarray, "*shape"], flat_variance: Float[np.ndarray, "*shape"]
) -> Bool[np.ndarray, "*shape"]:
    """Return which values have the limit 0: they are tiny, and the flat directions are still shrinking them."""
    return (np.abs(value) < _UNSETTLED) & (flat_variance > (_UNSETTLED * value) ** 2)
