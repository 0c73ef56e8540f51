"""Kernels for what a model says about each row: probabilities, moments, draws, and their gradients."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.distributions.mixture import Mixture
from zkjax.distributions.sampling import invert
from zkjax.engine.cells import cells_of, holds, map_over_blocks, sum_over_blocks
from zkjax.engine.coordinates import Coordinates
from zkjax.engine.likelihood import (
    Predictors,
    base_params,
    base_terms,
    mass_shares,
    mixture_at,
    predictors,
    row_loglik,
)
from zkjax.engine.rows import Rows
from zkjax.engine.solution import hurdle_from_signed
from zkjax.engine.structure import HURDLE, Structure


def _predictors(structure: Structure, rows: Rows, params: Array) -> Predictors:
    return predictors(structure, rows, Coordinates.unscaled(structure).working(params))


def _posterior(structure: Structure, rows: Rows, points: Array, eta: Predictors) -> Array:
    masses, left = mass_shares(structure, eta)
    base = base_terms(structure, cells_of(structure, rows), points, eta, derive=False).value
    present = jnp.where(holds(rows, points), masses, 0)
    probability = present.sum(0) + left * jnp.exp(base)
    return present / jnp.where(present.sum(0) > 0, probability, 1)[None]


def _quantity(structure: Structure, which: str, rows: Rows, points: Array, params: Array) -> Array:
    """Functions of a count, or of a probability, take it from `rows.count`."""
    eta = _predictors(structure, rows, params)
    if which == "loglik":
        return row_loglik(structure, cells_of(structure, rows), points, eta)
    if which == "pmf" and rows.upper is not None:
        return jnp.exp(row_loglik(structure, cells_of(structure, rows), points, eta))
    if which == "masses":
        return mass_shares(structure, eta)[0]
    if which == "posterior":
        return _posterior(structure, rows, points, eta)
    mixture: Mixture = mixture_at(structure, points, eta)
    return {
        "mean": lambda: mixture.moments()[0],
        "variance": lambda: mixture.moments()[1],
        "base_mean": lambda: mixture.base_moments()[0],
        "pmf": lambda: jnp.exp(
            mixture.logpmf(rows.count)
            if structure.kind != HURDLE
            else _quantity(structure, "loglik", rows, points, params)
        ),
        "cdf": lambda: mixture.cdf(rows.count),
        "sf": lambda: mixture.sf(rows.count),
        "quantile": lambda: mixture.quantile(rows.count),
        "draw": lambda: invert(mixture, rows.count),
    }[which]()


def _for_every_row(structure: Structure, which: str, rows: Rows, points: Array, params: Array) -> Array:
    value = _quantity(structure, which, rows, points, params)
    return jnp.broadcast_to(value, (*value.shape[:-1], rows.length))


def quantity(structure: Structure, which: str, rows: Rows, points: Array, params: Array) -> Array:
    return map_over_blocks(lambda block: _for_every_row(structure, which, block, points, params), rows)


def quantity_variance(structure: Structure, which: str, rows: Rows, points: Array, params: Array, cov: Array) -> Array:
    """The delta-method variance of `quantity`."""

    def variance(block: Rows) -> Array:
        gradient = jax.jacfwd(lambda p: _for_every_row(structure, which, block, points, p))(params)
        return ((gradient @ cov) * gradient).sum(-1)

    return map_over_blocks(variance, rows)


def mean_effect(structure: Structure, slope: bool, rows: Rows, points: Array, params: Array, other: Rows) -> Any:
    """The average change in the overall mean, and its gradient in the parameters.

    `other` holds the columns' derivatives in a variable if `slope`, and else the columns at another level.
    """

    def effect(params: Array, blocks: tuple[Rows, Rows]) -> Array:
        def mean(designs: Any) -> Array:
            block = blocks[0]._replace(designs=designs)
            return block.weight @ _for_every_row(structure, "mean", block, points, params)

        here, there = (block.designs for block in blocks)
        return jax.jvp(mean, (here,), (there,))[1] if slope else mean(there) - mean(here)

    sums = sum_over_blocks(lambda blocks: (effect(params, blocks), jax.jacfwd(effect)(params, blocks)), (rows, other))
    return jax.tree.map(lambda value: value / rows.weight.sum(), sums)


def peak(structure: Structure, rows: Rows, points: Array, params: Array) -> Array:
    """The mode of a table model's base."""
    return structure.body.peak(base_params(structure, _predictors(structure, rows, params)))[0]


def hurdle_params(structure: Structure, rows: Rows, points: Array, params: Array) -> Array:
    return hurdle_from_signed(structure, points, params)
