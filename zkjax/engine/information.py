"""Kernels for information matrices, covariances, scores and the Cox-Snell bias, in the reported parameters."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.engine.cells import Cells, cells_of, map_over_blocks, sufficient_cells, sum_over_blocks
from zkjax.engine.coordinates import Coordinates, reach
from zkjax.engine.expectation import expectation
from zkjax.engine.likelihood import autodiff_information
from zkjax.engine.linear import diagonal, factor, matmul, matvec
from zkjax.engine.louis import COMPLETE, MISSING, Louis
from zkjax.engine.newton import inverse_of
from zkjax.engine.profile import has_closed_masses
from zkjax.engine.rows import Rows
from zkjax.engine.solution import hurdle_from_signed, signed_from_hurdle
from zkjax.engine.structure import INFLATE, MODIFY, Structure
from zkjax.engine.table_covariance import PROFILE_DERIVATIVES, table_covariance


class _At:
    """A dataset at given parameters, on the working scale."""

    def __init__(self, structure: Structure, rows: Rows, points: Array, params: Array, whiten: bool = True) -> None:
        self.structure, self.points, self.params = structure, points, params
        self.coordinates = Coordinates.whitened(structure, rows) if whiten else Coordinates.unscaled(structure)
        self.given, self.x = rows, self.coordinates.working(params)

    @cached_property
    def rows(self) -> Rows:
        return self.coordinates.working_rows(self.given)

    def louis(self, cells: Cells, x: Array | None = None) -> Louis:
        return Louis(self.structure, cells, self.points, self.x if x is None else x)

    def _sum_rows(self, function: Any) -> Any:
        """Each block is whitened as it is reached, which saves a copy of the whole design."""
        return sum_over_blocks(lambda rows: function(self.coordinates.working_rows(rows)), self.given)

    def sum(self, function: Any) -> Any:
        return self._sum_rows(lambda rows: function(sufficient_cells(self.structure, rows, self.points)))

    def expected(self, bins: Array | None, function: Any) -> Any:
        return expectation(self.structure, self.rows, self.points, bins, self.x, function)

    def information(self, method: str, bins: Array | None = None) -> Array:
        if method == "hessian":
            return self.sum(lambda cells: autodiff_information(self.structure, cells, self.points, self.x))
        if method == "louis":
            return self.sum(lambda cells: self.louis(cells).information())
        if method == "expected":
            return self.expected(bins, lambda cells: self.louis(cells).outer_product())
        return self._sum_rows(lambda rows: self.louis(cells_of(self.structure, rows)).outer_product())

    def gradient(self) -> Array:
        return self.sum(lambda cells: self.louis(cells).gradient())

    def natural(self, matrix: Array, is_hessian: bool) -> Array:
        """From unscaled working coordinates. A Hessian also feels the bend of the links, away from a maximum."""
        first, second = self.coordinates.slopes(self.params)
        if is_hessian:
            matrix = matrix + jnp.diag(self.gradient() * second / first)
        return matrix / first[:, None] / first[None, :]


def _held_at_boundary(structure: Structure, rows: Rows, points: Array, params: Array, held: Array) -> tuple[_At, Any]:
    """`modify` meets its boundary where P(Y = k) = 0, so it is held there as a hurdle, and then mapped back."""
    if structure.kind != MODIFY:
        return _At(structure, rows, points, params), None
    hurdle = jnp.where(held, 0, hurdle_from_signed(structure, points, params))
    jacobian = jax.jacfwd(lambda p: signed_from_hurdle(structure, points, p))(hurdle)
    return _At(structure.as_hurdle(), rows, points, hurdle), jacobian


def covariance(
    structure: Structure,
    method: str,
    rows: Rows,
    points: Array,
    params: Array,
    held: Array,
    bins: Array | None,
) -> Array:
    """With the `held` parameters fixed. NaN if the information is not positive definite.

    For "hessian" and "louis", `params` must be the maximum.
    """
    # Signed masses can leave the base so little of the probability that the closed form cancels.
    inflated = structure.kind == INFLATE and structure.mass_parts
    if method in PROFILE_DERIVATIVES and inflated and has_closed_masses(structure, rows):
        return table_covariance(structure, method, rows, points, params, held)
    at, jacobian = _held_at_boundary(structure, rows, points, params, held)
    inverse = inverse_of(at.information("louis" if method == "sandwich" else method, bins), ~held)
    if method == "sandwich":
        meat = jnp.where(held[:, None] | held[None, :], 0, at.information("opg"))
        inverse = matmul(matmul(inverse, meat), inverse)
    result = at.coordinates.natural_covariance(inverse, at.params)
    return result if jacobian is None else matmul(matmul(jacobian, result), jacobian.T)


def variances(structure: Structure, method: str, *arguments: Any) -> Array:
    return diagonal(covariance(structure, method, *arguments))


def influence(structure: Structure, rows: Rows, points: Array, params: Array, held: Array) -> Array:
    """Parameters by rows: the inverse information times the score of one observation of each row."""
    at, jacobian = _held_at_boundary(structure, rows, points, params, held)
    scores = map_over_blocks(lambda cells: at.louis(cells).row_scores(), cells_of(at.structure, at.rows))
    steps = inverse_of(at.information("louis"), ~held) @ jnp.where(held[:, None], 0, scores)
    steps = jax.vmap(at.coordinates.natural_step, (1, None), 1)(steps, at.params)
    return steps if jacobian is None else jacobian @ steps


def information(structure: Structure, method: str, rows: Rows, points: Array, params: Array, bins: Any) -> Array:
    at = _At(structure, rows, points, params, whiten=False)
    return at.natural(at.information(method, bins), method in ("hessian", "louis"))


def louis_matrices(structure: Structure, rows: Rows, points: Array, params: Array) -> tuple[Array, Array, Array]:
    """The complete and missing information, and apart from both, the diagonal that they share."""
    at = _At(structure, rows, points, params, whiten=False)

    def matrices(cells: Cells) -> tuple[Array, Array, Array]:
        louis = at.louis(cells)
        return louis.information(COMPLETE), louis.information(MISSING), louis.shared_diagonal()

    complete, missing, shared = at.sum(matrices)
    return at.natural(complete, True), at.natural(missing, False), shared


def score(structure: Structure, rows: Rows, points: Array, params: Array) -> Array:
    at = _At(structure, rows, points, params, whiten=False)
    return at.gradient() / at.coordinates.slopes(params)[0]


def cox_snell_bias(structure: Structure, rows: Rows, points: Array, params: Array, bins: Array | None) -> Array:
    """The bias of order 1/n (Cox & Snell 1968): half of V times the gradient of E tr V (s s' + H).

    V, the inverse Fisher information, and the distribution stay at the estimate; autodiff gives the gradient.
    """
    at = _At(structure, rows, points, params)
    inverse = inverse_of(at.information("expected", bins), jnp.ones(structure.size, bool))

    def trace(x: Array, cells: Cells) -> Array:
        louis = at.louis(cells, x)
        return (inverse * (louis.outer_product() - louis.information())).sum()

    bias = matvec(inverse, at.expected(bins, lambda cells: jax.jacfwd(trace)(at.x, cells))) / 2
    return at.coordinates.natural_step(bias, params) + at.coordinates.slopes(params)[1] * diagonal(inverse) / 2


def drift(structure: Structure, rows: Rows, points: Array, params: Array, held: Array) -> Array:
    """How far the flat directions of the likelihood move each parameter's term of its predictor."""
    at, _ = _held_at_boundary(structure, rows, points, params, held)
    spread = at.coordinates.natural_covariance(factor(at.information("louis"), ~held).inverse(), at.params)
    return jnp.sqrt(diagonal(spread)) / jnp.abs(at.coordinates.slopes(at.params)[0]) * reach(structure, rows)
