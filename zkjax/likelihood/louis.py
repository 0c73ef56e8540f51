"""Louis's (1982) complete and missing information, derived by hand. The solvers use their difference.

The missing datum of a row is its component. With r the posterior probability of the base, z_k that of mass k,
and s and H the base's score and Hessian, a row contributes:

    block                   complete                        missing
    base, base              -r H                            r (1 - r) s s'
    base, log-odds k        0                               -z_k r s
    log-odds k, l           [k = l] pi_k - pi_k pi_l        [k = l] z_k - z_k z_l
    base, pi_k              0                               -r s (1 / b + S_k)
    pi_k, pi_l              [k = l] z_k / pi_k^2 + r / b^2  the same, less S_k S_l

Here b is the base's share and S_k = z_k / pi_k - r / b is the score of pi_k. A mass with covariates is
differentiated in its log-odds, and a constant one in pi_k itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from zkjax.distributions.derivatives import Derivatives, pairs
from zkjax.likelihood.cells import Cells, holds
from zkjax.likelihood.coordinates import Matrix, Vector
from zkjax.likelihood.loglik import base_terms
from zkjax.likelihood.predictors import (
    Predictors,
    in_parameter_order,
    points_of,
    predictors,
    softmax_against_base,
    stacked,
)
from zkjax.likelihood.structure import Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import total
from zkjax.runtime.logarithm import log
from zkjax.runtime.sums import Product, gram, grams, symmetric_from_blocks

# Keeps the square of a score finite where a mass is 0 and the base all but rules the count out.
_SMALLEST_PROBABILITY = 1e-150

_SumKey = str | int | tuple[int, int]
"""A name; a block of the gradient; or a block of the information."""


class Evaluation(NamedTuple):
    """All that a solver needs to know of the log-likelihood at one point."""

    value: Float[Array, "*datasets"]
    gradient: Float[Array, "*datasets parameters"]
    information: Float[Array, "*datasets #parameters #parameters"]
    """A single 0 for a solver that uses none."""


class InformationKind(NamedTuple):
    """An information matrix, as multiples of the complete and the missing information."""

    complete: int
    missing: int


COMPLETE = InformationKind(1, 0)
MISSING = InformationKind(0, 1)
OBSERVED = InformationKind(1, -1)


class _ConstantMassTerms(NamedTuple):
    """What each row contributes through the masses that have no covariates."""

    score: Float[Array, "masses rows"]
    """S_k."""
    r_over_b: Float[Array, " rows"]
    base_share: Float[Array, " 1"]
    """b."""
    diagonal: Float[Array, "masses rows"]
    """z_k / pi_k^2. It is infinite at a mass of 0, and cancels in the observed information."""


class _RowTerms(NamedTuple):
    """Each row's log-probability, with derivatives in the predictors of the base and of the masses with covariates."""

    value: Float[Array, " rows"]
    score: list[Float[Array, "#rows"]]
    complete: dict[tuple[int, int], Array | float]
    missing: dict[tuple[int, int], Array | float]
    constant_masses: _ConstantMassTerms | None = None


def _mix_in(
    inner: _RowTerms, mass: Float[Array, " rows"], inner_share: Float[Array, "#rows"], log_share: Float[Array, "#rows"]
) -> tuple[_RowTerms, Float[Array, " rows"], Float[Array, " rows"]]:
    """Return the terms of the probability mass + inner_share exp(inner.value), then r, then one over that probability.

    `inner` is the distribution mixed so far, and r the posterior probability that the row's count came from it.
    """
    from_inner = inner_share * jnp.exp(inner.value)
    probability = mass + from_inner
    has_mass = jnp.abs(mass) > _SMALLEST_PROBABILITY
    reciprocal = compute_once(1 / jnp.maximum(probability, _SMALLEST_PROBABILITY))
    r = compute_once(jnp.where(has_mass, from_inner * reciprocal, 1))
    value = jnp.where(has_mass, log(probability), log_share + inner.value)
    mixed = _RowTerms(
        value,
        complete={pair: r * entry for pair, entry in inner.complete.items()},
        missing={
            (i, j): r * (entry + (1 - r) * inner.score[i] * inner.score[j]) for (i, j), entry in inner.missing.items()
        },
        score=[r * score for score in inner.score],
    )
    return mixed, r, reciprocal


def _add_varying_masses(
    inner: _RowTerms, log_odds: Float[Array, "masses rows"], at_point: Bool[Array, "masses rows"]
) -> _RowTerms:
    """Return the terms with these masses mixed in, and their log-odds as further predictors."""
    shares, base_share, log_base_share = softmax_against_base(log_odds)
    shares_at_count = jnp.where(at_point, shares, 0)
    terms, _, reciprocal = _mix_in(inner, total(shares_at_count), base_share, log_base_share)
    z = shares_at_count * reciprocal[None]
    first = len(inner.score)
    for k in range(len(shares)):
        for i, score in enumerate(terms.score):
            terms.complete[i, first + k] = 0.0
            terms.missing[i, first + k] = -z[k] * score
    for k, m in pairs(len(shares)):
        terms.complete[first + k, first + m] = shares[k] * ((k == m) - shares[m])
        terms.missing[first + k, first + m] = z[k] * ((k == m) - z[m])
    return terms._replace(score=[*terms.score, *(z - shares)])


def _add_constant_masses(
    inner: _RowTerms, masses: Float[Array, "masses 1"], at_point: Bool[Array, "masses rows"]
) -> _RowTerms:
    """Return the terms with these masses mixed in."""
    base_share = 1 - total(masses)
    terms, r, reciprocal = _mix_in(inner, total(jnp.where(at_point, masses, 0)), base_share, jnp.log(base_share))
    # Rows at the points would still have a probability if the masses left the base a negative share.
    value = terms.value + jnp.where(base_share > 0, 0, jnp.nan)
    z_over_pi = jnp.where(at_point, reciprocal[None], 0)
    diagonal = jnp.where(at_point, z_over_pi / masses, 0)
    r_over_b = r / base_share
    of_masses = _ConstantMassTerms(z_over_pi - r_over_b[None], r_over_b, base_share, diagonal)
    return terms._replace(value=value, constant_masses=of_masses)


def _row_terms(structure: Structure, cells: Cells, points: Float[Array, " points"], eta: Predictors) -> _RowTerms:
    """Return each row's terms under the whole mixture."""
    rows = cells.rows
    base = base_terms(structure, cells, points, eta, derive=True)
    complete: dict[tuple[int, int], Array | float] = {pair: -entry for pair, entry in base.hessian.items()}
    terms = _RowTerms(base.value, list(base.score), complete, missing=dict.fromkeys(complete, 0.0))
    if varying := structure.varying_masses:
        terms = _add_varying_masses(terms, stacked(eta, varying), holds(rows, points_of(structure, points, varying)))
    if constant := structure.constant_masses:
        terms = _add_constant_masses(terms, stacked(eta, constant), holds(rows, points_of(structure, points, constant)))
    return terms


def in_predictors(
    structure: Structure, cells: Cells, points: Float[Array, " points"], eta: Predictors, parts: list[int]
) -> Derivatives:
    """Return each row's log-probability with its derivatives in these parts, none of which is a constant mass."""
    terms = _row_terms(structure, cells, points, eta)
    place = [[*structure.base_parts, *structure.varying_masses].index(part) for part in parts]
    hessian = {
        (i, j): jnp.asarray(terms.missing[place[i], place[j]] - terms.complete[place[i], place[j]])
        for i, j in pairs(len(parts))
    }
    return Derivatives(terms.value, tuple(terms.score[position] for position in place), hessian)


class Louis:
    """The log-likelihood of some cells at `x`, with its derivatives. What is not asked for is never computed.

    Results are put together from blocks: one for each of the base's parameters and each mass with covariates, and
    then a last one for all the constant masses.
    """

    def __init__(self, structure: Structure, cells: Cells, points: Float[Array, " points"], x: Vector) -> None:
        rows = cells.rows
        varying, constant = structure.varying_masses, structure.constant_masses
        self._structure = structure
        self._terms = _row_terms(structure, cells, points, predictors(structure, rows, x))
        self._weight = rows.weight
        self._designs = [rows.design(part) for part in (*structure.base_parts, *varying)]
        self._block_count = len(self._designs) + bool(constant)
        self._part_order = [*structure.base_parts, *varying, *constant]

    def evaluation(self, kind: InformationKind | None) -> Evaluation:
        """Return the value, the gradient and this kind of information, if any, from one pass over the rows."""
        value_by_row = jnp.where(self._weight > 0, self._terms.value, 0)
        products: dict[_SumKey, Product] = {"value": Product(value_by_row[None], None, self._weight)}
        products |= self._gradient_products()
        if kind:
            products |= self._information_products(kind)
        sums = grams(products)
        information = self._information_from(sums) if kind else jnp.zeros((1, 1))
        return Evaluation(sums["value"][0, 0], self._gradient_from(sums), information)

    def gradient(self) -> Vector:
        """Return the gradient of the log-likelihood."""
        return self._gradient_from(grams(self._gradient_products()))

    def information(self, kind: InformationKind = OBSERVED) -> Matrix:
        """Return an information matrix, without the `shared_diagonal`."""
        return self._information_from(grams(self._information_products(kind)))

    def shared_diagonal(self) -> Vector:
        """Return the sum of z_k / pi_k^2, which is on the diagonal of both the complete and the missing information."""
        diagonal = jnp.zeros(self._structure.size)
        if not self._terms.constant_masses:
            return diagonal
        weight = self._weight[None]
        sums = jnp.where(weight > 0, weight * self._terms.constant_masses.diagonal, 0).sum(1)
        return diagonal.at[self._structure.positions(self._structure.constant_masses)].set(sums)

    def row_scores(self) -> Float[Array, "parameters rows"]:
        """Return the score of one observation of each row."""
        scores = [jnp.broadcast_to(score, self._weight.shape)[None] for score in self._terms.score]
        blocks = [score if design is None else design * score for design, score in zip(self._designs, scores)]
        if self._terms.constant_masses:
            blocks.append(self._terms.constant_masses.score)
        return in_parameter_order(self._structure, self._part_order, jnp.concatenate(blocks))

    def outer_product(self) -> Matrix:
        """Return the sum over observations of each score times its transpose."""
        scores = self.row_scores()
        return gram(scores, scores, self._weight)

    def _gradient_products(self) -> dict[_SumKey, Product]:
        """Return the sum over rows that gives each block of the gradient."""
        products: dict[_SumKey, Product] = {
            block: Product(design, None, self._weight * score)
            for block, (design, score) in enumerate(zip(self._designs, self._terms.score))
        }
        if self._terms.constant_masses:
            products[len(self._designs)] = Product(self._terms.constant_masses.score, None, self._weight)
        return products

    def _gradient_from(self, sums: dict[_SumKey, Array]) -> Vector:
        """Return the gradient, given the sums of `_gradient_products`."""
        blocks = [sums[block][:, 0] for block in range(self._block_count)]
        return in_parameter_order(self._structure, self._part_order, jnp.concatenate(blocks))

    def _information_products(self, kind: InformationKind) -> dict[_SumKey, Product]:
        """Return the sum over rows that gives each block in the upper triangle of an information matrix."""
        terms = self._terms
        weight = self._weight
        products: dict[_SumKey, Product] = {}
        for (i, j), complete in terms.complete.items():
            entry = kind.complete * complete + kind.missing * terms.missing[i, j]
            products[i, j] = Product(self._designs[i], self._designs[j], weight * entry)
        if masses := terms.constant_masses:
            last = len(self._designs)
            cross_factor = masses.score + (1 / masses.base_share)[None]
            for i, score in enumerate(terms.score):
                products[i, last] = Product(self._designs[i], cross_factor, -kind.missing * weight * score)
            products[last, last] = Product(masses.score, masses.score, -kind.missing * weight)
            # r / b^2 is in every entry of the last block of both matrices, and so cancels in their difference.
            if kind != OBSERVED:
                products["shared"] = Product((masses.r_over_b / masses.base_share)[None], None, weight)
        return products

    def _information_from(self, sums: dict[_SumKey, Array]) -> Matrix:
        """Return an information matrix, given the sums of `_information_products`."""
        upper = {pair: sums[pair] for pair in pairs(self._block_count)}
        if "shared" in sums:
            last = len(self._designs)
            upper[last, last] += sums["shared"]
        matrix = symmetric_from_blocks(upper, self._block_count)
        return in_parameter_order(self._structure, self._part_order, matrix, axes=2)
