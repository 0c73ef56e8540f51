"""Whether a fit gives pscl's identified estimates and errors, or a higher likelihood."""

from typing import NamedTuple

import numpy as np

from bench.maxima.verdicts import MARGIN, OK, TOLERANCE

ESTIMATE_TOLERANCE = 0.05
"""In standard errors. Estimates this far apart differ in log-likelihood by about `TOLERANCE`."""
SE_TOLERANCE = 0.01


class Answer(NamedTuple):
    """zkjax's answer. Estimates and errors are NaN where it gives none."""

    status: str
    loglik: float
    names: np.ndarray
    params: np.ndarray
    se: np.ndarray


class Verdict(NamedTuple):
    passed: bool
    words: str


def rule_allows_lower(status, loglik, reference):
    """Return whether a fit may lie below pscl's: it is finite, and pscl's is at infinity and within the margin."""
    return status in OK and not reference.is_finite and reference.loglik <= loglik + MARGIN + TOLERANCE


def _same_estimates(answer, pscl, reference):
    """Return the verdict on a fit with pscl's log-likelihood.

    An error may match either pscl's or the exact one, since pscl differences its gradient with a fixed step.
    """
    has_error = np.isfinite(reference.se)
    is_given = np.isfinite(answer.params)
    is_near = np.abs(answer.params - pscl.params) <= ESTIMATE_TOLERANCE * reference.se
    is_like_pscl = np.isclose(answer.se, pscl.se, rtol=SE_TOLERANCE, atol=0)
    is_exact = np.isclose(answer.se, reference.se, rtol=SE_TOLERANCE, atol=0)
    faults = {
        "no estimate of": reference.identified & ~is_given,
        "an estimate of the unidentified": is_given & ~reference.identified,
        "another estimate of": has_error & is_given & ~is_near,
        "another error of": has_error & is_given & ~is_like_pscl & ~is_exact,
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            return Verdict(False, f"{fault} {answer.names[is_faulty][0]} ({is_faulty.sum()} in all)")
    return Verdict(True, f"the same, with {is_given.sum()} of {is_given.size} identified")


def verdict(answer, pscl, reference):
    """Return whether zkjax's answer passes, and why. `pscl` and `reference` are None where pscl has no fit."""
    if answer.status not in (*OK, "no_finite_mle") or not np.isfinite(answer.loglik):
        return Verdict(False, "no answer")
    if pscl is None:
        return Verdict(True, "pscl has no fit")
    gap = answer.loglik - pscl.loglik
    if gap < -TOLERANCE and rule_allows_lower(answer.status, answer.loglik, reference):
        return Verdict(True, "**lower**, but pscl's is at infinity and within the margin")
    if gap < -TOLERANCE:
        return Verdict(False, "lower")
    if answer.status not in OK and reference.is_finite and reference.loglik > answer.loglik - MARGIN + TOLERANCE:
        return Verdict(False, "at infinity, but pscl leads to a finite maximum within the margin")
    if gap > TOLERANCE:
        return Verdict(True, "higher")
    return _same_estimates(answer, pscl, reference)
