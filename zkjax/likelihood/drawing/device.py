"""Draw datasets inside a kernel. Each is a function of its `Counter`, whichever others are drawn beside it."""

from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree, UInt32

from zkjax import limits
from zkjax.data.merging import merge
from zkjax.data.rows import Rows
from zkjax.distributions.counter.binomial_tables import binomial_tables
from zkjax.distributions.counter.generator import Key, folded, joined, uniforms
from zkjax.distributions.counter.multinomial import Chain, conditional_probabilities, draw_frequencies
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.drawing.host import require_drawn
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.rowwise import quantity
from zkjax.likelihood.structure import Structure
from zkjax.runtime import batching
from zkjax.runtime.array_kinds import EitherArray
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.padding import Padding, padded, padded_length
from zkjax.runtime.planning import Cost

LEAST_CELLS = 16
CHAINED_CELLS = 1024
"""A table of up to so many cells, or up to n, is drawn cell by cell. A wider one has its n counts drawn."""


class Counter(NamedTuple, Generic[EitherArray]):
    """What a dataset's random numbers follow from."""

    stream: UInt32[EitherArray, "*#datasets 2"]
    replicate: UInt32[EitherArray, "*#datasets"]
    resample: UInt32[EitherArray, "*#datasets"]
    """0 for the replicate itself, and from 1 up for its resamples."""


def counters(
    stream: tuple[int, ...], replicates: Int[np.ndarray, " #datasets"], resamples: range = range(1)
) -> Counter[np.ndarray]:
    """Return the counters of some replicates, or of some resamples of one."""
    resample = np.arange(resamples.start, resamples.stop, dtype=np.uint32)
    return Counter(np.array([stream[:2]], np.uint32), replicates.astype(np.uint32), resample)


def key_of(counter: Counter[Array], variable: int = 0) -> Key:
    """Return the key of a dataset's counts, or from 1 up that of one of its covariates."""
    of_dataset = folded(joined(*counter.stream), joined(counter.replicate, counter.resample))
    return folded(of_dataset, variable)


class Spread(NamedTuple, Generic[EitherArray]):
    """A distribution with many more cells than a dataset has observations."""

    counts: Float[EitherArray, "*#datasets cells"]
    cumulative: Float[EitherArray, "*#datasets cells"]
    weight: Float[EitherArray, "*#datasets rows"]
    """1 for each observation, and 0 for padding."""


TableLaw = Chain[EitherArray] | Spread[EitherArray]


def observation_weights(n: int, length: int) -> Float[np.ndarray, "1 length"]:
    """Return the weights of n observations that are padded to `length` rows."""
    return padded(np.ones((1, n)), length, Padding.ZEROS)


def table_law(
    counts: Float[np.ndarray, " cells"], chance: Float[np.ndarray, " cells"], n: int, tabulate: bool = False
) -> TableLaw[np.ndarray]:
    """Return the law of a table of n observations, as a shared argument. To `tabulate` pays if many are drawn."""
    cells = padded_length(len(counts), LEAST_CELLS, fine=False)
    padded_counts = padded(counts[None], cells, Padding.LAST_ROW)
    if len(counts) > max(n, CHAINED_CELLS):
        cumulative = np.cumsum(chance)
        cumulative = padded(cumulative[None] / cumulative[-1], cells, Padding.LAST_ROW)
        return Spread(padded_counts, cumulative, observation_weights(n, padded_length(n, LEAST_CELLS, fine=False)))
    conditional = conditional_probabilities(chance)
    tables = binomial_tables(n, conditional) if tabulate else None
    return Chain(np.array([n], float), padded_counts, padded(conditional[None], cells, Padding.ZEROS), tables)


def draw_table(law: TableLaw[Array], counter: Counter[Array]) -> tuple[Rows[Array], Bool[Array, ""]]:
    """Return a table, and whether it is whole. It is not if a count lies beyond the cells of a shortened chain."""
    if isinstance(law, Spread):
        cells = jnp.searchsorted(law.cumulative, uniforms(key_of(counter), len(law.weight)), side="right")
        return Rows(law.counts[cells], law.weight), jnp.array(True)
    frequencies, beyond = draw_frequencies(law, key_of(counter))
    return Rows(law.counts, frequencies), beyond == 0


def draw_counts(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector, counter: Counter[Array]
) -> Float[Array, " rows"]:
    """Return a new count for each row, or a `NoDraw`."""
    with_uniforms = rows._replace(count=uniforms(key_of(counter), rows.length))
    return quantity(structure, "steady_draw", with_uniforms, points, params)


def _times_chosen(weight: Float[Array, " rows"], counter: Counter[Array]) -> Float[Array, " rows"]:
    """Return how often each observation is among as many that are drawn with replacement. Padding comes last."""
    chosen = (uniforms(key_of(counter), len(weight)) * weight.sum()).astype(jnp.int32)
    return jnp.zeros_like(weight).at[chosen].add(weight)


# The same datasets, brought to the host


@always_compiled()
def fetched(
    function: Callable[..., PyTree], length: int, arguments: tuple[PyTree, ...], workload: int, *static: Hashable
) -> PyTree:
    """Return the results of a kernel that draws `length` values of each dataset."""
    return batching.run(batching.Kernel(function, static, Cost(length, length, length)), arguments, workload)


def _frequencies(law: Chain[Array], counter: Counter[Array]) -> Float[Array, " cells"]:
    """Return the weights of `draw_table`."""
    return draw_table(law, counter)[0].weight


def _observations(law: Spread[Array], counter: Counter[Array]) -> Float[Array, " rows"]:
    """Return the counts of `draw_table`."""
    return draw_table(law, counter)[0].count


def fetch_tables(law: TableLaw[np.ndarray], counter: Counter[np.ndarray], workload: int) -> Rows[np.ndarray]:
    """Return the tables of a batch of counters. If they share their counts, the last cells may be empty repeats."""
    if isinstance(law, Chain):
        return Rows(law.counts, fetched(_frequencies, law.counts.shape[1], (law, counter), workload))
    n = int(law.weight.sum())
    datasets = max(len(counter.replicate), len(counter.resample))
    limits.require_within("the number of counts to draw at once", n * datasets, limits.ARRAY_CELLS // 2)
    counts = fetched(_observations, law.weight.shape[1], (law, counter), workload)
    return merge(Rows(counts[:, :n], np.ones((1, n))))


@always_compiled()
def fetch_counts(
    problem: Problem, params: Float[np.ndarray, "1 parameters"], counter: Counter[np.ndarray]
) -> Float[np.ndarray, "datasets rows"]:
    """Return `draw_counts` for a batch of counters, or raise `InputError` if a count cannot be drawn."""
    counts = problem.run_by_row(draw_counts, params, counter)
    require_drawn(counts)
    return counts


def fetch_weights(n: int, counter: Counter[np.ndarray], workload: int) -> Float[np.ndarray, "datasets rows"]:
    """Return, for each counter, how often each of n observations is among n that are drawn with replacement."""
    length = padded_length(n, LEAST_CELLS, fine=True)
    return fetched(_times_chosen, length, (observation_weights(n, length), counter), workload)[:, :n]
