"""The normal prior of a penalised regression.

A coefficient times its column's standard deviation has the spread `prior_sd`. The average predictor of a mass or a
dispersion, which is its intercept once the columns and any offset are centred, has a wider prior. That of the base has
none.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Coordinates, Matrix, Vector
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.structure import Structure

PriorSd = Float[Array, ""] | None
"""None for a fit without a prior."""

_INTERCEPT_SD_RATIO = 4
_LEAST_INTERCEPT_SD = 10


class Prior:
    """The log-density of the prior, without its constant, as a function of one dataset's `x`."""

    def __init__(self, coordinates: Coordinates, rows: Rows[Array], prior_sd: Float[Array, ""]) -> None:
        """Set up the prior for these rows, which must have their natural columns."""
        self._structure = coordinates.structure
        self._coordinates = coordinates
        self._slope_sd = prior_sd
        self._intercept_sd = jnp.maximum(_INTERCEPT_SD_RATIO * prior_sd, _LEAST_INTERCEPT_SD)
        parts = range(len(self._structure.widths))
        self._precision = block_diag(*(self._precision_of(part, rows) for part in parts))
        self._rows = rows

    def _precision_of(self, part: int, rows: Rows[Array]) -> Float[Array, "_columns _columns"]:
        """Return the inverse covariance of one part's working coefficients; 0 for a part without covariates."""
        design = rows.design(part)
        if design is None:
            return jnp.zeros((1, 1))
        shares = rows.weight / rows.weight.sum()
        means = design @ shares
        spreads = jnp.sqrt((design - means[:, None]) ** 2 @ shares)
        to_coefficients = self._coordinates.to_coefficients[part]
        to_slopes = spreads[:, None] * to_coefficients / self._slope_sd
        precision = to_slopes.T @ to_slopes
        if part == 0:
            return precision
        to_intercept = means @ to_coefficients / self._intercept_sd
        return precision + jnp.outer(to_intercept, to_intercept)

    def _offset_penalty(self, part: int, x: Vector) -> Float[Array, ""] | float:
        """Return what a part's offset adds to half the squared average of its predictor, in units of the spread."""
        design, offset = self._rows.design(part), self._rows.offset_of(part)
        if design is None or offset is None:
            return 0.0
        shares = self._rows.weight / self._rows.weight.sum()
        coefficients = self._coordinates.to_coefficients[part] @ x[self._structure.slices[part]]
        of_columns = design @ shares @ coefficients
        of_offset = offset @ shares
        return of_offset * (of_columns + of_offset / 2) / self._intercept_sd**2

    def value(self, x: Vector) -> Float[Array, ""]:
        """Return the log-density. A constant dispersion d has the wide prior on log(1 + d), so it can still be 0."""
        structure = self._structure
        value = -x @ self._precision @ x / 2
        for part in range(1, len(structure.widths)):
            value -= self._offset_penalty(part, x)
        for part in structure.base_parts[1:]:
            position = structure.slices[part].start
            if structure.bounded[position]:
                dispersion = structure.link(part).inverse(x[position])
                value -= (jnp.log1p(dispersion) / self._intercept_sd) ** 2 / 2
        return value

    def information(self, x: Vector) -> Matrix:
        """Return minus the Hessian of the log-density."""
        return -jax.hessian(self.value)(x)

    def evaluation(self, x: Vector) -> Evaluation:
        """Return the log-density with its gradient and information."""
        return Evaluation(*jax.value_and_grad(self.value)(x), self.information(x))


def log_prior(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector, prior_sd: Float[Array, ""]
) -> Float[Array, ""]:
    """Return `Prior.value` at these natural parameters, as a kernel."""
    coordinates = Coordinates.whitened(structure, rows)
    return Prior(coordinates, rows, prior_sd).value(coordinates.working(params))
