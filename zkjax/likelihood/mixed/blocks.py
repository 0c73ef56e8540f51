"""`Block`: some whole groups at given fixed parameters, with their log-likelihoods as functions of their effects."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Shaped

from zkjax.distributions.derivatives import Derivatives, pairs
from zkjax.distributions.second_order import second_order
from zkjax.likelihood import louis
from zkjax.likelihood.cells import Cells
from zkjax.likelihood.loglik import base_terms, row_loglik, with_masses
from zkjax.likelihood.mixed.layout import Layout
from zkjax.likelihood.mixed.matrices import ByEffect, ByPair, add_up
from zkjax.likelihood.mixed.tiles import group_sums, spread_to_rows
from zkjax.likelihood.predictors import Predictors, predictors
from zkjax.likelihood.random_effects import RandomEffects
from zkjax.likelihood.structure import Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.sums import Product, grams, symmetric_from_blocks

_UNROLLED_UP_TO = 6

RowHessians = dict[tuple[int, int], Float[Array, "*nodes rows"]]
"""Each row's weight times its second derivative in a pair of predictors."""


class Expansion(NamedTuple):
    """Each group's sum over its rows, to second order in the fixed parameters and the group's effects.

    It lacks the second derivatives in two fixed parameters. A Hessian needs only their weighted sum over the groups,
    which `Block.fixed_hessian` takes straight from the rows.
    """

    value: Float[Array, "*nodes slots"]
    in_fixed: Float[Array, "*nodes fixed slots"]
    in_effects: ByEffect
    in_both: list[Float[Array, "*nodes fixed slots"]]
    in_two_effects: ByPair

    def after(self, step: Float[Array, " fixed"], moves: ByEffect) -> Float[Array, "*nodes slots"]:
        """Return the sums after the fixed parameters have taken this step, and the effects have made these moves."""

        def along_step(slopes: Array) -> Array:
            if len(step) > _UNROLLED_UP_TO:
                return jnp.tensordot(step, slopes, (0, slopes.ndim - 2))
            return add_up([entry * slopes[..., position, :] for position, entry in enumerate(step)])

        terms = [self.value, along_step(self.in_fixed)]
        for move, slope, mixed in zip(moves, self.in_effects, self.in_both):
            terms.append(move * (slope + along_step(mixed)))
        for (j, k), curvature in self.in_two_effects.items():
            terms.append(moves[j] * moves[k] * curvature * (0.5 if j == k else 1.0))
        return add_up(terms)


def row_derivatives(
    structure: Structure, cells: Cells, points: Float[Array, " points"], eta: Predictors, parts: Sequence[int]
) -> Derivatives:
    """Return `row_loglik` with its derivatives in these parts' predictors, in a form that can be differentiated again.

    The base gives its own derivatives, so autodiff never passes through its series more than twice.
    """
    base = base_terms(structure, cells, points, eta, derive=True)

    def after(*shifts: Float[Array, " 1"]) -> list[Array]:
        shift_of = dict(zip(parts, shifts))
        log_base = base.value
        for part, score in enumerate(base.score):
            if part in shift_of:
                log_base = log_base + score * shift_of[part]
        for (i, j), entry in base.hessian.items():
            if i in shift_of and j in shift_of:
                log_base = log_base + entry * (shift_of[i] * shift_of[j] * (0.5 if i == j else 1.0))
        shifted = [predictor + shift_of[part] if part in shift_of else predictor for part, predictor in enumerate(eta)]
        return [with_masses(structure, cells.rows, points, shifted, log_base)]

    (derivatives,) = second_order(after, [jnp.zeros(1)] * len(parts))
    return derivatives


class Block:
    """The groups of one block. Its `structure` is that of the model without its random effects."""

    def __init__(
        self,
        structure: Structure,
        effects: RandomEffects,
        cells: Cells,
        layout: Layout[Array],
        points: Float[Array, " points"],
        x: Float[Array, " fixed"],
    ) -> None:
        """Set up the block, given its cells in the order of its layout, and the fixed working parameters."""
        assert cells.rows.effect_columns is not None, "the rows have no random effects"
        self.structure = structure
        self.effects = effects
        self.rows = cells.rows
        self.layout = layout
        self.points = points
        self.eta = predictors(structure, cells.rows, x)
        """Where all effects are 0."""
        self._cells = cells.without_columns()
        self._columns = list(cells.rows.effect_columns)

    def weighted(self, by_row: Shaped[Array, "#rows"]) -> Float[Array, " rows"]:
        """Return each row's value times its weight. A row of weight 0 gives 0, even if its value is not finite."""
        return jnp.where(self.rows.weight > 0, self.rows.weight * by_row, 0)

    def sums(self, by_row: Shaped[Array, "#rows"]) -> Float[Array, " slots"]:
        """Return each group's weighted sum."""
        return group_sums(self.layout, self.weighted(by_row))

    def _predictors_at(self, b: ByEffect) -> Predictors:
        """Return the predictors, given each group's effects."""
        eta = list(self.eta)
        for part, column, effect in zip(self.effects.parts, self._columns, b):
            eta[part] = eta[part] + column * spread_to_rows(self.layout, effect)
        return compute_once(eta)

    def _in_effects(self, by_row: Derivatives) -> list[Float[Array, " rows"]]:
        """Return the rows' values, slopes and curvatures in the effects, given those in the shifted parts."""
        place = [self.effects.shifted_parts.index(part) for part in self.effects.parts]
        slopes = [by_row.score[place[j]] * column for j, column in enumerate(self._columns)]
        curvatures = [
            by_row.hessian[place[j], place[k]] * (self._columns[j] * self._columns[k])
            for j, k in pairs(self.effects.dimension)
        ]
        return [by_row.value, *slopes, *curvatures]

    def loglik(self, b: ByEffect) -> Float[Array, " slots"]:
        """Return each group's log-likelihood, given its effects."""
        return self.sums(row_loglik(self.structure, self._cells, self.points, self._predictors_at(b)))

    def loglik_in_effects(self, b: ByEffect) -> Derivatives:
        """Return `loglik`, with its hand-derived derivatives in the effects."""
        eta = self._predictors_at(b)
        by_row = louis.in_predictors(self.structure, self._cells, self.points, eta, self.effects.shifted_parts)
        value, *derivatives = map(self.sums, self._in_effects(by_row))
        dimension = self.effects.dimension
        return Derivatives(value, tuple(derivatives[:dimension]), dict(zip(pairs(dimension), derivatives[dimension:])))

    def _by_parameter(self, by_part: Sequence[Float[Array, " rows"]]) -> Float[Array, "fixed slots"]:
        """Return each group's derivatives in the fixed parameters, given its rows' in the predictors."""
        blocks = []
        for part, slope in enumerate(by_part):
            design = self.rows.design(part)
            blocks.append(group_sums(self.layout, slope[None] if design is None else design * slope[None]))
        return compute_once(jnp.concatenate(blocks))

    def _expanded(self, by_row: Derivatives) -> tuple[Expansion, RowHessians]:
        """Return the expansion of a function's sums, given its derivatives in all the predictors."""
        scores = [compute_once(self.weighted(score)) for score in by_row.score]
        hessians = {pair: compute_once(self.weighted(entry)) for pair, entry in by_row.hessian.items()}
        parts = range(len(scores))
        shifted = self.effects.parts

        def with_effect(j: int, part: int) -> Array:
            return hessians[min(shifted[j], part), max(shifted[j], part)] * self._columns[j]

        expansion = Expansion(
            value=self.sums(by_row.value),
            in_fixed=self._by_parameter(scores),
            in_effects=[group_sums(self.layout, scores[part] * column) for part, column in zip(shifted, self._columns)],
            in_both=[self._by_parameter([with_effect(j, part) for part in parts]) for j in range(len(shifted))],
            in_two_effects={
                (j, k): group_sums(self.layout, with_effect(j, shifted[k]) * self._columns[k])
                for j, k in pairs(len(shifted))
            },
        )
        return expansion, hessians

    def expanded_loglik(self, b: ByEffect) -> tuple[Expansion, RowHessians]:
        """Return the expansion of `loglik` about these effects."""
        parts = range(len(self.eta))
        return self._expanded(row_derivatives(self.structure, self._cells, self.points, self._predictors_at(b), parts))

    def expanded_in_effects(self, b: ByEffect) -> list[tuple[Expansion, RowHessians]]:
        """Return the expansions of the value, each slope and each curvature of `loglik_in_effects`."""
        parts = self.effects.shifted_parts

        def by_row(*eta: Array) -> list[Array]:
            return self._in_effects(row_derivatives(self.structure, self._cells, self.points, list(eta), parts))

        return list(map(self._expanded, second_order(by_row, self._predictors_at(b))))

    def fixed_hessian(self, hessians: RowHessians) -> Float[Array, "fixed fixed"]:
        """Return the Hessian in the fixed parameters of a sum over rows, given the rows' Hessians in the predictors."""
        design = self.rows.design
        upper = grams({(i, j): Product(design(i), design(j), entry) for (i, j), entry in hessians.items()})
        return symmetric_from_blocks(upper, len(self.eta))
