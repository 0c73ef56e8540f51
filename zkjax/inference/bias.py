"""Bias-corrected estimates, by the bootstrap or by the expansion of Cox & Snell (1968)."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.resampling import FailedResamples, Resampling, bootstrap, failures, is_parametric
from zkjax.likelihood.cells import Cells
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.information import WorkingPoint
from zkjax.likelihood.structure import Structure
from zkjax.runtime.linear import definite_inverse, diagonal, matvec

CORRECTIONS = ("bootstrap", "nonparametric_bootstrap", "cox_snell")


class Corrected(NamedTuple):
    """Estimates less their bias. They may lie outside the parameter space."""

    params: Float[np.ndarray, "datasets parameters"]
    failed_resamples: FailedResamples = 0


def corrected(fitted: Fitted, method: str, resampling: Resampling) -> Corrected:
    """Return the estimates less their bias, by one of `CORRECTIONS`."""
    if method == "cox_snell":
        return _by_cox_snell(fitted)
    return _by_bootstrap(fitted, replace(resampling, parametric=is_parametric(method)))


def _by_bootstrap(fitted: Fitted, resampling: Resampling) -> Corrected:
    """Return twice the estimates, less the mean over the resamples whose fits did not fail."""
    estimates = bootstrap(fitted, resampling)
    failed = failures(estimates)
    if failed.any():
        estimates = np.nan_to_num(estimates)
    total = np.ones(resampling.resamples) @ estimates
    mean = ratio(total, resampling.resamples - failed[:, None])
    return Corrected(2 * fitted.params - mean, failed * fitted.has_estimates)


def _by_cox_snell(fitted: Fitted) -> Corrected:
    """Return the estimates less `cox_snell_bias`; NaN on a boundary, since the expansion needs an interior point."""
    fitted.require_likelihood("the Cox-Snell correction")
    fitted.require_independent_rows("the Cox-Snell correction", "use method='bootstrap'")
    bias = fitted.problem.run(cox_snell_bias, fitted.params, fitted.problem.bins)
    any_on_boundary = fitted.on_boundary.any(1, keepdims=True)
    return Corrected(np.where(any_on_boundary, np.nan, fitted.params - bias))


def cox_snell_bias(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    bins: Float[Array, "2 bins"] | None,
) -> Vector:
    """Return the bias of order 1/n (Cox & Snell 1968): half of V times the gradient of E tr V (s s' + H).

    Here s and H are an observation's score and Hessian. V, the inverse Fisher information, and the distribution
    stay at the estimate; autodiff gives the gradient.
    """
    point = WorkingPoint(structure, rows, points, params)
    inverse = definite_inverse(point.information("expected", bins), jnp.ones(structure.size, bool))

    def trace(x: Vector, cells: Cells) -> Float[Array, ""]:
        louis = point.louis(cells, x)
        return (inverse * (louis.outer_product() - louis.information())).sum()

    gradient = point.expected(bins, lambda cells: jax.jacfwd(trace)(point.x, cells))
    working_bias = matvec(inverse, gradient) / 2
    # On the way to the natural scale, the curvature of each link turns variance into bias.
    linear_term = point.coordinates.natural_step(working_bias, params)
    _, curvature = point.coordinates.slopes(params)
    return linear_term + curvature * diagonal(inverse) / 2
