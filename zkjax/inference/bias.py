"""Bias-corrected estimates."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zkjax.data.rows import Rows
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.resampling import Resampling, bootstrap, failures
from zkjax.likelihood.cells import Cells
from zkjax.likelihood.information import WorkingPoint
from zkjax.likelihood.structure import Structure
from zkjax.runtime.linear import definite_inverse, diagonal, matvec

CORRECTIONS = ("bootstrap", "nonparametric_bootstrap", "cox_snell")


def corrected(fitted: Fitted, method: str, plan: Resampling) -> tuple[np.ndarray, Any]:
    """The estimates less their bias, and the numbers of failed resamples. They may leave the parameter space."""
    if method == "cox_snell":
        fitted.require_likelihood("the Cox-Snell correction")
        bias = fitted.problem.run(cox_snell_bias, (), fitted.params, fitted.problem.bins)
        # The expansion holds only around an interior point.
        return np.where(fitted.on_boundary.any(1, keepdims=True), np.nan, fitted.params - bias), 0
    estimates = bootstrap(fitted, replace(plan, parametric=method == "bootstrap"))
    failed = failures(estimates)
    total = np.ones(plan.resamples) @ (np.nan_to_num(estimates) if failed.any() else estimates)
    return 2 * fitted.params - ratio(total, plan.resamples - failed[:, None]), failed * fitted.ok


def cox_snell_bias(structure: Structure, rows: Rows, points: Array, params: Array, bins: Array | None) -> Array:
    """The bias of order 1/n (Cox & Snell 1968): half of V times the gradient of E tr V (s s' + H).

    V, the inverse Fisher information, and the distribution stay at the estimate; autodiff gives the gradient.
    """
    at = WorkingPoint(structure, rows, points, params)
    inverse = definite_inverse(at.information("expected", bins), jnp.ones(structure.size, bool))

    def trace(x: Array, cells: Cells) -> Array:
        louis = at.louis(cells, x)
        return (inverse * (louis.outer_product() - louis.information())).sum()

    bias = matvec(inverse, at.expected(bins, lambda cells: jax.jacfwd(trace)(at.x, cells))) / 2
    return at.coordinates.natural_step(bias, params) + at.coordinates.slopes(params)[1] * diagonal(inverse) / 2
