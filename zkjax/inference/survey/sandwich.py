"""The covariance of a total over a sample's rows, and from it that of the estimates."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from zkjax.data.inputs.grouping import Units
from zkjax.inference.covariance import Matrices, influence
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.survey.leverage import rests_on_one_unit
from zkjax.likelihood.problem import Problem

# A variance that is this small a share of its rows' own squares is rounding error.
_CANCELLED = 1e-12


class DesignCovariance(NamedTuple):
    """The sandwich covariance over each dataset's units."""

    values: Matrices
    """NaN for a parameter whose rows cancel within each unit, so that no variance is left."""
    rests_on_one_unit: Bool[np.ndarray, "datasets parameters"]
    """Which coefficients have a variance that leaves out the share of a unit."""


def covariance_of_total(
    values: Float[np.ndarray, "size rows"], weight: Real[np.ndarray, " rows"], units: Units
) -> Float[np.ndarray, "size size"]:
    """Return the covariance of the rows' weighted sum; NaN if a stratum with weight has a single unit.

    A stratum of m units adds m / (m - 1) times the scatter of their totals about its own mean.
    """
    used = weight > 0
    unit_count = len(units.stratum)
    of_row = units.of_row[used]
    totals = np.stack([np.bincount(of_row, weight[used] * row[used], unit_count) for row in values])
    sizes = np.bincount(units.stratum, units.repeats)[units.stratum]
    if not used.any() or (sizes[of_row] <= 1).any():
        return np.full((len(values), len(values)), np.nan)
    means = np.stack([np.bincount(units.stratum, row) for row in totals])[:, units.stratum] / sizes
    centred = totals / units.repeats - means
    factor = np.where(sizes > 1, units.repeats * ratio(sizes, sizes - 1), 0)
    return (centred * factor) @ centred.T


def design_covariance(fitted: Fitted, observed: Problem, units: Iterable[Units]) -> DesignCovariance:
    """Return the sandwich covariance over each dataset's `units`, which group the rows of `observed`."""
    if len(fitted) <= observed.most_copies:
        return _all_at_once(fitted, observed, units)
    remaining = iter(units)
    parts = [
        _all_at_once(fitted.take(some), observed.take(some), islice(remaining, len(some)))
        for some in observed.parts_of(np.arange(len(fitted)))
    ]
    return DesignCovariance(*map(np.concatenate, zip(*parts)))


def _all_at_once(fitted: Fitted, observed: Problem, units: Iterable[Units]) -> DesignCovariance:
    """Return `design_covariance` for as many datasets as have room for a score in each row."""
    moves = influence(fitted, observed)
    weights = np.broadcast_to(observed.rows.weight, moves[:, 0].shape)
    matrices = np.empty((*moves.shape[:2], moves.shape[1]))
    rests_on_one = np.empty(moves.shape[:2], bool)
    for number, own_units in enumerate(units):
        matrices[number] = covariance_of_total(moves[number], weights[number], own_units)
        rests_on_one[number] = rests_on_one_unit(observed, number, own_units)
    by_row = (np.where(weights[:, None] > 0, weights[:, None] * moves, 0) ** 2).sum(2)
    is_lost = np.diagonal(matrices, axis1=1, axis2=2) < _CANCELLED * by_row
    matrices[is_lost[:, :, None] | is_lost[:, None, :]] = np.nan
    return DesignCovariance(matrices, rests_on_one)
