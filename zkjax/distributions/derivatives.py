"""A log-probability together with its score and Hessian, and the rules that combine them."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax.distributions.arrays import Elementwise
from zkjax.runtime.settings import standard_jax

Result = TypeVar("Result")
Constants = TypeVar("Constants")

Params = tuple[Elementwise, ...]
"""The values of a base's parameters, in their order."""
Slopes = tuple[Elementwise, Elementwise]
"""A first and a second derivative."""


def pairs(size: int) -> list[tuple[int, int]]:
    """Return the positions in the upper triangle of a symmetric matrix."""
    return list(combinations_with_replacement(range(size), 2))


class Derivatives(NamedTuple):
    """A log-probability and its derivatives. With an empty score, every rule below computes the value alone."""

    value: Elementwise
    score: tuple[Elementwise, ...]
    hessian: dict[tuple[int, int], Elementwise]
    """The upper triangle, by row and column."""

    def minus(self, other: "Derivatives") -> "Derivatives":
        """Return the difference, which is the log of a ratio of probabilities."""
        return jax.tree.map(lambda left, right: left - right, self, other)

    def plus(self, other: "Derivatives") -> "Derivatives":
        """Return the sum, which is the log of a product of probabilities."""
        return jax.tree.map(lambda left, right: left + right, self, other)

    def unless(self, condition: Bool[Array, "..."], other: "Derivatives") -> "Derivatives":
        """Return `other` where the condition holds, and these derivatives elsewhere."""
        return jax.tree.map(lambda kept, replacement: jnp.where(condition, replacement, kept), self, other)

    def zero(self) -> "Derivatives":
        """Return scalar zeros in the same structure, which stand for a probability of 1."""
        return jax.tree.map(lambda array: jnp.zeros((), array.dtype), self)

    def curvature(self, i: int, j: int) -> Elementwise:
        """Return the second derivative of the probability itself, over the probability."""
        return self.hessian[i, j] + self.score[i] * self.score[j]

    def chained(self, index: int, first: Elementwise, second: Elementwise) -> "Derivatives":
        """Return the derivatives after a change of one coordinate, given the old one's derivatives in the new one."""
        factors = [first if i == index else 1.0 for i in range(len(self.score))]
        hessian = {(i, j): entry * factors[i] * factors[j] for (i, j), entry in self.hessian.items()}
        hessian[index, index] += self.score[index] * second
        score = tuple(entry * factor for entry, factor in zip(self.score, factors))
        return Derivatives(self.value, score, hessian)


def value_only(value: Elementwise) -> Derivatives:
    """Return a log-probability without derivatives."""
    return Derivatives(value, (), {})


def log_difference(whole: Derivatives, part: Derivatives) -> Derivatives:
    """Return log(exp(whole) - exp(part)), which is minus infinity where rounding leaves nothing."""
    log_share = part.value - whole.value
    nothing_left = log_share >= 0
    log_share = jnp.where(nothing_left, -1.0, log_share)
    share_left = -jnp.expm1(log_share)
    odds = jnp.exp(log_share) / share_left
    score_gaps = [of_whole - of_part for of_whole, of_part in zip(whole.score, part.score)]
    hessian = {
        (i, j): entry + odds * (entry - part.hessian[i, j]) - odds / share_left * score_gaps[i] * score_gaps[j]
        for (i, j), entry in whole.hessian.items()
    }
    value = jnp.where(nothing_left, -jnp.inf, whole.value + jnp.log(share_left))
    score = tuple(entry + odds * gap for entry, gap in zip(whole.score, score_gaps))
    return Derivatives(value, score, hessian)


def partials(function: Callable[..., Result], args: Sequence[Elementwise]) -> tuple[Result, Result]:
    """Return an elementwise function's value, and its derivative in each argument along a new first axis."""

    def along(direction: Float[Array, " parameters"]) -> tuple[Result, Result]:
        tangents = [jnp.broadcast_to(direction[i], jnp.shape(argument)) for i, argument in enumerate(args)]
        return jax.jvp(function, tuple(args), tuple(tangents))

    directions = jnp.eye(len(args), dtype=args[0].dtype)
    return jax.vmap(along, out_axes=(None, 0))(directions)


def _scales(params: Params) -> list[Elementwise]:
    """Return the unit in which each parameter moves. Per 1 of a CMP rate of 1e200, a second derivative underflows."""
    return [lax.stop_gradient(jnp.maximum(jnp.abs(param), 1)) for param in params]


def by_forward_mode(function: Callable[[Params, Constants], Result]) -> Callable[[Params, Constants], Result]:
    """Return an elementwise `function(params, constants)` in a form that lets `grad` pass through its while loop.

    Reverse mode cannot cross such a loop. Forward mode can, and is as cheap for one or two parameters.
    The rule wraps itself, so derivatives of every order work.
    """
    wrapped = jax.custom_jvp(function)

    def with_partials(params: Params, constants: Constants) -> tuple[Result, Result]:
        """Return the value, and its derivatives per unit of each parameter's scale."""

        def after_moves(*moves: Elementwise) -> Result:
            moved = tuple(param + scale * move for param, scale, move in zip(params, _scales(params), moves))
            return function(moved, constants)

        return partials(after_moves, [jnp.zeros_like(param) for param in params])

    @wrapped.defjvp
    @standard_jax()  # a caller's `grad` may trace the rule after the model's method has returned
    def jvp(primals: tuple[Params, Constants], tangents: tuple[Params, Constants]) -> tuple[Result, Result]:
        """Return the value and its tangent, which is linear in the tangents and so can be transposed."""
        params, constants = primals
        param_tangents, _ = tangents
        value, slopes = by_forward_mode(with_partials)(params, constants)
        moves = [tangent / scale for tangent, scale in zip(param_tangents, _scales(params))]

        def contract(slope: Float[Array, " parameters *shape"]) -> Float[Array, "*shape"] | int:
            return sum(slope[i] * jnp.broadcast_to(move, slope.shape[1:]) for i, move in enumerate(moves))

        return value, jax.tree.map(contract, slopes)

    return wrapped
