"""How a fit ended."""

from enum import StrEnum
from typing import Any


class Status(StrEnum):
    CONVERGED = "converged"
    BOUNDARY = "boundary"
    NO_FINITE_MLE = "no_finite_mle"
    NOT_IDENTIFIED = "not_identified"
    MAX_STEPS = "max_steps"
    INVALID = "invalid"

    def __repr__(self) -> str:
        return repr(self.value)


# Inside kernels a status is its position in `Status`. A solver that is still running has MAX_STEPS.
CONVERGED, BOUNDARY, NO_FINITE_MLE, NOT_IDENTIFIED, MAX_STEPS, INVALID = range(len(Status))


def is_ok(code: Any) -> Any:
    return code <= BOUNDARY


def has_supremum(code: Any) -> Any:
    """Whether the log-likelihood was maximised, even if no finite estimate attains the maximum."""
    return code <= NO_FINITE_MLE
