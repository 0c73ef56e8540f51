"""The delta method for any JAX function of the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from zkjax.inference.fitted import Fitted


def evaluate(function: Callable[[Any], Any], params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A vector function's values and Jacobians, for each row of `params`."""
    with jax.enable_x64(True):
        slopes, values = jax.jit(jax.vmap(jax.jacfwd(lambda p: (function(p),) * 2, has_aux=True)))(params)
        return np.array(values), np.array(slopes)


def delta_errors(jacobian: np.ndarray, covariance: np.ndarray, on_boundary: np.ndarray) -> np.ndarray:
    """NaN for a function that moves only with parameters on their boundary."""
    held = (np.diagonal(covariance, axis1=1, axis2=2) == 0)[:, None, :]
    free = np.where(held, 0, jacobian)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.maximum(((free @ covariance) * free).sum(2), 0))
    moves = jacobian != 0
    return np.where(moves.any(2) & ~(moves & ~on_boundary[:, None, :]).any(2), np.nan, errors)


def log_odds(
    fitted: Fitted,
) -> tuple[Float[np.ndarray, "datasets masses"], Float[np.ndarray, "datasets masses parameters"]]:
    """Return the log-odds of each constant mass against the base, and their Jacobian."""
    structure = fitted.problem.structure
    positions = structure.positions(structure.constant_masses)
    masses = fitted.params[:, positions]
    base_share = 1 - masses.sum(1, keepdims=True)
    positive_masses = np.where(masses > 0, masses, np.nan)
    jacobian = np.zeros((*masses.shape, structure.size))
    jacobian[:, :, positions] = 1 / base_share[:, :, None] + np.eye(len(positions)) / positive_masses[:, :, None]
    with np.errstate(divide="ignore"):
        return np.log(masses / base_share), jacobian
