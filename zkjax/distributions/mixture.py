"""The distribution P(Y = y) = sum of pi_k [y = k] + (1 - sum of pi_k) f(y), on arrays."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails
from zkjax.distributions.derivatives import Derivatives, Params, by_forward_mode
from zkjax.distributions.series import Span, among, log_series
from zkjax.distributions.tails.grid import log_shares_from_zero
from zkjax.distributions.tails.quantiles import by_bisection, by_running_sum
from zkjax.distributions.tails.ranges import log_masses, log_shares
from zkjax.distributions.truncation import Holes, TruncatedBase
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log

# Past this size, a negative mass and the base's share of its point cancel to few digits.
_LARGE_DEFLATION = 1e3
# A hurdle's moments are summed if its points leave less than this share of the base, unless the terms fall too slowly.
_SMALL_SHARE = 1e-3
_SLOW_TAIL_RATIO = 0.999


def log_mix(mass: Elementwise, weight: Elementwise, log_base: Elementwise) -> Elementwise:
    """Return log(mass + weight exp(log_base)), with the right derivatives where the mass is 0 or negative."""
    log_mass = log(jnp.abs(lax.stop_gradient(mass)))
    shift = lax.stop_gradient(jnp.maximum(log_mass, log_base))
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    # At a mass of 0 the slope is 1 / f(y). It saturates where its square would overflow.
    ceiling = jnp.log(jnp.finfo(shift.dtype).max) * jnp.where(mass == 0, 0.45, 0.999)
    total = mass * jnp.exp(jnp.minimum(-shift, ceiling)) + weight * compute_once(jnp.exp(log_base - shift))
    impossible = total <= 0
    # A compiler may compute `total` twice and round it in two ways. Where it cancels, one copy can be
    # impossible and the other not, so the stand-in must itself be 0 to within rounding.
    stand_in = jnp.finfo(total.dtype).eps
    return jnp.where(impossible, -jnp.inf, shift + log(jnp.where(impossible, stand_in, total)))


def _count_at_or_below(y: Elementwise) -> Elementwise:
    """Return floor(y), kept from -1 to where its square would overflow, unless y is infinite; 0 for NaN."""
    largest = jnp.finfo(y.dtype).max ** 0.5
    return jnp.where(y == jnp.inf, y, jnp.floor(jnp.clip(jnp.nan_to_num(y), -1, largest)))


def _alternating_sign(y: Elementwise) -> Elementwise:
    """Return (-1)^y for whole y."""
    return 1 - 2 * (y % 2)


def _mended(
    probabilities: Float[Array, " ranges *shape"], masses: Float[Array, " ranges *shape"]
) -> Float[Array, " ranges *shape"]:
    """Return the probabilities of ranges, where one that holds a huge negative mass is what the others leave of 1."""
    has_cancelled = masses < -_LARGE_DEFLATION
    remainder = 1 - jnp.where(has_cancelled, 0, probabilities).sum(0)
    is_alone = has_cancelled.sum(0) == 1
    return jnp.where(has_cancelled & is_alone[None], remainder[None], probabilities)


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
    def holes(self) -> Holes | None:
        """The counts of the support that the base never gives."""
        return None

    @property
    def stacked_points(self) -> Float[Array, " points *ones"]:
        """The points, with the rank of `masses`."""
        return self.points.reshape(self.points.shape + (1,) * self.base_weight.ndim)

    # Probabilities

    def _mass_at(self, y: Elementwise) -> Elementwise:
        """Return the mass of the point y, or 0 for any other count."""
        return jnp.where(among(y, self.points), self.masses, 0).sum(0)

    def logpmf(self, y: Elementwise) -> Elementwise:
        """Return log P(Y = y)."""
        mass = self._mass_at(y)
        return log_mix(mass, self.base_weight, self.truncated.log_pmf(y, self.params, self.normaliser))

    def pmf(self, y: Elementwise) -> Elementwise:
        """Return P(Y = y). Where a negative mass cancels the base's part, it keeps the slope that its log has lost."""
        probability = jnp.exp(self.logpmf(y))
        mass = self._mass_at(y)
        plain = mass + self.base_weight * jnp.exp(self.truncated.log_pmf(y, self.params, self.normaliser))
        is_cancelled = (probability == 0) & (mass < 0)
        return jnp.where(is_cancelled, plain - lax.stop_gradient(plain), probability)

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

    # Ranges of counts

    def _parts_of_ranges(
        self, cuts: Float[Array, " cuts *#shape"]
    ) -> tuple[Float[Array, " cuts+1 *shape"], Float[Array, " cuts+1 *shape"]]:
        """Return the sum of the masses in each range that the cuts make, and the base's log-probability of it."""
        log_base = log_shares(self.truncated, cuts, self.params, self.holes)
        range_of_point = (self.stacked_points[None] > cuts[:, None]).sum(0)
        is_in_range = among(range_of_point, jnp.arange(len(cuts) + 1))
        masses = jnp.where(is_in_range, self.masses[None], 0).sum(1)
        return jnp.broadcast_to(masses, log_base.shape), log_base

    def _of_ranges(self, cuts: Float[Array, " cuts *#shape"]) -> Float[Array, " cuts+1 *shape"]:
        """Return the probability of the counts up to the first cut, of those after it up to the next, and so on."""
        masses, log_base = self._parts_of_ranges(cuts)
        probabilities = masses + self.base_weight[None] * jnp.exp(log_base)
        mended = _mended(probabilities, masses)
        # A plain clip would halve the derivative of a probability that rounds to 1.
        return mended + lax.stop_gradient(jnp.clip(mended, 0, 1) - mended)

    def between(self, lower: Elementwise, upper: Elementwise) -> Elementwise:
        """Return P(lower <= Y <= upper), for counts; `upper` may be infinite."""
        _, within, _ = self._of_ranges(jnp.stack([lower - 1, upper]))
        return within

    def log_split(self, lower: Elementwise, upper: Elementwise) -> Float[Array, " 3 *shape"]:
        """Return the logs of P(Y < lower), P(lower <= Y <= upper) and P(Y > upper), which never underflow."""
        masses, log_base = self._parts_of_ranges(jnp.stack([lower - 1, upper]))
        logs = log_mix(masses, self.base_weight[None], log_base)
        mended = jnp.maximum(_mended(jnp.exp(logs), masses), 0)
        return jnp.where(masses < -_LARGE_DEFLATION, jnp.log(mended), logs)

    def log_splits_from_zero(self, length: int) -> Float[Array, "3 length"]:
        """Return `log_split` of each count below `length`, for one distribution whose masses are at least 0."""
        side = jnp.sign(self.stacked_points - jnp.arange(length)[None])
        masses = jnp.where(among(side, jnp.arange(-1, 2)), self.masses[None], 0).sum(1)
        log_base = log_shares_from_zero(self.truncated, length, self.params, self.holes)
        return log_mix(masses, self.base_weight[None], log_base)

    def sf(self, y: Elementwise) -> Elementwise:
        """Return P(Y > y)."""
        _, above = self._of_ranges(_count_at_or_below(y)[None])
        return jnp.where(jnp.isnan(y), jnp.nan, above)

    def above_zero(self) -> Elementwise:
        """Return P(Y > 0), without the cost of a tail if the base's f(0) has all its digits."""
        zero = jnp.zeros_like(self.base_weight)
        if not (self.truncated.base._exact_at_zero and self.truncated.whole):
            return self.sf(zero)
        base_above = -jnp.expm1(self.truncated.log_pmf(zero, self.params, self.normaliser))
        if self.holes is not None:
            base_above = jnp.where((self.holes == 0).any(), 1, base_above)
        return jnp.where(self.stacked_points > 0, self.masses, 0).sum(0) + self.base_weight * base_above

    def cdf(self, y: Elementwise) -> Elementwise:
        """Return P(Y <= y), from whichever tail is the smaller."""
        below, above = self._of_ranges(_count_at_or_below(y)[None])
        return jnp.where(jnp.isnan(y), jnp.nan, jnp.where(above > 0.5, below, 1 - above))

    def quantile(self, q: Elementwise) -> Elementwise:
        """Return the smallest count whose cdf is at least `q`; NaN unless `q` is a probability."""
        zeros = jnp.zeros_like(q + self.base_weight)
        lowest = jnp.min(self.points, initial=self.truncated.lower)
        highest = self.truncated.capped(jnp.max(self.points, initial=self.truncated.upper), self.params)
        is_proper = (q >= 0) & (q < 1)
        # Slack for the rounding of q, and for that of the smaller tail, makes quantile(cdf(y)) return y.
        slack = jnp.finfo(q.dtype).eps * (8 * q + 64 * jnp.minimum(q, 1 - q))
        goal = zeros + jnp.where(is_proper, q - slack, 0)
        _ = self.normaliser  # cached here, outside the loops
        nearby = by_running_sum(self.logpmf, goal, lowest)
        # A large negative mass costs the pmf too many digits.
        is_known = ~jnp.isnan(nearby) & (self.masses > -1).all(0)
        lower = jnp.where(is_known, nearby, lowest)
        upper = jnp.where(is_known, nearby, highest)
        # A summed cdf costs more the further out it is asked for, so its search overshoots less.
        growth = 16 if isinstance(self.truncated.base, ClosedTails) else 2
        count = by_bisection(self.cdf, goal, lower, upper, growth)
        return jnp.where(is_proper, count, jnp.where(q == 1, highest, jnp.nan))

    # Moments and generating functions

    def _tilted_sums(self, span: Span, slope: Elementwise, alternate: bool = False) -> Derivatives:
        """Return the log of the sum of the base's terms times exp(slope y), with the moments of y as its derivatives.

        With `alternate` they are those of (-1)^y. A series gives the moments of whatever stands as its score.
        """
        truncated = self.truncated

        def log_sum(params_and_tilt: Params, constants: tuple[Span, Holes | None]) -> Derivatives:
            *params, slope = params_and_tilt
            span, holes = constants
            anchor, at_anchor, relative_terms = truncated.relative_terms(span, tuple(params), derive=False)

            def tilted_terms(y: Elementwise) -> Derivatives:
                offset = y - anchor[None]
                value = relative_terms(y).value + slope[None] * offset
                statistic = _alternating_sign(y) if alternate else offset
                return Derivatives(value, (statistic,), {(0, 0): jnp.zeros_like(y)})

            sums = log_series(tilted_terms, span, holes)
            value = sums.value + at_anchor.value + slope * anchor
            centre = 0 if alternate else anchor
            return Derivatives(value, (sums.score[0] + centre,), sums.hessian)

        params_and_tilt = tuple(jnp.broadcast_to(array, span.anchor.shape) for array in (*self.params, slope))
        return by_forward_mode(log_sum)(params_and_tilt, (span, self.holes))

    def _tilted(self, tilt: Elementwise | None, alternate: bool = False) -> Derivatives:
        """Return log E exp(tilt Y) under the base, with the derivatives of `_tilted_sums`."""
        truncated = self.truncated
        span = truncated.span(truncated.lower, truncated.upper, self.params, tilt)
        slope = jnp.zeros_like(span.anchor) if tilt is None else tilt
        sums = self._tilted_sums(span, slope, alternate)
        diverges = jnp.isinf(span.upper) & (span.tail_ratio >= 1)
        return sums._replace(value=jnp.where(diverges, jnp.inf, sums.value) - self.normaliser)

    def base_moments(self) -> tuple[Elementwise, Elementwise]:
        """Return the mean and the variance of the truncated base."""
        closed_form = self.truncated.base.moments(*self.params) if self.truncated.whole else None
        if closed_form is not None:
            return closed_form
        truncated = self.truncated
        if not truncated.by_quadrature:
            sums = self._tilted(None)
            return sums.score[0], sums.hessian[0, 0]
        # A CMP is an exponential family in log(lam), so these are the derivatives of its normaliser.
        sums = truncated.mass(truncated.lower, truncated.upper, self.params, derive=True)
        diverges = jnp.isposinf(sums.value)
        return jnp.where(diverges, jnp.inf, sums.score[0]), jnp.where(diverges, jnp.inf, sums.hessian[0, 0])

    def moments(self) -> tuple[Elementwise, Elementwise]:
        """Return the mean and the variance of Y."""
        base_mean, base_variance = self.base_moments()
        # Distances from the point of a huge negative mass leave that mass out.
        is_deflated = self.masses < -_LARGE_DEFLATION
        origin = jnp.where(is_deflated, self.stacked_points, 0).max(0, initial=0)
        from_points = (self.masses * (self.stacked_points - origin[None])).sum(0)
        mean = origin + from_points + self.base_weight * (base_mean - origin)
        centre = jnp.where(is_deflated.any(0), origin, mean)
        from_masses = (self.masses * (self.stacked_points - centre[None]) ** 2).sum(0)
        from_base = self.base_weight * (base_variance + (base_mean - centre) ** 2)
        return mean, from_masses + from_base - (mean - centre) ** 2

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


class MixtureByTails(Mixture):
    """A mixture whose normaliser comes from closed tails, if its base has them, and so needs no sum.

    The last bits differ from those of the sum, on which the data that a seed draws depend.
    """

    @cached_property
    def normaliser(self) -> Elementwise:
        if self.truncated.whole or not isinstance(self.truncated.base, ClosedTails):
            return super().normaliser
        no_cuts = jnp.zeros((0, *self.base_weight.shape), self.base_weight.dtype)
        return log_masses(self.truncated, no_cuts, self.params)[0]


class Hurdle(Mixture):
    """A mixture whose masses are P(Y = k) themselves, and whose base is conditioned on missing the points.

    Signed masses describe the same distribution, but they cancel where the base puts nearly everything on the points.
    """

    @property
    def holes(self) -> Holes:
        return self.points

    @cached_property
    def normaliser(self) -> Elementwise:
        return self.truncated.normaliser(self.params, derive=False, holes=self.points).value

    def logpmf(self, y: Elementwise) -> Elementwise:
        at_point = among(y, self.points)
        log_base = self.truncated.log_pmf(y, self.params, self.normaliser)
        mass = jnp.where(at_point, self.masses, 0).sum(0)
        return log_mix(mass, self.base_weight, jnp.where(at_point.any(0), -jnp.inf, log_base))

    def at_points(self) -> Float[Array, " points *shape"]:
        return self.masses

    def _moments_by_subtraction(self) -> tuple[Elementwise, Elementwise, Elementwise]:
        """Return the base's probability of missing the points, and its mean and variance if it does.

        Distances are from the mode, so that a point which holds nearly everything has nothing to subtract.
        """
        plain = Mixture(self.truncated, self.points, self.params, self.masses, jnp.ones_like(self.base_weight))
        mean, variance = plain.base_moments()
        share = jnp.exp(self.normaliser - plain.normaliser)
        at_points = plain.base_part(self.stacked_points)
        origin = self.truncated.peak(self.params)
        distances = self.stacked_points - origin[None]
        first = (mean - origin - (at_points * distances).sum(0)) / share
        second = (variance + (mean - origin) ** 2 - (at_points * distances**2).sum(0)) / share
        return share, origin + first, second - first**2

    def base_moments(self) -> tuple[Elementwise, Elementwise]:
        share, mean, variance = self._moments_by_subtraction()
        truncated = self.truncated
        # Only at 0 can these bases crowd onto one count, and subtracting a lone point there loses nothing.
        crowds_at_zero = isinstance(truncated.base, ClosedTails) and (truncated.lower, truncated.upper) == (0, jnp.inf)
        if crowds_at_zero and len(self.points) == 1 and not truncated.has_row_trials:
            return mean, variance
        span = truncated.span(truncated.lower, truncated.upper, self.params)
        is_summed = (share < _SMALL_SHARE) & (span.tail_ratio < _SLOW_TAIL_RATIO)
        # The other elements get an empty span, which costs nothing.
        span = span._replace(upper=jnp.where(is_summed, span.upper, -1))
        sums = self._tilted_sums(span, jnp.zeros_like(span.anchor))
        return jnp.where(is_summed, sums.score[0], mean), jnp.where(is_summed, sums.hessian[0, 0], variance)
