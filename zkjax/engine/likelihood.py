"""The log-likelihood as a pure function of the working parameters, and its Hessian by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zkjax.distributions.base import Params
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.fusion import once
from zkjax.distributions.logarithm import log
from zkjax.distributions.mixture import Mixture, log_mix
from zkjax.engine.cells import Cells, holds
from zkjax.engine.linear import inner, matvec, total
from zkjax.engine.rows import Rows
from zkjax.engine.structure import HURDLE, Structure
from zkjax.engine.sums import gram

Predictors = list[Array]
"""For each part, a value for each row, or a single value if the part has no formula."""


def predictors(structure: Structure, rows: Rows, x: Array) -> Predictors:
    result = [
        x[where] if rows.design(part) is None else once(matvec(rows.design(part).T, x[where]))
        for part, where in enumerate(structure.slices)
    ]
    return result if rows.offset is None else [result[0] + rows.offset, *result[1:]]


def base_params(structure: Structure, eta: Predictors) -> Params:
    return tuple(structure.link(part).inverse(eta[part]) for part in structure.base_parts)


def on_working_scale(structure: Structure, terms: Derivatives, params: Params) -> Derivatives:
    """A base differentiates in alpha or nu itself; the solver and a formula use a link."""
    for part in structure.base_parts:
        if terms.score and structure.base.parameters[part].reaches_zero:
            terms = terms.chained(part, *structure.link(part).slopes(params[part]))
    return terms


def kernel_terms(structure: Structure, cells: Cells, params: Params, derive: bool) -> Derivatives:
    terms = structure.body.kernel(cells.statistics, params, derive)
    return terms._replace(value=terms.value + cells.constant)


def base_terms(structure: Structure, cells: Cells, points: Array, eta: Predictors, derive: bool) -> Derivatives:
    """Each row's log-probability under the base."""
    body, rows, params = structure.body, cells.rows, base_params(structure, eta)
    holes = points if structure.kind == HURDLE else None
    terms = kernel_terms(structure, cells, params, derive)
    if holes is not None:
        terms = terms._replace(value=jnp.where(holds(rows, points).any(0), -jnp.inf, terms.value))
    if rows.upper is not None:
        binned = rows.upper > rows.count
        lower = jnp.maximum(rows.count, body.lower)
        upper = jnp.where(binned, jnp.minimum(rows.upper, body.upper), -1)
        mass = body.mass(lower, upper, params, derive)
        mass = mass._replace(value=jnp.where(binned, mass.value, 0))
        if holes is not None:
            mass = body.without(holes, mass, lower, upper, params, derive)
        terms = terms.unless(binned, mass)
    return once(on_working_scale(structure, terms.minus(body.normaliser(params, derive, holes)), params))


def softmax_against_base(log_odds: Array) -> tuple[Array, Array, Array]:
    """The masses' shares, the base's share, and its log."""
    log_odds = once(log_odds)
    shift = jax.lax.stop_gradient(jnp.maximum(log_odds.max(0) - 300, 0))
    odds, base = once((jnp.exp(log_odds - shift[None]), jnp.exp(-shift)))
    scale = base + total(odds)
    return odds / scale[None], base / scale, -shift - log(scale)


def stacked(eta: Predictors, parts: list[int]) -> Array:
    return jnp.stack([eta[part] for part in parts])


def points_of(structure: Structure, points: Array, parts: list[int]) -> Array:
    if len(parts) == len(points):
        return points
    return points[np.array(parts) - structure.mass_parts.start]


def row_loglik(structure: Structure, cells: Cells, points: Array, eta: Predictors) -> Array:
    """Masses with a formula share, by softmax, what the constant masses leave."""
    value = base_terms(structure, cells, points, eta, derive=False).value
    if parts := structure.varying_masses:
        shares, _, log_base = softmax_against_base(stacked(eta, parts))
        hit = holds(cells.rows, points_of(structure, points, parts))
        value = log_mix(total(jnp.where(hit, shares, 0)), jnp.ones(()), value + log_base)
    if parts := structure.constant_masses:
        masses, hit = stacked(eta, parts), holds(cells.rows, points_of(structure, points, parts))
        value = log_mix(total(jnp.where(hit, masses, 0)), 1 - total(masses), value)
    return value


def weighted_sum(weight: Array, value: Array) -> Array:
    return inner(weight, jnp.where(weight > 0, value, 0))


def in_parameter_order(structure: Structure, parts: list[int], array: Array, axes: int = 1) -> Array:
    """Reorder an array whose first axes list the parameters part by part, in the order of `parts`."""
    if parts == sorted(parts):
        return array
    order = np.argsort(structure.positions(parts))
    return array[order] if axes == 1 else array[order][:, order]


def autodiff_information(structure: Structure, cells: Cells, points: Array, x: Array) -> Array:
    """Minus the Hessian. Autodiff runs in the predictors, so its cost does not grow with the columns."""
    rows, eta = cells.rows, predictors(structure, cells.rows, x)
    varying = [part for part, width in enumerate(structure.widths) if width]
    lone = [part for part, width in enumerate(structure.widths) if not width]

    def loss(moves: list[Array], lone_moves: Array) -> Array:
        move = dict(zip(varying, moves)) | {part: lone_moves[i, None] for i, part in enumerate(lone)}
        moved = [eta[part] + move[part] for part in range(len(eta))]
        return -weighted_sum(rows.weight, row_loglik(structure, cells, points, moved))

    def gradient(shift: Array) -> tuple[list[Array], Array]:
        moves = [jnp.full_like(eta[part], shift[i]) for i, part in enumerate(varying)]
        return jax.grad(loss, (0, 1))(moves, shift[len(varying) :])

    by_row, summed = jax.jacfwd(gradient)(jnp.zeros(len(eta)))
    count, ones = len(varying), jnp.ones_like(rows.weight)
    edge = [gram(rows.designs[part], by_row[i][:, count:].T, ones) for i, part in enumerate(varying)]
    blocks = [
        [*(gram(rows.designs[a], rows.designs[b], by_row[i][:, j]) for j, b in enumerate(varying)), edge[i]]
        for i, a in enumerate(varying)
    ]
    matrix = jnp.block([*blocks, [*(block.T for block in edge), summed[:, count:]]])
    return in_parameter_order(structure, varying + lone, matrix, 2)


def mass_shares(structure: Structure, eta: Predictors) -> tuple[Array, Array]:
    """Points by rows, the masses; and the base's share of each row."""
    shape = jnp.broadcast_shapes(*(value.shape for value in eta))
    share = {part: eta[part] for part in structure.constant_masses}
    left = 1 - sum(share.values(), jnp.zeros(shape))
    if parts := structure.varying_masses:
        shares, base, _ = softmax_against_base(stacked(eta, parts))
        share |= {part: left * shares[i] for i, part in enumerate(parts)}
        left = left * base
    masses = [jnp.broadcast_to(share[part], shape) for part in structure.mass_parts]
    return jnp.stack(masses) if masses else jnp.zeros((0, *shape)), left


def mixture_at(structure: Structure, points: Array, eta: Predictors) -> Mixture:
    """The distribution of each row. A hurdle becomes the equivalent signed masses."""
    body, (masses, left) = structure.body, mass_shares(structure, eta)
    params = tuple(jnp.broadcast_to(p, left.shape) for p in base_params(structure, eta))
    if structure.kind == HURDLE:
        whole = body.normaliser(params, False)
        off_points = body.without(points, whole, body.lower, body.upper, params, False)
        left = left * jnp.exp(whole.value - off_points.value)
        base = Mixture(body, points, params, masses, left)
        masses = masses - base.base_part(base.stacked_points)
    return Mixture(body, points, params, masses, left)
