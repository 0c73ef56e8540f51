"""What a solver returns, and the map between a hurdle's masses and the signed masses of `modify`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from zkjax.engine.coordinates import Coordinates
from zkjax.engine.likelihood import mixture_at, predictors
from zkjax.engine.newton import Maximum
from zkjax.engine.rows import Rows
from zkjax.engine.status import BOUNDARY, CONVERGED
from zkjax.engine.structure import Structure


class Solution(NamedTuple):
    params: Any
    on_boundary: Any
    loglik: Any
    status: Any
    steps: Any
    variance: Any
    """The largest variance on the working scale: a weakly determined fit may have other maxima."""


def solution(params: Array, on_boundary: Array, found: Maximum) -> Solution:
    status = jnp.where((found.status == CONVERGED) & on_boundary.any(), BOUNDARY, found.status)
    searched = jnp.isfinite(found.value)
    return Solution(
        jnp.where(searched, params, jnp.nan),
        on_boundary & searched,
        jnp.where(searched, found.value, jnp.nan),
        status.astype(jnp.int8),
        found.steps.astype(jnp.int32),
        found.variance,
    )


def _table_mixture(structure: Structure, points: Array, params: Array) -> Any:
    nothing = Rows(None, None)
    x = Coordinates.unscaled(structure).working(params)
    return mixture_at(structure, points, predictors(structure, nothing, x))


def signed_from_hurdle(structure: Structure, points: Array, params: Array) -> Array:
    masses = _table_mixture(structure.as_hurdle(), points, params).masses[:, 0]
    return jnp.concatenate([params[: structure.mass_parts.start], masses])


def hurdle_from_signed(structure: Structure, points: Array, params: Array) -> Array:
    masses = _table_mixture(structure, points, params).at_points()[:, 0]
    return jnp.concatenate([params[: structure.mass_parts.start], jnp.maximum(masses, 0)])
