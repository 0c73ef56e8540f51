"""A base on a range of counts: its normaliser, and the probability of a count or a bin."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Num

from zkjax import limits
from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import Base, Statistics
from zkjax.distributions.bases.binomial import trials_column
from zkjax.distributions.bases.cmp import ConwayMaxwellPoisson
from zkjax.distributions.bases.cmp_sums import series as cmp_series
from zkjax.distributions.derivatives import Derivatives, Params, by_forward_mode, log_difference, value_only
from zkjax.distributions.series import Span, first_count, log_series
from zkjax.runtime.hints import compute_once

Support = tuple[int, int | None]
"""The lowest and the highest count; the highest is None if there is no end."""
End: TypeAlias = float | Elementwise
"""An end of a range of counts, for all elements or for each."""
Holes: TypeAlias = Float[Array, " points"]
"""Counts that a sum leaves out."""
_EndT = TypeVar("_EndT", bound=End)

# A probability found by subtraction loses digits as it shrinks; below this share it is summed instead.
_LOG_SMALL_SHARE = math.log(1e-3)
# A tail that takes this many counts to fall by the factor e is not summed while subtraction leaves it enough digits.
_SLOW_DECAY = 1024
_LOG_LEAST_SLOW_TAIL = math.log(1e-8)
_NEAR_ORIGIN = 64
# Rows that share their counts are cheaper than a quadrature up to this many counts.
_SHARED_REACH = 384
# An upper end that leaves a range empty, so that the element costs its sum no work.
_SKIP = -1


class RelativeTerms(NamedTuple):
    """The terms of a series, split so that none overflows."""

    anchor: Elementwise
    """A count in the support, at or near the largest term."""
    at_anchor: Derivatives
    of_block: Callable[[Elementwise], Derivatives]
    """Gives the terms of a block of counts, along a first axis, less those at the anchor."""


@dataclass(frozen=True)
class TruncatedBase:
    """A base, kept to the counts from `lower` to `upper`.

    Methods with `derive` give hand-derived derivatives if it is true, and a value fit for autodiff if not.
    """

    base: Base
    lower: float
    upper: float
    max_terms: int | Num[Array, ""] = field(default=limits.SERIES_TERMS, compare=False)
    """The most terms that a sum may take."""
    by_quadrature: bool = field(default=False, compare=False)
    """Whether sums are those of `cmp_sums.series`, which need no such limit."""
    may_collapse: bool = field(default=False, compare=False)
    """Whether a lone hole may take all but a rounding error of the probability, as under separation."""

    @classmethod
    def of(cls, base: Base, support: Support | None) -> "TruncatedBase":
        """Return the base on the counts that lie in both its own support and this one."""
        base_lower, base_upper = base.support
        lower, upper = support or (base_lower, base_upper)
        upper_ends = [math.inf if end is None else float(end) for end in (base_upper, upper)]
        return cls(base, float(max(base_lower, lower)), min(upper_ends))

    def for_likelihood(self) -> "TruncatedBase":
        """Return the same base as a likelihood needs it: a CMP is summed at a bounded cost, and is never refused.

        Where its series diverges the normaliser is infinite, which gives every count the probability 0. A row that a
        mass explains may well have such parameters at the maximum. A model's own probabilities are still summed term
        by term, because the data that a seed draws rest on their last bits.
        """
        return replace(self, by_quadrature=isinstance(self.base, ConwayMaxwellPoisson))

    @cached_property
    def whole(self) -> bool:
        """Whether the range cuts nothing off the base."""
        return self == TruncatedBase.of(self.base, None)

    @property
    def needs_normaliser(self) -> bool:
        """Whether the base's terms over the range may sum to something other than 1."""
        return not (self.whole and self.base.normalised)

    @property
    def has_row_trials(self) -> bool:
        """Whether each element's range ends at its own trials, which are then the last of its `params`."""
        return trials_column(self.base) is not None

    def capped(self, y: _EndT, params: Params) -> _EndT | Elementwise:
        """Return each count, or its element's own number of trials if it has one and that is less."""
        return jnp.minimum(y, lax.stop_gradient(params[-1])) if self.has_row_trials else y

    def contains(self, y: Elementwise) -> Bool[Array, "..."]:
        """Return whether each count lies in the range."""
        return (y >= self.lower) & (y <= self.upper)

    def clip(self, y: Elementwise) -> Elementwise:
        """Return the nearest count in the range."""
        return jnp.clip(y, self.lower, self.upper)

    def peak(self, params: Params, tilt: Elementwise | None = None) -> Elementwise:
        """Return the count with the largest f(y) exp(tilt y)."""
        params, tilt = lax.stop_gradient((params, tilt))
        mode = self.base.mode(*params) if tilt is None else None
        if mode is not None:
            return self.clip(self.capped(jnp.floor(mode), params))
        slope = 0.0 if tilt is None else tilt
        zeros = jnp.zeros_like(sum(params) + slope)

        def fall_after(y: Elementwise) -> Elementwise:
            return self.base.log_pmf(y, *params) - self.base.log_pmf(y + 1, *params) - slope

        return first_count(fall_after, zeros + self.lower, zeros + self.upper)

    def span(self, lower: End, upper: End, params: Params, tilt: Elementwise | None = None) -> Span:
        """Return the span of the sum of f(y) exp(tilt y) from `lower` to `upper`, in the shape of all arguments."""
        tail_ratio = self.base.tail_ratio(*params)
        tail_ratio = tail_ratio * (1.0 if tilt is None else jnp.exp(tilt))
        upper = self.capped(upper, params)
        anchor = self.capped(jnp.maximum(jnp.minimum(self.peak(params, tilt), upper), lower), params)
        fields = jnp.broadcast_arrays(lower, upper, anchor, tail_ratio, *params)[: len(Span._fields)]
        return Span(*(lax.stop_gradient(array).astype(params[0].dtype) for array in fields))

    def relative_terms(self, span: Span, params: Params, derive: bool) -> RelativeTerms:
        """Return the terms of a sum over the span, relative to those at its anchor."""
        anchor = self.clip(jnp.where(jnp.isfinite(span.anchor), span.anchor, self.lower))
        at_anchor, relative = self.base._terms_about(anchor, params, derive)

        @jax.jit
        def of_block(y: Elementwise) -> Derivatives:
            return relative(self.clip(y))

        return RelativeTerms(anchor, at_anchor, of_block)

    def _summed(self, lower: End, upper: End, params: Params, derive: bool, holes: Holes | None = None) -> Derivatives:
        """Return the log of the sum of the base's terms from `lower` to `upper`, leaving out `holes`."""

        def log_sum(params: Params, constants: tuple[Span, Holes | None]) -> Derivatives:
            span, holes = constants
            terms = self.relative_terms(span, params, derive)
            return log_series(terms.of_block, span, holes, self.max_terms).plus(terms.at_anchor)

        span = self.span(lower, upper, params)
        params = tuple(jnp.broadcast_to(param, span.anchor.shape) for param in params)
        # Holes are summed around only if they take nearly all of the sum, and such a series is short.
        if self.by_quadrature and holes is None:
            return cmp_series.log_sum(span.lower, span.upper, params, derive)
        if derive:
            return log_sum(params, (span, holes))
        return by_forward_mode(log_sum)(params, (span, holes))

    def _can_share_counts(self, span: Span, params: Params) -> Bool[Array, "..."]:
        """Return which rows' normalisers are best summed in step, from the lowest count up."""
        if not self.by_quadrature:
            return span.anchor < self.lower + _NEAR_ORIGIN
        reach = self.lower + _SHARED_REACH - span.anchor
        is_short = cmp_series.ends_within(reach, span.anchor, params) | (self.upper - self.lower < _SHARED_REACH)
        # A quadrature costs as much for one row as for all.
        return jnp.broadcast_to(is_short.all(), is_short.shape)

    def _summed_from_origin(self, params: Params) -> Derivatives:
        """Return the normaliser with its derivatives. Rows whose mode is small, the usual case, share their counts."""
        span = self.span(self.lower, self.upper, params)
        is_near = self._can_share_counts(span, params)
        shift = self.base._terms(jnp.where(is_near, span.anchor, self.lower), params, derive=True).value

        def shifted_terms(y: Elementwise) -> Derivatives:
            terms = self.base._terms(self.clip(y), tuple(param[None] for param in params), derive=True)
            return terms._replace(value=terms.value - shift[None])

        near_span = span._replace(upper=jnp.where(is_near, span.upper, _SKIP))
        near_sums = log_series(shifted_terms, near_span, max_terms=self.max_terms, origin=self.lower)
        near_sums = near_sums._replace(value=near_sums.value + shift)
        is_far = ~is_near
        far_sums = self._summed(self.lower, jnp.where(is_near, _SKIP, self.upper), params, derive=True)
        return near_sums.unless(is_far, far_sums)

    def mass(self, lower: End, upper: End, params: Params, derive: bool, closed: bool = False) -> Derivatives:
        """Return the log of the sum of the base's terms from `lower` to `upper`, before normalising.

        `closed` says that every upper end is finite.
        """
        if closed or not self.base.normalised or math.isfinite(self.upper):
            return self._summed(lower, upper, params, derive)
        # A heavy open tail can need millions of terms where its complement needs a few.
        is_open = jnp.isinf(upper)
        whole = TruncatedBase.of(self.base, None)
        finite_lower = jnp.where(is_open, whole.lower, lower)
        finite_upper = jnp.where(is_open, lower - 1, upper)
        finite_sum = whole._summed(finite_lower, finite_upper, params, derive)
        complement = log_difference(finite_sum.zero(), finite_sum)
        mass = finite_sum.unless(is_open, complement)
        decays_slowly = (1 - self.base.tail_ratio(*params)) * (_SLOW_DECAY + lower) < 1
        summed_below = jnp.where(decays_slowly, _LOG_LEAST_SLOW_TAIL, _LOG_SMALL_SHARE)
        is_small = is_open & (mass.value < summed_below)
        small_tails = self._summed(lower, jnp.where(is_small, upper, _SKIP), params, derive)
        return mass.unless(is_small, small_tails)

    def without(
        self, holes: Holes, mass: Derivatives, lower: End, upper: End, params: Params, derive: bool
    ) -> Derivatives:
        """Return `mass`, the log of the sum from `lower` to `upper`, less the terms at `holes`."""

        def remove(remainder: Derivatives, hole: Float[Array, ""]) -> Derivatives:
            term = self.base._terms(self.clip(hole), params, derive)
            is_inside = (hole >= lower) & (hole <= upper) & self.contains(hole)
            return log_difference(remainder, term._replace(value=jnp.where(is_inside, term.value, -jnp.inf)))

        is_exact = self.base._exact_at_zero and self.whole
        if len(holes) == 1 and (is_exact or not self.may_collapse):
            return remove(mass, holes[0])
        shape = jnp.broadcast_shapes(mass.value.shape, *(param.shape for param in params))
        start = jax.tree.map(lambda array: jnp.broadcast_to(array, shape), mass)
        by_subtraction, _ = lax.scan(lambda remainder, hole: (remove(remainder, hole), None), start, holes)
        is_small = ~(by_subtraction.value - mass.value > _LOG_SMALL_SHARE)
        if self.by_quadrature:
            is_small &= ~jnp.isposinf(mass.value)
        by_summing = self._summed(lower, jnp.where(is_small, upper, _SKIP), params, derive, holes)
        return by_subtraction.unless(is_small, by_summing)

    def kernel(self, statistics: Statistics, params: Params, derive: bool) -> Derivatives:
        """Return the part of the base's log-pmf that the parameters enter, before normalising."""
        if derive:
            return self.base._derivatives(statistics, *params)
        return value_only(self.base._kernel(statistics, *params))

    def normaliser(self, params: Params, derive: bool, holes: Holes | None = None) -> Derivatives:
        """Return the log of the sum of the base's terms over the range, leaving out `holes`."""
        if derive and not self.base.normalised and params[0].size > 1:
            total = self._summed_from_origin(params)
        elif self.needs_normaliser:
            total = self.mass(self.lower, self.upper, params, derive)
        else:
            any_count = jnp.full((), self.lower, params[0].dtype)
            total = self.base._terms(any_count, params, derive).zero()
        if holes is None:
            return total
        return self.without(holes, total, self.lower, self.upper, params, derive)

    def log_pmf(self, y: Elementwise, params: Params, normaliser: Elementwise) -> Elementwise:
        """Return the log-pmf, which is minus infinity off the support. Callers pass `normaliser`, as they reuse it."""
        in_support = self.contains(y) & (y == jnp.floor(y)) & jnp.isfinite(y)
        if self.has_row_trials:
            in_support &= y <= params[-1]
        value = self.base.log_pmf(jnp.where(in_support, y, self.lower), *params) - normaliser
        off_support = jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf)
        return compute_once(jnp.where(in_support, value, off_support))
