"""The tails of a beta distribution, from which those of the Poisson, its relatives and the binomial follow.

If X is Beta(a, b), the *position* s = logit(X) - log(a / b) has a log-concave density with its mode at 0. That holds
for an infinite b too, where a exp(s) is a gamma variable. So the tail that points away from the mode is the integral
of a falling function, which one Gauss-Legendre rule gives at all shapes, and the other tail is its complement.

The rule is smooth in the shapes, so autodiff passes through it. JAX's `betainc` has no derivative in its shapes, and
both it and `gammainc` lose digits as the shapes grow.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import Tails
from zkjax.distributions.special import bernoulli_excess, log1m_exp, stirling_error
from zkjax.runtime.hints import compute_once

_NODES = 32
_REACH_STEPS = 3
_MODERATE_LOG = 30
# The density has poles about this far from the real line, so evenly spread nodes serve only this near to its bend.
_POLE_DISTANCE = 3.0


class _Point(NamedTuple):
    """A position, with all that decides how the density falls from there."""

    log_height: Elementwise
    """The log of the density, less that at the mode."""
    slope: Elementwise
    """The derivative of minus the log-density."""
    rate: Elementwise
    """(a + b) X, which stays finite at an infinite b."""
    x: Elementwise
    """The value of X."""

    def fall(self, step: Elementwise) -> Elementwise:
        """Return by how much the log-density is lower a step away."""
        return self.slope * step + self.rate * bernoulli_excess(step, self.x)

    def slope_after(self, step: Elementwise) -> Elementwise:
        """Return the derivative of `fall`."""
        growth = jnp.expm1(step)
        return self.slope + self.rate * (1 - self.x) * (growth / (1 + self.x * growth))


class _Oriented(NamedTuple):
    """A beta distribution and a position, mirrored if need be so that the first shape is the smaller."""

    shape: Elementwise
    """The smaller shape."""
    mean: Elementwise
    """The mean of X, which is at most 1/2."""
    position: Elementwise
    is_mirrored: Bool[Array, "..."]

    @classmethod
    def of(cls, a: Elementwise, over_b: Elementwise, position: Elementwise) -> "_Oriented":
        """Return Beta(a, 1 / over_b) at this position, or its mirror image."""
        odds = a * over_b
        is_mirrored = odds > 1
        b = 1 / jnp.where(is_mirrored, over_b, 1)
        shape = jnp.where(is_mirrored, b, a)
        mean = jnp.where(is_mirrored, 1, odds) / (1 + odds)
        return cls(shape, mean, jnp.where(is_mirrored, -position, position), is_mirrored)

    def at(self, position: Elementwise) -> _Point:
        """Return the point at a position."""
        # Once X rounds to 1 the log-density is a straight line, which is followed without overflow.
        floats = jnp.finfo(position.dtype)
        straight_from = -jnp.log(lax.stop_gradient(self.mean)) - math.log(floats.eps)
        straight_from = jnp.minimum(straight_from, 0.9 * math.log(floats.max))
        is_straight = position > straight_from
        curved = jnp.where(is_straight, straight_from, position)
        beyond = jnp.where(is_straight, position - straight_from, 0)

        growth = jnp.expm1(curved)
        damping = 1 / (1 + self.mean * growth)
        gain = jnp.exp(curved) * damping
        slope = self.shape * (1 - self.mean) * (growth * damping)
        log_height = -self.shape * bernoulli_excess(curved, self.mean) - slope * beyond
        return compute_once(_Point(log_height, slope, self.shape * gain, self.mean * gain))


def _log_peak(a: Elementwise, over_b: Elementwise) -> Elementwise:
    """Return the log of the position's density at its mode."""
    shrink = 1 / (1 + a * over_b)
    reciprocals = jnp.stack(jnp.broadcast_arrays(over_b * shrink, 1 / a, over_b))
    of_sum, of_a, of_b = compute_once(stirling_error(reciprocals))
    return 0.5 * jnp.log(a * shrink / (2 * math.pi)) + of_sum - of_a - of_b


def _reach(point: _Point, direction: Elementwise) -> Elementwise:
    """Return the step in a direction, 1 or -1, past which the density is below rounding.

    It starts from a parabola, and takes Newton steps on the log of the fall against the log of the step.
    """
    depth = 1 - math.log(jnp.finfo(direction.dtype).eps)
    curvature = point.rate * jnp.maximum(1 - point.x, 0)
    root = jnp.hypot(point.slope, jnp.sqrt(2 * depth * curvature))
    by_parabola = 2 * depth * direction / (jnp.abs(point.slope) + root)

    def improve(_: int, step: Elementwise) -> Elementwise:
        fall = point.fall(step)
        elasticity = step * point.slope_after(step) / fall
        return step * (depth / fall) ** (1 / elasticity)

    return lax.fori_loop(0, _REACH_STEPS, improve, by_parabola)


def _area(point: _Point, step: Elementwise, even_within: Elementwise) -> Elementwise:
    """Return the integral of the density over a step from the point, in units of the density there.

    Nodes are spread evenly up to the distance `even_within`, and geometrically past it.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    rule = jnp.asarray(np.column_stack([nodes + 1, weights]) / 2, step.dtype)
    stretch = lax.stop_gradient(jnp.log1p(jnp.abs(step) / even_within))
    stretch = jnp.maximum(stretch, 1e-3)
    unit = step / jnp.expm1(stretch)

    def add_node(total: Elementwise, node_and_weight: Float[Array, " 2"]) -> tuple[Elementwise, None]:
        node, weight = node_and_weight
        distance = jnp.expm1(stretch * node)
        height = jnp.exp(-point.fall(unit * distance))
        return total + weight * (1 + distance) * height, None

    total, _ = lax.scan(jax.checkpoint(add_node, prevent_cse=False), jnp.zeros_like(step), rule)
    return total * stretch * jnp.abs(unit)


def log_quotient(numerator: Elementwise, denominator: Elementwise, difference: Elementwise) -> Elementwise:
    """Return log(numerator / denominator). Near 0 it comes from their difference, which callers know accurately."""
    is_near = jnp.abs(difference) < 0.5 * denominator
    near = jnp.log1p(jnp.where(is_near, difference, 0) / denominator)
    # A difference of logs cannot overflow, but has the rounding error of the larger.
    far = jnp.log(numerator) - jnp.log(denominator)
    is_moderate = jnp.abs(far) < _MODERATE_LOG
    moderate = jnp.log(jnp.where(is_moderate, numerator, denominator) / denominator)
    return jnp.where(is_near, near, jnp.where(is_moderate, moderate, far))


@jax.jit
def beta_log_density(a: Elementwise, over_b: Elementwise, position: Elementwise) -> Elementwise:
    """Return log(X^a (1 - X)^b / B(a, b)), the log-density of the position, where b is 1 / over_b."""
    beta = _Oriented.of(a, over_b, position)
    return _log_peak(a, over_b) + beta.at(beta.position).log_height


@jax.jit(static_argnames="b_may_be_small")
def beta_tails(a: Elementwise, over_b: Elementwise, position: Elementwise, b_may_be_small: bool = False) -> Tails:
    """Return the log-probabilities that Beta(a, 1 / over_b) lies below a position, and above it.

    The shape a is at least 1, and so is b unless `b_may_be_small`. A shape below 1 gives the density a long plateau,
    which ends in a bend at minus the log of that shape. From the plateau, the small tail is the one across the bend.
    """
    a, over_b, position = jnp.broadcast_arrays(a, over_b, position)
    beta = _Oriented.of(a, over_b, position)
    bend = lax.stop_gradient(jnp.maximum(-jnp.log(beta.shape), 0))
    to_bend = bend - beta.position
    on_plateau = (bend > 0) & (to_bend > 0) & (beta.shape * to_bend < 1)
    goes_up = on_plateau | (to_bend <= 0)

    start = beta.at(jnp.where(on_plateau, bend, beta.position))
    direction = jnp.where(goes_up, 1, -1).astype(position.dtype)
    reach = _reach(lax.stop_gradient(start), direction)
    area = _area(start, reach, _POLE_DISTANCE + jnp.where(goes_up, 0, to_bend))
    if b_may_be_small:
        back_over_plateau = jnp.where(on_plateau, -to_bend, 0)
        area += _area(start, back_over_plateau, jnp.full_like(bend, _POLE_DISTANCE))

    integrated = _log_peak(a, over_b) + start.log_height + jnp.log(area)
    complement = log1m_exp(integrated)
    is_above = goes_up != beta.is_mirrored
    return Tails(jnp.where(is_above, complement, integrated), jnp.where(is_above, integrated, complement))
