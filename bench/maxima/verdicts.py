"""Whether the multi-start's findings overturn an answer.

The estimate is the highest finite strict local maximum. A supremum at infinity takes its place only where there is
no finite maximum, or where it is higher by more than `MARGIN`.
"""

import numpy as np

from bench.maxima.likelihood import loglik

MARGIN = 1.92
TOLERANCE = 1e-3
SUPREMUM_TOLERANCE = 1e-2
LOGLIK_TOLERANCE = 1e-5
OK = ("converged", "boundary")

HIGHER_MAXIMUM = "ok, but a higher maximum"
FAR_SUPREMUM = "ok, but a supremum far above"
WRONG_LOGLIK = "ok, but a wrong log-likelihood"
MISSED_MAXIMUM = "infinite, but a maximum near"
HIGHER_SUPREMUM = "infinite, but a higher supremum"
NO_ANSWER = "no answer"
KINDS = [HIGHER_MAXIMUM, FAR_SUPREMUM, WRONG_LOGLIK, MISSED_MAXIMUM, HIGHER_SUPREMUM, NO_ANSWER]


def _against_maximum(value, found):
    """Return what overturns a finite maximum, or None."""
    if found.infinite > max(value, found.finite) + MARGIN + TOLERANCE:
        return FAR_SUPREMUM
    if found.finite > value + TOLERANCE:
        return HIGHER_MAXIMUM
    return None


def _against_supremum(value, found):
    """Return what overturns a supremum at infinity, or None."""
    if found.finite > max(value, found.infinite) - MARGIN + TOLERANCE:
        return MISSED_MAXIMUM
    if found.infinite > value + SUPREMUM_TOLERANCE:
        return HIGHER_SUPREMUM
    return None


def overturn(status, value, found):
    """Return the kind of overturn of a fit with this status and log-likelihood, or None if its answer stands."""
    if status in OK:
        return _against_maximum(value, found)
    if status == "no_finite_mle" and np.isfinite(value):
        return _against_supremum(value, found)
    has_answer = np.isfinite(max(found.finite, found.infinite))
    return NO_ANSWER if has_answer else None


def verdict(dataset, status, value, params, found):
    """Return the same as `overturn`, after checking an ok fit's log-likelihood at its parameters."""
    if status in OK and not abs(loglik(dataset, params) - value) <= LOGLIK_TOLERANCE:
        return WRONG_LOGLIK
    return overturn(status, value, found)
