"""Confidence limits for a joint fit's parameters."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from zkjax.inference.fitted import critical_value
from zkjax.inference.intervals import Interval, bootstrap_limits, wald
from zkjax.inference.joint.fitted import JointFitted, joint_ranges
from zkjax.inference.joint.profile import profile_interval
from zkjax.inference.joint.resampling import bootstrap
from zkjax.inference.resampling import Resampling, failures, is_parametric

JOINT_INTERVAL_METHODS = ("wald", "wald_link", "profile", "percentile", "nonparametric_percentile")


def joint_interval(
    fitted: JointFitted,
    method: str,
    level: float,
    resampling: Resampling,
    errors: Float[np.ndarray, "datasets parameters"] | None = None,
) -> Interval[np.ndarray]:
    """Return each parameter's limits by one of `JOINT_INTERVAL_METHODS`. The Wald methods need standard `errors`.

    Even a correlation's plain Wald limits are taken on Fisher's scale.
    """
    if method == "profile":
        return profile_interval(fitted, level)
    if method.startswith("wald"):
        assert errors is not None, "a Wald interval needs standard errors"
        lowest, highest = joint_ranges(fitted.structure, of_margins=method == "wald_link")
        return wald(fitted.params, errors, level, lowest, highest)
    critical_value(level)  # refuses a bad level before any resample is drawn
    estimates = bootstrap(fitted, replace(resampling, parametric=is_parametric(method)))
    failed = failures(estimates)
    valid = np.broadcast_to(resampling.resamples - failed[:, None], fitted.params.shape)
    limits = bootstrap_limits(fitted.params, np.sort(estimates.transpose(0, 2, 1)), valid, level, None)
    lower, upper = (np.where(fitted.identified, limit, np.nan) for limit in limits)
    return Interval(lower, upper, failed * fitted.has_estimates)
