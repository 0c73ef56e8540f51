"""What a search returns: a `Maximum` on the working scale, and from it a `Solution` in the reported parameters."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Real

from zkjax.data.rows import ArrayT
from zkjax.likelihood.coordinates import Vector
from zkjax.runtime.host_arrays import DatasetIndex
from zkjax.solvers.status import BOUNDARY, CONVERGED


class Maximum(NamedTuple):
    """Where a search ended, which is a maximum only if its status says so."""

    x: Vector
    value: Float[Array, ""]
    status: Int[Array, ""]
    steps: Real[Array, ""]
    variance: Float[Array, ""]


class Solution(NamedTuple, Generic[ArrayT]):
    """The end of one dataset's search inside a kernel, or with NumPy arrays of each in a batch."""

    params: Float[ArrayT, "*datasets parameters"]
    """NaN if no search ran."""
    on_boundary: Bool[ArrayT, "*datasets parameters"]
    loglik: Float[ArrayT, "*datasets"]
    status: Int[ArrayT, "*datasets"]
    steps: Int[ArrayT, "*datasets"]
    """The number of evaluations, the start and rejected trials included; 0 if no search ran."""
    variance: Float[ArrayT, "*datasets"]
    """The largest variance on the working scale: a weakly determined fit may have other maxima. It is infinite if an
    outlier may be making it look small."""

    def take(self, index: DatasetIndex) -> "Solution[np.ndarray]":
        """Return some datasets of a batch."""
        return Solution(*(np.asarray(array)[index] for array in self))


class Curvature(NamedTuple, Generic[ArrayT]):
    """The information at the end of a search, on the working scale, with the way from there to the parameters."""

    x: Float[ArrayT, "*datasets parameters"]
    information: Float[ArrayT, "*datasets parameters parameters"]
    unwhitening: Float[ArrayT, "*datasets parameters parameters"]
    """The derivatives in `x` of the parameters, each on the scale of its link."""
    link_slopes: Float[ArrayT, "*datasets parameters"]
    column_sizes: Float[ArrayT, "*datasets parameters"]
    reach: Float[ArrayT, "*datasets parameters"]
    """Like `column_sizes`, of the reported columns."""


def solution_at(maximum: Maximum, params: Vector, on_boundary: Bool[Array, " parameters"]) -> Solution[Array]:
    """Return the solution for a search's end, given its natural parameters and which of them are on a bound."""
    status = jnp.where((maximum.status == CONVERGED) & on_boundary.any(), BOUNDARY, maximum.status)
    searched = jnp.isfinite(maximum.value)
    return Solution(
        params=jnp.where(searched, params, jnp.nan),
        on_boundary=on_boundary & searched,
        loglik=jnp.where(searched, maximum.value, jnp.nan),
        status=status.astype(jnp.int8),
        steps=maximum.steps.astype(jnp.int32),
        variance=maximum.variance,
    )
