"""The random effects of a model: which parts they shift, and the parameters of their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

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
    blocks: tuple[int, ...]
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
        return [(j, k) for j, k in combinations(range(self.dimension), 2) if self.blocks[j] == self.blocks[k]]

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
        return np.equal.outer(self.parts, self.parts) & np.equal.outer(self.blocks, self.blocks)

    def keeping(self, kept: Sequence[int]) -> "RandomEffects | None":
        """Return some of the effects, or None if none is kept."""
        if not len(kept):
            return None
        return RandomEffects(tuple(self.parts[j] for j in kept), tuple(self.blocks[j] for j in kept), self.nodes)

    def root(self, entries: Float[Array, " entries"]) -> Float[Array, "effects effects"]:
        """Return the root that has these free entries."""
        by_place = dict(zip(self.root_entries, entries))
        effects = range(self.dimension)
        return jnp.array([[by_place.get((j, k), 0.0) for k in effects] for j in effects])

    def entries_of(self, root: Float[Array, "effects effects"]) -> Float[Array, " entries"]:
        """Return the free entries of a root."""
        return jnp.stack([root[place] for place in self.root_entries])

    def covariance(self, params: Float[Array, " entries"]) -> Float[Array, "effects effects"]:
        """Return the covariance of the effects, given their standard deviations and correlations."""
        below_diagonal = self.root(jnp.where(np.arange(self.size) < self.dimension, 0, params))
        correlation = below_diagonal + below_diagonal.T + jnp.eye(self.dimension)
        spreads = params[: self.dimension]
        return correlation * spreads[:, None] * spreads[None, :]

    def params_of(self, covariance: Float[Array, "effects effects"]) -> Float[Array, " entries"]:
        """Return the standard deviations and the correlations. Those of an effect without variance are 0."""
        spreads = [_root_or_zero(covariance[j, j], covariance[j, j] > 0) for j in range(self.dimension)]
        correlations = [_quotient_or_zero(covariance[j, k], spreads[j] * spreads[k]) for j, k in self.pairs]
        return jnp.stack(spreads + correlations)


def _root_or_zero(value: Float[Array, "*shape"], is_positive: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the square root where it is wanted, and elsewhere 0 with the slope 0."""
    return jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, value, 1)), 0 * value)


def _quotient_or_zero(numerator: Float[Array, "*shape"], denominator: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the quotient, and 0 where the denominator is 0."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def semidefinite_root(covariance: Float[Array, "size size *rows"]) -> Float[Array, "size size *rows"]:
    """Return the Cholesky factor of a covariance that may be singular, with a column of 0 for each lost rank."""
    size = len(covariance)
    root = [[jnp.zeros_like(covariance[0, 0])] * size for _ in range(size)]
    for column in range(size):
        for row in range(column, size):
            remainder = covariance[row, column] - sum(root[row][k] * root[column][k] for k in range(column))
            if row == column:
                root[row][row] = _root_or_zero(remainder, remainder > _SPENT_PIVOT * covariance[row, row])
            else:
                root[row][column] = _quotient_or_zero(remainder, root[column][column])
    return jnp.stack([jnp.stack(entries) for entries in root])
