"""The working scale of a joint model: each margin's own, and Fisher's z for the correlations."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Coordinates, Matrix, Vector
from zkjax.likelihood.joint.structure import JointRows, JointStructure
from zkjax.likelihood.structure import Structure


class JointCoordinates:
    """The map between one dataset's working and natural parameters."""

    def __init__(self, structure: JointStructure, rows: JointRows[Array], held: Bool[Array, " parameters"]) -> None:
        self._structure = structure
        held_by_margin = [held[where] for where in structure.slices]
        self._margins = list(map(Coordinates.whitened, structure.margins, rows.margins, held_by_margin))

    def _by_margin(
        self, vector: Vector, of_margin: Callable[[Coordinates, Array], Array], of_rho: Callable[[Array], Array]
    ) -> Vector:
        """Return the vector with each margin's piece mapped by one function, and the correlations by another."""
        pieces = [of_margin(margin, vector[where]) for margin, where in zip(self._margins, self._structure.slices)]
        return jnp.concatenate([*pieces, of_rho(vector[self._structure.correlations])])

    def working_rows(self, rows: JointRows[Array]) -> JointRows[Array]:
        """Return the rows with the working columns."""
        return JointRows(tuple(map(Coordinates.working_rows, self._margins, rows.margins)))

    def working(self, params: Vector) -> Vector:
        """Return `x` for these natural parameters."""
        return self._by_margin(params, Coordinates.working, lambda rho: (jnp.log1p(rho) - jnp.log1p(-rho)) / 2)

    def natural(self, x: Vector) -> Vector:
        """Return the natural parameters for this `x`."""
        return self._by_margin(x, Coordinates.natural, jnp.tanh)

    def link_slopes(self, params: Vector) -> Vector:
        """Return the derivative of each inverse link; 1 for coefficients."""
        return self._by_margin(params, lambda margin, own: margin.slopes(own)[0], lambda rho: 1 - rho * rho)

    def unwhitening(self) -> Matrix:
        """Return the matrix that turns working coefficients into reported ones, and leaves the other parameters."""
        return block_diag(*(margin.unwhitening() for margin in self._margins), jnp.eye(len(self._structure.pairs)))


def over_margins(
    function: Callable[[Structure, Rows[Array]], Array], structure: JointStructure, rows: JointRows[Array]
) -> Vector:
    """Return a size, such as `reach`, for each parameter of each margin, and 1 for each correlation."""
    return jnp.concatenate([*map(function, structure.margins, rows.margins), jnp.ones(len(structure.pairs))])
