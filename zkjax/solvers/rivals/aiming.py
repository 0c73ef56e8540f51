"""Starts that are aimed at the likely rivals of a mass with covariates. NumPy only.

A rival turns the mass into a steep logistic step that picks off the points at one edge of the covariates, and leaves
the other rows to the base. So steps are tried in many directions, with several slopes and thresholds. Each is scored by
its exact gain over the fit without the mass, with the other parameters left where that fit has them.
"""

import numpy as np
from jaxtyping import Float

from zkjax.solvers.rivals.geometry import (
    Basis,
    Directions,
    MassRows,
    Projections,
    Steps,
    best_apart,
    first_directions,
    for_covariates,
)
from zkjax.solvers.rivals.half_spaces import separating_steps

# Per standard deviation of the covariates.
_SLOPES = (1.5, 4.0, 10.0, 30.0)
_STEEP_SLOPE = 10.0
# A step's height: the log-odds at the outermost row that is not at the point, at the second, and so on.
_HEIGHTS = ((0, -2.5), (0, -0.7), (1, -0.5), (2, 0.0), (5, 0.0))
# By the number of covariates: the directions kept for each slope, and how much a search may still gain from its start.
_KEPT = (2, 4, 6)
_PROMISE = (2, 4, 6, 8, 10)
# Scores are taken in float32, in which the product of two such exponentials is still finite.
_LARGEST_LOG = 40.0
_ALL_ROWS_UP_TO = 256
_OUTER_SHARE = 8


def _outer_rows(projection: Projections, *by_row: Float[np.ndarray, "datasets 1 rows"]) -> list[np.ndarray]:
    """Return the arrays for the rows that lie furthest out in each direction. Among many, a step reaches no others."""
    length = projection.shape[2]
    kept = max(_ALL_ROWS_UP_TO, length // _OUTER_SHARE)
    if kept >= length:
        return [projection, *by_row]
    outer = np.argpartition(projection, length - kept, 2)[:, :, -kept:]
    return [np.take_along_axis(array, outer, 2) for array in (projection, *by_row)]


def _logistic_steps(
    basis: Basis, rows: MassRows, directions: Directions, slopes: tuple[float, ...], count: int
) -> list[Steps]:
    """Return the `count` best steps of each slope.

    With odds o and the probability f without the mass, a row gains log(1 + o [at the point] / f) - log(1 + o).
    """
    projection = basis.project(directions)
    ranks, heights = np.array(_HEIGHTS).T
    others = np.sort(rows.of_others(projection), 2)[:, :, ::-1]
    thresholds = others[:, :, np.minimum(ranks.astype(int), others.shape[2] - 1)]
    thresholds = np.maximum(thresholds, projection.min(2, keepdims=True))
    over_probability = rows.at_point * np.exp(np.minimum(rows.surprise, _LARGEST_LOG))
    by_row = (array.astype(np.float32)[:, None] for array in (over_probability, rows.weight))
    projection, over_probability, weight = _outer_rows(projection, *by_row)

    def gain_at(log_odds: np.ndarray) -> np.ndarray:
        odds = np.exp(np.clip(log_odds, -_LARGEST_LOG, _LARGEST_LOG))
        return np.vecdot(np.log((1 + odds * over_probability) / (1 + odds)), weight)

    kept = []
    for slope in slopes:
        steepened = slope * projection
        intercepts = heights.astype(np.float32) - slope * thresholds
        gains = np.stack([gain_at(steepened + intercepts[:, :, [height]]) for height in range(len(heights))], 2)
        best_intercepts = np.take_along_axis(intercepts, gains.argmax(2)[:, :, None], 2)[:, :, 0]
        positions, gain = best_apart(directions, gains.max(2), count)
        chosen = np.take_along_axis(directions, positions[:, :, None], 1)
        intercept = np.take_along_axis(best_intercepts, positions, 1)
        kept.append(Steps(basis.step(chosen, np.full(gain.shape, slope), intercept), gain))
    return kept


def promising_steps(
    basis: Basis, rows: MassRows, needed: Float[np.ndarray, " datasets"], shared: bool
) -> Float[np.ndarray, "datasets candidates columns"]:
    """Return the coefficients of the steps from which a search might gain the `needed` amount; NaN for the others.

    `shared` says that the step is for several masses at once.
    """
    directions = first_directions(basis, rows)
    least_gain = needed - for_covariates(_PROMISE, directions.shape[2])
    kinds = _logistic_steps(basis, rows, directions, _SLOPES, for_covariates(_KEPT, directions.shape[2]))
    kinds += separating_steps(basis, rows, directions, least_gain, shared)
    coefficients, gain = (np.concatenate(arrays, 1) for arrays in zip(*kinds))
    return np.where((gain > least_gain[:, None])[:, :, None], coefficients, np.nan)


def steep_steps(basis: Basis, rows: MassRows, count: int) -> Float[np.ndarray, "datasets candidates columns"]:
    """Return the coefficients of the best steep steps, whatever they gain: `count` of them, if there are so many."""
    directions = first_directions(basis, rows)
    (steps,) = _logistic_steps(basis, rows, directions, (_STEEP_SLOPE,), min(count, directions.shape[1]))
    return steps.coefficients
