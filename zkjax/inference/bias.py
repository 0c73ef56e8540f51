"""Bias-corrected estimates."""

from dataclasses import replace
from typing import Any

import numpy as np

from zkjax.engine.information import cox_snell_bias
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.resampling import Resampling, bootstrap, failures

CORRECTIONS = ("bootstrap", "nonparametric_bootstrap", "cox_snell")


def corrected(fitted: Fitted, method: str, plan: Resampling) -> tuple[np.ndarray, Any]:
    """The estimates less their bias, and the numbers of failed resamples. They may leave the parameter space."""
    if method == "cox_snell":
        fitted.require_likelihood("the Cox-Snell correction")
        bias = fitted.problem.summed(cox_snell_bias, (), fitted.params, fitted.problem.bins)
        # The expansion holds only around an interior point.
        return np.where(fitted.on_boundary.any(1, keepdims=True), np.nan, fitted.params - bias), 0
    estimates = bootstrap(fitted, replace(plan, parametric=method == "bootstrap"))
    failed = failures(estimates)
    total = np.ones(plan.resamples) @ (np.nan_to_num(estimates) if failed.any() else estimates)
    return 2 * fitted.params - ratio(total, plan.resamples - failed[:, None]), failed * fitted.ok
