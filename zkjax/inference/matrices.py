"""Information matrices that a search has left on the host, and their inverses."""

import numpy as np
from jaxtyping import Bool, Float

from zkjax.inference.fitted import ratio

Matrices = Float[np.ndarray, "datasets parameters parameters"]

_DEFINITE_ABOVE = 1e-13


def free_inverse(matrices: Matrices, free: Bool[np.ndarray, "datasets parameters"]) -> Matrices:
    """Return the inverse of the `free` rows and columns, with 0 in the others; NaN unless it is positive definite."""
    both_free = free[:, :, None] & free[:, None, :]
    identity = np.eye(free.shape[1])
    matrices = np.where(both_free, matrices, identity)
    spread = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    scale = spread[:, :, None] * spread[:, None, :]
    scaled = ratio(matrices, scale)
    is_usable = np.isfinite(scaled).all((1, 2))
    is_usable[is_usable] = np.linalg.eigvalsh(scaled[is_usable])[:, 0] > _DEFINITE_ABOVE
    inverse = ratio(np.linalg.inv(np.where(is_usable[:, None, None], scaled, identity)), scale)
    return np.where(is_usable[:, None, None], np.where(both_free, inverse, 0), np.nan)
