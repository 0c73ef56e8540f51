"""The integral over each group's effects, by adaptive Gauss-Hermite quadrature, with its exact derivatives.

With h(u) a group's log-likelihood at b = L u, less u'u / 2, the nodes are centred on the mode of h and spread by the
inverse of its curvature H. The group's marginal log-likelihood is then

    log sum over nodes of w exp(h(mode + inverse_root(H) z)) - log det H / 2,

and a single node gives Laplace's method. The mode and H move with the parameters, so the Hessian holds fourth
derivatives of the rows. Autodiff takes it in two stages. The first replaces each sum over a group's rows by its
`Expansion`, which has the same derivatives up to the second. The second runs on those, and never sees a row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from zkjax.distributions.derivatives import pairs
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.mixed import matrices
from zkjax.likelihood.mixed.blocks import Block, Expansion, RowHessians
from zkjax.likelihood.mixed.matrices import ByEffect, ByPair, Cholesky
from zkjax.likelihood.mixed.modes import Modes, modes_of
from zkjax.likelihood.mixed.rules import Rule, product_rule
from zkjax.likelihood.mixed.tiles import spread_to_rows
from zkjax.likelihood.random_effects import RandomEffects
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log

# A node whose share of its group's integral is below the exponential of this counts for nothing.
_NEGLIGIBLE_LOG_SHARE = -100.0
_LEAST_PIVOT = 0.5
_MOST_VALUES_AT_ONCE = 2**17


def root_of(effects: RandomEffects, x: Vector) -> ByPair:
    """Return the root of the effects' covariance, whose entries are the last of the working parameters."""
    return dict(zip(effects.root_entries, x[-effects.size :]))


def _kept_from_zero(pivot: Array) -> Array:
    """Return a pivot of H, smoothly kept above a half. A log-concave likelihood has none below 1, and keeps its own.

    Where a mixture's mode is about to vanish, H falls to 0, and the nodes would spread without end.
    """
    room = 1 - _LEAST_PIVOT
    return jnp.where(pivot >= 1, pivot, 1 + room * jnp.tanh((pivot - 1) / room))


class Nodes(NamedTuple):
    """Where each group is evaluated."""

    u: list[Float[Array, "nodes slots"]]
    log_weight: Float[Array, "nodes slots"]
    """All of a node's term but the log-likelihood."""


def _placed(rule: Rule, mode: ByEffect, precision: ByPair) -> Nodes:
    """Return the rule's nodes about each group's mode."""
    is_laplace = len(rule.log_weight) == 1
    for_all_nodes = {pair: entry[None] for pair, entry in precision.items()}
    factors = Cholesky(for_all_nodes, len(mode), None if is_laplace else _kept_from_zero)
    u = [entry[None] for entry in mode]
    if not is_laplace:
        u = matrices.plus(u, factors.spread([jnp.asarray(z[:, None]) for z in rule.z]))
    log_determinant = matrices.add_up([log(pivot) for pivot in factors.pivots])
    return Nodes(u, rule.log_weight[:, None] - (matrices.dot(u, u) + log_determinant) / 2)


def log_total(terms: Float[Array, "nodes slots"]) -> Float[Array, " slots"]:
    """Return the log of the sum of the terms' exponentials, over the nodes."""
    if len(terms) == 1:
        return terms[0]
    largest = lax.stop_gradient(terms.max(0))
    return largest + log(compute_once(jnp.exp(terms - largest[None])).sum(0))


def node_terms(block: Block, root: ByPair, modes: Modes, nodes: int) -> tuple[ByEffect, Float[Array, "nodes slots"]]:
    """Return the effects b at each of a group's several nodes, and the log of that node's term of its integral."""
    placed = _placed(product_rule(nodes, block.effects.dimension), modes.u, modes.precision)
    b = matrices.times(root, placed.u)
    is_small = len(placed.log_weight) * block.layout.block_rows <= _MOST_VALUES_AT_ONCE
    logliks = jax.vmap(block.loglik)(b) if is_small else lax.map(block.loglik, b)
    return b, jnp.where(jnp.isnan(logliks), -jnp.inf, logliks) + placed.log_weight


class _Sums(NamedTuple):
    """The expansions that stand in for a block's rows."""

    logliks: Expansion
    """At each node."""
    slopes: list[Expansion]
    """Of the log-likelihood in each effect, at the mode."""
    curvatures: list[Expansion]
    """The same for each pair of effects."""

    def flat(self) -> list[Expansion]:
        """Return all the expansions."""
        return [self.logliks, *self.slopes, *self.curvatures]

    def with_values(self, values: list[Array]) -> "_Sums":
        """Return the expansions with these values, in the order of `flat`."""
        logliks, *others = (expansion._replace(value=value) for expansion, value in zip(self.flat(), values))
        return _Sums(logliks, others[: len(self.slopes)], others[len(self.slopes) :])


class Integral:
    """The marginal log-likelihoods of a block's groups near one point `x`, exact to second order."""

    def __init__(self, block: Block, x: Vector, nodes: int) -> None:
        effects = block.effects
        self._block = block
        self._x = x
        self._rule = product_rule(nodes, effects.dimension)
        root = root_of(effects, x)
        self._mode = compute_once(modes_of(block, root).u)
        self.effects_at_mode = compute_once(matrices.times(root, self._mode))
        (loglik, *others), self._row_hessians = map(list, zip(*block.expanded_in_effects(self.effects_at_mode)))
        with_node_axis = jax.tree.map(lambda array: array[None], (loglik, self._row_hessians[0]))
        self._sums = _Sums(with_node_axis[0], others[: effects.dimension], others[effects.dimension :])
        self._row_hessians[0] = with_node_axis[1]
        self.slopes = self._sums.slopes
        self.curvature = {pair: sums.value for pair, sums in zip(pairs(effects.dimension), self._sums.curvatures)}
        self.precision = compute_once(matrices.posterior_precision(root, self.curvature, effects.dimension))
        self._effects_at_nodes = [entry[None] for entry in self.effects_at_mode]
        if nodes > 1:
            self._expand_at_nodes(_placed(self._rule, self._mode, self.precision), root)

    def _expand_at_nodes(self, nodes: Nodes, root: ByPair) -> None:
        """Expand the log-likelihood about every node. A far one counts for nothing, whatever overflows there."""
        self._effects_at_nodes = compute_once(matrices.times(root, nodes.u))
        logliks, self._row_hessians[0] = jax.vmap(self._block.expanded_loglik)(self._effects_at_nodes)
        terms = jnp.where(jnp.isnan(logliks.value), -jnp.inf, logliks.value + nodes.log_weight)
        counts = compute_once(terms - terms.max(0, keepdims=True) > _NEGLIGIBLE_LOG_SHARE)
        kept = jax.tree.map(lambda array: jnp.where(counts if array.ndim == 2 else counts[:, None], array, 0), logliks)
        kept = kept._replace(value=jnp.where(counts, logliks.value, -jnp.inf))
        self._sums = self._sums._replace(logliks=compute_once(kept))

    def _logliks(self, sums: _Sums, x: Vector) -> Float[Array, " slots"]:
        """Return each group's marginal log-likelihood at `x`."""
        effects = self._block.effects
        step = (x - self._x)[: -effects.size]
        root = root_of(effects, x)
        factors = Cholesky(self.precision, effects.dimension)

        def moves_to(u: ByEffect) -> ByEffect:
            return compute_once(matrices.minus(matrices.times(root, u), self.effects_at_mode))

        # Each of Newton's steps with the old curvature makes the mode right to one more order in x.
        mode = self._mode
        for _ in range(2):
            moves = moves_to(mode)
            slopes = [slope.after(step, moves) for slope in sums.slopes]
            gradient = matrices.minus(matrices.transposed_times(root, slopes), mode)
            mode = compute_once(matrices.plus(mode, factors.solve(gradient)))

        moves = moves_to(mode)
        curvatures = compute_once([curvature.after(step, moves) for curvature in sums.curvatures])
        precision = matrices.posterior_precision(root, dict(zip(pairs(len(mode)), curvatures)), len(mode))
        nodes = _placed(self._rule, mode, compute_once(precision))
        node_moves = compute_once(matrices.minus(matrices.times(root, nodes.u), self._effects_at_nodes))
        return log_total(compute_once(nodes.log_weight + sums.logliks.after(step, node_moves)))

    def scores(self) -> Float[Array, "parameters slots"]:
        """Return each group's gradient."""
        return jax.jacfwd(lambda x: self._logliks(self._sums, x))(self._x).T

    def _weighted_rows(self, weights: list[Array]) -> RowHessians:
        """Return the sum of each expansion's row Hessians times its group's weight."""

        def spread(weight: Array) -> Array:
            return spread_to_rows(self._block.layout, weight)

        at_nodes, *at_mode = self._row_hessians
        node_weights = jax.vmap(spread)(weights[0])
        mode_weights = list(map(spread, weights[1:]))
        summed = {}
        for pair, entry in at_nodes.items():
            of_nodes = compute_once(jnp.where(node_weights > 0, node_weights * entry, 0)).sum(0)
            summed[pair] = of_nodes + matrices.dot(mode_weights, [hessians[pair] for hessians in at_mode])
        return summed

    def evaluation(self) -> Evaluation:
        """Return the sum over the groups, with its gradient and minus its Hessian."""

        def loglik(x: Vector, values: list[Array]) -> Float[Array, ""]:
            return self._logliks(self._sums.with_values(values), x).sum()

        def gradient_with_rest(x: Vector) -> tuple[Vector, tuple[Array, Vector, list[Array]]]:
            values = [expansion.value for expansion in self._sums.flat()]
            value, (gradient, weights) = jax.value_and_grad(loglik, (0, 1))(x, values)
            return gradient, (value, gradient, weights)

        hessian, (value, gradient, weights) = jax.jacfwd(gradient_with_rest, has_aux=True)(self._x)
        left_out = self._block.fixed_hessian(self._weighted_rows(weights))
        hessian = (hessian + hessian.T) / 2 + jnp.pad(left_out, (0, self._block.effects.size))
        return Evaluation(value, gradient, -hessian)
