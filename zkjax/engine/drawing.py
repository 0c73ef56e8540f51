"""Draw datasets. Without covariates a dataset is its frequency table, whose cost does not grow with n."""

from typing import NamedTuple

import numpy as np

from zkjax import limits
from zkjax.engine.expectation import coarsen
from zkjax.engine.problem import Problem
from zkjax.engine.rows import Rows, aligned, expanded, merge, pad_into, padded_length
from zkjax.engine.rowwise import peak
from zkjax.errors import InputError

_NEGLIGIBLE = 1e-19
_RARELY_REACHED = 0.003


def seeded(*words: int) -> np.random.Generator:
    """NumPy makes the same stream of an array as of a list, in half the time."""
    return np.random.default_rng(np.array(words, np.uint32) if max(words) < 2**32 else words)


class Window(NamedTuple):
    """All the counts that a batch of table models can produce in practice."""

    counts: np.ndarray
    probabilities: np.ndarray


def window(problem: Problem, params: np.ndarray) -> Window:
    body, points = problem.structure.body, np.unique(problem.points)
    problem = problem.with_rows(Rows(np.zeros((1, 1)), np.ones((1, 1))))
    low, width, centre = body.lower, 32, None
    while True:
        span = np.arange(low, min(low + width, body.upper + 1))
        counts = np.union1d(span, points)
        limits.require_within("the table of probabilities", len(counts) * len(params), limits.ARRAY_CELLS // 5)
        chance = problem.quantity("pmf", params, counts[None])
        if np.isnan(chance).any():
            raise InputError("the parameters lie outside the range in which the base's series can be summed")
        if chance.sum(1).max() > 1 + 1e-9 * (1 + low):
            raise InputError("the parameters give a negative probability: a mass of modify is too small")
        plain = chance[:, ~np.isin(counts, points)]
        closed = (low == body.lower or plain[:, 0].max() < _NEGLIGIBLE) and (
            span[-1] == body.upper or (plain.size and plain[:, -1].max() < _NEGLIGIBLE)
        )
        if closed and chance.sum(1).min() > 1 - 1e-5:
            # A cell of probability 0 uses no random number, so a dataset's draws ignore its neighbours' windows.
            chance[chance < _NEGLIGIBLE] = 0
            kept = chance.any(0)
            return Window(counts[kept], chance[:, kept] / chance[:, kept].sum(1, keepdims=True))
        width *= 4 if width < 2**21 else 2
        limits.require_within("the number of counts that the model spreads over", width, limits.SUPPORT_WIDTH)
        if width > 512:
            centre = np.median(problem.summed(peak, (), params)) if centre is None else centre
            low = max(body.lower, np.floor(centre) - width // 2)


def widest_table(n: float) -> int:
    """With more counts than this, drawing the n observations beats drawing their table."""
    return max(int(n), 128)


def is_narrow(counts: np.ndarray, n: float) -> bool:
    return len(counts) <= widest_table(n)


def leading_cells(chance: np.ndarray, n: int, size: int, generator: np.random.Generator) -> np.ndarray:
    """The tables of `generator.multinomial`, without last cells that are empty in all of them.

    NumPy draws cell by cell, so pooling the far tail changes no cell before it. If the pool is hit, draw again.
    """
    spare = np.searchsorted(np.cumsum(chance[::-1]), _RARELY_REACHED / n / size)
    if spare > 1:
        state = generator.bit_generator.state
        tables = generator.multinomial(n, chance[: 1 - spare], size)
        if not tables[:, -1].any():
            return tables
        generator.bit_generator.state = state
    return generator.multinomial(n, chance, size)


def draw_tables(counts: np.ndarray, chance: np.ndarray, n: int, size: int, generator: np.random.Generator) -> Rows:
    """Dataset i does not depend on `size`, so a longer run extends a shorter one."""
    if is_narrow(counts, n):
        return Rows(counts[None], generator.multinomial(n, chance, size))
    limits.require_within("the number of counts to draw at once", n * size, limits.ARRAY_CELLS // 2)
    picks = np.searchsorted(np.cumsum(chance)[:-1], generator.random((size, n)), side="right")
    return merge(Rows(counts[picks], np.ones((1, n))))


def _occupied(parts: list[np.ndarray]) -> slice:
    """From the first to the last count that any of these tables holds."""
    used = np.concatenate([np.einsum("ij->j", part).nonzero()[0] for part in parts])
    return slice(used.min(), used.max() + 1) if len(used) else slice(None)


def joined_tables(counts: np.ndarray, parts: list[np.ndarray], least: int) -> Rows:
    """Runs of `leading_cells` over the same counts as one batch, in the very layout that the kernels take."""
    kept = _occupied(parts) if len(counts) > least else slice(None)
    length = padded_length(Rows(counts[kept], None), least)
    weight, start = aligned((sum(map(len, parts)), length), float), 0
    for part in parts:
        pad_into(weight[start : start + len(part)], part[:, kept], True)
        start += len(part)
    return Rows(pad_into(np.empty((1, length)), counts[kept], False), weight)


def trimmed(rows: Rows) -> Rows:
    """Shared tables without the first and last counts that none of them holds."""
    if len(rows.count) > 1 or rows.upper is not None:
        return rows
    kept = _occupied([rows.weight])
    return rows.map(lambda a: a[:, kept])


def draw_responses(problem: Problem, params: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    counts = problem.quantity("draw", params, uniforms)
    if (counts < 0).any():
        raise InputError("a count cannot be drawn: its distribution is too wide, or its parameters are invalid")
    return counts


def recorded(rows: Rows, bins: np.ndarray | None) -> Rows:
    """New counts as the original data would have recorded them."""
    if bins is None:
        return rows
    lower, upper = coarsen(rows.count, bins)
    rows = rows._replace(count=lower, upper=upper)
    if rows.designs:
        return rows
    if len(lower) > 1:
        return merge(rows)
    starts = np.unique(lower[0], return_index=True)[1]
    return Rows(lower[:, starts], np.add.reduceat(rows.weight, starts, 1), upper[:, starts])


def draw_like(problem: Problem, params: np.ndarray, size: int, generator: np.random.Generator) -> Rows:
    """New responses, one for each observation of a single dataset."""
    rows = expanded(problem.rows)._replace(upper=None)
    like = Problem(problem.structure, rows, problem.points, problem.workload)
    return rows._replace(count=draw_responses(like, params, generator.random((size, rows.length))))
