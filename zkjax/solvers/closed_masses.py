"""An exact table's likelihood with its masses at their best, which leaves a function of the base alone.

Let m be the expected number of draws from the base. A point k is inflated if n_k > m f(k), and then
pi_k = (n_k - m f(k)) / n; otherwise pi_k is exactly 0. For `modify`, every point counts as inflated. In turn,
m = u / (1 - sum of f(k) over the inflated points), where u observations are not at an inflated point.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.distributions.base import Params, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.likelihood.cells import Cells, split_table
from zkjax.likelihood.loglik import unnormalised_terms, weighted_sum
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.predictors import base_params, on_working_scale
from zkjax.likelihood.structure import INFLATE, Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import UNROLL_UP_TO, total
from zkjax.runtime.logarithm import log
from zkjax.runtime.sums import weighted_totals
from zkjax.solvers.overview import overview_of
from zkjax.solvers.series_limit import with_series_limit
from zkjax.solvers.solution import Maximum, Solution, solution_at
from zkjax.solvers.starts import base_start
from zkjax.solvers.steps.loop import Objective

BaseVector = Float[Array, " base_parameters"]
ByPoint = list[Array]
"""A value for each point: a scalar each if there are few, and otherwise one vector of them all.

Under `vmap`, a scalar for each point vectorises over the datasets, and a short vector does not.
"""

# Small whole numbers can tie exactly, and rounding must not then turn a mass of 0 into one of 1e-17.
_TIE = 1e-13


def has_closed_masses(structure: Structure, binned: bool) -> bool:
    """Return whether the closed form applies. With several modified points it can cancel, so those are left out."""
    return structure.is_exact_table(binned) and (structure.kind == INFLATE or len(structure.mass_parts) == 1)


class _Group(NamedTuple):
    """Some cells of the table, or a single one as scalars."""

    weight: Float[Array, "*cells"]
    statistics: Statistics
    constant: Float[Array, "*cells"]

    @classmethod
    def of(cls, cells: Cells, index: int | slice) -> "_Group":
        """Return the cells at this index."""
        return jax.tree.map(operator.itemgetter(index), cls(cells.rows.weight, cells.statistics, cells.constant))


class _Allocation(NamedTuple):
    """Which points are inflated, and what follows from that."""

    inflated: ByPoint
    base_draws: Float[Array, ""]
    """m."""
    uninflated: Float[Array, ""]
    """u."""


class WeightedTerms(NamedTuple):
    """Observations that the base is credited with, beside its log-probability and derivatives at their counts."""

    weight: Array
    terms: Derivatives


class Split(NamedTuple):
    """A table, divided between a given base and its best masses."""

    value: Float[Array, ""]
    """The log-likelihood."""
    masses: Float[Array, " points"]
    observed: list[WeightedTerms]
    """The u observations off the inflated points."""
    imputed: list[WeightedTerms]
    """The m f(k) draws of the base at each inflated point."""
    uninflated: Float[Array, ""]
    """u."""

    def imputed_score(self) -> list[Float[Array, ""]]:
        """Return the score of the imputed draws in each of the base's parameters."""
        parameters = range(len(self.observed[0].terms.score))
        return [_sum_over_points(weight * terms.score[i] for weight, terms in self.imputed) for i in parameters]


def _sum_over_points(values: Iterable[Array]) -> Float[Array, ""]:
    """Return the sum of values that are laid out as `ByPoint`."""
    return jnp.asarray(sum(map(total, values)), float)


def _summed_derivatives(weighted: WeightedTerms) -> Derivatives:
    """Return the weighted sums of the score and Hessian, without the value, which takes a logarithm in each cell."""
    weight, terms = weighted
    derivatives, layout = jax.tree.flatten((terms.score, terms.hessian))
    score, hessian = jax.tree.unflatten(layout, weighted_totals(weight, derivatives))
    return Derivatives(jnp.zeros(()), score, hessian)


class ConcentratedLikelihood:
    """An exact table's log-likelihood, maximised over the masses, as a function of the base's working parameters."""

    def __init__(self, structure: Structure, rows: Rows[Array], points: Float[Array, " points"]) -> None:
        self.structure = with_series_limit(structure, rows)
        self.overview = overview_of(structure, rows, points)
        at_points, others = split_table(structure, rows, points)
        self._point_indexes: Sequence[int | slice] = (
            range(len(points)) if len(points) <= UNROLL_UP_TO else [slice(None)]
        )
        self._at_points = [_Group.of(at_points, index) for index in self._point_indexes]
        self._others = _Group.of(others, 0 if structure.reduces_to_sums() else slice(None))
        self.frequencies: ByPoint = [group.weight for group in self._at_points]

    def objective(self) -> Objective:
        """Return the function for a solver to maximise."""
        size = len(self.structure.base_parts)
        return Objective(
            lambda x: self.evaluation(self.split(x)),
            bounded=self.structure.bounded[:size],
            held=jnp.zeros(size, bool),
            reach=jnp.ones(size),
            magnitude=self.overview.magnitude,
            cautious=self.structure.sets_series_length[:size],
            parts=self.structure.part_of[:size],
        )

    def start(self) -> BaseVector:
        """Return a start from the data."""
        return jnp.stack(base_start(self.structure, self.overview))

    def solution(self, maximum: Maximum, masses: Float[Array, " points"]) -> Solution[Array]:
        """Return the solution in all parameters, given the end of the search and the masses there."""
        base_on_boundary = self.structure.bounded[: len(maximum.x)] & (maximum.x <= 0)
        mass_on_boundary = masses <= 0 if self.structure.kind == INFLATE else self.overview.frequencies == 0
        params = jnp.hstack([*self._params(maximum.x), masses])
        return solution_at(maximum, params, jnp.concatenate([base_on_boundary, mass_on_boundary]))

    def split(self, x: BaseVector, inflated: Bool[Array, " points"] | None = None, derive: bool = True) -> Split:
        """Return the table's division at `x`. `inflated` says which points are, if that is settled already."""
        n = self.overview.n
        of_others, *of_points = self._base_terms(x, derive)
        base_pmf = [jnp.exp(compute_once(terms.value)) for terms in of_points]
        allocation = compute_once(self._allocate(base_pmf, inflated))
        kept = self._uninflated_frequencies(allocation.inflated)
        imputed = [
            jnp.where(is_inflated, allocation.base_draws * pmf, 0)
            for is_inflated, pmf in zip(allocation.inflated, base_pmf)
        ]
        observed = [WeightedTerms(self._others.weight, of_others), *map(WeightedTerms, kept, of_points)]

        # An observation off the inflated points has the probability f(y) m / n, and one at k has n_k / n.
        value = sum(weighted_sum(weight, terms.value) for weight, terms in observed)
        value = value + allocation.uninflated * log(allocation.base_draws / n)
        value += sum(weighted_sum(n_k - kept_k, log(n_k / n)) for n_k, kept_k in zip(self.frequencies, kept))

        by_point = [(n_k - kept_k - imputed_k) / n for n_k, kept_k, imputed_k in zip(self.frequencies, kept, imputed)]
        masses = compute_once(jnp.hstack(compute_once([jnp.zeros(0), *by_point])))
        return Split(value, masses, observed, list(map(WeightedTerms, imputed, of_points)), allocation.uninflated)

    def evaluation(self, split: Split) -> Evaluation:
        """Return the concentrated log-likelihood with its derivatives."""
        parts = self.structure.base_parts
        imputed_score = split.imputed_score()
        observed = reduce(Derivatives.plus, map(_summed_derivatives, split.observed))
        gradient = [observed.score[i] + imputed_score[i] for i in parts]
        hessian = {}
        for (i, j), of_observed in observed.hessian.items():
            of_imputed = _sum_over_points(weight * terms.curvature(i, j) for weight, terms in split.imputed)
            hessian[i, j] = of_observed + of_imputed + imputed_score[i] * imputed_score[j] / split.uninflated
        information = jnp.array([[-hessian[min(i, j), max(i, j)] for j in parts] for i in parts])
        return compute_once(Evaluation(split.value, jnp.stack(gradient), information))

    def mass_slopes(self, split: Split) -> Float[Array, "base_parameters points"]:
        """Return the derivative of each best mass in each of the base's working parameters."""
        n = self.overview.n
        slopes = [
            [-weight * (terms.score[i] + score / split.uninflated) / n for weight, terms in split.imputed]
            for i, score in enumerate(split.imputed_score())
        ]
        return jnp.stack([jnp.hstack(by_point) for by_point in compute_once(slopes)])

    def _params(self, x: BaseVector) -> Params:
        """Return the base's natural parameters."""
        return base_params(self.structure, [x[part] for part in self.structure.base_parts])

    def _base_terms(self, x: BaseVector, derive: bool) -> list[Derivatives]:
        """Return the base's log-probability of the other counts, and then of the points."""
        structure = self.structure
        params = self._params(x)
        normaliser = structure.truncated.normaliser(params, derive)

        def terms_of(group: _Group) -> Derivatives:
            unnormalised = unnormalised_terms(structure, group.statistics, group.constant, params, derive)
            return on_working_scale(structure, unnormalised.minus(normaliser), params)

        of_others = terms_of(self._others)
        of_points = list(map(terms_of, self._at_points))
        # Terms that are linear in the statistics are cheaper to repeat than to store.
        return [of_others, *(of_points if structure.reduces_to_sums() else compute_once(of_points))]

    def _uninflated_frequencies(self, inflated: ByPoint) -> ByPoint:
        """Return n_k at each point that is not inflated, and 0 at the others."""
        return [jnp.where(is_inflated, 0, n_k) for is_inflated, n_k in zip(inflated, self.frequencies)]

    def _allocate(self, base_pmf: ByPoint, known: Bool[Array, " points"] | None) -> _Allocation:
        """Return the inflated points, with m. Each depends on the other, so they are found by iteration."""

        def given_points(inflated: ByPoint) -> _Allocation:
            uninflated = self.overview.others + _sum_over_points(self._uninflated_frequencies(inflated))
            at_inflated = _sum_over_points(
                jnp.where(is_inflated, pmf, 0) for is_inflated, pmf in zip(inflated, base_pmf)
            )
            return _Allocation(inflated, uninflated / (1 - at_inflated), uninflated)

        def given_draws(base_draws: Float[Array, ""]) -> _Allocation:
            return given_points([n_k > base_draws * pmf * (1 + _TIE) for n_k, pmf in zip(self.frequencies, base_pmf)])

        if known is not None:
            return given_points([known[index] for index in self._point_indexes])
        if self.structure.kind != INFLATE:
            return given_points([jnp.ones(pmf.shape, bool) for pmf in base_pmf])

        # m only falls, so each round adds a point or changes nothing.
        allocation = given_points([jnp.zeros(pmf.shape, bool) for pmf in base_pmf])
        if len(self.structure.mass_parts) <= UNROLL_UP_TO:
            for _ in self.structure.mass_parts:
                allocation = given_draws(allocation.base_draws)
            return allocation

        def is_falling(draws: tuple[Array, Array]) -> Bool[Array, ""]:
            previous, latest = draws
            return latest < previous

        def one_round(draws: tuple[Array, Array]) -> tuple[Array, Array]:
            _, latest = draws
            return latest, given_draws(latest).base_draws

        first = (jnp.full_like(allocation.base_draws, jnp.inf), allocation.base_draws)
        settled, _ = lax.while_loop(is_falling, one_round, first)
        return given_draws(settled)
