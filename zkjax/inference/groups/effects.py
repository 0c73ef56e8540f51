"""What each group's counts say about its effects: their mode with its error, and draws from their posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Real

from zkjax.data.rows import Rows
from zkjax.distributions.derivatives import pairs
from zkjax.inference.fitted import Fitted
from zkjax.inference.groups.covariance import curvature_of
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.mixed.blocks import Block
from zkjax.likelihood.mixed.conditioning import EffectsByRow
from zkjax.likelihood.mixed.integral import Integral, node_terms, root_of
from zkjax.likelihood.mixed.layout import Layout
from zkjax.likelihood.mixed.marginal import Marginal
from zkjax.likelihood.mixed.matrices import ByPair, Cholesky
from zkjax.likelihood.mixed.modes import modes_of
from zkjax.likelihood.mixed.running import laid_out, run_with_nodes
from zkjax.likelihood.structure import Structure
from zkjax.solvers.mixed.accuracy import LADDERS

_Points = Float[Array, " points"]


class GroupEffects(NamedTuple):
    """The predicted effects of every group of every dataset, in the order of both."""

    dataset: Int[np.ndarray, " groups"]
    group: Int[np.ndarray, " groups"]
    mode: Float[np.ndarray, "groups effects"]
    covariance: Float[np.ndarray, "groups effects effects"]
    """Of the effects given the counts, if the parameters were known: the inverse curvature at the mode."""
    gradient: Float[np.ndarray, "groups effects parameters"]
    """Of the mode."""

    def positions(self, group: Real[np.ndarray, "datasets rows"]) -> Int[np.ndarray, "datasets rows"]:
        """Return where each row's group stands here, and -1 if its dataset has no such group."""
        stride = int(max(self.group.max(initial=0), np.nan_to_num(group).max(initial=0))) + 1
        keys = self.dataset * stride + self.group
        wanted = np.arange(len(group))[:, None] * stride + np.nan_to_num(group).astype(np.int64)
        found = np.searchsorted(keys, wanted)
        return np.where((group >= 0) & (np.append(keys, -1)[found] == wanted), found, -1)

    def by_row(
        self, values: Float[np.ndarray, " groups *rest"], group: Real[np.ndarray, "datasets rows"]
    ) -> np.ndarray:
        """Return the values of each row's group, after the axes of datasets and rows; NaN if there is none."""
        return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[self.positions(group)]


def _symmetric(upper: ByPair, dimension: int) -> Float[Array, "effects effects slots"]:
    """Return a symmetric matrix as one array."""
    return jnp.array([[upper[min(j, k), max(j, k)] for k in range(dimension)] for j in range(dimension)])


def _modes(
    structure: Structure,
    nodes: int,
    rows: Rows[Array],
    points: _Points,
    layout: Layout[Array],
    x: Vector,
    params: Vector,
) -> tuple[Array, ...]:
    """Return each group's size, and its `mode`, `covariance` and `gradient`, after the axes of blocks and slots."""
    marginal = Marginal(structure, rows, points, layout)
    dimension = marginal.effects.dimension
    size = marginal.fixed.size
    root = marginal.effects.root(x[size:])

    def in_block(block: Block) -> tuple[Array, ...]:
        integral = Integral(block, x, nodes)
        factors = Cholesky(integral.precision, dimension)
        solved = [factors.solve(list(row)) for row in root]
        covariance = _symmetric({(j, k): root[j] @ jnp.stack(solved[k]) for j, k in pairs(dimension)}, dimension)
        curvature = _symmetric(integral.curvature, dimension)
        mode = jnp.stack(integral.effects_at_mode)

        # The mode solves b = covariance x slopes(b), which is smooth in the parameters even where a variance is 0.
        def after_newton_step(moved: Vector) -> Float[Array, "slots effects"]:
            step = marginal.coordinates.working(moved[:size]) - x[:size]
            slopes = jnp.stack([slope.after(step, [jnp.zeros(())] * dimension) for slope in integral.slopes])
            gap = marginal.working_covariance(moved) @ slopes - mode
            feedback = jnp.einsum("ijs,jks,ks->is", covariance, curvature, gap)
            return (marginal.to_effects @ (mode + gap + feedback)).T

        reported = jnp.einsum("ij,jks,lk->sil", marginal.to_effects, covariance, marginal.to_effects)
        gradient = jax.jacfwd(after_newton_step)(params)
        return block.sums(jnp.ones(1)), (marginal.to_effects @ mode).T, reported, gradient

    return marginal.by_block(in_block, x)


def _group_effects(fitted: Fitted) -> GroupEffects:
    """Return `group_effects`, computed afresh."""
    x = np.where(fitted.has_estimates[:, None], curvature_of(fitted).x, np.nan)
    sizes, *values = run_with_nodes(fitted.problem, _modes, 1, x, fitted.point)
    group = np.broadcast_to(laid_out(fitted.problem, 1).group, sizes.shape)
    # A layout keeps the groups in their order.
    places = np.nonzero(sizes > 0)
    return GroupEffects(places[0], group[places].astype(np.int64), *(array[places] for array in values))


def group_effects(fitted: Fitted) -> GroupEffects:
    """Return the predicted effects of every group, which are computed once; NaN for a failed fit."""
    return fitted.cached("group effects", lambda: _group_effects(fitted))


def modes_by_row(fitted: Fitted, group: Real[np.ndarray, "#datasets rows"]) -> EffectsByRow:
    """Return the predicted effects of these rows' groups; NaN for a group that its dataset lacks."""
    effects = group_effects(fitted)
    return effects.by_row(effects.mode, np.broadcast_to(group, (len(fitted), group.shape[1]))).transpose(0, 2, 1)


def _posterior_draws(
    structure: Structure,
    nodes: int,
    rows: Rows[Array],
    points: _Points,
    layout: Layout[Array],
    x: Vector,
    uniforms: Float[Array, "blocks slots"],
) -> Float[Array, "blocks slots effects"]:
    """Return the effects at one node of each group, drawn by the nodes' shares of its integral."""
    marginal = Marginal(structure, rows, points, layout)

    def in_block(block: Block) -> tuple[Array, Array]:
        root = root_of(block.effects, x)
        effects, terms = node_terms(block, root, modes_of(block, root), nodes)
        return jnp.stack(effects), jnp.cumsum(jax.nn.softmax(terms, 0), 0)

    effects, shares_so_far = marginal.by_block(in_block, x)
    chosen = (shares_so_far[:, :-1] < uniforms[:, None]).sum(1)
    drawn = jnp.take_along_axis(effects, chosen[:, None, None], 2)[:, :, 0]
    return jnp.einsum("ij,bjs->bsi", marginal.to_effects, drawn)


def drawn_by_row(fitted: Fitted, group: Real[np.ndarray, "1 rows"], generator: np.random.Generator) -> EffectsByRow:
    """Return the effects of these rows' groups, drawn once for each group given its counts, for a single fit."""
    problem = fitted.problem
    assert problem.nodes is not None
    nodes = max(int(problem.nodes[0]), LADDERS[problem.structure.effects.dimension][1])
    groups = laid_out(problem, nodes).group
    is_group = groups >= 0
    uniforms = np.zeros(groups.shape)
    uniforms[is_group] = generator.random(is_group.sum())
    x = np.where(fitted.has_estimates[:, None], curvature_of(fitted).x, np.nan)
    drawn = run_with_nodes(problem, _posterior_draws, nodes, x, uniforms)[is_group]
    return drawn[np.searchsorted(groups[is_group], group)].transpose(0, 2, 1)
