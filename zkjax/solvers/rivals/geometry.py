"""A part's covariates as a cloud of rows, and the directions in which to look for its edges. NumPy only."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Directions = Float[np.ndarray, "datasets directions covariates"]
"""Unit vectors."""
Projections = Float[np.ndarray, "datasets directions rows"]
"""In float32, which is enough to choose starts."""

# By the number of covariates; the last entry serves for more.
_SPREAD_DIRECTIONS = (2, 32, 96)
_AIMED_AT_ROWS = 16
# Two directions whose cosine is above this lead to the same place.
_SAME_DIRECTION = 0.93


def for_covariates(values: tuple[int, ...], covariates: int) -> int:
    """Return the entry for this number of covariates, of a table that begins at 1 and whose last serves for more."""
    return values[min(covariates, len(values)) - 1]


class Basis(NamedTuple):
    """A design, as a constant and covariates that are centred, uncorrelated and of unit variance."""

    constant: Float[np.ndarray, "datasets columns"]
    """The coefficients of the predictor that is nearest to 1 in every row."""
    coefficients: Float[np.ndarray, "datasets covariates columns"]
    """Those of each covariate."""
    covariates: Float[np.ndarray, "datasets covariates rows"]

    @classmethod
    def of(
        cls, design: Float[np.ndarray, "datasets columns rows"], weight: Float[np.ndarray, "datasets rows"]
    ) -> "Basis":
        """Return the basis of a design of full rank."""
        shares = weight / weight.sum(1, keepdims=True)
        root = np.linalg.qr((design * np.sqrt(shares)[:, None]).swapaxes(1, 2), "r")
        whitening = np.linalg.inv(root).swapaxes(1, 2)
        means = whitening @ (design @ shares[:, :, None])
        orthogonal_to_means = np.linalg.qr(means, "complete").Q[:, :, 1:]
        coefficients = orthogonal_to_means.swapaxes(1, 2) @ whitening
        return cls((means * whitening).sum(1), coefficients, coefficients @ design)

    def take(self, index: Int[np.ndarray, " chosen"] | slice) -> "Basis":
        """Return the basis of some datasets."""
        return Basis(*(array[index] for array in self))

    def project(self, directions: Directions) -> Projections:
        """Return each row's position along each direction."""
        return directions.astype(np.float32) @ self.covariates.astype(np.float32)

    def step(
        self,
        directions: Directions,
        slope: Float[np.ndarray, "datasets directions"],
        intercept: Float[np.ndarray, "datasets directions"],
    ) -> Float[np.ndarray, "datasets directions columns"]:
        """Return the design's coefficients for the predictors slope x projection + intercept."""
        return slope[:, :, None] * (directions @ self.coefficients) + intercept[:, :, None] * self.constant[:, None]


class MassRows(NamedTuple):
    """What the rows mean for one mass."""

    weight: Float[np.ndarray, "datasets rows"]
    at_point: Bool[np.ndarray, "datasets rows"]
    surprise: Float[np.ndarray, "datasets rows"]
    """Minus the log-probability of the row without the mass."""

    def take(self, index: Int[np.ndarray, " chosen"]) -> "MassRows":
        """Return the rows of some datasets."""
        return MassRows._make(array[index] for array in self)

    def of_others(self, projection: Projections) -> Projections:
        """Return the projections of the rows that are not at the point, with a very low value for the rest."""
        is_other = ~self.at_point & (self.weight > 0)
        return projection + np.where(is_other, 0, -1e3).astype(np.float32)[:, None]


class Steps(NamedTuple):
    """Candidates for a mass's coefficients."""

    coefficients: Float[np.ndarray, "datasets candidates columns"]
    gain: Float[np.ndarray, "datasets candidates"]
    """In the log-likelihood, over the fit without the mass; minus infinity for a candidate that does not exist."""


def unit(vectors: Float[np.ndarray, "*shape covariates"]) -> Float[np.ndarray, "*shape covariates"]:
    """Return the vectors at length 1."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


@cache
def _spread_directions(covariates: int) -> Float[np.ndarray, "directions covariates"]:
    """Return unit vectors that are far apart, each with its opposite. They are the same in every call."""
    pool = unit(np.random.default_rng(0).normal(size=(4096, covariates)))
    chosen = [np.eye(covariates)[0]]
    closeness = np.zeros(len(pool))
    while 2 * len(chosen) < for_covariates(_SPREAD_DIRECTIONS, covariates):
        closeness = np.maximum(closeness, np.abs(pool @ chosen[-1]))
        chosen.append(pool[closeness.argmin()])
    return np.concatenate([chosen, np.negative(chosen)])


def first_directions(basis: Basis, rows: MassRows) -> Directions:
    """Return the spread directions, those of the design's columns, and those towards outlying rows at the point."""
    datasets, covariates, _ = basis.covariates.shape
    spread = _spread_directions(covariates)
    spread = np.broadcast_to(spread, (datasets, *spread.shape))
    if covariates == 1:
        return spread
    of_columns = unit(np.linalg.pinv(basis.coefficients))
    promise = rows.at_point * rows.surprise * (basis.covariates**2).sum(1)
    outliers = np.argsort(-promise, 1, kind="stable")[:, :_AIMED_AT_ROWS]
    to_rows = unit(np.take_along_axis(basis.covariates, outliers[:, None], 2).swapaxes(1, 2))
    return np.concatenate([spread, of_columns, -of_columns, to_rows], 1)


def direction_count(covariates: int) -> int:
    """Return roughly how many `first_directions` there are."""
    return for_covariates(_SPREAD_DIRECTIONS, covariates)


def best_apart(
    directions: Directions, gain: Float[np.ndarray, "datasets directions"], count: int
) -> tuple[Int[np.ndarray, "datasets count"], Float[np.ndarray, "datasets count"]]:
    """Return the positions and gains of the best directions, of which no two are much the same."""
    each = np.arange(len(directions))
    positions = []
    gains = []
    for _ in range(count):
        best = gain.argmax(1)
        positions.append(best)
        gains.append(gain[each, best])
        cosines = (directions * directions[each, best, None]).sum(2)
        gain = np.where(cosines > _SAME_DIRECTION, -np.inf, gain)
    return np.stack(positions, 1), np.stack(gains, 1)
