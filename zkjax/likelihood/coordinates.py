"""The working scale of the solvers: links for parts without covariates, and orthonormal columns for the others.

Throughout the package, `x` is a parameter vector on this scale, and `params` one on the natural, reported scale.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.distributions.links import Link
from zkjax.likelihood.structure import Structure
from zkjax.runtime.blocks import sum_over_blocks
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import factor, matmul, matvec
from zkjax.runtime.sums import gram

Vector = Float[Array, " parameters"]
Matrix = Float[Array, "parameters parameters"]

_COLLINEAR_BELOW = 1e-13


def _second_moments(
    block: tuple[Float[Array, "columns rows"], Float[Array, " rows"]],
) -> Float[Array, "columns columns"]:
    """Return X'WX for a block of a design and its rows' shares."""
    design, share = block
    return gram(design, design, share)


@dataclass(frozen=True)
class Coordinates:
    """The map between one dataset's working and natural parameters."""

    structure: Structure
    to_coefficients: dict[int, Float[Array, "_columns _columns"]]
    """For each part with covariates, the matrix that turns working coefficients into reported ones."""
    from_coefficients: dict[int, Float[Array, "_columns _columns"]]
    is_whitened: bool = False
    collinear: Bool[Array, ""] | bool = False

    @classmethod
    def unscaled(cls, structure: Structure) -> "Coordinates":
        """Return coordinates that apply the links, and leave coefficients as they are."""
        identities = {part: jnp.eye(width) for part, width in enumerate(structure.widths) if width}
        return cls(structure, identities, identities)

    @classmethod
    def whitened(
        cls, structure: Structure, rows: Rows[Array], held: Bool[Array, " parameters"] | None = None
    ) -> "Coordinates":
        """Return coordinates in which each design's columns are orthonormal under the weights.

        A `held` coefficient is scaled but not mixed with others, so that it can stay fixed.
        """
        to_coefficients = {}
        from_coefficients = {}
        collinear = jnp.array(False)
        for part, design in enumerate(rows.designs):
            if design is None:
                continue
            moments = sum_over_blocks(_second_moments, (design, rows.weight / rows.weight.sum()))
            if held is not None:
                free = ~held[structure.slices[part]]
                moments = jnp.where(jnp.outer(free, free) | jnp.eye(len(free), dtype=bool), moments, 0)
            inverse_root, pivot = factor(moments)
            to_coefficients[part] = inverse_root.T
            from_coefficients[part] = matmul(inverse_root, moments)
            collinear |= ~(pivot > _COLLINEAR_BELOW)
        return cls(structure, to_coefficients, from_coefficients, is_whitened=True, collinear=collinear)

    def working_rows(self, rows: Rows[Array]) -> Rows[Array]:
        """Return all the rows, or a block of them, with the working columns."""
        if not self.is_whitened:
            return rows
        designs = [
            None if design is None else compute_once(matmul(self.to_coefficients[part].T, design))
            for part, design in enumerate(rows.designs)
        ]
        return rows._replace(designs=tuple(designs))

    def _by_part(
        self,
        vector: Vector,
        of_constant: Callable[[Link, Array], Array],
        of_coefficients: Callable[[int, Array], Array],
    ) -> Vector:
        """Return the vector with each part mapped: by its link if it has no covariates, and else by its number."""
        pieces = []
        for part, where in enumerate(self.structure.slices):
            if self.structure.widths[part]:
                pieces.append(of_coefficients(part, vector[where]))
            else:
                pieces.append(of_constant(self.structure.link(part), vector[where]))
        return jnp.concatenate(pieces)

    def working(self, params: Vector) -> Vector:
        """Return `x` for these natural parameters."""

        def whiten(part: int, coefficients: Array) -> Array:
            # The stored inverse carries the rounding of the normal equations; one refinement removes it.
            first = matvec(self.from_coefficients[part], coefficients)
            residual = coefficients - matvec(self.to_coefficients[part], first)
            return first + matvec(self.from_coefficients[part], residual)

        return self._by_part(params, lambda link, value: link.forward(value), whiten)

    def natural(self, x: Vector) -> Vector:
        """Return the natural parameters for this `x`."""

        def unwhiten(part: int, working: Array) -> Array:
            return matvec(self.to_coefficients[part], working)

        return self._by_part(x, lambda link, value: link.inverse(value), unwhiten)

    def slopes(self, params: Vector) -> tuple[Vector, Vector]:
        """Return the first and second derivatives of each inverse link; 1 and 0 for coefficients."""
        first = self._by_part(params, lambda link, value: link.slopes(value)[0], lambda _, value: jnp.ones_like(value))
        second = self._by_part(
            params, lambda link, value: link.slopes(value)[1], lambda _, value: jnp.zeros_like(value)
        )
        return first, second

    def unwhitening(self) -> Matrix:
        """Return the matrix that turns working coefficients into reported ones, and leaves the other parts."""
        parts = range(len(self.structure.widths))
        return block_diag(*(self.to_coefficients.get(part, jnp.ones((1, 1))) for part in parts))

    def natural_covariance(self, covariance: Matrix, params: Vector) -> Matrix:
        """Return a covariance of `x` as one of the natural parameters, by the delta method."""
        if not self.structure.is_table:
            unwhitening = self.unwhitening()
            covariance = matmul(matmul(unwhitening, covariance), unwhitening.T)
        scale = self.slopes(params)[0]
        return covariance * scale[:, None] * scale[None, :]

    def natural_step(self, step: Vector, params: Vector) -> Vector:
        """Return a small step in `x` as one in the natural parameters."""
        return matvec(self.unwhitening(), step) * self.slopes(params)[0]


def reach(structure: Structure, rows: Rows[Array]) -> Vector:
    """Return, for each coordinate, the most that a unit step in it moves any row's predictor."""
    designs = map(rows.design, range(len(structure.widths)))
    return jnp.concatenate([jnp.ones(1) if design is None else jnp.abs(design).max(1) for design in designs])


def column_sizes(structure: Structure, rows: Rows[Array]) -> Vector:
    """Return the root mean square of each parameter's column, and 1 for a part without covariates."""
    shares = rows.weight / rows.weight.sum()
    designs = map(rows.design, range(len(structure.widths)))
    return jnp.concatenate([jnp.ones(1) if design is None else jnp.sqrt(design**2 @ shares) for design in designs])
