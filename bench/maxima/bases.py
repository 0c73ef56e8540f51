"""Each base's log-probabilities, with derivatives in its predictor `eta` and its dispersion.

`y` has the shape (rows,), `eta` the shape (starts, rows), and the dispersion the shape (starts, 1).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bench.maxima import cmp_series


class Rows(NamedTuple):
    """Log-probabilities, with `first[i]` and `second[i][j]` their derivatives in the predictors i and j."""

    value: np.ndarray
    first: list[np.ndarray]
    second: list[list[np.ndarray]]


def poisson(y, eta):
    """Return the rows of a Poisson base."""
    lam = np.exp(eta)
    return Rows(y * eta - lam - special.gammaln(y + 1), [y - lam], [[-lam]])


def _log_ratio(x):
    """Return log(1 + x) / x and its first two derivatives, from their series where they would cancel."""
    is_small = x < 1e-3
    inverse = 1 / (1 + x)
    value = np.where(x > 0, np.log1p(x) / x, 1)
    first = np.where(is_small, -1 / 2 + x * (2 / 3 - x * (3 / 4 - x * 4 / 5)), (inverse - value) / x)
    second = np.where(is_small, 2 / 3 - x * (3 / 2 - x * 12 / 5), -(inverse**2 + 2 * first) / x)
    return value, first, second


def _rising_factorial(y, alpha):
    """Return the sum of log(1 + j alpha) over j < y, and its first two derivatives.

    The usual difference of log-gamma functions loses all its digits as alpha nears 0.
    """
    j = np.maximum(np.arange(-1, y.max()), 0)
    slope = j / (1 + j * alpha)
    return [terms.cumsum(axis=1)[:, y] for terms in (np.log1p(j * alpha), slope, -(slope**2))]


def negbin(y, eta, alpha):
    """Return the rows of a negative binomial base with the variance lam + alpha lam^2."""
    lam = np.exp(eta)
    x = alpha * lam
    inverse = 1 / (1 + x)
    shrunk = lam * inverse
    rising, rising_first, rising_second = _rising_factorial(y, alpha)
    ratio, ratio_first, ratio_second = _log_ratio(x)
    value = rising - special.gammaln(y + 1) + y * (eta - x * ratio) - lam * ratio
    by_eta = (y - lam) * inverse
    by_alpha = rising_first - y * shrunk - lam * lam * ratio_first
    eta_eta = -shrunk * inverse * (1 + alpha * y)
    eta_alpha = -by_eta * shrunk
    alpha_alpha = rising_second + y * shrunk**2 - lam * lam * lam * ratio_second
    return Rows(value, [by_eta, by_alpha], [[eta_eta, eta_alpha], [eta_alpha, alpha_alpha]])


def cmp(y, eta, nu):
    """Return the rows of a Conway-Maxwell-Poisson base with the log-rate `eta`."""
    log_z, mean, mean_log, variance, covariance, variance_log = cmp_series.moments(eta, nu)
    log_factorial = special.gammaln(y + 1)
    value = y * eta - nu * log_factorial - log_z
    return Rows(value, [y - mean, mean_log - log_factorial], [[-variance, covariance], [covariance, -variance_log]])


BASES = {"poisson": poisson, "negbin": negbin, "cmp": cmp}
