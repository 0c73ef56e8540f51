"""A dataset's score and information matrices at given parameters, and the kernels that report them."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.likelihood.cells import Cells, cells_of, sufficient_cells
from zkjax.likelihood.coordinates import Coordinates, Matrix, Vector
from zkjax.likelihood.expectation import expectation
from zkjax.likelihood.hessian import autodiff_information
from zkjax.likelihood.louis import COMPLETE, MISSING, Louis
from zkjax.likelihood.structure import Structure
from zkjax.runtime.blocks import sum_over_blocks

_Sums = TypeVar("_Sums")


class WorkingPoint:
    """A dataset at given natural parameters. Its derivatives are on the working scale, in `x`."""

    def __init__(
        self,
        structure: Structure,
        rows: Rows[Array],
        points: Float[Array, " points"],
        params: Vector,
        whiten: bool = True,
    ) -> None:
        self.structure = structure
        self.points = points
        self.params = params
        self.coordinates = Coordinates.whitened(structure, rows) if whiten else Coordinates.unscaled(structure)
        self.x = self.coordinates.working(params)
        self._natural_rows = rows

    @cached_property
    def rows(self) -> Rows[Array]:
        """All the rows with the working columns, which is a copy of the whole design."""
        return self.coordinates.working_rows(self._natural_rows)

    def louis(self, cells: Cells, x: Vector | None = None) -> Louis:
        """Return the hand-derived terms of these cells, here or at another `x`."""
        return Louis(self.structure, cells, self.points, self.x if x is None else x)

    def _sum_over_rows(self, function: Callable[[Rows[Array]], _Sums]) -> _Sums:
        """Return a sum over the working rows. Each block is whitened as it is reached, which saves the copy."""
        return sum_over_blocks(lambda rows: function(self.coordinates.working_rows(rows)), self._natural_rows)

    def sum(self, function: Callable[[Cells], _Sums]) -> _Sums:
        """Return a sum over the sufficient cells, for a function that is linear in the log-likelihood."""
        return self._sum_over_rows(lambda rows: function(sufficient_cells(self.structure, rows, self.points)))

    def expected(
        self, bins: Float[Array, "2 bins"] | None, function: Callable[[Cells], Float[Array, "*shape"]]
    ) -> Float[Array, "*shape"]:
        """Return the expectation of a sum over cells, for new counts that are recorded in these bins."""
        return expectation(self.structure, self.rows, self.points, bins, self.x, function)

    def gradient(self) -> Vector:
        """Return the gradient of the log-likelihood."""
        return self.sum(lambda cells: self.louis(cells).gradient())

    def information(self, method: str, bins: Float[Array, "2 bins"] | None = None) -> Matrix:
        """Return the information by "hessian", "louis", "expected" (which needs the data's `bins`) or "opg"."""
        if method == "hessian":
            return self.sum(lambda cells: autodiff_information(self.structure, cells, self.points, self.x))
        if method == "louis":
            return self.sum(lambda cells: self.louis(cells).information())
        if method == "expected":
            return self.expected(bins, lambda cells: self.louis(cells).outer_product())
        return self._sum_over_rows(lambda rows: self.louis(cells_of(self.structure, rows)).outer_product())

    def natural(self, information: Matrix, is_hessian: bool) -> Matrix:
        """Return an information matrix in the natural parameters, for a point that is not whitened.

        Away from a maximum, a Hessian also feels the curvature of the links.
        """
        first, second = self.coordinates.slopes(self.params)
        if is_hessian:
            information = information + jnp.diag(self.gradient() * second / first)
        return information / first[:, None] / first[None, :]


def score(structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector) -> Vector:
    """Return the gradient of the log-likelihood in the natural parameters."""
    point = WorkingPoint(structure, rows, points, params, whiten=False)
    return point.gradient() / point.coordinates.slopes(params)[0]


def information(
    structure: Structure,
    method: str,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    bins: Float[Array, "2 bins"] | None,
) -> Matrix:
    """Return `WorkingPoint.information` in the natural parameters."""
    point = WorkingPoint(structure, rows, points, params, whiten=False)
    return point.natural(point.information(method, bins), is_hessian=method in ("hessian", "louis"))


def louis_matrices(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector
) -> tuple[Matrix, Matrix, Vector]:
    """Return the complete and the missing information and, apart from both, the diagonal that they share."""
    point = WorkingPoint(structure, rows, points, params, whiten=False)

    def matrices(cells: Cells) -> tuple[Matrix, Matrix, Vector]:
        louis = point.louis(cells)
        return louis.information(COMPLETE), louis.information(MISSING), louis.shared_diagonal()

    complete, missing, shared = point.sum(matrices)
    return point.natural(complete, is_hessian=True), point.natural(missing, is_hessian=False), shared
