"""The delta method for any JAX function of the parameters."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from zkjax.inference.fitted import Fitted, ratio
from zkjax.likelihood.coordinates import Vector
from zkjax.runtime.batching import Kernel, run
from zkjax.runtime.planning import Cost

CANCELLED_BELOW = 8 * np.finfo(float).eps
"""A variance is 0 but for rounding if it is below this share of what fully correlated parameters would give."""


def with_jacobian(function: Callable[[Vector], Array]) -> Callable[[Vector], tuple[Array, Array]]:
    """Return a new function that gives this one's Jacobian and its values, from one pass."""

    def twice(point: Vector) -> tuple[Array, Array]:
        # The first is differentiated, and the second is handed back as it is.
        values = function(point)
        return values, values

    return jax.jacfwd(twice, has_aux=True)


def evaluate(
    function: Callable[[Vector], Float[Array, " values"]], params: Float[np.ndarray, "datasets parameters"]
) -> tuple[Float[np.ndarray, "datasets values"], Float[np.ndarray, "datasets values parameters"]]:
    """Return a vector function's values and its Jacobian, at each dataset's parameters."""
    size = params.shape[1]
    cost = Cost(size, work=size, footprint=size**2, single_pass=True)
    # The kernel is a new object in every call, so the user's function is traced again, with any global it reads.
    jacobian, values = run(Kernel(with_jacobian(function), (), cost), (params,))
    return values, jacobian


def delta_errors(
    jacobian: Float[np.ndarray, "datasets values parameters"],
    covariance: Float[np.ndarray, "datasets parameters parameters"],
    on_boundary: Bool[np.ndarray, "datasets parameters"],
) -> Float[np.ndarray, "datasets values"]:
    """Return the root of the diagonal of J V J'; NaN for a value that moves only in directions without a variance."""
    parameter_errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    held = parameter_errors == 0
    free_jacobian = np.where(held[:, None, :], 0, jacobian)
    with np.errstate(invalid="ignore"):
        variances = ((free_jacobian @ covariance) * free_jacobian).sum(2)
        if_fully_correlated = (np.abs(free_jacobian) * parameter_errors[:, None, :]).sum(2) ** 2
        errors = np.sqrt(np.where(variances < CANCELLED_BELOW * if_fully_correlated, np.nan, variances))
    moves = jacobian != 0
    moves_with_interior = (moves & ~on_boundary[:, None, :]).any(2)
    return np.where(moves.any(2) & ~moves_with_interior, np.nan, errors)


def z_test(
    estimate: Float[np.ndarray, "*shape"], se: Float[np.ndarray, "*shape"]
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """Return z and its two-sided p-value for the value 0; NaN where there is no error."""
    z = ratio(estimate, np.where(se > 0, se, np.nan))
    # A summary should not wait for SciPy's import.
    return z, np.frompyfunc(math.erfc, 1, 1)(np.abs(z) / math.sqrt(2)).astype(float)


def log_odds(
    fitted: Fitted,
) -> tuple[Float[np.ndarray, "datasets masses"], Float[np.ndarray, "datasets masses parameters"]]:
    """Return the log-odds of each constant mass against the base, log(pi_k / (1 - sum of pi)), and their Jacobian."""
    structure = fitted.problem.structure
    positions = structure.positions(structure.constant_masses)
    masses = fitted.point[:, positions]
    base_share = 1 - masses.sum(1, keepdims=True)
    positive_masses = np.where(masses > 0, masses, np.nan)
    jacobian = np.zeros((*masses.shape, structure.size))
    jacobian[:, :, positions] = 1 / base_share[:, :, None] + np.eye(len(positions)) / positive_masses[:, :, None]
    with np.errstate(divide="ignore"):
        return np.log(masses / base_share), jacobian
