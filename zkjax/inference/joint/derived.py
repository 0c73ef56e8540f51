"""The delta method for a function of a joint fit that is computed outside JAX."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from zkjax.inference.fitted import ratio
from zkjax.inference.joint.fitted import JointFitted
from zkjax.inference.matrices import Matrices
from zkjax.inference.separation import is_unsettled

Derived = Callable[[Float[np.ndarray, "datasets parameters"]], Float[np.ndarray, "datasets ..."]]
"""A function of each dataset's parameters, which gives NaN for NaN."""

# In standard errors. A central difference over this step has about five digits, given values with ten.
_STEP = 3e-4
_NO_VARIANCE = 1e-13


def _variance(fitted: JointFitted, function: Derived, covariance: Matrices) -> Float[np.ndarray, "datasets ..."]:
    """Return g' V g, as the sum of the squared slopes along the principal directions of V."""
    known = np.nan_to_num(covariance)
    errors = np.sqrt(np.abs(np.diagonal(known, axis1=1, axis2=2)))
    values, vectors = np.linalg.eigh(np.nan_to_num(ratio(known, errors[:, :, None] * errors[:, None, :])))
    directions = errors[:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    variance = 0 * function(np.where(np.isnan(covariance).all((1, 2))[:, None], np.nan, fitted.point))
    for number in np.flatnonzero((values > _NO_VARIANCE).any(0)):
        step = _STEP * directions[:, :, number]
        variance += ((function(fitted.point + step) - function(fitted.point - step)) / (2 * _STEP)) ** 2
    return variance


def derived_values(fitted: JointFitted, function: Derived) -> Float[np.ndarray, "datasets ..."]:
    """Return the function at the estimates; NaN where separation leaves it without a limit."""
    values = function(fitted.point)
    if fitted.flat is None:
        return values
    return np.where(is_unsettled(values, _variance(fitted, function, fitted.flat)), np.nan, values)


def derived_errors(fitted: JointFitted, function: Derived, covariance: Matrices) -> Float[np.ndarray, "datasets ..."]:
    """Return the function's standard errors, with the parameters on a boundary held there."""
    return np.sqrt(_variance(fitted, function, covariance))
