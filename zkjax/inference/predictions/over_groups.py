"""The kernel for what a model with random effects says about each row: given its effects, or averaged over them.

The average is a trapezoid sum over the normal shifts of the row's predictors. Its error falls faster than any power of
the step, and unlike a Gauss-Hermite rule it can be as fine as the narrow peak of a large count's probability needs.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.predictors import Predictors
from zkjax.likelihood.random_effects import semidefinite_root
from zkjax.likelihood.rowwise import predictors_at, quantity_at
from zkjax.likelihood.structure import Structure
from zkjax.runtime.blocks import map_over_blocks

_ByRow = Float[Array, "*masses rows"]

# A few rows take several nodes at a time, or the loop would cost more than its arithmetic.
_VALUES_AT_ONCE = 2048


class Grid(NamedTuple):
    """Nodes at whole multiples of a step, for each part that has a random effect."""

    step: Float[Array | np.ndarray, "*datasets shifted"]
    reach: Int[Array | np.ndarray, "*datasets shifted"]
    """The number of nodes on each side of 0."""


class Change(Enum):
    """What is wanted of a quantity."""

    NONE = auto()
    DIFFERENCE = auto()
    """Its value on other rows, less that on these."""
    SLOPE = auto()
    """Its derivative in a variable, given the derivatives of the rows' columns and offsets."""


def _integrands(which: str, of: Callable[[str], _ByRow]) -> list[_ByRow]:
    """Return the quantities whose averages over the effects give the population's."""
    match which:
        case "variance":
            return [of("mean"), of("variance") + of("mean") ** 2]
        case "positive_mean":
            return [of("mean"), jnp.where(of("mean") > 0, of("mean") / of("positive_mean"), 0)]
        case "posterior":
            return [of("posterior") * of("pmf")[None], of("pmf")[None]]
    return [of(which)]


def _of_averages(which: str, averages: list[_ByRow]) -> _ByRow:
    """Return the population's quantity, given the averages of its `_integrands`."""
    if which == "variance":
        mean, second_moment = averages
        return second_moment - mean**2
    return averages[0] / averages[1] if len(averages) == 2 else averages[0]


def _shifted(eta: Predictors, parts: list[int], shifts: Float[Array, "shifts rows"]) -> Predictors:
    """Return the predictors with each shift added to its part."""
    eta = list(eta)
    for part, shift in zip(parts, shifts):
        eta[part] = eta[part] + shift
    return eta


def _in_population(
    structure: Structure, which: str, rows: Rows[Array], points: Float[Array, " points"], params: Vector, grid: Grid
) -> _ByRow:
    """Return the quantity of each row's distribution over all groups."""
    effects = structure.effects
    assert rows.effect_columns is not None
    eta = predictors_at(structure.fixed, rows, params[: structure.fixed.size])
    loadings = np.equal.outer(effects.shifted_parts, effects.parts)[:, :, None] * rows.effect_columns[None]
    covariance = effects.covariance(params[structure.fixed.size :])
    root = semidefinite_root(jnp.einsum("ajr,jk,bkr->abr", loadings, covariance, loadings))
    lengths = 2 * jnp.asarray(grid.reach) + 1
    strides = jnp.cumprod(lengths) // lengths

    total = lengths.prod()
    at_once = max(1, _VALUES_AT_ONCE // rows.length)

    def term(node: Int[Array, ""]) -> list[_ByRow]:
        is_spare = node >= total
        z = jnp.where(is_spare, 0, node // strides % lengths - grid.reach) * grid.step
        at_node = _shifted(eta, effects.shifted_parts, (root * z[None, :, None]).sum(1))
        weight = jnp.where(is_spare, 0, jnp.prod(grid.step * jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)))
        values = _integrands(which, lambda name: quantity_at(structure.fixed, name, rows, points, at_node))
        return [weight * value for value in values]

    @jax.jit
    def sums_of_run(run: Int[Array, ""]) -> list[_ByRow]:
        return [terms.sum(0) for terms in jax.vmap(term)(run * at_once + jnp.arange(at_once))]

    def add_run(run: Int[Array, ""], sums: list[_ByRow]) -> list[_ByRow]:
        return jax.tree.map(jnp.add, sums, sums_of_run(run))

    first = jnp.zeros_like(total)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums_of_run, first))
    return _of_averages(which, lax.fori_loop(first, (total + at_once - 1) // at_once, add_run, zeros))


def _covariates(rows: Rows[Array]) -> dict[str, PyTree]:
    """Return the fields of the rows that move with a variable."""
    return {name: getattr(rows, name) for name in ("offset", "designs", "later_offsets", "effect_columns")}


def over_groups(
    structure: Structure,
    which: str,
    change: Change,
    with_gradients: bool,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    other: Rows[Array] | None,
    known: Rows[Array] | None,
    grid: Grid | None,
) -> tuple[Float[Array, "... rows"], ...]:
    """Return `rowwise.quantity` or its change, and then perhaps its gradients in the parameters and in the effects.

    With a `grid` it is the population's. Otherwise the `effect_columns` of `known` hold each row's effects. A gradient
    has its own axis first.
    """
    effects = structure.effects

    def in_block(blocks: tuple[Rows[Array], Rows[Array] | None, Rows[Array] | None]) -> tuple[Array, ...]:
        block, other_block, known_block = blocks

        def value(at: Vector, moves: Float[Array, " effects"], covariates: dict[str, PyTree]) -> _ByRow:
            these = block._replace(**covariates)
            if grid is not None:
                return _in_population(structure, which, these, points, at, grid)
            assert known_block is not None
            assert known_block.effect_columns is not None
            shifts = covariates["effect_columns"] * (known_block.effect_columns + moves[:, None])
            eta = predictors_at(structure.fixed, these, at[: structure.fixed.size])
            return quantity_at(structure.fixed, which, these, points, _shifted(eta, list(effects.parts), shifts))

        def wanted(at: Vector, moves: Float[Array, " effects"]) -> _ByRow:
            if other_block is None:
                return value(at, moves, _covariates(block))
            if change == Change.DIFFERENCE:
                return value(at, moves, _covariates(other_block)) - value(at, moves, _covariates(block))
            return jax.jvp(lambda moved: value(at, moves, moved), (_covariates(block),), (_covariates(other_block),))[1]

        unmoved = jnp.zeros(effects.dimension)
        if not with_gradients:
            return (wanted(params, unmoved),)
        gradients, result = jax.jacfwd(lambda *at: (wanted(*at),) * 2, (0, 1), has_aux=True)(params, unmoved)
        return result, *(jnp.moveaxis(gradient, -1, 0) for gradient in gradients)

    return map_over_blocks(in_block, (rows, other, known))
