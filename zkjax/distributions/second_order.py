"""Autodiff in Taylor mode: first and second derivatives in a few directions, in one pass over a function's jaxpr.

Each value carries only the derivatives that are not known to be 0, each no larger than it need be. Nesting JAX's own
transformations gives the same numbers, from code that takes several times as long to trace and to compile. JAX's rules
still serve for every primitive that has none here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from zkjax.distributions.derivatives import Derivatives, Slopes, pairs
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import LOG1P_NAME, LOG_NAME

_Terms = dict[tuple[int, ...], Array]
"""Derivatives, by their one or two directions in rising order. Each broadcasts to its value; a missing one is 0."""

# These are linear in their arguments that are floats.
_LINEAR = frozenset(
    {"select_n", "reshape", "squeeze", "slice", "transpose", "concatenate", "stack", "unstack", "pad", "reduce_sum"}
    | {"broadcast_in_dim", "convert_element_type", "dynamic_slice", "neg"}
)
_PIECEWISE_LINEAR = frozenset({"max", "min", "abs", "sign", "reduce_max", "reduce_min"})
_FLAT = frozenset({"stop_gradient", "floor", "ceil", "round"})


class _Jet(NamedTuple):
    """A value with its derivatives."""

    value: Array
    terms: _Terms

    def whole(self, directions: tuple[int, ...]) -> Array:
        """Return one derivative in the shape of the value."""
        shape = np.shape(self.value)
        if directions not in self.terms:
            return lax.full(shape, 0, jnp.result_type(self.value))
        term = self.terms[directions]
        return term if term.shape == shape else jnp.broadcast_to(term, shape)


def _is_float(array: Array) -> bool:
    """Return whether an array can have derivatives."""
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def _holds(kind: type, atoms: Sequence[core.Var | core.Literal]) -> bool:
    """Return whether any of a jaxpr's values has a dtype of this kind."""
    return any(jnp.issubdtype(atom.aval.dtype, kind) for atom in atoms)  # type: ignore[attr-defined]  # all are arrays


def _directions_of(jets: Sequence[_Jet]) -> list[tuple[int, ...]]:
    """Return the keys of all the jets' derivatives."""
    return sorted({directions for jet in jets for directions in jet.terms})


def _plus(left: _Terms, right: _Terms) -> _Terms:
    """Return the sum of two sets of derivatives."""
    return left | {key: lax.add(left[key], term) if key in left else term for key, term in right.items()}


def _times(terms: _Terms, factor: Array) -> _Terms:
    """Return each derivative times a factor."""
    return {directions: lax.mul(term, factor) for directions, term in terms.items()}


def _negated(terms: _Terms) -> _Terms:
    """Return minus each derivative."""
    return {directions: lax.neg(term) for directions, term in terms.items()}


def _of_order(terms: _Terms, order: int) -> _Terms:
    """Return the first or the second derivatives."""
    return {directions: term for directions, term in terms.items() if len(directions) == order}


def _outer(left: _Terms, right: _Terms) -> _Terms:
    """Return left_i right_j for i <= j, from two sets of first derivatives in the same directions."""
    return {i + j: lax.mul(left[i], right[j]) for i in left for j in right if i <= j}


def _cross_terms(left: _Terms, right: _Terms) -> _Terms:
    """Return left_i right_j + left_j right_i, which is what the first derivatives add to a product's second ones."""
    terms: _Terms = {}
    for i, of_left in _of_order(left, 1).items():
        for j, of_right in _of_order(right, 1).items():
            product = lax.mul(of_left, of_right)
            terms = _plus(terms, {min(i + j, j + i): lax.add(product, product) if i == j else product})
    return terms


def _of_product(left: _Jet, right: _Jet, _: Array) -> _Terms:
    """Return the derivatives of a product."""
    linear = _plus(_times(left.terms, right.value), _times(right.terms, left.value))
    return _plus(linear, _cross_terms(left.terms, right.terms))


def _of_quotient(numerator: _Jet, denominator: _Jet, quotient: Array) -> _Terms:
    """Return the derivatives of a quotient, by the product rule. No power of the denominator can overflow."""
    linear = (
        _plus(numerator.terms, _times(denominator.terms, lax.neg(quotient))) if denominator.terms else numerator.terms
    )
    first = {directions: lax.div(term, denominator.value) for directions, term in _of_order(linear, 1).items()}
    second = _plus(_of_order(linear, 2), _negated(_cross_terms(first, denominator.terms)))
    return first | {directions: lax.div(term, denominator.value) for directions, term in second.items()}


def _of_log(terms: _Terms, argument: Array) -> _Terms:
    """Return the derivatives of a logarithm. They are ratios, which stay finite however small its argument is."""
    ratios = compute_once({directions: lax.div(term, argument) for directions, term in terms.items()})
    first = _of_order(ratios, 1)
    return _plus(ratios, _outer(_negated(first), first))


def _chained(terms: _Terms, slopes: Slopes) -> _Terms:
    """Return the derivatives of a function with these slopes, given those of its argument."""
    first = _of_order(terms, 1)
    return _plus(_times(terms, slopes[0]), _outer(_times(first, slopes[1]), first))


def _of_exponential(terms: _Terms, exponential: Array) -> _Terms:
    """Return the derivatives of a function that has this exponential as its slope and its curvature."""
    first = _of_order(terms, 1)
    return _times(_plus(terms, _outer(first, first)), exponential)


_RULES: dict[str, Callable[..., _Terms]] = {
    "add": lambda left, right, _: _plus(left.terms, right.terms),
    "sub": lambda left, right, _: _plus(left.terms, _negated(right.terms)),
    "mul": _of_product,
    "div": _of_quotient,
    "exp": lambda jet, result: _of_exponential(jet.terms, result),
    "expm1": lambda jet, _: _of_exponential(jet.terms, lax.exp(jet.value)),
    "log": lambda jet, _: _of_log(jet.terms, jet.value),
    "log1p": lambda jet, _: _of_log(jet.terms, 1 + jet.value),
}
"""Each takes the jets of the arguments, and then the result."""
_RULES[LOG_NAME] = _RULES["log"]
_RULES[LOG1P_NAME] = _RULES["log1p"]
_OF_ONE_ELEMENT = frozenset({"integer_pow", "square", "sqrt", "rsqrt", "logistic", "tanh", "lgamma", "digamma"})


def _evaluate(equation: core.JaxprEqn, *values: Array) -> list[Array]:
    """Return the results of an equation."""
    primitive = equation.primitive
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _slopes(equation: core.JaxprEqn, value: Array) -> Slopes:
    """Return the derivatives of an elementwise primitive of one argument, by JAX's rule."""
    ones = jnp.ones_like(value)

    def slope(at: Array) -> Array:
        return jax.jvp(partial(_evaluate, equation), (at,), (ones,))[1][0]

    return jax.jvp(slope, (value,), (ones,))


def _of_linear(equation: core.JaxprEqn, jets: Sequence[_Jet]) -> list[_Terms]:
    """Return the derivatives of a linear primitive's results, which are its results for the derivatives."""
    by_directions = {
        directions: _evaluate(equation, *[jet.whole(directions) if _is_float(jet.value) else jet.value for jet in jets])
        for directions in _directions_of(jets)
    }
    return [{key: results[k] for key, results in by_directions.items()} for k in range(len(equation.outvars))]


def _of_moving(equation: core.JaxprEqn, jets: Sequence[_Jet]) -> tuple[Callable[..., list[Array]], list[_Jet]]:
    """Return the equation as a function of its arguments that have derivatives, and their jets."""

    def function(*moving: Array) -> list[Array]:
        remaining = iter(moving)
        return _evaluate(equation, *[next(remaining) if jet.terms else jet.value for jet in jets])

    return function, [jet for jet in jets if jet.terms]


def _of_piecewise_linear(equation: core.JaxprEqn, jets: Sequence[_Jet]) -> _Terms:
    """Return the derivatives of a primitive without curvature, by JAX's rule."""
    function, moving = _of_moving(equation, jets)
    values = [jet.value for jet in moving]
    return {
        directions: jax.jvp(function, values, [jet.whole(directions) for jet in moving])[1][0]
        for directions in _directions_of(moving)
    }


def _by_nesting(function: Callable[..., list[Array]], moving: Sequence[_Jet]) -> list[_Jet]:
    """Return the jets of any function's results, such as a loop's, from JAX's forward mode applied twice."""
    values = [jet.value for jet in moving]
    used = sorted({direction for directions in _directions_of(moving) for direction in directions})
    wanted = [(used[i], used[j]) for i, j in pairs(len(used))]

    def with_slopes(at: list[Array], along: list[Array]) -> tuple[list[Array], list[Array]]:
        return jax.jvp(function, at, along)

    def for_pair(
        first: list[Array], other: list[Array], second: list[Array]
    ) -> tuple[list[Array], tuple[list[Array], list[Array]]]:
        (results, _), derivatives = jax.jvp(with_slopes, (values, first), (other, second))
        return results, derivatives

    def stacked(keys: Sequence[tuple[int, ...]]) -> list[Array]:
        return [jnp.stack([jet.whole(key) for key in keys]) for jet in moving]

    tangents = stacked([(i,) for i, _ in wanted]), stacked([(j,) for _, j in wanted]), stacked(wanted)
    results, (firsts, seconds) = jax.vmap(for_pair, out_axes=(None, 0))(*tangents)
    found = []
    for result, first, second in zip(results, firsts, seconds):
        terms: _Terms = {}
        if _is_float(result):
            terms |= {(j,): first[k] for k, (i, j) in enumerate(wanted) if i == j}
            terms |= {pair: second[k] for k, pair in enumerate(wanted)}
        found.append(_Jet(result, terms))
    return found


def _name_of(equation: core.JaxprEqn) -> str:
    """Return the name of an equation's primitive, or of the jitted function to which it only adds a derivative."""
    if equation.primitive.name == "custom_jvp_call":
        names = [inner.params.get("name") for inner in equation.params["call_jaxpr"].jaxpr.eqns]
        if names in ([LOG_NAME], [LOG1P_NAME]):
            return names[0]
    return equation.primitive.name


def _jets_of_equation(equation: core.JaxprEqn, jets: Sequence[_Jet]) -> list[_Jet]:
    """Return the jets of an equation's results."""
    name = _name_of(equation)
    values = [jet.value for jet in jets]
    if name in _FLAT or not any(jet.terms for jet in jets) or not _holds(jnp.inexact, equation.outvars):
        return [_Jet(result, {}) for result in _evaluate(equation, *values)]
    if name == "jit":
        return _jets_of(equation.params["jaxpr"], jets)
    if name == "optimization_barrier":
        return [compute_once(jet) for jet in jets]
    if _holds(jnp.complexfloating, [*equation.invars, *equation.outvars]):
        return _by_nesting(*_of_moving(equation, jets))

    if name in _LINEAR:
        return list(map(_Jet, _evaluate(equation, *values), _of_linear(equation, jets)))
    if name not in _RULES and name not in _PIECEWISE_LINEAR and name not in _OF_ONE_ELEMENT:
        return _by_nesting(*_of_moving(equation, jets))
    (result,) = _evaluate(equation, *values)
    if name in _RULES:
        return [_Jet(result, _RULES[name](*jets, result))]
    if name in _PIECEWISE_LINEAR:
        return [_Jet(result, _of_piecewise_linear(equation, jets))]
    return [_Jet(result, _chained(jets[0].terms, _slopes(equation, values[0])))]


def _jets_of(closed: core.ClosedJaxpr, arguments: Sequence[_Jet]) -> list[_Jet]:
    """Return the jets of a jaxpr's results."""
    jaxpr = closed.jaxpr
    jets = {variable: _Jet(value, {}) for variable, value in zip(jaxpr.constvars, closed.consts)}
    jets |= zip(jaxpr.invars, arguments)

    def read(atoms: Sequence[object]) -> list[_Jet]:
        return [_Jet(atom.val, {}) if isinstance(atom, core.Literal) else jets[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        jets.update(zip(equation.outvars, _jets_of_equation(equation, read(equation.invars))))
    return read(jaxpr.outvars)


def second_order(function: Callable[..., Sequence[Array]], arguments: Sequence[Array]) -> list[Derivatives]:
    """Return each of a function's results with its derivatives, as all the elements of each argument move together.

    For a function that works element by element, these are each element's own derivatives.
    """
    seeds = [_Jet(argument, {(i,): np.ones((), argument.dtype)}) for i, argument in enumerate(arguments)]  # type: ignore[dict-item]
    traced = jax.make_jaxpr(function)(*arguments)
    try:
        jets = _jets_of(traced, seeds)
    except Exception:  # JAX may change its jaxprs, and nesting only takes longer
        jets = _by_nesting(lambda *at: list(function(*at)), seeds)
    size = len(arguments)
    return [
        Derivatives(
            jet.value, tuple(jet.whole((i,)) for i in range(size)), {pair: jet.whole(pair) for pair in pairs(size)}
        )
        for jet in jets
    ]
