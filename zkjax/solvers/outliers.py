"""Rows at a point whose covariates lie far from the others'.

Either the base or a mass can explain such a row, and each way may have a maximum of its own. In the first the row pins
a slope, and so makes the fit look better determined than it is.
"""

from typing import TypeVar

import numpy as np
from jax import Array

_Values = TypeVar("_Values", np.ndarray, Array)

# The squared distance that normal covariates rarely reach, and the share of a slope's information that matters.
_USUAL_DISTANCE = 13
_USUAL_PER_COLUMN = 3
_LEAST_LEVERAGE = 0.03


def is_outlying(squared_distance: _Values, columns: int, n: _Values) -> _Values:
    """Return which rows lie far out, given their squared length in the base's orthonormal columns."""
    is_unusual = squared_distance > _USUAL_DISTANCE + _USUAL_PER_COLUMN * columns
    return is_unusual & (squared_distance > _LEAST_LEVERAGE * n)
