"""The half-spaces of the covariates that hold only counts at the point, and the most surprising ones. NumPy only.

A mass can be 1 in such a half-space and 0 outside it, so each gives a supremum at infinity. With several covariates
the best may exist only in a sliver of the directions. A plane that bounds it can be turned until it rests on as many
rows as there are covariates, so the search tries the planes through the rows that lie nearest to a good one.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zkjax.solvers.rivals.geometry import (
    Basis,
    Directions,
    MassRows,
    Projections,
    Steps,
    best_apart,
    for_covariates,
    unit,
)

# By the number of covariates: the half-spaces that are refined, and those that are handed on as starts.
_REFINED = (0, 4, 8)
_KEPT = (2, 4, 6)
_REFINEMENTS = 2
_SPARE_ROWS = 8
_MOST_PLANES = 165
# In standard deviations: how far a plane passes from the rows that it rests on, and the least gap that counts.
_CLEARANCE = 2e-4
_LEAST_GAP = 2e-5
# The log-odds on each side of the gap at the start. Newton's method could not follow a run through a narrow one.
_HEIGHT = 3.0
_NARROW_GAP = 3e-3
_HEIGHT_IF_NARROW = 25.0
_WIDEST_GAP = 1.0
_NESTED = 4
_SAME_GAIN = 1e-4
# Refitting the other parameters is unlikely to lift a half-space by more than this above a better one.
_CONTENDER = 1.5


class _HalfSpaces(NamedTuple):
    """For each direction, the rows beyond the last one that is not at the point."""

    directions: Directions
    gain: Float[np.ndarray, "datasets directions"]

    def at(self, positions: Int[np.ndarray, "datasets chosen"]) -> Directions:
        """Return the chosen directions of each dataset."""
        return np.take_along_axis(self.directions, positions[:, :, None], 1)


def _beyond_edge(
    projection: Projections, rows: MassRows
) -> tuple[Projections, Float[np.ndarray, "datasets directions"]]:
    """Return how far each row lies beyond the edge of the other counts, and that edge."""
    edge = rows.of_others(projection).max(2)
    return projection - edge[:, :, None], edge


def _scored(basis: Basis, rows: MassRows, directions: Directions) -> _HalfSpaces:
    """Return the half-spaces in these directions."""
    distance, _ = _beyond_edge(basis.project(directions), rows)
    worth = (rows.weight * rows.surprise).astype(np.float32)
    gain = ((distance > _LEAST_GAP).astype(np.float32) @ worth[:, :, None])[:, :, 0]
    return _HalfSpaces(directions, gain.astype(float))


@cache
def _subsets(covariates: int) -> Int[np.ndarray, "planes covariates"]:
    """Return the sets of rows for planes to rest on, by their rank in nearness: all, or a fixed selection."""
    near = covariates + _SPARE_ROWS
    if math.comb(near, covariates) <= _MOST_PLANES:
        return np.array(list(itertools.combinations(range(near), covariates)))
    return np.random.default_rng(0).random((_MOST_PLANES, near)).argsort(1)[:, :covariates]


def _turned(basis: Basis, rows: MassRows, direction: Float[np.ndarray, "datasets covariates"]) -> Directions:
    """Return the directions of planes near the edge in this direction, which just separate the rows they rest on."""
    covariates = direction.shape[1]
    distance, _ = _beyond_edge(basis.project(direction[:, None]), rows)
    nearness = np.argsort(np.where(rows.weight > 0, np.abs(distance[:, 0]), np.inf), 1, kind="stable")
    resting = nearness[:, np.minimum(_subsets(covariates), nearness.shape[1] - 1)]
    each = np.arange(len(direction))[:, None, None]
    places = basis.covariates.swapaxes(1, 2)[each, resting]
    heights = np.where(rows.at_point[each, resting], _CLEARANCE, -_CLEARANCE)

    # The new direction u keeps these differences in height from the first row, and has u . direction = 1.
    matrix = places - places[:, :, :1]
    matrix[:, :, 0] = direction[:, None]
    target = heights - heights[:, :, :1]
    target[:, :, 0] = 1
    # Tied rows make the system singular, and any direction will then do.
    matrix += 1e-9 * np.random.default_rng(0).random((covariates, covariates))
    return unit(np.linalg.solve(matrix, target[..., None])[..., 0])


def _joined(parts: list[_HalfSpaces]) -> _HalfSpaces:
    """Return all these half-spaces of each dataset."""
    return _HalfSpaces(*(np.concatenate(arrays, 1) for arrays in zip(*parts)))


def _best_distinct(half_spaces: _HalfSpaces, count: int) -> _HalfSpaces:
    """Return the best half-spaces that hold different rows, with a gain of 0 for those that are no contenders."""
    gain = half_spaces.gain
    positions = []
    gains = []
    for _ in range(count):
        positions.append(gain.argmax(1))
        gains.append(gain.max(1))
        gain = np.where(gain > gains[-1][:, None] - _SAME_GAIN, 0, gain)
    kept = np.stack(gains, 1)
    return _HalfSpaces(half_spaces.at(np.stack(positions, 1)), np.where(kept > kept[:, :1] - _CONTENDER, kept, 0))


def _refined(basis: Basis, rows: MassRows, first: _HalfSpaces) -> _HalfSpaces:
    """Return the best half-spaces that are found by turning the planes of the best first ones."""
    covariates = first.directions.shape[2]
    count = for_covariates(_KEPT, covariates)
    positions, _ = best_apart(first.directions, first.gain, for_covariates(_REFINED, covariates))
    found = [_best_distinct(first, count)]
    for direction in first.at(positions).swapaxes(0, 1):
        for _ in range(_REFINEMENTS):
            found.append(_best_distinct(_scored(basis, rows, _turned(basis, rows, direction)), count))
            direction = found[-1].directions[:, 0]
    return _best_distinct(_joined(found), count)


def separating_steps(
    basis: Basis, rows: MassRows, directions: Directions, needed: Float[np.ndarray, " datasets"], shared: bool
) -> list[Steps]:
    """Return steps into the best half-spaces. A dataset's are refined only if one has gained the `needed` amount.

    Masses that have `shared` a half-space must also split it, which may cost less if it gives up its innermost rows.
    """
    covariates = directions.shape[2]
    first = _scored(basis, rows, directions)
    best = _best_distinct(first, for_covariates(_KEPT, covariates))
    (hopeful,) = (best.gain[:, 0] > needed).nonzero()
    if covariates > 1 and len(hopeful):
        their_first = _HalfSpaces(first.directions[hopeful], first.gain[hopeful])
        best.directions[hopeful], best.gain[hopeful] = _refined(basis.take(hopeful), rows.take(hopeful), their_first)

    projection = basis.project(best.directions)
    _, edge = _beyond_edge(projection, rows)
    steps = []
    for _ in range(_NESTED if shared else 1):
        distance = projection - edge[:, :, None]
        is_inside = (distance > _LEAST_GAP) & (rows.weight > 0)[:, None] & (best.gain > 0)[:, :, None]
        gain = (is_inside * (rows.weight * rows.surprise)[:, None]).sum(2)
        gap = np.where(is_inside, distance, _WIDEST_GAP).min(2)
        height = np.where(gap < _NARROW_GAP, _HEIGHT_IF_NARROW, _HEIGHT)
        slope = 2 * height / gap
        coefficients = basis.step(best.directions, slope, -height - slope * edge)
        steps.append(Steps(coefficients, np.where(gain > 0, gain, -np.inf)))
        edge = edge + gap
    return steps
