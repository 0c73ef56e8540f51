"""The fast path for an exact table: the masses have a closed form, which leaves a search over the base alone.

Let c be the expected number of draws from the base. A point k is inflated if n_k > c f(k), and then
pi_k = (n_k - c f(k)) / n; otherwise pi_k is exactly 0. For `modify`, every point counts as inflated.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.base import Params
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.fusion import once
from zkjax.distributions.logarithm import log
from zkjax.engine.cells import split_table
from zkjax.engine.likelihood import base_params, kernel_terms, on_working_scale, weighted_sum
from zkjax.engine.linear import total
from zkjax.engine.loop import Evaluation, Objective
from zkjax.engine.newton import Maximum, newton, newton_step
from zkjax.engine.rows import Rows
from zkjax.engine.solution import Solution, solution
from zkjax.engine.starts import base_start, overview, within_budget
from zkjax.engine.status import CONVERGED, MAX_STEPS, is_ok
from zkjax.engine.structure import INFLATE, Structure
from zkjax.engine.sums import weighted_totals

_SEPARATE_UP_TO = 4
# Small whole numbers can tie exactly, and rounding must not then turn a mass of 0 into one of 1e-17.
_TIE = 1e-13


def has_closed_masses(structure: Structure, rows: Rows) -> bool:
    """With several modified points the closed form can cancel, so those take the general route."""
    return structure.is_table and rows.upper is None and (structure.kind == INFLATE or len(structure.mass_parts) == 1)


class Allocation(NamedTuple):
    inflated: list[Array]
    expected: Array
    """c."""
    shared: Array
    """The observations that are not at an inflated point."""


class Split(NamedTuple):
    """A table, divided between a given base and its best masses."""

    value: Array
    masses: Array
    seen: list[tuple[Array, Derivatives]]
    """The base is credited with all observations off the inflated points, here beside their terms."""
    credited: list[tuple[Array, Derivatives]]
    """It is also credited with c f(k) at each inflated point."""
    shared: Array

    def pull(self) -> list[Array]:
        """The score of the observations that are `credited`."""
        return [_sum(w * terms.score[i] for w, terms in self.credited) for i in range(len(self.seen[0][1].score))]


def _sum(arrays: Iterable[Array]) -> Any:
    return sum(total(array) for array in arrays)


def _summed_slopes(weight: Array, terms: Derivatives) -> Derivatives:
    """Without the value, which takes a logarithm in each cell and which a bare Newton step does not need."""
    slopes, layout = jax.tree.flatten(terms._replace(value=None))  # type: ignore[arg-type]
    return jax.tree.unflatten(layout, weighted_totals(weight, slopes))


class Profile:
    """An exact table, as a function of the base's working parameters."""

    def __init__(self, structure: Structure, rows: Rows, points: Array) -> None:
        self.structure, self.seen = within_budget(structure, rows), overview(structure, rows, points)
        at_points, self.rest = split_table(structure, rows, points)
        # Under vmap, a scalar for each point vectorises over the datasets; a short array does not.
        self.groups = range(len(points)) if len(points) <= _SEPARATE_UP_TO else [slice(None)]
        self.at_points = [jax.tree.map(operator.itemgetter(group), at_points) for group in self.groups]
        if structure.base._linear:
            self.rest = jax.tree.map(operator.itemgetter(0), self.rest)
        self.frequencies = [cells.rows.weight for cells in self.at_points]

    def _params(self, x: Array) -> Params:
        return base_params(self.structure, [x[part] for part in self.structure.base_parts])

    def _terms(self, x: Array, derive: bool) -> list[Derivatives]:
        """Of the other counts, and then of the points."""
        structure, params = self.structure, self._params(x)
        normaliser = structure.body.normaliser(params, derive)
        found = (kernel_terms(structure, cells, params, derive) for cells in (self.rest, *self.at_points))
        other, *points = (on_working_scale(structure, terms.minus(normaliser), params) for terms in found)
        return [other, *(points if structure.base._linear else once(points))]

    def _allocate(self, f: list[Array], known: Array | None) -> Allocation:
        def given(inflated: list[Array]) -> Allocation:
            shared = self.seen.others + _sum(jnp.where(a, 0, n) for a, n in zip(inflated, self.frequencies))
            return Allocation(inflated, shared / (1 - _sum(jnp.where(a, p, 0) for a, p in zip(inflated, f))), shared)

        def refine(expected: Array) -> Allocation:
            return given([n > expected * p * (1 + _TIE) for n, p in zip(self.frequencies, f)])

        if known is not None:
            return given([known[group] for group in self.groups])
        if self.structure.kind != INFLATE:
            return given([jnp.ones(p.shape, bool) for p in f])
        # c only falls, so each round adds a point or changes nothing.
        rounds, start = len(self.structure.mass_parts), given([jnp.zeros(p.shape, bool) for p in f])
        if rounds <= _SEPARATE_UP_TO:
            return reduce(lambda last, _: refine(last.expected), range(rounds), start)
        first = (jnp.full_like(start.expected, jnp.inf), start.expected)
        return refine(lax.while_loop(lambda c: c[1] < c[0], lambda c: (c[1], refine(c[1]).expected), first)[0])

    def split(self, x: Array, known: Array | None = None, derive: bool = True) -> Split:
        """`known` says which points are inflated, if that is settled already."""
        (other, *points), size = self._terms(x, derive), self.seen.size
        f = [jnp.exp(once(point.value)) for point in points]
        inflated, c, shared = once(self._allocate(f, known))
        plain = [jnp.where(a, 0, n) for a, n in zip(inflated, self.frequencies)]
        credited = [jnp.where(a, c * p, 0) for a, p in zip(inflated, f)]
        seen = list(zip([self.rest.rows.weight, *plain], [other, *points]))
        value = sum(weighted_sum(w, terms.value) for w, terms in seen) + shared * log(c / size)
        value += sum(weighted_sum(n - w, log(n / size)) for n, w in zip(self.frequencies, plain))
        masses = [jnp.zeros(0), *((n - w - e) / size for n, w, e in zip(self.frequencies, plain, credited))]
        return Split(value, once(jnp.hstack(once(masses))), seen, list(zip(credited, points)), shared)

    def evaluation(self, split: Split) -> Evaluation:
        """The profile log-likelihood with its derivatives."""
        parts, pull = self.structure.base_parts, split.pull()
        seen = reduce(Derivatives.plus, (_summed_slopes(w, terms) for w, terms in split.seen))
        gradient = [seen.score[i] + pull[i] for i in parts]
        hessian = {
            (i, j): entry
            + _sum(w * point.curvature(i, j) for w, point in split.credited)
            + pull[i] * pull[j] / split.shared
            for (i, j), entry in seen.hessian.items()
        }
        information = jnp.array([[-hessian[min(i, j), max(i, j)] for j in parts] for i in parts])
        return once(Evaluation(split.value, jnp.stack(gradient), information))

    def mass_slopes(self, split: Split) -> Array:
        """Base parameters by points."""
        slopes = [
            [-w * (point.score[i] + pull / split.shared) / self.seen.size for w, point in split.credited]
            for i, pull in enumerate(split.pull())
        ]
        return jnp.stack([jnp.hstack(row) for row in once(slopes)])

    def evaluate(self, x: Array) -> tuple[Evaluation, Array]:
        split = self.split(x)
        return self.evaluation(split), split.masses

    def objective(self) -> Objective:
        size = len(self.structure.base_parts)
        bounded, held = self.structure.bounded[:size], jnp.zeros(size, bool)
        return Objective(
            lambda x: self.evaluate(x)[0],
            bounded,
            held,
            jnp.ones(size),
            self.seen.magnitude,
            self.structure.sets_series_length[:size],
        )

    def start(self) -> Array:
        return jnp.stack(base_start(self.structure, self.seen))

    def solution(self, found: Maximum, masses: Array) -> Solution:
        at_zero = masses <= 0 if self.structure.kind == INFLATE else self.seen.frequencies == 0
        on_boundary = jnp.concatenate([self.objective().bounded & (found.x <= 0), at_zero])
        return solution(jnp.hstack([*self._params(found.x), masses]), on_boundary, found)


def solve_table(structure: Structure, rows: Rows, points: Array, budget: Any) -> Solution:
    table = Profile(structure, rows, points)
    found = newton(table.objective(), table.start(), table.seen.status, budget)
    return table.solution(found, table.evaluate(found.x)[1])


def sprint_table(structure: Structure, rows: Rows, points: Array, budget: Any) -> Solution:
    """Bare Newton steps in one parameter, checked once at the end. What fails the check is left as MAX_STEPS."""
    table = Profile(structure, rows, points)

    def advance(state: Any) -> Any:
        x, step, steps = state
        found, _ = table.evaluate((x + step)[None])
        following = jnp.clip(found.gradient[0] / found.information[0, 0], -1, 1)
        # Where masses reach 0 the curvature jumps, and full steps back and forth can cycle.
        following = jnp.where(following * step < -(step**2) / 2, -step / 2, following)
        return x + step, following, steps + 1

    def unfinished(state: Any) -> Array:
        _, step, steps = state
        return worthwhile & ((steps == 0) | (jnp.abs(step) > 1e-6)) & (steps < budget)

    worthwhile = table.seen.status == MAX_STEPS
    x, step, steps = lax.while_loop(unfinished, advance, (table.start()[0], 0.0, 0.0))
    x = (x + step)[None]
    found, masses = table.evaluate(x)
    verdict = newton_step(table.objective(), x, found, None)
    exact = (verdict.status == CONVERGED) & (jnp.abs(verdict.step[0]) < 1e-10)
    status = jnp.where(worthwhile, jnp.where(exact, CONVERGED, MAX_STEPS), table.seen.status)
    value = jnp.where(worthwhile, found.value, jnp.nan)
    return table.solution(Maximum(x, value, status, jnp.asarray(steps), verdict.memory.variance), masses)


def complete_conditional(structure: Structure, rows: Rows, points: Array, conditional: Solution) -> Solution:
    """Give the base's estimate from the non-inflated counts the best masses that `structure` allows."""
    table = Profile(structure, rows, points)
    x = jnp.stack([structure.link(part).forward(conditional.params[part]) for part in structure.base_parts])
    found, masses = table.evaluate(x)
    status = jnp.where(is_ok(conditional.status), CONVERGED, conditional.status)
    return table.solution(Maximum(x, found.value, status, conditional.steps, conditional.variance), masses)
