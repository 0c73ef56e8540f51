"""Vectors and matrices over the few effects, with a value for each group. They are lists, which a compiler fuses."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.distributions.derivatives import pairs

ByEffect = list[Float[Array, "..."]]
"""A vector over the effects."""
ByPair = Mapping[tuple[int, int], Float[Array, "..."]]
"""A matrix over the effects, by row and column. A symmetric one has only its upper triangle, and a root no zeros."""


def add_up(terms: list[Array]) -> Array:
    """Return the sum of one or more terms."""
    return sum(terms[1:], terms[0])


def plus(left: ByEffect, right: ByEffect) -> ByEffect:
    """Return the sum of two vectors."""
    return [one + other for one, other in zip(left, right)]


def minus(left: ByEffect, right: ByEffect) -> ByEffect:
    """Return the difference of two vectors."""
    return [one - other for one, other in zip(left, right)]


def dot(left: ByEffect, right: ByEffect) -> Array:
    """Return the inner product of two vectors."""
    return add_up([one * other for one, other in zip(left, right)])


def times(root: ByPair, vector: ByEffect) -> ByEffect:
    """Return L v."""
    return [add_up([entry * vector[k] for (j, k), entry in root.items() if j == row]) for row in range(len(vector))]


def transposed_times(root: ByPair, vector: ByEffect) -> ByEffect:
    """Return L' v."""
    return times({(k, j): entry for (j, k), entry in root.items()}, vector)


def posterior_precision(root: ByPair, curvature: ByPair, dimension: int) -> ByPair:
    """Return I - L' C L: minus the Hessian in u of a group's log-density, if its log-likelihood has C in b = L u."""

    def entry(row: int, column: int) -> Array:
        left = [(j, value) for (j, k), value in root.items() if k == row]
        right = [(j, value) for (j, k), value in root.items() if k == column]
        terms = [one * other * curvature[min(i, j), max(i, j)] for i, one in left for j, other in right]
        return float(row == column) - add_up(terms)

    return {pair: entry(*pair) for pair in pairs(dimension)}


class Cholesky:
    """The factors R' D R of a symmetric matrix, in which R is upper triangular with a unit diagonal."""

    def __init__(self, matrix: ByPair, dimension: int, mended: Callable[[Array], Array] | None = None) -> None:
        """Factor the matrix. `mended` gives the value to use in place of each pivot."""
        remainder = dict(matrix)
        self.pivots: ByEffect = []
        self._ratios: dict[tuple[int, int], Array] = {}
        for j in range(dimension):
            self.pivots.append(mended(remainder[j, j]) if mended else remainder[j, j])
            for k in range(j + 1, dimension):
                self._ratios[j, k] = remainder[j, k] / self.pivots[j]
                for m in range(k, dimension):
                    remainder[k, m] = remainder[k, m] - self._ratios[j, k] * remainder[j, m]

    def _back_substituted(self, vector: ByEffect) -> ByEffect:
        """Return inverse(R) v."""
        result = list(vector)
        for (j, k), ratio in reversed(self._ratios.items()):
            result[j] = result[j] - ratio * result[k]
        return result

    def solve(self, vector: ByEffect) -> ByEffect:
        """Return the inverse of the matrix times v."""
        forward = list(vector)
        for (j, k), ratio in self._ratios.items():
            forward[k] = forward[k] - ratio * forward[j]
        return self._back_substituted([entry / pivot for entry, pivot in zip(forward, self.pivots)])

    def spread(self, standard: ByEffect) -> ByEffect:
        """Return A z, where A A' is the inverse of the matrix. Each entry of z may have a first axis of nodes."""
        return self._back_substituted([z / jnp.sqrt(pivot) for z, pivot in zip(standard, self.pivots)])
