"""The distribution P(Y = y) = sum of pi_k [y = k] + (1 - sum of pi_k) f(y), on arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.base import Params
from zkjax.distributions.derivatives import Derivatives, by_forward_mode
from zkjax.distributions.series import among, first_count, log_series
from zkjax.distributions.truncation import TruncatedBase
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log


def log_mix(mass: Array, weight: Array, log_base: Array) -> Array:
    """log(mass + weight exp(log_base)), with the right derivatives where the mass is 0 or negative."""
    log_mass = log(jnp.abs(lax.stop_gradient(mass)))
    shift = lax.stop_gradient(jnp.maximum(log_mass, log_base))
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    # At a mass of 0 the slope is 1 / f(y). It saturates where its square would overflow.
    ceiling = jnp.log(jnp.finfo(shift.dtype).max) * jnp.where(mass == 0, 0.45, 0.999)
    total = mass * jnp.exp(jnp.minimum(-shift, ceiling)) + weight * compute_once(jnp.exp(log_base - shift))
    nothing = total <= 0
    return jnp.where(nothing, -jnp.inf, shift + log(jnp.where(nothing, 1, total)))


@dataclass(frozen=True)
class Mixture:
    """`params` share one shape, and `masses` has a first axis over `points` before it.

    Methods take arguments of the same rank, which broadcast against that shape.
    """

    truncated: TruncatedBase
    points: Array
    params: Params
    masses: Array
    base_weight: Array
    """One less the masses; given apart because a regression knows it more accurately."""

    @cached_property
    def normaliser(self) -> Array:
        return self.truncated.normaliser(self.params, derive=False).value

    @property
    def stacked_points(self) -> Array:
        return self.points.reshape(self.points.shape + (1,) * self.base_weight.ndim)

    def logpmf(self, y: Array) -> Array:
        mass = jnp.where(among(y, self.points), self.masses, 0).sum(0)
        return log_mix(mass, self.base_weight, self.truncated.log_pmf(y, self.params, self.normaliser))

    def base_part(self, y: Array) -> Array:
        """The base's share of P(Y = y), for `y` with one more axis in front."""
        lifted = tuple(p[None] for p in self.params)
        normaliser = jnp.broadcast_to(self.normaliser, self.base_weight.shape)
        return self.base_weight[None] * compute_once(jnp.exp(self.truncated.log_pmf(y, lifted, normaliser[None])))

    def at_points(self) -> Array:
        """P(Y = k) for each point."""
        return self.masses + self.base_part(self.stacked_points)

    def _between(self, lower: Any, upper: Any, closed: bool = False) -> Array:
        truncated = self.truncated
        mass = truncated.mass(
            jnp.maximum(lower, truncated.lower), jnp.minimum(upper, truncated.upper), self.params, False, closed
        )
        held = (self.stacked_points >= lower[None]) & (self.stacked_points <= upper[None])
        total = jnp.where(held, self.masses, 0).sum(0) + self.base_weight * jnp.exp(mass.value - self.normaliser)
        return jnp.clip(total, 0, 1)

    def sf(self, y: Array) -> Array:
        lower = jnp.floor(jnp.clip(jnp.nan_to_num(y), -1, 2.0**52)) + 1
        return jnp.where(jnp.isnan(y), jnp.nan, self._between(lower, jnp.full_like(y, jnp.inf)))

    def cdf(self, y: Array) -> Array:
        upper = jnp.floor(jnp.clip(jnp.nan_to_num(y), -1, 2.0**52))
        tail = self.sf(y)
        return jnp.where(tail > 0.5, self._between(jnp.zeros_like(y), upper, closed=True), 1 - tail)

    def quantile(self, q: Array) -> Array:
        _ = self.normaliser  # computed once, outside the search
        zeros = jnp.zeros_like(q + self.base_weight)
        lowest = jnp.min(self.points, initial=self.truncated.lower)
        highest = jnp.max(self.points, initial=self.truncated.upper)
        inside = (q >= 0) & (q < 1)
        # A few ulps of slack make quantile(cdf(y)) return y.
        goal = jnp.where(inside, q, 0) * (1 - 8 * jnp.finfo(q.dtype).eps)
        count = first_count(lambda y: self.cdf(y) - goal, zeros + lowest, zeros + highest)
        return jnp.where(inside, count, jnp.where(q == 1, highest, jnp.nan))

    def _tilted(self, tilt: Array | None, alternate: bool = False) -> Derivatives:
        """log E exp(tilt Y) under the base, with the tilted mean and variance of Y, or of (-1)^Y."""
        truncated = self.truncated

        def total(args: Params, span: Any) -> Derivatives:
            params, slope = args[:-1], args[-1]
            anchor, at_anchor, relative = truncated.relative_terms(span, params, derive=False)

            def terms(y: Array) -> Derivatives:
                offset = y - anchor[None]
                value = relative(y).value + slope[None] * offset
                return Derivatives(value, (1 - 2 * (y % 2) if alternate else offset,), {(0, 0): jnp.zeros_like(y)})

            sums = log_series(terms, span)
            value = sums.value + at_anchor.value + slope * anchor
            return Derivatives(value, (sums.score[0] + (0 if alternate else anchor),), sums.hessian)

        span = truncated.span(truncated.lower, truncated.upper, self.params, tilt)
        args = (*self.params, jnp.zeros_like(span.anchor) if tilt is None else tilt)
        sums = by_forward_mode(total)(tuple(jnp.broadcast_to(a, span.anchor.shape) for a in args), span)
        diverges = jnp.isinf(span.upper) & (span.tail_ratio >= 1)
        return sums._replace(value=jnp.where(diverges, jnp.inf, sums.value) - self.normaliser)

    def base_moments(self) -> tuple[Array, Array]:
        closed = self.truncated.base.moments(*self.params) if self.truncated.whole else None
        if closed is not None:
            return closed
        sums = self._tilted(None)
        return sums.score[0], sums.hessian[0, 0]

    def moments(self) -> tuple[Array, Array]:
        base_mean, base_variance = self.base_moments()
        mean = (self.masses * self.stacked_points).sum(0) + self.base_weight * base_mean
        spread = (self.masses * (self.stacked_points - mean[None]) ** 2).sum(0)
        return mean, spread + self.base_weight * (base_variance + (base_mean - mean) ** 2)

    def mgf(self, t: Array) -> Array:
        from_masses = (self.masses * jnp.exp(self.stacked_points * t[None])).sum(0)
        return from_masses + self.base_weight * jnp.exp(self._tilted(t).value)

    def pgf(self, z: Array) -> Array:
        safe = jnp.where(z == 0, 0.5, jnp.abs(z))
        sums = self._tilted(jnp.log(safe), alternate=True)
        signs = jnp.where(z[None] < 0, 1 - 2 * (self.stacked_points % 2), 1)
        away = (self.masses * signs * safe[None] ** self.stacked_points).sum(0)
        away += self.base_weight * jnp.exp(sums.value) * jnp.where(z < 0, sums.score[0], 1)
        # The first terms keep the value and two derivatives right at z = 0.
        p0, p1, p2 = (jnp.exp(self.logpmf(jnp.full_like(z, y))) for y in range(3))
        return jnp.where(z == 0, p0 + z * (p1 + z * p2), away)
