"""How a fit ended."""

from enum import StrEnum
from typing import TypeVar

import numpy as np
from jax import Array

_Codes = TypeVar("_Codes", np.ndarray, Array)


class Status(StrEnum):
    """How a fit ended. Each member equals its name in lower case, and a fit's `message` gives the cause.

    Attributes:
        CONVERGED: An interior maximum.
        BOUNDARY: A maximum with a mass, `alpha` or `nu` exactly 0; for `modify`, with P(Y = k) = 0.
        NO_FINITE_MLE: The likelihood keeps rising towards the end of a range, as under separation. A
            regression then has estimates for its `identified` parameters.
        NOT_IDENTIFIED: The maximum is not unique, or there are too few observations.
        MAX_STEPS: No maximum was found in the steps allowed.
        INVALID: The data cannot be used.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> fit.status == zk.Status.CONVERGED == "converged"
        True
    """

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    NO_FINITE_MLE = "no_finite_mle"
    NOT_IDENTIFIED = "not_identified"
    MAX_STEPS = "max_steps"
    INVALID = "invalid"

    def __repr__(self) -> str:
        return repr(self.value)


# In arrays, a status is its position in `Status`.
CONVERGED, BOUNDARY, NO_FINITE_MLE, NOT_IDENTIFIED, MAX_STEPS, INVALID = range(len(Status))
RUNNING = MAX_STEPS
"""The status of a search that should go on. It is what remains if the steps run out."""


def is_ok(status: _Codes) -> _Codes:
    """Return whether a finite maximum was found."""
    return status <= BOUNDARY


def has_supremum(status: _Codes) -> _Codes:
    """Return whether the log-likelihood was maximised, even if no finite estimate attains the maximum."""
    return status <= NO_FINITE_MLE
