"""The probability of a rectangle under the bivariate normal distribution, to about ten digits however small it is.

A sum of four cdfs with signs cancels in the tails. Here a positive function is integrated instead. For a correlation of
at least 0, X = c U + s V and Y = c U - s V, where U and V are independent standard normals and s is at most c. Given V,
the rectangle is an interval of U whose ends move no faster than V does, so the integrand stays smooth as the
correlation nears 1. It has a kink where an end passes a corner, and the Gauss-Legendre panels break there.
"""

import itertools
import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.copula.normal import log_density, log_interval, scaled_interval
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log

# Where the log-density is this far below its highest value in the rectangle, it adds nothing.
_NEGLIGIBLE_FALL = 28
_EVEN_PANELS = 2
_NODES = 18


class Sides(NamedTuple):
    """The finite ends of the rectangle lower_x < X <= upper_x, lower_y < Y <= upper_y."""

    lower_x: Elementwise
    upper_x: Elementwise
    lower_y: Elementwise
    upper_y: Elementwise

    def mirrored(self, where: Bool[Array, "..."]) -> "Sides":
        """Return the rectangle of X and -Y where the condition holds."""
        lower_y = jnp.where(where, -self.upper_y, self.lower_y)
        upper_y = jnp.where(where, -self.lower_y, self.upper_y)
        return self._replace(lower_y=lower_y, upper_y=upper_y)

    def with_spans(self) -> list[tuple[Elementwise, Elementwise, Elementwise]]:
        """Return each side's place, with the two ends of the other variable between which it runs."""
        return [
            *((x, self.lower_y, self.upper_y) for x in (self.lower_x, self.upper_x)),
            *((y, self.lower_x, self.upper_x) for y in (self.lower_y, self.upper_y)),
        ]


def _least_squared_distance(sides: Sides, rho: Elementwise) -> Elementwise:
    """Return the least U^2 + V^2 in the rectangle, which is on one of its sides unless it holds the origin."""
    conditional_variance = (1 - rho) * (1 + rho)
    on_sides = []
    for place, lower, upper in sides.with_spans():
        gap = jnp.clip(rho * place, lower, upper) - rho * place
        on_sides.append(place * place + gap * gap / conditional_variance)
    holds_origin = (sides.lower_x < 0) & (sides.upper_x > 0) & (sides.lower_y < 0) & (sides.upper_y > 0)
    return jnp.where(holds_origin, 0, reduce(jnp.minimum, on_sides))


def _last_v(sides: Sides, radius: Elementwise, cosine: Elementwise, sine: Elementwise) -> Elementwise:
    """Return the highest V in the part of the rectangle that lies within a radius of the origin."""
    last = (sides.upper_x - sides.lower_y) / (2 * sine)
    # Each side bounds a half-plane, given by its distance from the origin and the V of its inward normal.
    half_planes = [(sides.lower_x, sine), (-sides.upper_x, -sine), (sides.lower_y, -sine), (-sides.upper_y, sine)]
    for distance, normal in half_planes:
        half_chord = jnp.sqrt(jnp.maximum((radius - distance) * (radius + distance), 0))
        holds_top = normal * radius >= distance
        last = jnp.minimum(last, jnp.where(holds_top, radius, distance * normal + cosine * half_chord))
    return last


def _panel_ends(sides: Sides, radius: Elementwise, cosine: Elementwise, sine: Elementwise) -> list[Elementwise]:
    """Return the values of V, in rising order, that cut its range evenly and at the two kinks."""
    swapped = Sides(sides.lower_y, sides.upper_y, sides.lower_x, sides.upper_x)
    first, last = compute_once((-_last_v(swapped, radius, cosine, sine), _last_v(sides, radius, cosine, sine)))
    ends = [first + (last - first) * (panel / _EVEN_PANELS) for panel in range(_EVEN_PANELS + 1)]
    for corner in (sides.lower_x - sides.lower_y, sides.upper_x - sides.upper_y):
        kink = corner / (2 * sine)
        ends = [ends[0], *(jnp.clip(kink, *neighbours) for neighbours in itertools.pairwise(ends)), ends[-1]]
    return ends


@jax.custom_jvp
def log_rectangle(sides: Sides, rho: Elementwise) -> Elementwise:
    """Return the log-probability of a rectangle under standard normals with the correlation `rho`, in one shape."""
    sides = sides.mirrored(rho < 0)
    rho = jnp.abs(rho)
    cosine = jnp.sqrt((1 + rho) / 2)
    sine = jnp.sqrt((1 - rho) / 2)
    least = compute_once(_least_squared_distance(sides, rho))
    radius = jnp.sqrt(least + 2 * _NEGLIGIBLE_FALL)
    # Far out, the density falls steeply from the nearest side. Cutting off the rest gives that fall its own panel.
    sides = compute_once(Sides(*(jnp.clip(side, -radius, radius) for side in sides)))
    ends = jnp.stack(_panel_ends(sides, radius, cosine, sine))
    in_u, slope = compute_once((Sides(*(side / cosine for side in sides)), sine / cosine))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    rule = jnp.asarray(np.column_stack([nodes + 1, weights]) / 2, rho.dtype)
    starts, widths = compute_once((ends[:-1], ends[1:] - ends[:-1]))

    def add_node(sums: Float[Array, " panels *shape"], node_and_weight: Float[Array, " 2"]) -> tuple[Array, None]:
        node, weight = node_and_weight
        v = starts + widths * node
        shift = slope[None] * v
        lower = jnp.maximum(in_u.lower_x[None] - shift, in_u.lower_y[None] + shift)
        upper = jnp.minimum(in_u.upper_x[None] - shift, in_u.upper_y[None] + shift)
        u, scaled = scaled_interval(lower, upper)
        height = compute_once(scaled * jnp.exp((least[None] - u * u - v * v) / 2))
        return sums + weight * height, None

    sums, _ = lax.scan(add_node, jnp.zeros_like(starts), rule)
    area = compute_once(sum(sums * widths))
    return compute_once(log(area) - least / 2 - 0.5 * math.log(2 * math.pi))


@log_rectangle.defjvp
def _log_rectangle_jvp(
    primals: tuple[Sides, Elementwise], tangents: tuple[Sides, Elementwise]
) -> tuple[Elementwise, Elementwise]:
    """Return the value and its tangent, in a closed form that autodiff can take further.

    Moving a side adds the integral of the density along it. The slope in the correlation is the density at the corners,
    with signs (Plackett 1954).
    """
    sides, rho = primals
    side_moves, rho_move = tangents
    value = log_rectangle(sides, rho)
    spread = jnp.sqrt((1 - rho) * (1 + rho))[None]
    place, lower, upper = (jnp.stack(arrays) for arrays in zip(*sides.with_spans()))
    # Given a side's place, the other variable is normal about rho times that.
    lower, upper = compute_once([(end - rho[None] * place) / spread for end in (lower, upper)])
    log_height = log_density(place) - value[None]
    along = compute_once(jnp.exp(log_height + log_interval(lower, upper)))
    at_lower, at_upper = compute_once([jnp.exp(log_height[:2] + log_density(end[:2])) for end in (lower, upper)])
    rises = (at_upper - at_lower) / spread
    from_x = along[1] * side_moves.upper_x - along[0] * side_moves.lower_x
    from_y = along[3] * side_moves.upper_y - along[2] * side_moves.lower_y
    return value, from_x + from_y + (rises[1] - rises[0]) * rho_move
