"""Sums of the terms lam^y / (y!)^nu, at a cost that the parameters do not change.

The log of a term is concave in y, so the terms that matter are one run of counts about the largest. This module finds
that run, and `quadrature` sums it.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.bases.cmp import ConwayMaxwellPoisson
from zkjax.distributions.bases.cmp_sums.quadrature import Window, log_quadrature
from zkjax.distributions.derivatives import Derivatives, Params, by_forward_mode, value_only
from zkjax.distributions.series import WHOLE_NUMBERS_END
from zkjax.distributions.special import smooth_log_factorial_ratio
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log, log1p

_CMP = ConwayMaxwellPoisson()
# A term whose log is this far below the largest adds nothing to the sum, or to its first two derivatives.
_NEGLIGIBLE_FALL = 40
_NEWTON_STEPS = 3
_JUST_ABOVE_MINUS_ONE = -1 + 1e-7

_Distances = Float[Array, " 2 *shape"]
"""Numbers of counts below the anchor, and above it."""


def _slope(y: Elementwise, log_rate: Elementwise, nu: Elementwise) -> Elementwise:
    """Return, very nearly, the derivative in y of the log of a term."""
    return log_rate - nu * log(y + 0.5)


def ends_within(reach: Elementwise, anchor: Elementwise, params: Params) -> Bool[Array, "..."]:
    """Return whether the terms are negligible from `reach` counts above the anchor."""
    lam, nu = params
    # The slope a little short of halfway is about the mean slope, and costs less than the fall itself.
    fall = -reach * _slope(anchor + 0.4 * reach, log(lam), nu)
    return (reach > 0) & (fall > _NEGLIGIBLE_FALL)


def _distances_that_matter(whole: Window, log_rate: Elementwise, nu: Elementwise) -> _Distances:
    """Return how far from the anchor the terms become negligible, or the window ends.

    The first guess is from a parabola. As the log of the terms is concave, no Newton step from there ends too near.
    """
    slope_at_anchor = _slope(whole.anchor, log_rate, nu)[None]
    nu = nu[None]
    centre = whole.anchor[None] + 0.5
    direction = jnp.array([-1, 1], nu.dtype).reshape((2,) + (1,) * whole.anchor.ndim)
    room = jnp.stack([whole.anchor - whole.first, whole.last - whole.anchor])
    is_needed = (whole.first <= whole.last).any()

    def steepness(slope: Elementwise) -> _Distances:
        return jnp.maximum(-direction * slope, jnp.finfo(nu.dtype).tiny)

    def within_room(distance: _Distances) -> _Distances:
        return jnp.minimum(jnp.maximum(jnp.ceil(distance), 1), room)

    def newton_step(state: tuple[Int[Array, ""], _Distances]) -> tuple[Int[Array, ""], _Distances]:
        steps, distance = state
        offset = direction * distance
        # These are `_slope` and minus its integral, written so that they do not cancel at a large anchor.
        slope = slope_at_anchor - nu * log1p(jnp.maximum(offset / centre, _JUST_ABOVE_MINUS_ONE))
        fall = centre * (slope_at_anchor - slope) - offset * (slope + nu)
        return steps + 1, within_room(distance + (_NEGLIGIBLE_FALL - fall) / steepness(slope))

    linear = steepness(slope_at_anchor)
    quadratic = nu / (2 * centre)
    guess = 2 * _NEGLIGIBLE_FALL / (linear + jnp.sqrt(linear**2 + 4 * quadratic * _NEGLIGIBLE_FALL))
    start = (jnp.zeros((), int), within_room(guess))
    _, distances = lax.while_loop(lambda state: is_needed & (state[0] < _NEWTON_STEPS), newton_step, start)
    return distances


def window_of(
    lower: Elementwise, upper: Elementwise, log_rate: Elementwise, nu: Elementwise
) -> tuple[Window, Bool[Array, "..."]]:
    """Return the counts whose terms matter, and where they lie beyond all whole numbers. There the window is empty."""
    never_falls = (nu == 0) & (log_rate >= 0)
    mode = jnp.where(log_rate < 0, 0, jnp.exp(log_rate / nu))
    mode = jnp.where(never_falls, jnp.inf, mode)
    anchor = jnp.maximum(jnp.minimum(jnp.floor(mode), upper), lower)
    escapes = anchor >= WHOLE_NUMBERS_END
    anchor = compute_once(jnp.where(escapes, lower, anchor))
    is_empty = escapes | (upper < lower)
    whole = Window(lower, jnp.where(is_empty, lower - 1, upper), anchor)
    below, above = _distances_that_matter(whole, log_rate, nu)
    last = jnp.where(is_empty, lower - 1, anchor + above)
    first = jnp.where(is_empty, lower, anchor - below)
    return compute_once((Window(first, last, anchor), escapes))


@partial(jax.jit, static_argnames="derive")
def log_sum(lower: Elementwise, upper: Elementwise, params: Params, derive: bool) -> Derivatives:
    """Return the log of the sum of the terms from `lower` to `upper`. All arrays have one shape.

    It is infinite, with derivatives of 0, if the sum diverges or its largest term is beyond all whole numbers.
    """

    def over_window(params: Params, constants: tuple[Window, Bool[Array, "..."]]) -> Derivatives:
        window, escapes = constants

        def terms(offset: Elementwise) -> Derivatives:
            relative = _CMP._derivatives((offset, smooth_log_factorial_ratio(offset, window.anchor)), *params)
            return relative if derive else value_only(relative.value)

        sums = log_quadrature(terms, window).plus(_CMP._terms(window.anchor, params, derive))
        infinite = sums.zero()._replace(value=jnp.full_like(sums.value, jnp.inf))
        return sums.unless(escapes, infinite)

    lower, upper, (lam, nu) = lax.stop_gradient((lower, upper, params))
    constants = window_of(lower, upper, log(lam), nu)
    return over_window(params, constants) if derive else by_forward_mode(over_window)(params, constants)
