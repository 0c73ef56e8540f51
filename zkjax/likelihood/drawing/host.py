"""Draw datasets with NumPy. Without covariates a dataset is its frequency table, whose cost does not grow with n.

A sampler branches on the last bits of its probabilities, so the kernels here are always compiled, and run on
the CPU.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zkjax import limits
from zkjax.data.merging import merge
from zkjax.data.rows import Rows, expanded, placeholder_rows
from zkjax.errors import InputError
from zkjax.likelihood.drawing.groups import effects_at
from zkjax.likelihood.expectation import coarsen
from zkjax.likelihood.mixed.conditioning import conditioned
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.rowwise import NoDraw, peak
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.devices.hardware import on_one_cpu

_NEGLIGIBLE = 1e-19
# The chance that any table of a run reaches the pooled tail, and so that the run is drawn twice.
_RARELY_REACHED = 0.003
_LEAST_BASE_WEIGHT = 1e-8
_FIRST_WIDTH = 32
_CENTRED_FROM_WIDTH = 512
_WHY_NO_DRAW = {
    NoDraw.OVERFLOW: "a parameter of the base overflows in some row, because its linear predictor is too far from 0",
    NoDraw.TOO_LARGE: f"the counts of some row would pass the limit of {limits.COUNT:,}",
    NoDraw.FAILED: "the distribution of some row is too wide, or its series cannot be summed",
}


def seeded_generator(*words: int) -> np.random.Generator:
    """Return `np.random.default_rng(words)`. NumPy makes the same stream of an array, in half the time."""
    return np.random.default_rng(np.array(words, np.uint32) if max(words) < 2**32 else words)


class ProbabilityTable(NamedTuple):
    """All the counts that a batch of table models can produce in practice."""

    counts: Float[np.ndarray, " cells"]
    probabilities: Float[np.ndarray, "datasets cells"]


def _checked_probabilities(
    problem: Problem,
    params: Float[np.ndarray, "datasets parameters"],
    counts: Float[np.ndarray, " cells"],
    lowest: float,
) -> Float[np.ndarray, "datasets cells"]:
    """Return the probability of each count, or raise `InputError` if the parameters give no distribution."""
    limits.require_within("the table of probabilities", len(counts) * len(params), limits.ARRAY_CELLS // 5)
    chance = problem.quantity("pmf", params, counts[None])
    if np.isnan(chance).any():
        raise InputError("the parameters lie outside the range in which the base's series can be summed")
    if chance.sum(1).max() > 1 + 1e-9 * (1 + lowest):
        raise InputError("the parameters give a negative probability: a mass of modify is too small")
    return chance


@always_compiled()
@on_one_cpu()
def probability_table(problem: Problem, params: Float[np.ndarray, "datasets parameters"]) -> ProbabilityTable:
    """Return the probabilities of table models, over a range that is widened until both tails are negligible."""
    truncated = problem.structure.truncated
    points = np.unique(problem.points)
    problem = problem.with_rows(placeholder_rows())
    # What the table misses is measured against the base's weight, or masses near 1 would hide a distant base.
    masses = params[:, problem.structure.mass_parts.start :]
    base_weight = np.clip(1 - masses.sum(1), _LEAST_BASE_WEIGHT, 1)
    lowest = truncated.lower
    width = _FIRST_WIDTH
    centre = None
    while True:
        span = np.arange(lowest, min(lowest + width, truncated.upper + 1))
        counts = np.union1d(span, points)
        chance = _checked_probabilities(problem, params, counts, lowest)
        off_points = chance[:, ~np.isin(counts, points)]
        has_lower_tail = lowest == truncated.lower or off_points[:, 0].max() < _NEGLIGIBLE
        has_upper_tail = span[-1] == truncated.upper or (off_points.size and off_points[:, -1].max() < _NEGLIGIBLE)
        has_bulk = (1 - chance.sum(1) < 1e-5 * base_weight).all()
        if has_lower_tail and has_upper_tail and has_bulk:
            break
        width *= 4 if width < 2**21 else 2
        limits.require_within("the number of counts that the model spreads over", width, limits.SUPPORT_WIDTH)
        if width > _CENTRED_FROM_WIDTH:
            if centre is None:
                centre = np.median(problem.run(peak, params))
                limits.require_within("the most likely count of the base", centre, limits.COUNT)
            lowest = max(truncated.lower, np.floor(centre) - width // 2)
    # A cell of probability 0 uses no random number, so a dataset's draws ignore its neighbours' ranges.
    chance[chance < _NEGLIGIBLE] = 0
    kept = chance.any(0)
    return ProbabilityTable(counts[kept], chance[:, kept] / chance[:, kept].sum(1, keepdims=True))


def widest_table(n: float) -> int:
    """Return the most cells for which drawing a table beats drawing its n observations."""
    return max(int(n), 128)


def is_narrow(counts: Float[np.ndarray, " cells"], n: float) -> bool:
    """Return whether n observations of these counts are drawn as a table."""
    return len(counts) <= widest_table(n)


def leading_cells(
    chance: Float[np.ndarray, " cells"], n: int, size: int, generator: np.random.Generator
) -> Int[np.ndarray, "size leading"]:
    """Return the tables of `generator.multinomial`, without last cells that are empty in all of them.

    NumPy draws cell by cell, so pooling the far tail changes no cell before it. If the pool is hit, draw again.
    """
    pooled = np.searchsorted(np.cumsum(chance[::-1]), _RARELY_REACHED / n / size)
    if pooled > 1:
        state = generator.bit_generator.state
        tables = generator.multinomial(n, chance[: 1 - pooled], size)
        if not tables[:, -1].any():
            return tables
        generator.bit_generator.state = state
    return generator.multinomial(n, chance, size)


def draw_tables(
    counts: Float[np.ndarray, " cells"],
    chance: Float[np.ndarray, " cells"],
    n: int,
    size: int,
    generator: np.random.Generator,
) -> Rows[np.ndarray]:
    """Return `size` tables of n observations. None depends on `size`, so a longer run extends a shorter one."""
    if is_narrow(counts, n):
        return Rows(counts[None], generator.multinomial(n, chance, size))
    limits.require_within("the number of counts to draw at once", n * size, limits.ARRAY_CELLS // 2)
    cells = np.searchsorted(np.cumsum(chance)[:-1], generator.random((size, n)), side="right")
    return merge(Rows(counts[cells], np.ones((1, n))))


@always_compiled()
@on_one_cpu()
def draw_responses(
    problem: Problem, params: Float[np.ndarray, "#datasets parameters"], uniforms: Float[np.ndarray, "datasets rows"]
) -> Float[np.ndarray, "datasets rows"]:
    """Return a count for each row, by inverting its distribution at its uniform number."""
    counts = problem.quantity("draw", params, uniforms)
    require_drawn(counts)
    return counts


def require_drawn(counts: Float[np.ndarray, "datasets rows"]) -> None:
    """Raise `InputError` if a `NoDraw` stands in place of any count."""
    if (counts < 0).any():
        reason = next(reason for code, reason in _WHY_NO_DRAW.items() if (counts == code).any())
        raise InputError(f"a count cannot be drawn: {reason}")


def draw_like(
    problem: Problem, params: Float[np.ndarray, "1 parameters"], size: int, generator: np.random.Generator
) -> Rows[np.ndarray]:
    """Return `size` new datasets, with a count for each observation of a single dataset, and new groups' effects."""
    rows = expanded(problem.rows)._replace(upper=None)
    problem = problem.with_rows(rows)
    if problem.structure.random is None:
        return rows._replace(count=draw_responses(problem, params, generator.random((size, rows.length))))
    labels, group = np.unique(np.asarray(rows.group), return_inverse=True)
    shape = (problem.structure.effects.dimension, len(labels))
    # One array holds all of a dataset's numbers, so a longer run extends a shorter one.
    of_rows, of_groups = np.hsplit(generator.random((size, rows.length + math.prod(shape))), [rows.length])
    given_effects = conditioned(problem, effects_at(problem, params, of_groups.reshape(size, *shape), group))
    return rows._replace(count=draw_responses(given_effects, params[:, : given_effects.structure.size], of_rows))


def recorded_in_bins(rows: Rows[np.ndarray], bins: Float[np.ndarray, "2 bins"] | None) -> Rows[np.ndarray]:
    """Return new counts as the original data, which had these bins, would have recorded them."""
    if bins is None:
        return rows
    lower, upper = coarsen(rows.count, bins)
    rows = rows._replace(count=lower, upper=upper)
    if rows.designs:
        return rows
    if len(lower) > 1:
        return merge(rows)
    # The tables share their sorted counts, so each bin is a run of cells.
    starts = np.unique(lower[0], return_index=True)[1]
    return Rows(lower[:, starts], np.add.reduceat(rows.weight, starts, 1), upper[:, starts])
