"""Means and scatter over replicates. They merge, so a study's memory does not grow with its length."""

import math
from collections.abc import Sequence
from typing import NamedTuple, SupportsFloat

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from zkjax.runtime.array_kinds import namespace
from zkjax.runtime.hints import compute_once
from zkjax.runtime.sums import weighted_totals

MOST_COLUMNS = 3
# A constant column has a spread of up to this share of its mean, which is itself rounded.
_ROUNDING = 1e-14

Values = np.ndarray | Array
"""On the host, or inside a kernel."""


class Measured(NamedTuple):
    """A measure's value, its Monte Carlo standard error, and the number of replicates behind them."""

    value: float
    mcse: float
    used: int


class Moments(NamedTuple):
    """The first two moments of some columns, over the replicates in which every column has a value.

    Those of several quantities, each of up to `MOST_COLUMNS`, can be stacked along a first axis.
    """

    used: Real[Values, "*quantities"] | int
    mean: Float[Values, "*quantities columns"]
    scatter: Float[Values, "*quantities columns columns"]
    """The sums of squares and products about the means."""

    @classmethod
    def of(cls, *columns: Real[Values, " datasets"]) -> "Moments":
        """Return the moments of some columns."""
        if isinstance(columns[0], Array):
            return _moments_in_kernel([jnp.asarray(column, float) for column in columns])
        table = np.array(columns, float)
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isnan(table.sum()):
                table = table[:, ~np.isnan(table).any(0)]
            used = table.shape[1]
            mean = table.sum(1) / max(used, 1)
            table -= mean[:, None]
            scatter = np.array([[np.einsum("i,i", left, right) for right in table] for left in table])
        return cls(used, mean, scatter)

    @classmethod
    def of_rate(cls, hits: Real[Values, ""] | int, used: Real[Values, ""] | int) -> "Moments":
        """Return the moments of a column that is 1 in `hits` of `used` replicates, and 0 in the others."""
        xp = namespace(hits)
        rate = hits / xp.maximum(used, 1)
        return cls(used, xp.reshape(rate, 1), xp.reshape(hits * (1 - rate), (1, 1)))

    def merged(self, other: "Moments") -> "Moments":
        """Return the moments over the replicates of both."""
        used = self.used + other.used
        gap = other.mean - self.mean
        share = np.asarray(other.used / np.maximum(used, 1))[..., None]
        weighted_gap = np.asarray(self.used)[..., None] * share * gap
        between = weighted_gap[..., None, :] * gap[..., None]
        return Moments(used, self.mean + share * gap, self.scatter + other.scatter + between)

    def estimate(self, value: SupportsFloat, *gradient: SupportsFloat) -> Measured:
        """Return a function of the means with its delta-method error. The gradient's last zeros may be left out."""
        if self.used == 0:
            return Measured(math.nan, math.nan, 0)
        if self.used == 1:
            return Measured(float(value), math.nan, 1)
        slope = np.array([*gradient, *[0] * (len(self.mean) - len(gradient))])
        with np.errstate(invalid="ignore", over="ignore"):
            variance = np.maximum(slope @ self.scatter @ slope, 0) / (self.used * (self.used - 1))
            return Measured(float(value), float(np.sqrt(variance)), int(self.used))

    @property
    def hits(self) -> int:
        """The number of replicates in which a column of 0 and 1 is 1."""
        return round(float(self.mean[0] * self.used))

    def average(self) -> Measured:
        """Return the mean of the first column."""
        return self.estimate(self.mean[0], 1)

    def rate(self) -> Measured:
        """Return the mean of a column of 0 and 1, with its binomial error."""
        if self.used == 0:
            return Measured(math.nan, math.nan, 0)
        rate = float(self.mean[0])
        return Measured(rate, math.sqrt(max(rate * (1 - rate), 0) / self.used), int(self.used))

    def spread(self) -> tuple[float, list[float]]:
        """Return the standard deviation of the first column, whose square is the second, and its gradient."""
        sd = math.sqrt(self.scatter[0, 0] / (self.used - 1)) if self.used > 1 else math.nan
        if sd <= _ROUNDING * abs(self.mean[0]):
            return 0.0, [0.0, 0.0]
        return sd, [-float(self.mean[0]) / sd, 0.5 / sd]


def _moments_in_kernel(columns: Sequence[Float[Array, " datasets"]]) -> Moments:
    """Return `Moments.of`, from one loop for the means and one for the scatter."""
    has_values = ~jnp.isnan(columns[0])
    for column in columns[1:]:
        has_values &= ~jnp.isnan(column)
    ones = jnp.ones_like(columns[0])
    used, *totals = weighted_totals(ones, [has_values, *(jnp.where(has_values, column, 0) for column in columns)])
    means = compute_once([total / jnp.maximum(used, 1) for total in totals])
    centred = [jnp.where(has_values, column - mean, 0) for column, mean in zip(columns, means)]
    positions = range(len(columns))
    pairs = [(i, j) for i in positions for j in positions[i:]]
    products = dict(zip(pairs, weighted_totals(ones, [centred[i] * centred[j] for i, j in pairs])))
    scatter = jnp.array([[products[min(i, j), max(i, j)] for j in positions] for i in positions])
    return Moments(used, jnp.stack(means), scatter)


def counts_of(*conditions: Values) -> Sequence[Real[Values, ""] | int]:
    """Return the number of replicates in which each condition holds."""
    if isinstance(conditions[0], Array):
        return weighted_totals(jnp.ones(len(conditions[0])), [jnp.asarray(condition) for condition in conditions])
    return [int(np.count_nonzero(condition)) for condition in conditions]


def stacked(all_moments: Sequence[Moments]) -> Moments:
    """Return the moments of several quantities as one, with columns of zeros after each one's own."""
    xp = namespace(all_moments[0].mean)
    means = [xp.reshape(moments.mean, -1) for moments in all_moments]
    scatters = [xp.reshape(moments.scatter, -1) for moments in all_moments]
    # One gather lays them all out. The position -1 is that of a zero.
    mean_at = np.full((len(all_moments), MOST_COLUMNS), -1)
    scatter_at = np.full((len(all_moments), MOST_COLUMNS, MOST_COLUMNS), -1)
    sizes = np.array([len(mean) for mean in means])
    is_column = np.arange(MOST_COLUMNS) < sizes[:, None]
    mean_at[is_column] = np.arange(sizes.sum())
    scatter_at[is_column[:, :, None] & is_column[:, None]] = np.arange((sizes**2).sum())
    return Moments(
        xp.array([moments.used for moments in all_moments], float),
        xp.concatenate([*means, xp.zeros(1)])[mean_at],
        xp.concatenate([*scatters, xp.zeros(1)])[scatter_at],
    )
