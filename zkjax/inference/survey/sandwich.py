"""The covariance of a total over a sample's rows, and from it that of the estimates."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from zkjax.data.inputs.grouping import Units
from zkjax.inference.covariance import Matrices, influence
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.survey.leverage import rests_on_one_unit
from zkjax.likelihood.problem import Problem

# A variance that is this small a share of its rows' own squares is rounding error.
_CANCELLED = 1e-12

_Moves = Float[np.ndarray, "some parameters rows"]
"""How far one more observation of each row moves the estimates."""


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

    def moves_of(some: Int[np.ndarray, " some"]) -> _Moves:
        return (
            influence(fitted, observed)
            if len(some) == len(fitted)
            else influence(fitted.take(some), observed.take(some))
        )

    return covariance_over_units(moves_of, len(fitted), [observed], units)


def covariance_over_units(
    moves_of: Callable[[Int[np.ndarray, " some"]], _Moves],
    datasets: int,
    margins: Sequence[Problem],
    units: Iterable[Units],
) -> DesignCovariance:
    """Return the sandwich covariance, given each row's influence in any few of the datasets.

    The parameters begin with those of the `margins`, which are the problems of one or more responses on the same rows.
    """
    remaining = iter(units)
    widest = min(margins, key=lambda margin: margin.most_copies)
    parts = [
        _all_at_once(moves_of(some), [margin.take(some) for margin in margins], islice(remaining, len(some)))
        for some in list(widest.parts_of(np.arange(datasets))) or [np.arange(0)]
    ]
    return DesignCovariance(*map(np.concatenate, zip(*parts)))


def _all_at_once(moves: _Moves, margins: Sequence[Problem], units: Iterable[Units]) -> DesignCovariance:
    """Return `covariance_over_units` for as many datasets as have room for a score in each row."""
    weights = np.broadcast_to(margins[0].rows.weight, moves[:, 0].shape)
    matrices = np.empty((*moves.shape[:2], moves.shape[1]))
    rests_on_one = np.zeros(moves.shape[:2], bool)
    for number, own_units in enumerate(units):
        matrices[number] = covariance_of_total(moves[number], weights[number], own_units)
        of_margins = np.concatenate([rests_on_one_unit(margin, number, own_units) for margin in margins])
        rests_on_one[number, : len(of_margins)] = of_margins
    by_row = (np.where(weights[:, None] > 0, weights[:, None] * moves, 0) ** 2).sum(2)
    is_lost = np.diagonal(matrices, axis1=1, axis2=2) < _CANCELLED * by_row
    matrices[is_lost[:, :, None] | is_lost[:, None, :]] = np.nan
    return DesignCovariance(matrices, rests_on_one)
