"""A base on a range of counts: its normaliser, and the probability of a count or a bin."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from zkjax import limits
from zkjax.distributions.base import Base, Params, Statistics
from zkjax.distributions.derivatives import Derivatives, by_forward_mode, log_difference, value_only
from zkjax.distributions.series import Span, first_count, log_series
from zkjax.runtime.hints import compute_once

# A probability found by subtraction loses digits as it shrinks; below this share it is summed instead.
_LOG_SMALL_SHARE = math.log(1e-3)
_NEAR_ORIGIN = 64


@dataclass(frozen=True)
class TruncatedBase:
    """Methods with `derive` give hand-derived derivatives if it is true, and a value fit for autodiff if not."""

    base: Base
    lower: float
    upper: float
    max_terms: Any = field(default=limits.SERIES_TERMS, compare=False)
    """The most terms that a sum may take."""

    @classmethod
    def of(cls, base: Base, support: tuple[int, int | None] | None) -> "TruncatedBase":
        low, high = base.support
        cut_low, cut_high = support or (low, high)
        ends = [math.inf if end is None else float(end) for end in (high, cut_high)]
        return cls(base, float(max(low, cut_low)), min(ends))

    @property
    def whole(self) -> bool:
        return self == TruncatedBase.of(self.base, None)

    @property
    def needs_normaliser(self) -> bool:
        return not (self.whole and self.base.normalised)

    def contains(self, y: Any) -> Any:
        return (y >= self.lower) & (y <= self.upper)

    def clip(self, y: Array) -> Array:
        return jnp.clip(y, self.lower, self.upper)

    def peak(self, params: Params, tilt: Array | None = None) -> Array:
        """The count with the largest f(y) exp(tilt y)."""
        params, tilt = lax.stop_gradient((params, tilt))
        mode = self.base.mode(*params) if tilt is None else None
        if mode is not None:
            return self.clip(jnp.floor(mode))
        shift = 0.0 if tilt is None else tilt
        zeros = jnp.zeros_like(sum(params) + shift)

        def falls(y: Array) -> Array:
            return self.base.log_pmf(y, *params) - self.base.log_pmf(y + 1, *params) - shift

        return first_count(falls, zeros + self.lower, zeros + self.upper)

    def span(self, lower: Any, upper: Any, params: Params, tilt: Array | None = None) -> Span:
        ratio = self.base.tail_ratio(*params) * (1.0 if tilt is None else jnp.exp(tilt))
        anchor = jnp.maximum(jnp.minimum(self.peak(params, tilt), upper), lower)
        parts = jnp.broadcast_arrays(lower, upper, anchor, ratio, *params)[:4]
        return Span(*(lax.stop_gradient(part).astype(params[0].dtype) for part in parts))

    def relative_terms(
        self, span: Span, params: Params, derive: bool
    ) -> tuple[Array, Derivatives, Callable[[Array], Derivatives]]:
        """A valid anchor, its terms, and a function that gives the terms of a block of counts relative to it."""
        anchor = self.clip(jnp.where(jnp.isfinite(span.anchor), span.anchor, self.lower))
        at_anchor = self.base._terms(anchor, params, derive)
        lifted = jax.tree.map(lambda a: a[None] if a.ndim else a, (anchor, at_anchor, params))
        return anchor, at_anchor, jax.jit(lambda y: self.base._terms_from(self.clip(y), *lifted))

    def _summed(self, lower: Any, upper: Any, params: Params, derive: bool, holes: Any = None) -> Derivatives:
        def total(params: Params, constants: Any) -> Derivatives:
            span, holes = constants
            _, at_anchor, terms = self.relative_terms(span, params, derive)
            return log_series(terms, span, holes, self.max_terms).plus(at_anchor)

        span = self.span(lower, upper, params)
        params = tuple(jnp.broadcast_to(p, span.anchor.shape) for p in params)
        return (total if derive else by_forward_mode(total))(params, (span, holes))

    def _summed_from_origin(self, params: Params) -> Derivatives:
        """The normaliser and its derivatives. Rows whose mode is small, the usual case, share their counts."""
        span = self.span(self.lower, self.upper, params)
        near = span.anchor < self.lower + _NEAR_ORIGIN
        shift = self.base._terms(jnp.where(near, span.anchor, self.lower), params, True).value

        def terms(y: Array) -> Derivatives:
            found = self.base._terms(self.clip(y), tuple(p[None] for p in params), True)
            return found._replace(value=found.value - shift[None])

        shared = log_series(
            terms, span._replace(upper=jnp.where(near, span.upper, -1)), None, self.max_terms, self.lower
        )
        shared = shared._replace(value=shared.value + shift)
        return shared.unless(~near, self._summed(self.lower, jnp.where(near, -1, self.upper), params, True))

    def mass(self, lower: Any, upper: Any, params: Params, derive: bool, closed: bool = False) -> Derivatives:
        """The log of the sum of the base's terms from `lower` to `upper`, before normalising."""
        if closed or not self.base.normalised or math.isfinite(self.upper):
            return self._summed(lower, upper, params, derive)
        # A heavy open tail can need millions of terms where its complement needs a few.
        is_open = jnp.isinf(upper)
        whole = TruncatedBase.of(self.base, None)
        head = whole._summed(
            jnp.where(is_open, whole.lower, lower), jnp.where(is_open, lower - 1, upper), params, derive
        )
        quick = head.unless(is_open, log_difference(head.zero(), head))
        small = is_open & (quick.value < _LOG_SMALL_SHARE)
        return quick.unless(small, self._summed(lower, jnp.where(small, upper, -1), params, derive))

    def without(
        self, holes: Array, mass: Derivatives, lower: Any, upper: Any, params: Params, derive: bool
    ) -> Derivatives:
        """`mass`, the sum from `lower` to `upper`, less the terms at `holes`."""

        def remove(left: Derivatives, hole: Array) -> tuple[Derivatives, None]:
            term = self.base._terms(self.clip(hole), params, derive)
            inside = (hole >= lower) & (hole <= upper) & self.contains(hole)
            return log_difference(left, term._replace(value=jnp.where(inside, term.value, -jnp.inf))), None

        if len(holes) == 1:
            return remove(mass, holes[0])[0]
        shape = jnp.broadcast_shapes(mass.value.shape, *(p.shape for p in params))
        quick = lax.scan(remove, jax.tree.map(lambda a: jnp.broadcast_to(a, shape), mass), holes)[0]
        small = ~(quick.value - mass.value > _LOG_SMALL_SHARE)
        return quick.unless(small, self._summed(lower, jnp.where(small, upper, -1), params, derive, holes))

    def kernel(self, statistics: Statistics, params: Params, derive: bool) -> Derivatives:
        if derive:
            return self.base._derivatives(statistics, *params)
        return value_only(self.base._kernel(statistics, *params))

    def normaliser(self, params: Params, derive: bool, holes: Array | None = None) -> Derivatives:
        if derive and not self.base.normalised and params[0].size > 1:
            total = self._summed_from_origin(params)
        elif self.needs_normaliser:
            total = self.mass(self.lower, self.upper, params, derive)
        else:
            total = self.base._terms(jnp.full((), self.lower, params[0].dtype), params, derive).zero()
        if holes is None:
            return total
        return self.without(holes, total, self.lower, self.upper, params, derive)

    def log_pmf(self, y: Array, params: Params, normaliser: Array) -> Array:
        """Minus infinity off the support. `normaliser` is passed in because callers reuse it."""
        valid = self.contains(y) & (y == jnp.floor(y)) & jnp.isfinite(y)
        value = self.base.log_pmf(jnp.where(valid, y, self.lower), *params) - normaliser
        return compute_once(jnp.where(valid, value, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf)))
