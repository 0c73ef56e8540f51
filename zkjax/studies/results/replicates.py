"""`Blocks`: a result's replicates, in memory or in a folder, and the frames that have a row for each."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.errors import InputError, require_choice
from zkjax.solvers.status import Status
from zkjax.studies.blocks import Block, Cell, Column, Layout, Task, first_replicates
from zkjax.studies.performance.measures import STATUSES
from zkjax.studies.storage import read_block

# The columns of `estimates` that come before the parameters.
_LEADING_COLUMNS = ("scenario", "n", "model", "replicate", "status")


def _by_parameter(block: Block, kind: str, model: str, method: str | None) -> dict[str, Column]:
    """Return one model's estimates or errors by one method, under the names of the parameters and estimands."""
    return {str(key[3]): column for key, column in block.items() if key[:3] == (kind, model, method)}


class Blocks:
    """The blocks that a result has, each as itself or as its file."""

    def __init__(self, layout: Layout, replicates: int) -> None:
        """Begin without any, for a study that asks for so many replicates of each cell."""
        self.layout = layout
        self.replicates = replicates
        self.sources: dict[Task, Block | Path] = {}

    def __getitem__(self, task: Task) -> Block:
        """Return a task's block, without the replicates that a longer run stored in it."""
        source = self.sources[task]
        block = read_block(source) if isinstance(source, Path) else source
        if block is None:
            raise InputError(f"the block {source} is gone or damaged: run the study again to recompute it")
        return first_replicates(block, len(task.numbers(self.replicates)))

    def by_cell(self) -> dict[Cell, list[Task]]:
        """Return each cell's tasks, in the order of the summary."""
        tasks: dict[Cell, list[Task]] = {}
        for task in self.sources:
            tasks.setdefault(task.cell, []).append(task)
        return tasks

    def _numbers(self, task: Task) -> np.ndarray:
        """Return the `replicate` column for a task's block."""
        numbers = task.numbers(self.replicates)
        return np.arange(numbers.start, numbers.stop)

    def _joined(self, frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
        """Return the frames of all blocks as one, or raise `InputError` before any is made if that is too large."""
        models = len(self.layout["models"]) + len(self.layout.get("methods", []))
        rows = sum(task.stop - task.start for task in self.sources) * models
        advice = "read the folder's Parquet files in parts"
        limits.require_within("the number of rows", rows, limits.ARRAY_CELLS // 10, advice)
        return pd.concat([pd.DataFrame(), *frames], ignore_index=True)

    def _statuses(self, block: Block, model: str) -> pd.Categorical:
        """Return how each fit ended. An own method has either "converged" or "failed"."""
        statuses = [*STATUSES, "failed"] if self.layout.get("methods") else STATUSES
        if ("status", model) in block:
            return pd.Categorical.from_codes(block["status", model], statuses)
        return pd.Categorical(np.where(block["failed", model], "failed", str(Status.CONVERGED)), statuses)

    def _estimate_frames(self, estimator: str, se: str | None) -> Iterator[pd.DataFrame]:
        """Yield the rows of `estimates` for each block, and each model or own method."""
        own = self.layout.get("methods", [])
        for task in self.sources:
            block = self[task]
            for model in [*self.layout["models"], *own]:
                leading = [task.scenario, task.n, model, self._numbers(task), self._statuses(block, model)]
                columns = dict(zip(_LEADING_COLUMNS, leading))
                estimates = _by_parameter(block, "estimate", model, model if model in own else estimator)
                errors = _by_parameter(block, "se", model, model if se and model in own else se)
                for parameter in estimates | errors:
                    if parameter in estimates:
                        name = f"estimate:{parameter}" if parameter in _LEADING_COLUMNS else parameter
                        columns[name] = estimates[parameter]
                    if parameter in errors:
                        columns[f"se:{parameter}"] = errors[parameter]
                for estimand in self.layout.get("estimands", []):
                    if ("truth", estimand) in block:
                        columns[f"truth:{estimand}"] = block["truth", estimand]
                yield pd.DataFrame(columns)

    def estimates(self, estimator: str, se: str | None) -> pd.DataFrame:
        """Return `StudyResult.estimates`."""
        require_choice("estimator", estimator, self.layout["estimators"])
        require_choice("standard-error method", se, [None, *self.layout["se"], *self.layout.get("methods", [])])
        return self._joined(self._estimate_frames(estimator, se))

    def _test_frames(self) -> Iterator[pd.DataFrame]:
        """Yield the rows of `tests` for each block, and each test or statistic."""
        for task in self.sources:
            block = self[task]
            place = {"scenario": task.scenario, "n": task.n, "replicate": self._numbers(task)}
            for key, column in block.items():
                match key:
                    case ("statistic" | "user", name):
                        pvalue = block.get(("pvalue", name), np.nan)
                        yield pd.DataFrame({**place, "test": name, "statistic": column, "pvalue": pvalue})
                    case ("pvalue", own, parameter):
                        name = f"{own}:{parameter}"
                        yield pd.DataFrame({**place, "test": name, "statistic": np.nan, "pvalue": column})

    def tests(self) -> pd.DataFrame:
        """Return `StudyResult.tests`."""
        return self._joined(self._test_frames())
