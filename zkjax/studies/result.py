"""`StudyResult`."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.errors import InputError, require_choice
from zkjax.inference.intervals import wald
from zkjax.report import study_figures
from zkjax.report.export import FORMATS
from zkjax.report.text import Report
from zkjax.solvers.status import Status
from zkjax.studies.measures import Key, Moments, rows_of, tally
from zkjax.studies.simulation import Block, Task
from zkjax.studies.storage import Folder, first, in_order, read_block

COLUMNS = ["scenario", "n", "model", "parameter", "measure", "method", "level", "value", "mcse", "used"]
_RESERVED = ("scenario", "n", "model", "replicate", "status")
_HEADLINE = ("bias", "mse", "coverage", "rejection", "selected")


class StudyResult:
    """What `Study.run` returns. `StudyResult.load(folder)` opens a stored one without running anything."""

    def __init__(self, layout: Mapping[str, Any], replicates: int) -> None:
        self._layout, self.replicates = layout, replicates
        self._sources: dict[Task, Block | Path] = {}
        self._tallies: dict[tuple[int, int], dict[Key, Moments]] = {}
        self._recomputed = 0

    @classmethod
    def load(cls, folder: Any) -> "StudyResult":
        """An unfinished study gives the replicates that it has, and says so in `notes`."""
        store = Folder(folder)
        manifest, stored = store.manifest(), store.stored()
        result = cls(manifest["layout"], manifest["replicates"])
        chains = in_order(stored)
        for cell in ((s, n) for s in range(len(result._layout["scenarios"])) for n in result._layout["n"]):
            for task in chains.get(cell, []):
                if (block := read_block(stored[task])) is not None:
                    result._add(task, stored[task], tally(block, task.scenario, result._layout))
        return result

    def _add(self, task: Task, source: Block | Path, tallies: dict[Key, Moments], recomputed: bool = False) -> None:
        self._sources[task], self._recomputed = source, self._recomputed + recomputed
        before = self._tallies.get(task[:2])
        with np.errstate(invalid="ignore", over="ignore"):  # an interval may be infinitely wide
            self._tallies[task[:2]] = (
                {key: before[key].merged(new) for key, new in tallies.items()} if before else tallies
            )

    @property
    def scenarios(self) -> pd.DataFrame:
        """The true parameters of each scenario."""
        return pd.DataFrame(self._layout["scenarios"]).rename_axis("scenario")

    @property
    def notes(self) -> list[str]:
        """What a reader of the summary must know: missing replicates, and measures that have no value."""
        wanted = self.replicates * len(self._layout["scenarios"]) * len(self._layout["n"])
        missing = wanted - sum(min(task.stop, self.replicates) - task.start for task in self._sources)
        notes = [f"{missing:,} of {wanted:,} replicates are missing or damaged; run the study again to finish it."] * (
            missing > 0
        )
        notes += [f"Damaged blocks, which were recomputed: {self._recomputed}."] * (self._recomputed > 0)
        truths = [pair for scenario in self._layout["truths"] for model in scenario.values() for pair in model.items()]
        for value, words in (
            (0, "sbias and smse are missing where the true value is 0, since they divide by it"),
            (None, "bias, mse and coverage need a true value, which the truth does not give"),
        ):
            if names := sorted({name for name, truth in truths if truth == value}):
                notes.append(f"{words}: {', '.join(names)}.")
        return notes

    def summary(self) -> pd.DataFrame:
        """A row for each measure, with its Monte Carlo SE and the number of replicates that it `used`."""
        rows = [
            (scenario, n, *row)
            for (scenario, n), tallies in self._tallies.items()
            for key, moments in tallies.items()
            for row in rows_of(key, moments, self._layout["truths"][scenario])
        ]
        table = pd.DataFrame(rows, columns=COLUMNS).astype({"level": float})
        table.attrs["notes"] = self.notes
        return table

    def statuses(self) -> pd.DataFrame:
        """How many fits ended in each status."""
        rows = [
            (
                *cell,
                model,
                *(round((m := tallies["status", model, status]).mean[0] * m.used) for status in Status),
            )
            for cell, tallies in self._tallies.items()
            for model in self._layout["models"]
        ]
        return pd.DataFrame(rows, columns=["scenario", "n", "model", *map(str, Status)])

    def _blocks(self, keep: Callable[[Task], bool] = lambda task: True) -> Iterator[tuple[dict[str, Any], Block]]:
        for task in filter(keep, self._sources):
            source = self._sources[task]
            block = read_block(source) if isinstance(source, Path) else source
            if block is None:
                raise InputError(f"the block {source} is gone or damaged: run the study again to recompute it")
            numbers = np.arange(task.start, min(task.stop, self.replicates))
            yield {"scenario": task.scenario, "n": task.n, "replicate": numbers}, first(block, len(numbers))

    def _gathered(self, frames: Iterator[pd.DataFrame]) -> pd.DataFrame:
        rows = sum(task.stop - task.start for task in self._sources) * len(self._layout["models"])
        limits.require_within(
            "the number of rows", rows, limits.ARRAY_CELLS // 10, "read the folder's Parquet files in parts"
        )
        return pd.concat([pd.DataFrame(), *frames], ignore_index=True)

    def estimates(self, estimator: str = "ml", *, se: str | None = None) -> pd.DataFrame:
        """A row for each scenario, n, model and replicate, a column for each parameter, and with `se` its errors."""
        require_choice("estimator", estimator, self._layout["estimators"])
        require_choice("standard-error method", se, [None, *self._layout["se"]])

        def frame(ids: dict[str, Any], block: Block, model: str) -> pd.DataFrame:
            columns = {
                "scenario": ids["scenario"],
                "n": ids["n"],
                "model": model,
                "replicate": ids["replicate"],
            }
            columns["status"] = pd.Categorical.from_codes(block["status", model], list(map(str, Status)))
            for name in self._layout["truths"][ids["scenario"]][model]:
                columns[f"estimate:{name}" if name in _RESERVED else name] = block["estimate", model, estimator, name]
                if se:
                    columns[f"se:{name}"] = block["se", model, se, name]
            return pd.DataFrame(columns)

        return self._gathered(frame(*pair, model) for pair in self._blocks() for model in self._layout["models"])

    def tests(self) -> pd.DataFrame:
        """The statistic and p-value of each test in each replicate. The user's statistics have no p-value."""
        return self._gathered(
            pd.DataFrame({**ids, "test": key[1], "statistic": values, "pvalue": block.get(("pvalue", key[1]), np.nan)})
            for ids, block in self._blocks()
            for key, values in block.items()
            if key[0] in ("statistic", "user")
        )

    def _select(self, **wanted: Any) -> pd.DataFrame:
        table = self.summary()
        for key, value in wanted.items():
            require_choice("column of the summary", key, COLUMNS[:7])
            if value is not None:
                for one in (values := value if isinstance(value, list | tuple) else [value]):
                    require_choice(key, one, table[key].dropna().unique().tolist())
                table = table[table[key].isin(values)]
        return table

    def export(self, path: Any, **wanted: Any) -> None:
        """Write the summary as .csv, .md or .tex. Keywords such as `measure=["bias", "coverage"]` choose rows."""
        path = Path(path)
        require_choice("file ending", path.suffix, FORMATS)
        path.write_text(FORMATS[path.suffix](self._select(**wanted)), "utf-8")

    def plot(self, measure: str, ax: Any = None, **wanted: Any) -> Any:
        """A measure against n, with Monte Carlo bands. Keywords such as `model=` and `parameter=` choose lines."""
        rows = self._select(measure=measure, **wanted)
        levels = sorted(set(rows["level"].dropna()))
        reference = {
            "coverage": levels,
            "rejection": [1 - level for level in levels],
            "bias": [0],
            "sbias": [0],
            "se_ratio": [1],
        }
        return study_figures.curves(rows, "n", measure, reference.get(measure, []), ax)

    def plot_power(self, parameter: str, ax: Any = None, **wanted: Any) -> Any:
        """Rejection rates against the true value of a parameter."""
        scenarios, rows = self.scenarios, self._select(measure="rejection", **wanted)
        require_choice("true parameter", parameter, scenarios.columns)
        others = [name for name in scenarios if name != parameter and scenarios[name].nunique() > 1]
        settings = [", ".join(f"{name} {row[name]}" for name in others) for _, row in scenarios.iterrows()]
        rows = rows.assign(
            x=scenarios[parameter].to_numpy()[rows["scenario"]],
            scenario=[settings[s] for s in rows["scenario"]],
        )
        rows.attrs["x"] = f"true {parameter}"
        return study_figures.curves(rows, "x", "rejection rate", sorted({1 - level for level in rows["level"]}), ax)

    def plot_zip(self, parameter: str, ax: Any = None, **wanted: Any) -> Any:
        """The intervals of one cell, ranked by how nearly they miss. Keywords choose it; the first is the default."""
        scenario, n, model, _, _, method, level = self._select(measure="coverage", parameter=parameter, **wanted).iloc[
            0, :7
        ]
        pieces = []
        for _, block in self._blocks(lambda task: task[:2] == (scenario, n) and task.start < 20_000):
            estimate, key = block["estimate", model, "ml", parameter], (model, method, level, parameter)
            stored = ("lower", *key) in block
            limits_ = (
                [block[(end, *key)] for end in ("lower", "upper")]
                if stored
                else wald(estimate, block["se", model, method, parameter], level)[:2]
            )
            pieces.append(np.array([estimate, *limits_]))
        values = np.concatenate(pieces, 1)
        estimate, lower, upper = values[:, np.isfinite(values).all(0)]
        ax = study_figures.zipper(
            parameter, self._layout["truths"][scenario][model][parameter], estimate, lower, upper, level, ax
        )
        return ax

    def report(self, most: int | None = 60) -> Report:
        """The main measures, with the counts of boundary and failed fits."""
        table, counts = self.summary(), self.statuses()
        totals = counts[list(map(str, Status))].sum()
        title = f"{self.replicates:,} replicates of each scenario at n = {', '.join(map(str, self._layout['n']))}"
        title += "\nFits: " + ", ".join(
            f"{count:,} {status}" for status, count in totals.items() if count or status == Status.BOUNDARY
        )
        shown = table[table["measure"].isin(_HEADLINE) | (table["model"].isna() & (table["measure"] == "mean"))]
        return Report.of(
            title,
            (shown if len(shown) else table).fillna(dict.fromkeys(["model", "parameter", "method"], "")),
            self.notes,
            index=False,
            most=most,
        )

    def __repr__(self) -> str:
        return self.report()

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()
