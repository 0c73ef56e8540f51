"""Each group's most likely effects given its counts, by Newton's method in the standardised effects u."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from zkjax.distributions.derivatives import pairs
from zkjax.likelihood.cells import holds
from zkjax.likelihood.mixed import matrices
from zkjax.likelihood.mixed.blocks import Block
from zkjax.likelihood.mixed.matrices import ByEffect, ByPair, Cholesky
from zkjax.runtime.hints import compute_once

_MOST_STEPS = 200
# In the root mean square of the predictors' moves.
_LONGEST_STEP = 2.0
_TRUSTED_STEP = 1e-2
# Twice the gain that a step predicts. That step is still taken, so the error left in u is about this.
_SETTLED_GAIN = 1e-6
_LEAST_PIVOT = 1e-2
_PIVOT_IF_CONVEX = 0.5
# Above this log-density a second mode would lie so near 0 that it would be the first.
_ROOM_FOR_A_RIVAL = -2.0


class Modes(NamedTuple):
    """Where each group's search stands."""

    u: ByEffect
    """NaN at the end of a search that found no mode."""
    value: Float[Array, " slots"]
    """The log-likelihood less u'u / 2."""
    precision: ByPair
    """Minus the Hessian of that value."""


class _Search(NamedTuple):
    """The state of the searches of a block."""

    best: Modes
    step: ByEffect
    is_trusted: Bool[Array, " slots"]
    """Whether the step is so short that rounding could hide its gain, and so is taken without the check."""
    is_running: Bool[Array, " slots"]
    steps: Int[Array, ""]


def _uphill(pivot: Array) -> Array:
    """Return a pivot that makes the step rise, where a mixture's log-likelihood is convex."""
    return jnp.where(pivot > _LEAST_PIVOT, pivot, jnp.maximum(-pivot, _PIVOT_IF_CONVEX))


def _chosen(condition: Bool[Array, " slots"], new: Modes, old: Modes) -> Modes:
    """Return `new` for the groups where the condition holds, and `old` for the others."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), new, old)


def _climb(block: Block, root: ByPair, start: ByEffect, is_wanted: Bool[Array, " slots"]) -> Modes:
    """Return the mode that each wanted group reaches from its start."""
    dimension = len(start)

    def try_step(search: _Search) -> _Search:
        u = compute_once(matrices.plus(search.best.u, search.step))
        loglik = block.loglik_in_effects(matrices.times(root, u))
        value = loglik.value - matrices.dot(u, u) / 2
        gradient = matrices.minus(matrices.transposed_times(root, list(loglik.score)), u)
        precision = matrices.posterior_precision(root, loglik.hessian, dimension)
        step = compute_once(Cholesky(precision, dimension, _uphill).solve(gradient))
        gain = matrices.dot(step, gradient)
        moves = matrices.times(root, step)
        length = jnp.sqrt(matrices.dot(moves, moves))

        has_risen = search.is_trusted | (value >= search.best.value)
        accept = compute_once(search.is_running & has_risen & jnp.isfinite(value + gain))
        shortening = 1 / jnp.maximum(1, length / _LONGEST_STEP)
        next_step = [jnp.where(accept, new * shortening, old / 2) for new, old in zip(step, search.step)]
        # A start that is not finite leaves nothing to fall back on.
        goes_on = jnp.where(accept, gain > _SETTLED_GAIN, search.best.value > -jnp.inf)
        return _Search(
            best=_chosen(accept, Modes(u, value, precision), search.best),
            step=[jnp.where(search.is_running, new, old) for new, old in zip(next_step, search.step)],
            is_trusted=accept & (length < _TRUSTED_STEP) & (gain < _TRUSTED_STEP),
            is_running=search.is_running & goes_on,
            steps=search.steps + 1,
        )

    zeros = jnp.zeros_like(start[0])
    unit = matrices.posterior_precision(root, dict.fromkeys(pairs(dimension), zeros), dimension)
    nowhere = Modes(start, zeros - jnp.inf, unit)
    first = _Search(nowhere, [zeros] * dimension, jnp.zeros_like(is_wanted), is_wanted, jnp.array(0, int))
    end = lax.while_loop(lambda search: search.is_running.any() & (search.steps < _MOST_STEPS), try_step, first)
    is_lost = end.is_running | (end.best.value == -jnp.inf)
    u = [jnp.where(is_lost, jnp.nan, entry) for entry in matrices.plus(end.best.u, end.step)]
    return Modes(u, jnp.where(is_lost, -jnp.inf, end.best.value), end.best.precision)


def _start_of_base(block: Block, root: ByPair) -> tuple[ByEffect, Bool[Array, " slots"]]:
    """Return the u at which the base alone would give each group's mean count, and which groups have only points."""
    structure = block.structure
    size = block.sums(jnp.ones(1))
    safe_size = jnp.where(size > 0, size, 1)
    has_only_points = (size > 0) & (block.sums(~holds(block.rows, block.points).any(0)) == 0)
    trials = safe_size if block.rows.trials is None else block.sums(block.rows.trials) + 1
    mean = (block.sums(block.rows.count) + 0.5) / trials
    level = structure.link(0).forward(jnp.asarray(structure.base.start(mean, mean)[0]))
    shift = level - block.sums(block.eta[0]) / safe_size
    spread = root[0, 0]
    u = jnp.where(has_only_points, shift * spread / (spread**2 + 1e-2), 0)
    return [u, *[jnp.zeros_like(u)] * (block.effects.dimension - 1)], has_only_points


def modes_of(block: Block, root: ByPair) -> Modes:
    """Return each group's mode, as a function of the parameters alone: no search starts where an earlier one ended.

    If all of a group's counts are inflated points, either the masses or a far effect can explain them, and each may
    give a mode. Such a group is searched from both sides, and gets the higher.
    """
    zeros = jnp.zeros(block.layout.group.shape)
    origin = [zeros] * block.effects.dimension
    everyone = jnp.ones(zeros.shape, bool)
    if not (block.structure.is_inflated and block.effects.parts[0] == 0):
        return _climb(block, root, origin, everyone)
    other_start, has_only_points = _start_of_base(block, root)

    # One loop serves both searches, so their code is compiled once.
    def search_again(state: tuple[Modes, Array, Array]) -> tuple[Modes, Array, Array]:
        best, is_wanted, is_first = state
        start = [jnp.where(is_first, 0, entry) for entry in other_start]
        found = _climb(block, root, start, is_wanted)
        best = _chosen(is_first | (found.value > best.value), found, best)
        return best, is_first & has_only_points & (best.value < _ROOM_FOR_A_RIVAL), jnp.array(False)

    nothing_yet = Modes(origin, zeros, dict.fromkeys(pairs(len(origin)), zeros))
    best, _, _ = lax.while_loop(lambda state: state[1].any(), search_again, (nothing_yet, everyone, jnp.array(True)))
    return best
