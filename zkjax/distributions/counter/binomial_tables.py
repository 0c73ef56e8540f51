"""The binomial distributions of a multinomial's cells, tabulated once, so that a draw is one binary search."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from zkjax.runtime.array_kinds import EitherArray
from zkjax.runtime.hints import compute_once
from zkjax.runtime.host_arrays import aligned_empty

# Tables have one shape, so that all scenarios share their compiled code.
_MOST_CELLS = 128
_MOST_ENTRIES = 2**20
_MOST_TRIALS = 4096
# Minus the log of a probability that is too small for any uniform number to reach.
_FAR_TAIL = 44.0
_LEAST_UNIFORM = 2.0**-53


class BinomialTables(NamedTuple, Generic[EitherArray]):
    """For each cell, a row for each number of trials that can be left for it.

    A row holds the least count that can be drawn, and then the cumulative probabilities from that count on.
    """

    entries: Float[EitherArray, "*#datasets entries"]
    layout: Int[EitherArray, "*#datasets cells 4"]
    """Where a cell's rows begin, the trials of its first and of its last, and their length, which is a power of 2."""


def _likely_range(trials: np.ndarray, p: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts outside which a binomial falls with a negligible chance, by Bernstein's inequality."""
    spread = np.sqrt(2 * _FAR_TAIL * trials * p * (1 - p)) + 2 * _FAR_TAIL / 3
    lowest = np.maximum(trials * p - spread, 0)
    highest = np.minimum(trials * p + spread + 1, trials)
    return lowest.astype(int), highest.astype(int)


def _rows(trials: Int[np.ndarray, " rows"], p: float) -> Float[np.ndarray, "rows length"]:
    """Return one cell's rows."""
    from scipy.special import gammaln, xlog1py, xlogy

    lowest, highest = _likely_range(trials, p)
    counts = lowest[:, None] + np.arange((highest - lowest).max() + 1)
    failures = trials[:, None] - counts
    whole = np.arange(counts.max() + trials.max() + 1)
    of_successes = xlogy(whole, p) - gammaln(whole + 1)
    of_failures = xlog1py(whole, -p) - gammaln(whole + 1)
    log_chance = gammaln(trials + 1)[:, None] + of_successes[counts] + of_failures[np.maximum(failures, 0)]
    cumulative = np.cumsum(np.exp(np.where(failures < 0, -np.inf, log_chance)), 1)
    cumulative /= cumulative[:, -1:]

    unreachable = (cumulative < _LEAST_UNIFORM).sum(1)
    reachable = (cumulative < 1).sum(1) - unreachable + 1
    length = 1 << int(reachable.max() - 1).bit_length()
    kept = np.minimum(unreachable[:, None] + np.arange(length - 1), cumulative.shape[1] - 1)
    return np.column_stack([lowest + unreachable, np.take_along_axis(cumulative, kept, 1)])


def binomial_tables(n: int, conditional: Float[np.ndarray, " cells"]) -> BinomialTables[np.ndarray] | None:
    """Return the tables of a multinomial as a shared argument of a kernel, or None if they would be too large."""
    if n > _MOST_TRIALS or len(conditional) > _MOST_CELLS:
        return None
    entries = aligned_empty((_MOST_ENTRIES,), float)
    layout = np.tile(np.array([0, 0, 0, 1], np.int32), (_MOST_CELLS, 1))
    filled = 0
    chance_left = 1.0
    for cell, p in enumerate(conditional):
        fewest, most = map(int, _likely_range(np.array(n), chance_left))
        rows = _rows(np.arange(fewest, most + 1), p)
        if filled + rows.size > _MOST_ENTRIES:
            return None
        entries[filled : filled + rows.size] = rows.ravel()
        layout[cell] = filled, fewest, most, rows.shape[1]
        filled += rows.size
        chance_left *= 1 - p
    return BinomialTables(entries[None], layout[None])


def look_up(
    tables: BinomialTables[Array], cell: Int[Array, ""], u: Float[Array, ""], trials: Float[Array, ""]
) -> Float[Array, ""]:
    """Return the least count of a cell whose cumulative probability, in so many trials, is above `u`."""
    start, fewest, most, length = tables.layout[cell]

    def entry(position: Int[Array, ""]) -> Float[Array, ""]:
        return tables.entries.at[position].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, position = state
        return step >> 1, jnp.where(entry(position + step) <= u, position + step, position)

    row = compute_once(start + (jnp.clip(trials.astype(jnp.int32), fewest, most) - fewest) * length)
    _, position = lax.while_loop(lambda state: state[0] > 0, halve, (length >> 1, row))
    return compute_once(jnp.minimum(entry(row) + (position - row), trials))
