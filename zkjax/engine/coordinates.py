"""The working scale of the solvers: links for lone parameters, and orthonormal columns for coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from zkjax.distributions.fusion import once
from zkjax.distributions.links import Link
from zkjax.engine.cells import sum_over_blocks
from zkjax.engine.linear import factor, matmul, matvec
from zkjax.engine.rows import Rows
from zkjax.engine.structure import Structure
from zkjax.engine.sums import gram

COLLINEAR_BELOW = 1e-13


def _moments(block: tuple[Array, Array]) -> Array:
    design, share = block
    return gram(design, design, share)


@dataclass(frozen=True)
class Coordinates:
    structure: Structure
    to_coefficients: dict[int, Array]
    from_coefficients: dict[int, Array]
    is_whitened: bool = False
    collinear: Any = False

    @classmethod
    def unscaled(cls, structure: Structure) -> "Coordinates":
        same = {part: jnp.eye(width) for part, width in enumerate(structure.widths) if width}
        return cls(structure, same, same)

    @classmethod
    def whitened(cls, structure: Structure, rows: Rows, held: Array | None = None) -> "Coordinates":
        """A `held` coefficient is scaled but not mixed with others, so that it can stay fixed."""
        forward, backward, collinear = {}, {}, jnp.array(False)
        for part, design in enumerate(rows.designs):
            if design is None:
                continue
            moments = sum_over_blocks(_moments, (design, rows.weight / rows.weight.sum()))
            if held is not None:
                free = ~held[structure.slices[part]]
                moments = jnp.where(jnp.outer(free, free) | jnp.eye(len(free), dtype=bool), moments, 0)
            root, pivot = factor(moments)
            forward[part], backward[part] = root.T, matmul(root, moments)
            collinear |= ~(pivot > COLLINEAR_BELOW)
        return cls(structure, forward, backward, True, collinear)

    def working_rows(self, rows: Rows) -> Rows:
        """All the rows, or a block of them, with the working columns."""
        if not self.is_whitened:
            return rows
        designs = [
            None if design is None else once(matmul(self.to_coefficients[part].T, design))
            for part, design in enumerate(rows.designs)
        ]
        return rows._replace(designs=tuple(designs))

    def _by_part(self, vector: Array, lone: Callable[[Link, Array], Array], several: Callable[..., Array]) -> Array:
        pieces = [
            several(part, vector[where]) if width else lone(self.structure.link(part), vector[where])
            for part, (where, width) in enumerate(zip(self.structure.slices, self.structure.widths))
        ]
        return jnp.concatenate(pieces)

    def working(self, params: Array) -> Array:
        def solve(part: int, beta: Array) -> Array:
            # The stored inverse carries the rounding of the normal equations; one refinement removes it.
            first = matvec(self.from_coefficients[part], beta)
            return first + matvec(self.from_coefficients[part], beta - matvec(self.to_coefficients[part], first))

        return self._by_part(params, lambda link, v: link.forward(v), solve)

    def natural(self, x: Array) -> Array:
        return self._by_part(x, lambda link, v: link.inverse(v), lambda p, v: matvec(self.to_coefficients[p], v))

    def slopes(self, params: Array) -> tuple[Array, Array]:
        """The first and second derivatives of each link; 1 and 0 for coefficients."""
        return (
            self._by_part(params, lambda link, v: link.slopes(v)[0], lambda _, v: jnp.ones_like(v)),
            self._by_part(params, lambda link, v: link.slopes(v)[1], lambda _, v: jnp.zeros_like(v)),
        )

    def _mixing(self, blocks: dict[int, Array]) -> Array:
        return block_diag(*(blocks.get(part, jnp.ones((1, 1))) for part in range(len(self.structure.widths))))

    def _sandwich(self, matrix: Array, mixing: Array, scale: Array) -> Array:
        if not self.structure.is_table:
            matrix = matmul(matmul(mixing, matrix), mixing.T)
        return matrix * scale[:, None] * scale[None, :]

    def natural_covariance(self, covariance: Array, params: Array) -> Array:
        return self._sandwich(covariance, self._mixing(self.to_coefficients), self.slopes(params)[0])

    def natural_step(self, step: Array, params: Array) -> Array:
        return matvec(self._mixing(self.to_coefficients), step) * self.slopes(params)[0]


def reach(structure: Structure, rows: Rows) -> Array:
    """For each coordinate, the most that a unit step moves any row's predictor."""
    designs = map(rows.design, range(len(structure.widths)))
    return jnp.concatenate([jnp.ones(1) if design is None else jnp.abs(design).max(1) for design in designs])
