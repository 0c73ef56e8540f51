"""The data of a scenario's replicates, as a kernel draws them, and the same data on the host."""

from functools import lru_cache
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.data.merging import joined_tables
from zkjax.data.rows import Rows, placeholder_rows
from zkjax.distributions.counter.multinomial import Chain
from zkjax.fitting.binding import by_part
from zkjax.likelihood.drawing.device import (
    LEAST_CELLS,
    Counter,
    TableLaw,
    counters,
    draw_counts,
    draw_table,
    fetch_counts,
    fetch_tables,
    observation_weights,
    table_law,
)
from zkjax.likelihood.structure import Structure
from zkjax.runtime.array_kinds import EitherArray
from zkjax.runtime.padding import tight_length
from zkjax.studies.device.covariates import CovariateLaw, draw_covariates, fetch_covariates, laws_of
from zkjax.studies.device.designs import CodedTerm, OutOfReach, coded_terms, design_of
from zkjax.studies.scenario import Drawn, Scenario
from zkjax.studies.specification import BoundModel

# The chance that a table has a count beyond the cells that its kernel holds, and so is done again from the host.
_RARELY_BEYOND = 1e-6

PartDesign = Float[EitherArray, "*#datasets columns rows"] | tuple[CodedTerm[EitherArray], ...] | None
"""The design of one part of a model: as it stands if the covariates are fixed, and otherwise as its terms."""


class RowsLaw(NamedTuple, Generic[EitherArray]):
    """How a replicate's covariates and counts are drawn."""

    weight: Float[EitherArray, "*#datasets rows"]
    covariates: tuple[CovariateLaw[EitherArray], ...]
    true_designs: tuple[PartDesign[EitherArray], ...]
    true_points: Float[EitherArray, "*#datasets points"]
    true_params: Float[EitherArray, "*#datasets parameters"]
    designs: tuple[tuple[PartDesign[EitherArray], ...], ...]
    """Those of each model to fit."""


DataLaw = TableLaw[EitherArray] | RowsLaw[EitherArray]


def cells_to_hold(chance: Float[np.ndarray, " cells"], n: int, risk: float) -> int:
    """Return a power of two of first cells, beyond which a table of n observations has a count with this `risk`."""
    negligible = np.searchsorted(np.cumsum(chance[::-1]), risk / n)
    return max(LEAST_CELLS, 1 << int(len(chance) - negligible - 1).bit_length())


@lru_cache(maxsize=8)
def _whole_table_law(scenario: Scenario, n: int) -> TableLaw[np.ndarray]:
    """Return the law of a scenario's tables, with all their cells."""
    assert scenario.true_probabilities, "the scenario draws rows"
    counts, (chance,) = scenario.true_probabilities
    return table_law(counts, chance, n, tabulate=True)


def part_designs(scenario: Scenario, bound: BoundModel, n: int) -> tuple[PartDesign[np.ndarray], ...]:
    """Return the design of each of a model's parts, or raise `OutOfReach`."""
    if not bound.columns:
        return ()
    if bound.specification.offsets:
        raise OutOfReach("an exposure or offset")
    if scenario.fixed:
        rows = bound.problem(placeholder_rows(n), scenario.fixed_frame(n), 1).rows
        return rows.padded(tight_length(n)).designs
    recipe = scenario.drawn_settings()
    terms = {role: coded_terms(columns, recipe, scenario.pilot(n)) for role, columns in bound.columns.items()}
    return tuple(by_part(bound.model, terms))


@lru_cache(maxsize=8)
def data_law(scenario: Scenario, n: int) -> DataLaw[np.ndarray]:
    """Return the law of a scenario's replicates as a kernel's shared argument, or raise `OutOfReach`."""
    truth = scenario.truth
    if truth is None:
        raise OutOfReach("the generator")
    if scenario.true_probabilities:
        law = _whole_table_law(scenario, n)
        if not isinstance(law, Chain):
            return law
        cells = min(cells_to_hold(scenario.true_probabilities.probabilities[0], n, _RARELY_BEYOND), law.counts.size)
        return law._replace(counts=law.counts[:, :cells], conditional=law.conditional[:, :cells])
    scenario.require_rows_within_limit(n)
    length = tight_length(n)
    return RowsLaw(
        weight=observation_weights(n, length),
        covariates=() if scenario.fixed else laws_of(scenario.drawn_settings(), length),
        true_designs=part_designs(scenario, truth, n),
        true_points=truth.template.points,
        true_params=scenario.true_vector,
        designs=tuple(part_designs(scenario, bound, n) for bound in scenario.models.values()),
    )


def length_of(law: DataLaw[np.ndarray]) -> int:
    """Return the number of rows that a kernel draws of each replicate."""
    return (law.counts if isinstance(law, Chain) else law.weight).shape[-1]


def draw_replicate(
    truth: Structure, models: int, law: DataLaw[Array], counter: Counter[Array]
) -> tuple[list[Rows[Array]], Bool[Array, ""]]:
    """Return a replicate's rows for each of so many models, and whether all its counts could be drawn here."""
    if not isinstance(law, RowsLaw):
        table, is_whole = draw_table(law, counter)
        return [table] * models, is_whole
    length = len(law.weight)
    covariates = draw_covariates(length, law.covariates, counter)

    def rows_with(counts: Float[Array, " rows"], designs: tuple[PartDesign[Array], ...]) -> Rows[Array]:
        built = [design_of(part, covariates, length) if isinstance(part, tuple) else part for part in designs]
        # As on the host, padding repeats a real row, since a search looks at the extremes of all rows.
        built = [None if design is None else jnp.where(law.weight[None] > 0, design, design[:, :1]) for design in built]
        return Rows(counts, law.weight, designs=tuple(built))

    true_rows = rows_with(jnp.zeros(length), law.true_designs)
    counts = draw_counts(truth, true_rows, law.true_points, law.true_params, counter)
    counts = jnp.where(law.weight > 0, counts, counts[0])
    return [rows_with(jnp.maximum(counts, 0), designs) for designs in law.designs], (counts >= 0).all()


def fetch_replicates(scenario: Scenario, n: int, numbers: Int[np.ndarray, " datasets"], workload: int = 1) -> Drawn:
    """Return the datasets that `draw_replicate` gives these replicates, which are part of a job of `workload`."""
    counter = counters(scenario.stream(n), numbers)
    if scenario.true_probabilities:
        law = _whole_table_law(scenario, n)
        tables = fetch_tables(law, counter, workload)
        if isinstance(law, Chain):
            counts = scenario.true_probabilities.counts
            tables = joined_tables(counts, [tables.weight[:, : len(counts)]], scenario.fewest_cells)
        return Drawn(tables, None)
    scenario.require_rows_within_limit(n)
    if scenario.covariates is None or scenario.fixed:
        columns = scenario.fixed_columns(n)
    else:
        columns = fetch_covariates(scenario.drawn_settings(), n, counter, workload)
    return scenario.with_counts(
        n, numbers, columns, workload, lambda problem: fetch_counts(problem, scenario.true_vector, counter)
    )
