"""One setting of the truth, and its datasets.

A replicate's data depend only on the seed, the scenario's content, n and the replicate's number.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data.inputs.tables import screened_rows
from zkjax.data.merging import joined_tables, tabulated
from zkjax.data.rows import Rows, concatenate
from zkjax.errors import InputError, is_number
from zkjax.likelihood.cost import least_cells
from zkjax.likelihood.drawing import (
    ProbabilityTable,
    draw_responses,
    draw_tables,
    is_narrow,
    leading_cells,
    probability_table,
    seeded_generator,
)
from zkjax.studies.covariates import Covariates
from zkjax.studies.describing import entropy
from zkjax.studies.specification import BoundModel, Specification

# Small tables share a generator in runs of this length, because seeding one costs as much as 20 of them.
STREAM = 1024
_PILOT_ROWS = 5000
_DATA, _COVARIATES = 0, 1


class Drawn(NamedTuple):
    rows: Rows
    frame: pd.DataFrame | None


@lru_cache(maxsize=32)
def _batched(generator: Callable[..., Any], n: int, shared: bool) -> Any:
    def one(key: Any, number: Any, params: Any, covariates: Any) -> Any:
        return generator(jax.random.fold_in(jax.random.key(key), number), params, n, **covariates)

    return jax.jit(jax.vmap(one, (None, 0, None, None if shared else 0)))


class Scenario:
    def __init__(self, study: Any, params: Mapping[str, float], covariates: Covariates | None) -> None:
        for name, value in params.items():
            if not is_number(value) or not np.isfinite(value):
                raise InputError(f"the true value of {name} must be a finite number, not {value!r}")
        self.params, self.covariates = {name: float(value) for name, value in params.items()}, covariates
        self.seed, self.generator = study.seed, study.generator
        self.fixed = covariates is not None and (study.fixed_covariates or covariates.is_given)
        pilot = self._pilot(max(study.n))
        self.models = {name: BoundModel(specification, pilot) for name, specification in study.models.items()}
        self.truth = BoundModel(study.truth, pilot) if study.truth else None
        source: Specification | None = study.truth
        self._content = [
            study.generator or (source and [source.model, source.terms]),
            self.params,
            covariates and covariates.recipe,
            self.fixed,
        ]
        if self.truth:
            self._check_truth(self.truth)

    def _pilot(self, n: int) -> pd.DataFrame | None:
        if self.covariates is None:
            return None
        generator = seeded_generator(self.seed, _COVARIATES, 0, *entropy(self.covariates.recipe))
        return pd.DataFrame(
            self.covariates.draw(
                generator, n if self.covariates.is_given or callable(self.covariates.recipe) else _PILOT_ROWS
            )
        )

    def _check_truth(self, truth: BoundModel) -> None:
        if set(self.params) != set(truth.names):
            raise InputError(f"the truth takes the parameters {truth.names}, not {list(self.params)}")
        for parameter in truth.model.base.parameters:
            if parameter.name in self.params and not parameter.admits(self.params[parameter.name]):
                raise InputError(f"the true {parameter.name} = {self.params[parameter.name]:g} is out of its range")
        structure = truth.template.structure
        masses = self.vector[0, structure.positions(structure.constant_masses)]
        if masses.sum() > 1 or (structure.kind != "modify" and (masses < 0).any()):
            raise InputError(f"the true masses must sum to at most 1, and cannot be negative here: {self.params}")

    @property
    def vector(self) -> np.ndarray:
        return np.array([[self.params[name] for name in self.truth.names]]) if self.truth else np.zeros((1, 0))

    def stream(self, n: int) -> tuple[int, ...]:
        return entropy([self.seed, self._content, n])

    @cached_property
    def window(self) -> ProbabilityTable | None:
        """Only a table model has one."""
        tabular = self.truth and not self.generator and self.covariates is None
        return probability_table(self.truth.template, self.vector) if self.truth and tabular else None

    def row_count(self, n: int) -> int:
        """How many rows a replicate takes to draw."""
        return len(self.window.counts) if self.window and is_narrow(self.window.counts, n) else n

    def _tables(self, table: ProbabilityTable, n: int, start: int, stop: int) -> Rows:
        counts, (chance,), stream = table.counts, table.probabilities, self.stream(n)
        if not is_narrow(counts, n):
            return concatenate(
                [draw_tables(counts, chance, n, 1, seeded_generator(_DATA, b, *stream)) for b in range(start, stop)]
            )
        parts = [
            leading_cells(chance, n, min(STREAM, stop - first), seeded_generator(_DATA, first // STREAM, *stream))
            for first in range(start - start % STREAM, stop, STREAM)
        ]
        parts[0] = parts[0][start % STREAM :]
        return joined_tables(
            counts, parts, min(least_cells(bound.template.structure) for bound in self.models.values())
        )

    def _covariate_columns(self, n: int, generators: list[np.random.Generator]) -> dict[str, np.ndarray]:
        if self.covariates is None:
            return {}
        if self.fixed:
            generators = [seeded_generator(self.seed, _COVARIATES, n, *entropy(self.covariates.recipe))]
        each = [self.covariates.draw(generator, n) for generator in generators]
        return {name: np.stack([columns[name] for columns in each]) for name in each[0]}

    def _generated(self, n: int, numbers: range, columns: dict[str, np.ndarray]) -> Rows:
        numeric = {name: c[0] if self.fixed else c for name, c in columns.items() if c.dtype.kind in "biuf"}
        with jax.enable_x64(True):
            key = self.stream(n)[0] << 31 ^ self.stream(n)[1]
            counts = np.asarray(_batched(self.generator, n, self.fixed)(key, np.array(numbers), self.params, numeric))
        if counts.shape != (len(numbers), n):
            raise InputError(f"the generator must return n = {n} counts, not an array of shape {counts.shape[1:]}")
        return screened_rows(counts)[0]

    def draw(self, n: int, start: int, stop: int, workload: int = 1) -> Drawn:
        if self.window:
            return Drawn(self._tables(self.window, n, start, stop), None)
        limits.require_within("n, for a study that draws rows", n, limits.ARRAY_CELLS // 50)
        stream = self.stream(n)
        generators = [seeded_generator(_DATA, number, *stream) for number in range(start, stop)]
        columns = self._covariate_columns(n, generators)
        frame = pd.DataFrame({name: column.ravel() for name, column in columns.items()}) if columns else None
        if self.generator or self.truth is None:
            rows = self._generated(n, range(start, stop), columns)
            return Drawn(rows if columns else tabulated(rows), frame)
        rows = Rows(np.zeros((1, n)), np.ones((1, n)))
        uniforms = np.stack([generator.random(n) for generator in generators])
        counts = draw_responses(self.truth.problem(rows, frame, workload), self.vector, uniforms)
        return Drawn(rows._replace(count=counts), frame)

    def true_values(self, bound: BoundModel) -> dict[str, float | None]:
        """By name. What the truth leaves out is 0, or 1 for nu; None where no value corresponds."""
        truth, values = (
            self.truth,
            dict.fromkeys(bound.names) | {n: v for n, v in self.params.items() if n in bound.names},
        )
        if truth is None:
            return values
        same_link = truth.model.base == bound.model.base or {
            truth.model.base.name,
            bound.model.base.name,
        } <= {"poisson", "negbin", "geometric", "cmp"}
        implied = {f"pi_{k}": 0.0 for k in bound.model.points if k not in truth.model.points}
        implied |= {"poisson": {"alpha": 0.0, "nu": 1.0}, "geometric": {"alpha": 1.0}}.get(truth.model.base.name, {})
        base_columns = bound.columns.get("base")
        for name in base_columns.names if base_columns and same_link else ():
            if name != "Intercept" or "lam" in self.params:
                implied[name] = float(np.log(self.params["lam"])) if name == "Intercept" else 0.0
        return {name: implied.get(name) if value is None else value for name, value in values.items()}
