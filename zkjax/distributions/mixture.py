"""The distribution P(Y = y) = sum of pi_k [y = k] + (1 - sum of pi_k) f(y), on arrays."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.derivatives import Derivatives, Params, by_forward_mode
from zkjax.distributions.series import Span, among, first_count, log_series
from zkjax.distributions.truncation import TruncatedBase
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log


def log_mix(mass: Elementwise, weight: Elementwise, log_base: Elementwise) -> Elementwise:
    """Return log(mass + weight exp(log_base)), with the right derivatives where the mass is 0 or negative."""
    log_mass = log(jnp.abs(lax.stop_gradient(mass)))
    shift = lax.stop_gradient(jnp.maximum(log_mass, log_base))
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    # At a mass of 0 the slope is 1 / f(y). It saturates where its square would overflow.
    ceiling = jnp.log(jnp.finfo(shift.dtype).max) * jnp.where(mass == 0, 0.45, 0.999)
    total = mass * jnp.exp(jnp.minimum(-shift, ceiling)) + weight * compute_once(jnp.exp(log_base - shift))
    impossible = total <= 0
    return jnp.where(impossible, -jnp.inf, shift + log(jnp.where(impossible, 1, total)))


def _count_at_or_below(y: Elementwise) -> Elementwise:
    """Return floor(y), kept from -1 to where floats still hold every whole number; 0 for NaN."""
    return jnp.floor(jnp.clip(jnp.nan_to_num(y), -1, 2.0**52))


def _alternating_sign(y: Elementwise) -> Elementwise:
    """Return (-1)^y for whole y."""
    return 1 - 2 * (y % 2)


@dataclass(frozen=True)
class Mixture:
    """A model at given parameters.

    `params` share one shape, and `masses` has a first axis over `points` before it. Methods take arguments of the
    same rank, which broadcast against that shape.
    """

    truncated: TruncatedBase
    points: Float[Array, " points"]
    params: Params
    masses: Float[Array, " points *shape"]
    base_weight: Float[Array, "*shape"]
    """One less the masses; given apart because a regression knows it more accurately."""

    @cached_property
    def normaliser(self) -> Elementwise:
        """The log of the sum of the base's terms over the support."""
        return self.truncated.normaliser(self.params, derive=False).value

    @property
    def stacked_points(self) -> Float[Array, " points *ones"]:
        """The points, with the rank of `masses`."""
        return self.points.reshape(self.points.shape + (1,) * self.base_weight.ndim)

    # Probabilities

    def logpmf(self, y: Elementwise) -> Elementwise:
        """Return log P(Y = y)."""
        mass = jnp.where(among(y, self.points), self.masses, 0).sum(0)
        return log_mix(mass, self.base_weight, self.truncated.log_pmf(y, self.params, self.normaliser))

    def base_part(self, y: Float[Array, " counts *#shape"]) -> Float[Array, " counts *#shape"]:
        """Return the base's share of P(Y = y), for `y` with one more axis in front."""
        params = tuple(param[None] for param in self.params)
        normaliser = jnp.broadcast_to(self.normaliser, self.base_weight.shape)
        base_weight = self.base_weight[None]
        log_base = self.truncated.log_pmf(y, params, normaliser[None])
        return base_weight * compute_once(jnp.exp(log_base))

    def at_points(self) -> Float[Array, " points *shape"]:
        """Return P(Y = k) for each point."""
        return self.masses + self.base_part(self.stacked_points)

    def _between(self, lower: Elementwise, upper: Elementwise, closed: bool = False) -> Elementwise:
        """Return P(lower <= Y <= upper). `closed` says that every upper end is finite."""
        base_lower = jnp.maximum(lower, self.truncated.lower)
        base_upper = jnp.minimum(upper, self.truncated.upper)
        log_base = self.truncated.mass(base_lower, base_upper, self.params, derive=False, closed=closed).value
        point_is_inside = (self.stacked_points >= lower[None]) & (self.stacked_points <= upper[None])
        from_masses = jnp.where(point_is_inside, self.masses, 0).sum(0)
        from_base = self.base_weight * jnp.exp(log_base - self.normaliser)
        return jnp.clip(from_masses + from_base, 0, 1)

    def sf(self, y: Elementwise) -> Elementwise:
        """Return P(Y > y)."""
        lower = _count_at_or_below(y) + 1
        return jnp.where(jnp.isnan(y), jnp.nan, self._between(lower, jnp.full_like(y, jnp.inf)))

    def cdf(self, y: Elementwise) -> Elementwise:
        """Return P(Y <= y), from whichever tail is the smaller."""
        upper = _count_at_or_below(y)
        tail = self.sf(y)
        return jnp.where(tail > 0.5, self._between(jnp.zeros_like(y), upper, closed=True), 1 - tail)

    def quantile(self, q: Elementwise) -> Elementwise:
        """Return the smallest count whose cdf is at least `q`; NaN unless `q` is a probability."""
        _ = self.normaliser  # cached here, outside the search
        zeros = jnp.zeros_like(q + self.base_weight)
        lowest = jnp.min(self.points, initial=self.truncated.lower)
        highest = jnp.max(self.points, initial=self.truncated.upper)
        needs_search = (q >= 0) & (q < 1)
        # A few ulps of slack make quantile(cdf(y)) return y.
        goal = jnp.where(needs_search, q, 0) * (1 - 8 * jnp.finfo(q.dtype).eps)
        count = first_count(lambda y: self.cdf(y) - goal, zeros + lowest, zeros + highest)
        return jnp.where(needs_search, count, jnp.where(q == 1, highest, jnp.nan))

    # Moments and generating functions

    def _tilted(self, tilt: Elementwise | None, alternate: bool = False) -> Derivatives:
        """Return log E exp(tilt Y) under the base, with the tilted mean and variance of Y as its derivatives.

        With `alternate` they are those of (-1)^Y. A series gives the moments of whatever stands as its score.
        """
        truncated = self.truncated

        def log_sum(params_and_tilt: Params, span: Span) -> Derivatives:
            *params, slope = params_and_tilt
            anchor, at_anchor, relative_terms = truncated.relative_terms(span, tuple(params), derive=False)

            def tilted_terms(y: Elementwise) -> Derivatives:
                offset = y - anchor[None]
                value = relative_terms(y).value + slope[None] * offset
                statistic = _alternating_sign(y) if alternate else offset
                return Derivatives(value, (statistic,), {(0, 0): jnp.zeros_like(y)})

            sums = log_series(tilted_terms, span)
            value = sums.value + at_anchor.value + slope * anchor
            centre = 0 if alternate else anchor
            return Derivatives(value, (sums.score[0] + centre,), sums.hessian)

        span = truncated.span(truncated.lower, truncated.upper, self.params, tilt)
        slope = jnp.zeros_like(span.anchor) if tilt is None else tilt
        params_and_tilt = tuple(jnp.broadcast_to(array, span.anchor.shape) for array in (*self.params, slope))
        sums = by_forward_mode(log_sum)(params_and_tilt, span)
        diverges = jnp.isinf(span.upper) & (span.tail_ratio >= 1)
        return sums._replace(value=jnp.where(diverges, jnp.inf, sums.value) - self.normaliser)

    def base_moments(self) -> tuple[Elementwise, Elementwise]:
        """Return the mean and the variance of the truncated base."""
        closed_form = self.truncated.base.moments(*self.params) if self.truncated.whole else None
        if closed_form is not None:
            return closed_form
        sums = self._tilted(None)
        return sums.score[0], sums.hessian[0, 0]

    def moments(self) -> tuple[Elementwise, Elementwise]:
        """Return the mean and the variance of Y."""
        base_mean, base_variance = self.base_moments()
        mean = (self.masses * self.stacked_points).sum(0) + self.base_weight * base_mean
        from_masses = (self.masses * (self.stacked_points - mean[None]) ** 2).sum(0)
        from_base = self.base_weight * (base_variance + (base_mean - mean) ** 2)
        return mean, from_masses + from_base

    def mgf(self, t: Elementwise) -> Elementwise:
        """Return E exp(t Y)."""
        from_masses = (self.masses * jnp.exp(self.stacked_points * t[None])).sum(0)
        return from_masses + self.base_weight * jnp.exp(self._tilted(t).value)

    def pgf(self, z: Elementwise) -> Elementwise:
        """Return E z^Y. For a negative z it is E |z|^Y times the tilted mean of (-1)^Y."""
        modulus = jnp.where(z == 0, 0.5, jnp.abs(z))
        sums = self._tilted(jnp.log(modulus), alternate=True)
        signs = jnp.where(z[None] < 0, _alternating_sign(self.stacked_points), 1)
        from_masses = (self.masses * signs * modulus[None] ** self.stacked_points).sum(0)
        from_base = self.base_weight * jnp.exp(sums.value) * jnp.where(z < 0, sums.score[0], 1)
        away_from_zero = from_masses + from_base
        # The first terms keep the value and two derivatives right at z = 0.
        p0, p1, p2 = (jnp.exp(self.logpmf(jnp.full_like(z, y))) for y in range(3))
        return jnp.where(z == 0, p0 + z * (p1 + z * p2), away_from_zero)
