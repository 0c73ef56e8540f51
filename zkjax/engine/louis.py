"""Louis's (1982) complete and missing information, derived by hand. The solvers use their difference.

The missing datum of a row is its component. With r the posterior probability of the base, z_k that of mass k,
and s and H the base's score and Hessian, a row contributes:

    block                   complete                        missing
    base, base              -r H                            r (1 - r) s s'
    base, log-odds k        0                               -z_k r s
    log-odds k, l           [k = l] pi_k - pi_k pi_l        [k = l] z_k - z_k z_l
    base, pi_k              0                               -r s (1 / b + S_k)
    pi_k, pi_l              [k = l] z_k / pi_k^2 + r / b^2  the same, less S_k S_l

Here b is the base's share and S_k = z_k / pi_k - r / b is the score of pi_k.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from zkjax.distributions.derivatives import pairs
from zkjax.distributions.fusion import once
from zkjax.distributions.logarithm import log
from zkjax.engine.cells import Cells, holds
from zkjax.engine.likelihood import (
    base_terms,
    in_parameter_order,
    points_of,
    predictors,
    softmax_against_base,
    stacked,
)
from zkjax.engine.linear import total
from zkjax.engine.loop import Evaluation
from zkjax.engine.structure import Structure
from zkjax.engine.sums import Product, gram, grams

# Keeps the square of a score finite where a mass is 0 and the base all but rules the count out.
_SMALLEST_PROBABILITY = 1e-150


class Mix(NamedTuple):
    """The multiples of the complete and the missing information."""

    complete: int
    missing: int


COMPLETE, MISSING, OBSERVED = Mix(1, 0), Mix(0, 1), Mix(1, -1)


class ConstantMasses(NamedTuple):
    score: Array
    base_rate: Array
    """r / b."""
    base_share: Array
    inner_score: list[Array]
    diagonal: Array
    """z_k / pi_k^2. It is infinite at a mass of 0, and cancels in the observed information."""


class RowTerms(NamedTuple):
    """By row, in the predictors of the base and of the masses with a formula."""

    value: Array
    score: list[Array]
    complete: dict[tuple[int, int], Any]
    missing: dict[tuple[int, int], Any]
    masses: ConstantMasses | None = None


def _add_component(rest: RowTerms, mass: Array, share: Array, log_share: Array) -> tuple[RowTerms, Array, Array]:
    """Mix a mass into each row. Also returns r, and one over the row's probability."""
    from_inner = share * jnp.exp(rest.value)
    probability, has_mass = mass + from_inner, jnp.abs(mass) > _SMALLEST_PROBABILITY
    reciprocal = once(1 / jnp.maximum(probability, _SMALLEST_PROBABILITY))
    r = once(jnp.where(has_mass, from_inner * reciprocal, 1))
    value = jnp.where(has_mass, log(probability), log_share + rest.value)
    complete = {pair: r * entry for pair, entry in rest.complete.items()}
    missing = {(i, j): r * (entry + (1 - r) * rest.score[i] * rest.score[j]) for (i, j), entry in rest.missing.items()}
    mixed = RowTerms(value, [r * score for score in rest.score], complete, missing)
    return mixed, r, reciprocal


def _add_varying_masses(rest: RowTerms, log_odds: Array, hit: Array) -> RowTerms:
    shares, base, log_base = softmax_against_base(log_odds)
    present = jnp.where(hit, shares, 0)
    terms, _, reciprocal = _add_component(rest, total(present), base, log_base)
    z, first = present * reciprocal[None], len(rest.score)
    for k in range(len(shares)):
        for i, score in enumerate(terms.score):
            terms.complete[i, first + k], terms.missing[i, first + k] = 0.0, -z[k] * score
    for k, m in pairs(len(shares)):
        terms.complete[first + k, first + m] = shares[k] * ((k == m) - shares[m])
        terms.missing[first + k, first + m] = z[k] * ((k == m) - z[m])
    return terms._replace(score=[*terms.score, *(z - shares)])


def _add_constant_masses(rest: RowTerms, masses: Array, hit: Array) -> RowTerms:
    share = 1 - total(masses)
    terms, r, reciprocal = _add_component(rest, total(jnp.where(hit, masses, 0)), share, jnp.log(share))
    # Rows at the points would still have a probability if the masses left the base a negative share.
    terms = terms._replace(value=terms.value + jnp.where(share > 0, 0, jnp.nan))
    rate = jnp.where(hit, reciprocal[None], 0)
    diagonal = jnp.where(hit, rate / masses, 0)
    return terms._replace(masses=ConstantMasses(rate - (r / share)[None], r / share, share, terms.score, diagonal))


class Louis:
    """The log-likelihood of some cells at `x`, with its derivatives. What is not asked for is not computed."""

    def __init__(self, structure: Structure, cells: Cells, points: Array, x: Array) -> None:
        rows, eta = cells.rows, predictors(structure, cells.rows, x)
        base = base_terms(structure, cells, points, eta, derive=True)
        complete = {pair: -entry for pair, entry in base.hessian.items()}
        terms = RowTerms(base.value, list(base.score), complete, dict.fromkeys(complete, 0.0))
        for parts, add in (
            (structure.varying_masses, _add_varying_masses),
            (structure.constant_masses, _add_constant_masses),
        ):
            if parts:
                terms = add(terms, stacked(eta, parts), holds(rows, points_of(structure, points, parts)))
        parts = [*structure.base_parts, *structure.varying_masses]
        self.structure, self.terms, self.weight = structure, terms, rows.weight
        self.designs = [rows.design(part) for part in parts]
        self.order = parts + structure.constant_masses

    def row_scores(self) -> Array:
        """Parameters by rows."""
        scores = [jnp.broadcast_to(score, self.weight.shape)[None] for score in self.terms.score]
        pieces = [score if design is None else design * score for design, score in zip(self.designs, scores)]
        pieces += [self.terms.masses.score] if self.terms.masses else []
        return in_parameter_order(self.structure, self.order, jnp.concatenate(pieces))

    def outer_product(self) -> Array:
        scores = self.row_scores()
        return gram(scores, scores, self.weight)

    def _gradient_products(self) -> dict[Any, Product]:
        terms, weight = self.terms, self.weight
        products = [Product(design, None, weight * score) for design, score in zip(self.designs, terms.score)]
        return dict(enumerate(products + ([Product(terms.masses.score, None, weight)] if terms.masses else [])))

    def _gradient_from(self, sums: dict[Any, Array]) -> Array:
        pieces = [sums[i][:, 0] for i in range(len(self.designs) + bool(self.terms.masses))]
        return in_parameter_order(self.structure, self.order, jnp.concatenate(pieces))

    def _information_products(self, mix: Mix) -> dict[Any, Product]:
        terms, weight, designs = self.terms, self.weight, self.designs
        products: dict[Any, Product] = {
            (i, j): Product(designs[i], designs[j], weight * (mix.complete * entry + mix.missing * terms.missing[i, j]))
            for (i, j), entry in terms.complete.items()
        }
        if masses := terms.masses:
            last, pull = len(designs), masses.score + (1 / masses.base_share)[None]
            for i, score in enumerate(masses.inner_score):
                products[i, last] = Product(designs[i], pull, -mix.missing * weight * score)
            products[last, last] = Product(masses.score, masses.score, -mix.missing * weight)
            if mix != OBSERVED:
                products["shared"] = Product((masses.base_rate / masses.base_share)[None], None, weight)
        return products

    def _information_from(self, sums: dict[Any, Array]) -> Array:
        blocks, last = dict(sums), len(self.designs)
        if "shared" in sums:
            blocks[last, last] += sums["shared"]
        size = range(last + bool(self.terms.masses))
        matrix = jnp.block([[blocks[i, j] if i <= j else blocks[j, i].T for j in size] for i in size])
        return in_parameter_order(self.structure, self.order, matrix, 2)

    def gradient(self) -> Array:
        return self._gradient_from(grams(self._gradient_products()))

    def information(self, mix: Mix = OBSERVED) -> Array:
        """Without the `shared_diagonal`."""
        return self._information_from(grams(self._information_products(mix)))

    def evaluation(self, mix: Mix | None) -> Evaluation:
        """All that a solver needs, in one pass over the rows. With no `mix` there is no information."""
        value = Product(jnp.where(self.weight > 0, self.terms.value, 0)[None], None, self.weight)
        sums = grams({"value": value} | self._gradient_products() | (self._information_products(mix) if mix else {}))
        information = self._information_from(sums) if mix else jnp.zeros((1, 1))
        return Evaluation(sums["value"][0, 0], self._gradient_from(sums), information)

    def shared_diagonal(self) -> Array:
        diagonal = jnp.zeros(self.structure.size)
        if not self.terms.masses:
            return diagonal
        sums = jnp.where(self.weight[None] > 0, self.weight[None] * self.terms.masses.diagonal, 0).sum(1)
        return diagonal.at[self.structure.positions(self.structure.constant_masses)].set(sums)
