"""The Conway-Maxwell-Poisson base, by its mean."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import HandDerived, Parameter, RelativeTo, Statistics, with_block_axis
from zkjax.distributions.bases.cmp_sums.rate import Solved, solved_rate
from zkjax.distributions.derivatives import Derivatives, Params, value_only
from zkjax.distributions.special import log_factorial, log_factorial_ratio
from zkjax.runtime.hints import compute_once

# A larger mean gives every count the probability 0 too, and must not stop a search where a mass explains the row.
_HIGHEST_MEAN = 1e14


class _Affine(NamedTuple):
    """The log-pmf and its derivatives, as affine functions of a count's offset u and bend v from the anchor."""

    anchor: Elementwise
    slope: Elementwise
    at_anchor: Derivatives
    per_offset: Derivatives
    nu: Elementwise

    def change(self, u: Elementwise, v: Elementwise) -> Derivatives:
        """Return what these changes of the offset and the bend add."""
        value, score, hessian = self.per_offset
        change = value * u - self.nu * v
        if not score:
            return value_only(change)
        return Derivatives(change, (score[0] * u, score[1] * u - v), {pair: hessian[pair] * u for pair in hessian})

    def between(self, origin: Elementwise, y: Elementwise) -> Derivatives:
        """Return the terms at one count less those at another, from a ratio of factorials, which keeps its digits."""
        u = y - origin
        v = log_factorial_ratio(y, origin) - self.slope * u
        # A huge nu would magnify the rounding error of a bend that is 0.
        is_straight = (u == 0) | ((jnp.abs(u) == 1) & (jnp.minimum(y, origin) == self.anchor))
        return self.change(u, jnp.where(is_straight, 0, v))

    def at(self, y: Elementwise) -> Derivatives:
        """Return the terms at a count."""
        return self.at_anchor.plus(self.between(self.anchor, y))


def _with_derivatives(solved: Solved, lam: Elementwise, nu: Elementwise) -> _Affine:
    """Return the log-pmf with its derivatives in log(lam) and nu, from the moments up to the third.

    Let d = y - lam, and let r be the residual of log y! from its regression on y. The scores are lam d / Var(y) and -r,
    and the derivative of any expectation is its covariance with a score.
    """
    raw = solved.moments
    mean_u, mean_v = raw[1, 0], raw[0, 1]
    variance = solved.variance
    covariance = solved.covariance
    variance_v = raw[0, 2] - mean_v**2
    uuu = raw[3, 0] - mean_u * (3 * variance + mean_u**2)
    uuv = raw[2, 1] - 2 * mean_u * covariance - mean_v * raw[2, 0]
    uvv = raw[1, 2] - 2 * mean_v * covariance - mean_u * raw[0, 2]

    regression = covariance / variance
    ddr = uuv - regression * uuu
    drr = uvv - regression * (uuv + ddr)
    precision = lam / variance
    hessian = {
        (0, 0): precision * (1 - precision * (uuu / variance)),
        (0, 1): precision * (ddr / variance),
        (1, 1): -drr / variance,
    }
    per_offset = compute_once(Derivatives(solved.tilt, (precision, regression), hessian))

    # The derivatives are simplest at d = 0, and are carried from there to the anchor.
    to_anchor = solved.anchor - lam
    score = (precision * to_anchor, mean_v + regression * to_anchor)
    hessian = {pair: entry * to_anchor for pair, entry in per_offset.hessian.items()}
    hessian[0, 0] -= lam * precision
    hessian[1, 1] -= variance_v - regression * covariance
    at_anchor = Derivatives(-solved.log_sum, score, hessian)
    return _Affine(solved.anchor, solved.slope, at_anchor, per_offset, nu)


def _affine(params: Params, derive: bool) -> _Affine:
    """Return the log-pmf as a function of the count, with its derivatives if `derive`."""
    lam, nu = params
    if derive:
        return _with_derivatives(solved_rate(lam, nu, order=3), lam, nu)
    solved = solved_rate(lam, nu, order=1)
    return _Affine(solved.anchor, solved.slope, value_only(-solved.log_sum), value_only(solved.tilt), nu)


def _of_statistics(statistics: Statistics, params: Params, derive: bool) -> Derivatives:
    """Return the log-pmf from y and log y!, or from their means over a sample."""
    y, log_y_factorial = statistics
    lam, nu = params
    affine = _affine((jnp.minimum(lam, _HIGHEST_MEAN), nu), derive)
    u = y - affine.anchor
    v = log_y_factorial - log_factorial(affine.anchor) - affine.slope * u
    return affine.at_anchor.plus(affine.change(u, v))


class MeanConwayMaxwellPoisson(HandDerived):
    """The Conway-Maxwell-Poisson distribution, with mean `lam` > 0 and dispersion `nu` >= 0 (Huang 2017).

        f(y) = rate^y / (y!)^nu / Z,  y = 0, 1, ...

    The rate is the one that gives the mean `lam`. It is the Poisson at nu = 1, and narrower above that. At nu = 0 it is
    the geometric distribution. For a large mean the variance is near lam / nu.
    """

    name = "cmp_mean"
    parameters = (Parameter("lam"), Parameter("nu", "nonnegative"))
    _meanings: ClassVar = {"lam": "its mean", "nu": "which is 1 for the Poisson, and larger for less spread"}
    _linear = True
    _exact_at_zero = True
    _holds_series = True

    def log_pmf(self, y: Elementwise, *params: Elementwise) -> Elementwise:
        return self._terms(y, params, derive=False).value

    def _statistics(self, y: Elementwise) -> Statistics:
        return y, log_factorial(y)

    def _kernel(self, statistics: Statistics, *params: Elementwise) -> Elementwise:
        return _of_statistics(statistics, params, derive=False).value

    def _derivatives(self, statistics: Statistics, *params: Elementwise) -> Derivatives:
        """Return the log-pmf and its derivatives in log(lam) and nu."""
        return _of_statistics(statistics, params, derive=True)

    def _terms(self, y: Elementwise, params: Params, derive: bool) -> Derivatives:
        return _affine(params, derive).at(y)

    def _terms_about(self, anchor: Elementwise, params: Params, derive: bool) -> tuple[Derivatives, RelativeTo]:
        """Return the terms at the anchor and relative to it, with the rate solved once for the whole sum."""
        affine = _affine(params, derive)
        block_anchor, block_affine = with_block_axis((anchor, affine))
        return affine.at(anchor), partial(block_affine.between, block_anchor)

    def start(self, mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, ...]:
        nu = jnp.minimum(mean / variance, 40)
        # Moments of a few small counts say little about nu, so stay nearer the Poisson there.
        return mean, jnp.where(mean < 10, jnp.clip(nu, 0.3, 2), nu)

    def mode(self, *params: Elementwise) -> Elementwise:
        lam, nu = params
        return jnp.maximum(lam + (nu - 1) / (2 * nu), 0)

    def tail_ratio(self, *params: Elementwise) -> Elementwise:
        lam, nu = params
        return jnp.where(nu == 0, lam / (1 + lam), 0)

    def moments(self, *params: Elementwise) -> tuple[Elementwise, Elementwise]:
        lam, nu = params
        return lam, solved_rate(lam, nu, order=2).variance
