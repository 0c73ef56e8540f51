"""The fast path for an exact table: the masses have a closed form, which leaves a search over the base alone.

Let c be the expected number of draws from the base. A point k is inflated if n_k > c f(k), and then
pi_k = (n_k - c f(k)) / n; otherwise pi_k is exactly 0. For `modify`, every point counts as inflated.
"""


from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.derivatives import Derivatives
from zkjax.engine.cells import Cells, split_table
from zkjax.engine.likelihood import base_params, kernel_terms, on_working_scale, weighted_sum
from zkjax.engine.linear import total
from zkjax.engine.loop import Evaluation, Objective
from zkjax.engine.newton import Maximum, newton
from zkjax.engine.rows import Rows
from zkjax.engine.solution import Solution, solution
from zkjax.engine.starts import Overview, base_start, overview
from zkjax.engine.status import CONVERGED, is_ok
from zkjax.engine.structure import INFLATE, Structure


class Allocation(NamedTuple):
    inflated: Array
    expected: Array
    """c."""
    shared: Array
    """The observations that are not at an inflated point."""


def allocate(frequencies: Array, f: Array, seen: Overview, signed: bool) -> Allocation:
    def given(inflated: Array) -> Allocation:
        shared = seen.others + total(jnp.where(inflated, 0, frequencies))
        return Allocation(inflated, shared / (1 - total(jnp.where(inflated, f, 0))), shared)

    if signed:
        return given(jnp.ones(f.shape, bool))
    # c only falls, so each round adds a point or changes nothing.
    start = Allocation(jnp.zeros(f.shape, bool), seen.size, seen.size)
    return lax.fori_loop(0, len(f), lambda _, a: given(frequencies > a.expected * f), start, unroll=len(f) <= 4)


def _terms(structure: Structure, x: Array, derive: bool, *groups: Cells) -> list[Derivatives]:
    params = base_params(structure, [x[part, None] for part in structure.base_parts])
    normaliser = structure.body.normaliser(params, derive)
    found = (kernel_terms(structure, cells, params, derive).minus(normaliser) for cells in groups)
    return [on_working_scale(structure, terms, params) for terms in found]


def _objective(structure: Structure, at_points: Cells, rest: Cells, seen: Overview) -> Objective:
    frequencies, weight, parts = at_points.rows.weight, rest.rows.weight, structure.base_parts
    saturated = jnp.where(frequencies > 0, frequencies * jnp.log(frequencies / seen.size), 0)

    def evaluate(x: Array) -> Evaluation:
        point, other = _terms(structure, x, True, at_points, rest)
        f = jnp.exp(point.value)
        inflated, c, shared = allocate(frequencies, f, seen, structure.kind != INFLATE)
        unexplained, plain = jnp.where(inflated, c * f, 0), jnp.where(inflated, 0, frequencies)
        value = weighted_sum(weight, other.value) + weighted_sum(plain, point.value)
        value += total(jnp.where(inflated, saturated, 0)) + shared * jnp.log(c / seen.size)
        pull = [total(unexplained * score) for score in point.score]
        gradient = [total(weight * other.score[i]) + total(plain * point.score[i]) + pull[i] for i in parts]
        hessian = {
            (i, j): total(weight * entry)
            + total(plain * point.hessian[i, j] + unexplained * point.curvature(i, j))
            + pull[i] * pull[j] / shared
            for (i, j), entry in other.hessian.items()
        }
        information = jnp.array([[-hessian[min(i, j), max(i, j)] for j in parts] for i in parts])
        return Evaluation(value, jnp.stack(gradient), information)

    magnitude = seen.size + seen.others * seen.mean * 20
    return Objective(evaluate, structure.bounded[: len(parts)], jnp.zeros(len(parts), bool), jnp.ones(len(parts)), magnitude)


def with_masses(structure: Structure, at_points: Cells, seen: Overview, x: Array) -> tuple[Array, Array]:
    """The base's working parameters `x` with their best masses, and which of all these are on a boundary."""
    frequencies, signed = at_points.rows.weight, structure.kind != INFLATE
    f = jnp.exp(_terms(structure, x, False, at_points)[0].value)
    inflated, c, _ = allocate(frequencies, f, seen, signed)
    masses = jnp.where(inflated, (frequencies - c * f) / seen.size, 0)
    params = jnp.concatenate([*base_params(structure, [x[part, None] for part in structure.base_parts]), masses])
    at_zero = structure.bounded[: len(x)] & (x <= 0)
    return params, jnp.concatenate([at_zero, frequencies == 0 if signed else masses <= 0])


def solve_table(structure: Structure, rows: Rows, points: Array, budget: Any) -> Solution:
    seen = overview(structure, rows, points)
    at_points, rest = split_table(structure, rows, points)
    start = jnp.stack(base_start(structure, seen))
    found = newton(_objective(structure, at_points, rest, seen), start, seen.status, budget)
    return solution(*with_masses(structure, at_points, seen, found.x), found)


def complete_conditional(structure: Structure, rows: Rows, points: Array, conditional: Solution) -> Solution:
    """Give the base's estimate from the non-inflated counts the best masses that `structure` allows."""
    seen = overview(structure, rows, points)
    at_points, rest = split_table(structure, rows, points)
    x = jnp.stack([structure.link(part).forward(conditional.params[part]) for part in structure.base_parts])
    value = _objective(structure, at_points, rest, seen).evaluate(x).value
    status = jnp.where(is_ok(conditional.status), CONVERGED, conditional.status)
    found = Maximum(x, value, status, conditional.steps, conditional.variance)
    return solution(*with_masses(structure, at_points, seen, x), found)
