"""A log-probability together with its score and Hessian, and the rules that combine them."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


def pairs(size: int) -> list[tuple[int, int]]:
    """The upper triangle of a symmetric matrix."""
    return list(combinations_with_replacement(range(size), 2))


class Derivatives(NamedTuple):
    """Elementwise arrays. With an empty score, every rule below computes the value alone."""

    value: Array
    score: tuple[Array, ...]
    hessian: dict[tuple[int, int], Array]

    def minus(self, other: "Derivatives") -> "Derivatives":
        return jax.tree.map(lambda a, b: a - b, self, other)

    def plus(self, other: "Derivatives") -> "Derivatives":
        return jax.tree.map(lambda a, b: a + b, self, other)

    def unless(self, condition: Array, other: "Derivatives") -> "Derivatives":
        return jax.tree.map(lambda a, b: jnp.where(condition, b, a), self, other)

    def zero(self) -> "Derivatives":
        return jax.tree.map(lambda a: jnp.zeros((), a.dtype), self)

    def curvature(self, i: int, j: int) -> Array:
        """The second derivative of the probability itself, over the probability."""
        return self.hessian[i, j] + self.score[i] * self.score[j]

    def chained(self, index: int, first: Array, second: Array) -> "Derivatives":
        """Change one coordinate, given the old one's derivatives in the new one."""
        factor = [first if i == index else 1.0 for i in range(len(self.score))]
        hessian = {(i, j): h * factor[i] * factor[j] for (i, j), h in self.hessian.items()}
        hessian[index, index] += self.score[index] * second
        return Derivatives(self.value, tuple(s * f for s, f in zip(self.score, factor)), hessian)


def value_only(value: Array) -> Derivatives:
    return Derivatives(value, (), {})


def log_difference(whole: Derivatives, part: Derivatives) -> Derivatives:
    """log(exp(whole) - exp(part)); minus infinity where rounding leaves nothing."""
    gap = part.value - whole.value
    empty = gap >= 0
    gap = jnp.where(empty, -1.0, gap)
    left = -jnp.expm1(gap)
    odds = jnp.exp(gap) / left
    apart = [w - p for w, p in zip(whole.score, part.score)]
    hessian = {
        (i, j): h + odds * (h - part.hessian[i, j]) - odds / left * apart[i] * apart[j]
        for (i, j), h in whole.hessian.items()
    }
    value = jnp.where(empty, -jnp.inf, whole.value + jnp.log(left))
    return Derivatives(value, tuple(w + odds * a for w, a in zip(whole.score, apart)), hessian)


def partials(function: Callable[..., Any], args: Sequence[Array]) -> tuple[Any, Any]:
    """An elementwise function's value, and its derivative in each argument along a new first axis."""

    def along(direction: Array) -> tuple[Any, Any]:
        tangents = [jnp.broadcast_to(direction[i], jnp.shape(a)) for i, a in enumerate(args)]
        return jax.jvp(function, tuple(args), tuple(tangents))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(args), dtype=args[0].dtype))


def by_forward_mode(function: Callable[[tuple[Array, ...], Any], Any]) -> Callable[..., Any]:
    """Let `grad` pass through an elementwise `function(params, constants)` that holds a while loop.

    Reverse mode cannot cross such a loop. Forward mode can, and is as cheap for one or two parameters.
    The rule wraps itself, so derivatives of every order work.
    """
    wrapped = jax.custom_jvp(function)

    def scales(params: tuple[Array, ...]) -> list[Array]:
        # Per unit of a CMP rate of 1e200, a second derivative would underflow.
        return [jax.lax.stop_gradient(jnp.maximum(jnp.abs(p), 1)) for p in params]

    def with_partials(params: tuple[Array, ...], constants: Any) -> tuple[Any, Any]:
        def moved(*moves: Array) -> Any:
            return function(tuple(p + scale * move for p, scale, move in zip(params, scales(params), moves)), constants)

        return partials(moved, [jnp.zeros_like(p) for p in params])

    @wrapped.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value, slopes = by_forward_mode(with_partials)(*primals)
        moves = [t / scale for t, scale in zip(tangents[0], scales(primals[0]))]

        def contract(slope: Array) -> Any:
            return sum(slope[i] * jnp.broadcast_to(move, slope.shape[1:]) for i, move in enumerate(moves))

        return value, jax.tree.map(contract, slopes)

    return wrapped
