"""The sum of a smooth, log-concave series of any length, from 96 of its terms.

By the Euler-Maclaurin formula, a sum over a run of counts is an integral plus a correction at each end. So the first
and the last few counts are taken as they are, with weights that hold the corrections, and a Gauss-Legendre rule gives
the integral between them. That rule runs over the fourth root of the count, which crowds its nodes towards 0, where
a log-factorial bends most. A run of no more than 96 counts is simply added up.
"""

from collections.abc import Callable
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.series import log_of_sums
from zkjax.runtime.hints import Tree, compute_once
from zkjax.runtime.logarithm import polynomial

_FIRST_COUNTS = 32
_GAUSS_NODES = 48
_LAST_COUNTS = 16
_NODES = _FIRST_COUNTS + _GAUSS_NODES + _LAST_COUNTS
# A correction uses this many counts on each side of the integral's end, which lies midway between two counts.
_HALF_STENCIL = 8
_START_AFTER_FIRST = _FIRST_COUNTS - _HALF_STENCIL - 0.5
_END_BEFORE_LAST = _LAST_COUNTS - _HALF_STENCIL - 0.5
# The terms from a count on sum to the integral from half a count before it, plus these multiples of the first, third,
# fifth ... central differences there.
_DIFFERENCE_COEFFICIENTS = (
    1 / 24,
    -17 / 5760,
    367 / 967680,
    -27859 / 464486400,
    1295803 / 122624409600,
    -5329242827 / 2678117105664000,
    25198857127 / 64274810535936000,
    -11959712166949 / 149852129706639360000,
)


class Window(NamedTuple):
    """The run of counts that a sum covers, for each element. It is empty if `last` is below `first`."""

    first: Float[Array, "*shape"]
    last: Float[Array, "*shape"]
    anchor: Float[Array, "*shape"]
    """The count of the largest term."""


class _Rule(NamedTuple):
    """The nodes of a long sum. Each lies `shift` counts from the place that is `share` of the way over the integral."""

    share: Float[np.ndarray | Array, "..."]
    shift: Float[np.ndarray | Array, "..."]
    count_weight: Float[np.ndarray | Array, "..."]
    """The weight of a count at either end."""
    gauss_weight: Float[np.ndarray | Array, "..."]
    """The weight of a Gauss-Legendre node, for an integral from 0 to 1."""


def _weights_before_integral(counts: int) -> Float[np.ndarray, " counts"]:
    """Return the weights of this many first counts, among the last of which the integral starts."""
    first_inside = counts - _HALF_STENCIL
    weights = (np.arange(counts) < first_inside).astype(float)
    for half_width, coefficient in enumerate(_DIFFERENCE_COEFFICIENTS, start=1):
        order = 2 * half_width - 1
        difference = np.array([(-1) ** (order - j) * comb(order, j) for j in range(order + 1)])
        weights[first_inside - half_width : first_inside + half_width] += coefficient * difference
    return weights


def _rule() -> _Rule:
    """Return all the nodes: the first counts, those of the integral, and the last counts."""
    roots, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    first_counts = _Rule(
        share=np.zeros(_FIRST_COUNTS),
        shift=np.arange(_FIRST_COUNTS) - _START_AFTER_FIRST,
        count_weight=_weights_before_integral(_FIRST_COUNTS),
        gauss_weight=np.zeros(_FIRST_COUNTS),
    )
    integral = _Rule(
        share=(roots + 1) / 2,
        shift=np.zeros(_GAUSS_NODES),
        count_weight=np.zeros(_GAUSS_NODES),
        gauss_weight=weights / 2,
    )
    last_counts = _Rule(
        share=np.ones(_LAST_COUNTS),
        shift=_END_BEFORE_LAST - np.arange(_LAST_COUNTS),
        count_weight=_weights_before_integral(_LAST_COUNTS),
        gauss_weight=np.zeros(_LAST_COUNTS),
    )
    return _Rule(*(np.concatenate(parts) for parts in zip(first_counts, integral, last_counts)))


_RULE = _rule()


def _root_growth(window: Window) -> Elementwise:
    """Return the share by which the count's fourth root grows over the integral, without cancellation."""
    length = window.last - window.first - _START_AFTER_FIRST - _END_BEFORE_LAST
    growth = jnp.maximum(length, 0) / (window.first + _START_AFTER_FIRST)
    square_root = jnp.sqrt(1 + growth)
    return compute_once(growth / ((1 + square_root) * (1 + jnp.sqrt(square_root))))


def _node(window: Window, root_growth: Elementwise, index: Int[Array, ""]) -> tuple[Elementwise, Elementwise]:
    """Return one node of each sum, as an offset from its anchor, and the node's weight."""
    first, last, anchor = window
    rule = _Rule(*jnp.asarray(np.stack(_RULE, axis=1), first.dtype)[index])

    # A count in the integral is start (1 + growth)^4.
    start = first + _START_AFTER_FIRST
    growth = root_growth * rule.share
    past_start = start * growth * polynomial((4, 6, 4, 1), growth)
    past_first = past_start + (_START_AFTER_FIRST + rule.shift)
    stretch = 4 * start * root_growth * (1 + growth) ** 3
    weight = rule.count_weight + rule.gauss_weight * stretch

    width = last - first
    is_short = width < _NODES
    past_first = jnp.where(is_short, jnp.minimum(index, width), past_first)
    weight = jnp.where(is_short, index <= width, weight)
    return compute_once(first - anchor + past_first), weight


def quadrature(summands: Callable[[Elementwise, Elementwise], Tree], window: Window) -> Tree:
    """Return the sums of `summands(offset, weight)` over the nodes. If all windows are empty, it costs no term.

    An offset from the anchor is whole unless its count is above 23. The window must not reach far beyond the terms
    that matter, and the sums of an empty one have no meaning.
    """
    width = window.last - window.first
    root_growth = _root_growth(window)
    # A window that is NaN takes all nodes, and so gives NaN.
    nodes_needed = jnp.where(width < _NODES, width + 1, _NODES).max(initial=0)

    def add_node(state: tuple[Int[Array, ""], Tree]) -> tuple[Int[Array, ""], Tree]:
        index, sums = state
        at_node = summands(*_node(window, root_growth, index))
        return index + 1, jax.tree.map(jnp.add, sums, at_node)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(summands, width, width))
    _, sums = lax.while_loop(lambda state: state[0] < nodes_needed, add_node, (jnp.zeros((), int), zeros))
    return sums


def log_quadrature(terms: Callable[[Elementwise], Derivatives], window: Window) -> Derivatives:
    """Return the log of the sum of exp(terms) over the window.

    `terms` takes offsets from the anchor, and gives terms relative to the anchor's.
    """

    def summands(offset: Elementwise, weight: Elementwise) -> Derivatives:
        term = terms(offset)
        weighted = compute_once(weight * jnp.exp(term.value))
        score = tuple(weighted * entry for entry in term.score)
        curvatures = {pair: weighted * term.curvature(*pair) for pair in term.hessian}
        return Derivatives(weighted, score, curvatures)

    sums = quadrature(summands, window)
    is_empty = window.last < window.first
    return compute_once(log_of_sums(sums.unless(is_empty, sums.zero()), failed=jnp.zeros(is_empty.shape, bool)))
