"""The Conway-Maxwell-Poisson normaliser and moments, by direct summation."""

import numpy as np
from scipy import special

DEPTH = 30
"""Terms whose logarithm is this far below the largest are left out."""
LARGEST_MODE = 1e7
WINDOW = 48
"""The terms of a strided window. Its stride is then below a standard deviation, which loses nothing to 1e-10."""
LENGTHS = np.array([16, 24, 32, 48, 64, 96, 128, 256, 512, 1024, 4096, 16384])
"""The numbers of terms in sums from 0. A sum that needs more is refused."""

_COUNTS = np.arange(LENGTHS[-1], dtype=float)
_LOG_FACTORIALS = special.gammaln(_COUNTS + 1)
_EXPONENTS = np.array([_COUNTS, -_LOG_FACTORIALS, -np.ones_like(_COUNTS)])
_POWERS = np.column_stack(
    [np.ones_like(_COUNTS), _COUNTS, _LOG_FACTORIALS, _COUNTS**2, _COUNTS * _LOG_FACTORIALS, _LOG_FACTORIALS**2]
)


def _log_term(count, eta, nu):
    """Return the logarithm of the series' term at a count."""
    return count * eta - nu * special.gammaln(count + 1)


def _ends(mode, peak, eta, nu):
    """Return counts outside which all terms are negligible.

    The terms' logarithm is concave, and bends more at smaller counts. So a parabola bounds it on the left of the
    mode, and each tangent bounds it on the right.
    """
    reach = np.sqrt(2 * DEPTH * (mode + 1) / np.maximum(nu, 1e-6))
    upper = mode + reach + 2
    excess = _log_term(upper, eta, nu) - peak + DEPTH
    fall = nu * np.log(upper + 0.5) - eta
    return np.floor(mode - reach - 1), upper + excess / fall + 1


def _central(total, y, log_factorial, y_squared, product, log_factorial_squared):
    """Return the logarithm of a total, then the means, variances and covariance, from the sums of `_POWERS`."""
    mean = y / total
    mean_log = log_factorial / total
    variance = y_squared / total - mean**2
    covariance = product / total - mean * mean_log
    variance_log = log_factorial_squared / total - mean_log**2
    return np.array([np.log(total), mean, mean_log, variance, covariance, variance_log])


def _from_zero(length, peak, eta, nu):
    """Return the moments from the first `length` terms."""
    terms = np.exp(np.column_stack([eta, nu, peak]) @ _EXPONENTS[:, :length])
    found = _central(*(terms @ _POWERS[:length]).T)
    found[0] += peak
    return found


def _strided(lower, upper, mode, peak, eta, nu):
    """Return the moments from evenly spaced terms. They are taken about the mode, which avoids cancellation."""
    stride = np.ceil((upper - lower) / (WINDOW - 1))
    counts = lower + stride * np.arange(WINDOW)[:, None]
    at_mode = special.gammaln(mode + 1)
    y = counts - mode
    log_factorial = special.gammaln(counts + 1) - at_mode
    terms = np.exp(y * eta - nu * log_factorial)
    powers = (1, y, log_factorial, y * y, y * log_factorial, log_factorial * log_factorial)
    found = _central(*((terms * power).sum(axis=0) for power in powers))
    found[:3] += [peak + np.log(stride), mode, at_mode]
    return found


def moments(eta, nu):
    """Return log Z, E Y, E log Y!, Var Y, Cov(Y, log Y!) and Var log Y!, at log-rates `eta` of any shape.

    All are NaN where the series diverges or is too long to sum.
    """
    shape = eta.shape
    nu = np.broadcast_to(nu, shape).ravel()
    eta = eta.ravel()
    mode = np.floor(np.exp(eta / nu))
    peak = _log_term(mode, eta, nu)
    lower, upper = _ends(mode, peak, eta, nu)
    is_summable = (mode <= LARGEST_MODE) & np.isfinite(upper)
    found = np.full((6, eta.size), np.nan)
    is_far = is_summable & (lower > 0) & (upper > 256)
    if is_far.any():
        found[:, is_far] = _strided(*(values[is_far] for values in (lower, upper, mode, peak, eta, nu)))
    group = np.where(is_summable & ~is_far, np.searchsorted(LENGTHS, upper), len(LENGTHS))
    for index in np.flatnonzero(np.bincount(group)[: len(LENGTHS)]):
        rows = np.flatnonzero(group == index)
        found[:, rows] = _from_zero(LENGTHS[index], peak[rows], eta[rows], nu[rows])
    return found.reshape(6, *shape)
