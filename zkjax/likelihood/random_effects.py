"""The random effects of a model: which parts they shift, and the parameters of their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from zkjax.runtime.array_kinds import EitherArray, namespace

# A pivot below this share of its variance is rounding: the effect is a combination of the earlier ones.
_SPENT_PIVOT = 1e-13


@dataclass(frozen=True)
class RandomEffects:
    """Normal effects b that each group adds to some predictors, each times a column of its own.

    They are reported by a standard deviation for each effect, and then a correlation for each of `pairs`. They are
    searched by as many entries of a lower triangular *root* L, for which b = L u with standard normal u.
    """

    parts: tuple[int, ...]
    """For each effect, the part whose predictor it shifts."""
    sets: tuple[int, ...]
    """Effects that have the same number here are correlated."""
    nodes: int | None = None
    """The number of quadrature nodes for each effect; None for as many as the data need."""

    @property
    def dimension(self) -> int:
        """The number of effects."""
        return len(self.parts)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of effects that have a correlation."""
        return [(j, k) for j, k in combinations(range(self.dimension), 2) if self.sets[j] == self.sets[k]]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.dimension + len(self.pairs)

    @cached_property
    def shifted_parts(self) -> list[int]:
        """The parts that have an effect, each once."""
        return sorted(set(self.parts))

    @cached_property
    def root_entries(self) -> list[tuple[int, int]]:
        """The row and the column of each free entry of the root: the diagonal, and then one for each pair."""
        return [(j, j) for j in range(self.dimension)] + [(k, j) for j, k in self.pairs]

    @cached_property
    def may_mix(self) -> Bool[np.ndarray, "effects effects"]:
        """Which effects' columns can be replaced by combinations of each other without changing the model."""
        return np.equal.outer(self.parts, self.parts) & np.equal.outer(self.sets, self.sets)

    def keeping(self, kept: Sequence[int]) -> "RandomEffects | None":
        """Return some of the effects, or None if none is kept."""
        if not len(kept):
            return None
        return RandomEffects(tuple(self.parts[j] for j in kept), tuple(self.sets[j] for j in kept), self.nodes)

    def root(self, entries: Float[Array, " entries"]) -> Float[Array, "effects effects"]:
        """Return the root that has these free entries."""
        by_place = dict(zip(self.root_entries, entries))
        effects = range(self.dimension)
        return jnp.array([[by_place.get((j, k), 0.0) for k in effects] for j in effects])

    def entries_of(self, root: Float[Array, "effects effects"]) -> Float[Array, " entries"]:
        """Return the free entries of a root."""
        return jnp.stack([root[place] for place in self.root_entries])

    def covariance(self, params: EitherArray) -> EitherArray:
        """Return the effects' covariance for each vector of standard deviations and correlations."""
        xp = namespace(params)
        correlation_of = {pair: params[..., position] for position, pair in enumerate(self.pairs, self.dimension)}

        def entry(j: int, k: int) -> EitherArray:
            correlation = correlation_of.get((min(j, k), max(j, k)), float(j == k))
            return correlation * params[..., j] * params[..., k]

        effects = range(self.dimension)
        return xp.stack([xp.stack([entry(j, k) for k in effects], -1) for j in effects], -2)

    def params_of(self, covariance: EitherArray) -> EitherArray:
        """Return the standard deviations and correlations of the matrix on the first two axes; 0 without variance."""
        spreads = [_root_or_zero(covariance[j, j], covariance[j, j] > 0) for j in range(self.dimension)]
        correlations = [_quotient_or_zero(covariance[j, k], spreads[j] * spreads[k]) for j, k in self.pairs]
        return namespace(covariance).stack(spreads + correlations)


def _root_or_zero(value: EitherArray, is_positive: EitherArray) -> EitherArray:
    """Return the square root where it is wanted, and elsewhere 0 with the slope 0."""
    xp = namespace(value)
    return xp.where(is_positive, xp.sqrt(xp.where(is_positive, value, 1)), 0 * value)


def _quotient_or_zero(numerator: EitherArray, denominator: EitherArray) -> EitherArray:
    """Return the quotient, and 0 where the denominator is 0."""
    xp = namespace(numerator)
    return xp.where(denominator == 0, 0, numerator / xp.where(denominator == 0, 1, denominator))


def semidefinite_root(covariance: EitherArray) -> EitherArray:
    """Return the Cholesky factor of a covariance that may be singular, with a column of 0 for each lost rank.

    The matrix lies on the first two axes. A seed's data rest on this choice of root.
    """
    xp = namespace(covariance)
    size = len(covariance)
    root = [[xp.zeros_like(covariance[0, 0])] * size for _ in range(size)]
    for column in range(size):
        for row in range(column, size):
            remainder = covariance[row, column] - sum(root[row][k] * root[column][k] for k in range(column))
            if row == column:
                root[row][row] = _root_or_zero(remainder, remainder > _SPENT_PIVOT * covariance[row, row])
            else:
                root[row][column] = _quotient_or_zero(remainder, root[column][column])
    return xp.stack([xp.stack(entries) for entries in root])
