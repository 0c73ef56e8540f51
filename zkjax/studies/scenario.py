"""One setting of the truth, and its datasets.

A replicate's data depend only on the seed, the scenario's content, n and the replicate's number.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int, Shaped

from zkjax import limits
from zkjax.data.formulas.scope import Scope
from zkjax.data.inputs.tables import screened_rows
from zkjax.data.merging import joined_tables, tabulated
from zkjax.data.rows import Rows, concatenate, placeholder_rows
from zkjax.errors import InputError, is_number
from zkjax.likelihood.cost import least_cells
from zkjax.likelihood.drawing.groups import effects_at
from zkjax.likelihood.drawing.host import (
    ProbabilityTable,
    draw_responses,
    draw_tables,
    is_narrow,
    leading_cells,
    probability_table,
    seeded_generator,
)
from zkjax.likelihood.mixed.conditioning import conditioned
from zkjax.likelihood.problem import Problem
from zkjax.runtime.devices.forks import require_own_process
from zkjax.runtime.devices.hardware import on_one_cpu
from zkjax.runtime.settings import in_float64, seeded_key
from zkjax.studies.covariates import Covariates, Settings
from zkjax.studies.describing import Json, entropy, plain
from zkjax.studies.groups.plan import Groups
from zkjax.studies.groups.refusals import check_true_effects, require_no_fixed_groups
from zkjax.studies.specification import BoundModel, Specification

CountGenerator = Callable[..., Array]
"""A user's JAX function `(key, params, n, **covariates)` that returns n counts."""
CovariateColumns = dict[str, Shaped[np.ndarray, "#datasets rows"]]

TABLES_PER_STREAM = 1024
"""Small tables share a generator in runs of this length, because seeding one costs as much as 20 of them."""
_PILOT_ROWS = 5000
# The words that keep the random numbers of the replicates apart from those of fixed and pilot covariates.
_DATA = 0
_COVARIATES = 1


class Drawn(NamedTuple):
    """The datasets of some replicates."""

    rows: Rows[np.ndarray]
    frame: pd.DataFrame | None
    """The covariates: of one dataset if they are fixed, and otherwise of each in turn."""


@lru_cache(maxsize=32)
def _batched_generator(generator: CountGenerator, n: int, shares_covariates: bool) -> Callable[..., Array]:
    """Return the user's generator as a compiled function of a seed, replicates' numbers, params and covariates."""

    def draw(seed: Array, number: Array, params: dict[str, Array], covariates: dict[str, Array]) -> Array:
        key = jax.random.fold_in(seeded_key(seed), number)
        return generator(key, params, n, **covariates)

    covariate_axis = None if shares_covariates else 0
    return jax.jit(jax.vmap(draw, (None, 0, None, covariate_axis)))


def _finite_params(params: Mapping[str, object]) -> dict[str, float]:
    """Return the true values as floats, or raise `InputError` unless all are finite numbers."""
    checked = {}
    for name, value in params.items():
        if not is_number(value) or not np.isfinite(value):
            raise InputError(f"the true value of {name} must be a finite number, not {value!r}")
        checked[name] = float(value)
    return checked


def source_of(truth: Specification) -> list[object]:
    """Return what a truth adds to the seed of its data."""
    return [truth.model, truth.terms, truth.offsets] if truth.offsets else [truth.model, truth.terms]


def check_truth(truth: BoundModel, params: Mapping[str, float]) -> None:
    """Raise `InputError` unless the true values are the truth's parameters, each within its range."""
    if set(params) != set(truth.names):
        raise InputError(f"the truth takes the parameters {truth.names}, not {list(params)}")
    for parameter in truth.model.base.parameters:
        if parameter.name in params and not parameter.admits(params[parameter.name]):
            raise InputError(f"the true {parameter.name} = {params[parameter.name]:g} is out of its range")
    structure = truth.template.structure
    true_vector = np.array([[params[name] for name in truth.names]])
    masses = true_vector[0, structure.positions(structure.constant_masses)]
    if masses.sum() > 1 or (structure.kind != "modify" and (masses < 0).any()):
        raise InputError(f"the true masses must sum to at most 1, and cannot be negative here: {params}")
    if structure.random:
        check_true_effects(truth, true_vector)


# Covariates


def _stacked(by_dataset: list[dict[str, Shaped[np.ndarray, " rows"]]]) -> CovariateColumns:
    """Return the covariates of several datasets together."""
    return {name: np.stack([columns[name] for columns in by_dataset]) for name in by_dataset[0]}


def as_one_frame(columns: CovariateColumns) -> pd.DataFrame | None:
    """Return the covariates with one dataset's rows after another's, or None if there are none."""
    if not columns:
        return None
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


class Scenario:
    """One set of true values and covariates, with the study's models bound to those covariates.

    Attributes:
        params: The true values.
        truth: The model that draws the counts, or None if the user's `generator` does.
        models: The models to fit, by name.
        fixed: Whether all replicates of one n share their covariates.
        groups: None unless the rows come in groups. Those then give the scenario its one n.
    """

    def __init__(
        self,
        params: Mapping[str, object],
        covariates: Covariates | None,
        *,
        truth: Specification | None,
        generator: CountGenerator | None,
        models: Mapping[str, Specification],
        seed: int,
        fixed_covariates: bool,
        largest_n: int,
        scope: Scope,
        groups: Groups | None = None,
    ) -> None:
        """Bind the models, and raise `InputError` unless the true values suit the truth."""
        self.params = _finite_params(params)
        self.covariates = covariates
        self.seed = seed
        self.generator = generator
        self.groups = groups
        sources = [source for source in (covariates, groups) if source]
        self.fixed = bool(sources) and (fixed_covariates or all(source.is_given for source in sources))
        if groups:
            require_no_fixed_groups(groups, [*models.values(), *filter(None, [truth])])
        pilot = self.pilot(largest_n)
        self.models = {
            name: BoundModel(specification, pilot, scope, self.fixed) for name, specification in models.items()
        }
        self.truth = BoundModel(truth, pilot, scope, self.fixed) if truth else None
        source = source_of(truth) if truth else generator
        recipe = covariates.plain_recipe if covariates else None
        # This seeds the data, so its form must not change. It is made plain here, where a function's source is known.
        self._content = [plain(source), self.params, recipe, self.fixed]
        self._streams: dict[int, tuple[int, ...]] = {}
        if self.truth:
            check_truth(self.truth, self.params)

    def with_group_count(self, count: int) -> "Scenario":
        """Return the same scenario with another number of groups."""
        assert self.groups, "the scenario has no groups"
        other = copy.copy(self)
        other.groups = replace(self.groups, count=count)
        other._streams = {}
        return other

    # The truth

    @property
    def model_names(self) -> list[str]:
        """The names of the models to fit."""
        return list(self.models)

    @property
    def bound_models(self) -> list[BoundModel]:
        """The truth, if it is a model, and all the models to fit."""
        return [*filter(None, [self.truth]), *self.models.values()]

    @property
    def true_vector(self) -> Float[np.ndarray, "1 parameters"]:
        """The true values in the order of the truth's parameters."""
        names = self.truth.names if self.truth else []
        return np.array([[self.params[name] for name in names]])

    def _covariate_generator(self, n: int) -> np.random.Generator:
        """Return the generator of the fixed covariates at n, or with n = 0 that of the pilot frame."""
        recipe: Json = self.covariates.plain_recipe if self.covariates else None
        if self.groups and self.groups.covariates:
            recipe = [recipe, self.groups.covariates.plain_recipe]
        return seeded_generator(self.seed, _COVARIATES, n, *entropy(recipe))

    def _columns(self, generator: np.random.Generator, n: int) -> dict[str, Shaped[np.ndarray, " rows"]]:
        """Return the covariates of one dataset, with its groups if it has any."""
        of_rows = self.covariates.draw(generator, n) if self.covariates else {}
        return self.groups.draw(generator) | of_rows if self.groups else of_rows

    def pilot(self, largest_n: int) -> pd.DataFrame | None:
        """Return the frame on which formulas are built, or None if there are no covariates."""
        covariates = self.covariates
        if covariates is None and self.groups is None:
            return None
        rows = largest_n if covariates and (covariates.is_given or callable(covariates.recipe)) else _PILOT_ROWS
        generator = self._covariate_generator(0)
        of_rows = covariates.draw(generator, rows) if covariates else {}
        of_groups = self.groups.pilot(generator, rows) if self.groups else {}
        if shared := sorted(of_rows.keys() & of_groups.keys()):
            raise InputError(f"{shared[0]!r} belongs to the groups, so it cannot be among the covariates too")
        return pd.DataFrame(of_groups | of_rows)

    def drawn_settings(self) -> dict[str, Settings]:
        """Return the distribution of each covariate; none if there are no covariates, or a function draws them."""
        if self.covariates is None or callable(self.covariates.recipe):
            return {}
        return self.covariates.recipe

    def fixed_columns(self, n: int) -> CovariateColumns:
        """Return the one set of covariates that all replicates share, if they are fixed."""
        if self.covariates is None and self.groups is None:
            return {}
        return _stacked([self._columns(self._covariate_generator(n), n)])

    def fixed_frame(self, n: int) -> pd.DataFrame | None:
        """Return `fixed_columns` as a frame."""
        return as_one_frame(self.fixed_columns(n))

    # Counts

    def stream(self, n: int) -> tuple[int, ...]:
        """Return the words that, with a replicate's number, seed its random numbers."""
        if n not in self._streams:
            of_groups = [self.groups.recipe] if self.groups else []
            self._streams[n] = entropy([self.seed, self._content, n, *of_groups])
        return self._streams[n]

    @cached_property
    def true_probabilities(self) -> ProbabilityTable | None:
        """The probability of each count, if the truth is a model and there are no covariates."""
        if self.truth is None or self.covariates or self.groups:
            return None
        return probability_table(self.truth.template, self.true_vector)

    @property
    def fewest_cells(self) -> int:
        """The least length to which any of the models pads a table."""
        return min(least_cells(bound.template.structure) for bound in self.models.values())

    def require_rows_within_limit(self, n: int) -> None:
        """Raise `InputError` if a replicate of n rows is too large to draw."""
        limits.require_within("n, for a study that draws rows", n, limits.ARRAY_CELLS // 50)

    def row_count(self, n: int) -> int:
        """Return how many rows a replicate takes to draw: the cells of its table, or else its observations."""
        table = self.true_probabilities
        if table and is_narrow(table.counts, n):
            return len(table.counts)
        return n

    def _draw_tables(self, table: ProbabilityTable, n: int, start: int, stop: int) -> Rows[np.ndarray]:
        """Return the frequency tables of some replicates."""
        (chance,) = table.probabilities
        stream = self.stream(n)
        if not is_narrow(table.counts, n):
            generators = (seeded_generator(_DATA, number, *stream) for number in range(start, stop))
            return concatenate([draw_tables(table.counts, chance, n, 1, generator) for generator in generators])
        # A run is always drawn from its beginning, and the tables before `start` are dropped.
        skipped = start % TABLES_PER_STREAM
        runs: list[Int[np.ndarray, "datasets cells"]] = []
        for run_start in range(start - skipped, stop, TABLES_PER_STREAM):
            generator = seeded_generator(_DATA, run_start // TABLES_PER_STREAM, *stream)
            runs.append(leading_cells(chance, n, min(TABLES_PER_STREAM, stop - run_start), generator))
        runs[0] = runs[0][skipped:]
        return joined_tables(table.counts, runs, self.fewest_cells)

    def _draw_by_generator(
        self, n: int, numbers: Int[np.ndarray, " datasets"], columns: CovariateColumns
    ) -> Rows[np.ndarray]:
        """Return the counts of the user's generator, which gets the numeric covariates alone."""
        numeric = {name: column for name, column in columns.items() if column.dtype.kind in "biuf"}
        if self.fixed:
            numeric = {name: column[0] for name, column in numeric.items()}
        stream = self.stream(n)
        seed = (stream[0] << 31) ^ stream[1]
        require_own_process()
        # A sampler may branch on last bits, which differ between devices.
        with in_float64(), on_one_cpu():
            draw = _batched_generator(self.generator, n, self.fixed)
            counts = np.asarray(draw(seed, numbers, self.params, numeric))
        if counts.shape != (len(numbers), n):
            raise InputError(f"the generator must return n = {n} counts, not an array of shape {counts.shape[1:]}")
        return screened_rows(counts)[0]

    def with_counts(
        self,
        n: int,
        numbers: Int[np.ndarray, " datasets"],
        columns: CovariateColumns,
        workload: int,
        draw_counts: Callable[[Problem], Float[np.ndarray, "datasets rows"]],
    ) -> Drawn:
        """Return replicates with these covariates. `draw_counts` gets the truth on them, unless a generator draws."""
        frame = as_one_frame(columns)
        if self.truth is None:
            rows = self._draw_by_generator(n, numbers, columns)
            return Drawn(rows if columns else tabulated(rows), frame)
        rows = placeholder_rows(n)
        problem = self.truth.problem(rows, frame, workload)
        try:
            counts = draw_counts(problem if problem.rows.designs else problem.with_rows(rows))
        except InputError as error:
            raise InputError(f"at the true values {self.params}, {error}") from None
        return Drawn(rows._replace(count=counts), frame)

    def _given_effects(self, problem: Problem, generators: list[np.random.Generator]) -> Problem:
        """Return the truth with newly drawn effects for the groups of each replicate."""
        assert self.groups, "random effects need groups"
        shape = (problem.structure.effects.dimension, self.groups.count)
        uniforms = np.stack([generator.random(shape) for generator in generators])
        return conditioned(problem, effects_at(problem, self.true_vector, uniforms, self.groups.of_rows[None]))

    def covariates_of(self, n: int, start: int, stop: int) -> tuple[list[np.random.Generator], CovariateColumns]:
        """Return the generator of each replicate from `start` up to `stop`, and the covariates that they have drawn."""
        self.require_rows_within_limit(n)
        stream = self.stream(n)
        generators = [seeded_generator(_DATA, number, *stream) for number in range(start, stop)]
        if self.fixed:
            columns = self.fixed_columns(n)
        else:
            columns = _stacked([self._columns(generator, n) for generator in generators])
        return generators, columns

    def draw(self, n: int, start: int, stop: int, workload: int = 1) -> Drawn:
        """Return NumPy's replicates from `start` up to `stop`, which are part of a job of `workload` datasets."""
        if self.true_probabilities:
            return Drawn(self._draw_tables(self.true_probabilities, n, start, stop), None)
        generators, columns = self.covariates_of(n, start, stop)

        def draw_counts(problem: Problem) -> Float[np.ndarray, "datasets rows"]:
            uniforms = np.stack([generator.random(n) for generator in generators])
            if problem.structure.random:
                problem = self._given_effects(problem, generators)
            return draw_responses(problem, self.true_vector[:, : problem.structure.size], uniforms)

        return self.with_counts(n, np.arange(start, stop), columns, workload, draw_counts)
