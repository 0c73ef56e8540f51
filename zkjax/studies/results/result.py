"""`StudyResult`: the summary, the replicates and the plots of a study."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax import limits
from zkjax.errors import InputError, require_choice
from zkjax.inference.intervals import wald
from zkjax.report import study_figures
from zkjax.report.export import FORMATS
from zkjax.report.text import Report
from zkjax.solvers.status import Status
from zkjax.studies.blocks import Block, Cell, Layout, Task, first_replicates, tasks_by_cell
from zkjax.studies.performance.measures import chosen_rows, notes_on_meanings, notes_on_truths, statuses_of, summary_of
from zkjax.studies.performance.tallies import Tallies, tally
from zkjax.studies.storage import Folder, read_block

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATUSES = list(map(str, Status))
# The columns of `estimates` that come before the parameters.
_LEADING_COLUMNS = ("scenario", "n", "model", "replicate", "status")
_HEADLINE_MEASURES = ("bias", "mse", "coverage", "rejection", "selected")
# The zip plot draws only a sample of its intervals, so it reads no block that begins after this replicate.
_ZIP_PLOT_REPLICATES = 20_000


def _ideal_values(measure: str, levels: list[float]) -> list[float]:
    """Return the values that a measure has if a method keeps its promise."""
    if measure == "coverage":
        return levels
    if measure == "rejection":
        return [1 - level for level in levels]
    if measure in ("bias", "sbias"):
        return [0]
    if measure == "se_ratio":
        return [1]
    return []


def _labels_without(scenarios: pd.DataFrame, parameter: str) -> list[str]:
    """Return a label for each scenario, of the settings other than `parameter` that vary between scenarios."""
    varying = [name for name in scenarios if name != parameter and scenarios[name].nunique() > 1]
    return [", ".join(f"{name} {row[name]}" for name in varying) for _, row in scenarios.iterrows()]


def _intervals(block: Block, model: str, method: str, level: float, parameter: str) -> Float[np.ndarray, "3 datasets"]:
    """Return a block's estimates of one parameter, and their lower and upper limits."""
    estimate = block["estimate", model, "ml", parameter]
    interval = (model, method, level, parameter)
    if ("lower", *interval) in block:
        return np.array([estimate, block["lower", *interval], block["upper", *interval]])
    lower, upper, _ = wald(estimate, block["se", model, method, parameter], level)
    return np.array([estimate, lower, upper])


class StudyResult:
    """What `Study.run` returns. `StudyResult.load(folder)` opens a stored one without running anything.

    Attributes:
        replicates: The number of replicates that the study asks for in each scenario at each n.

    Examples:
        >>> import zkjax as zk
        >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
        >>> result = study.run()
        >>> result.replicates
        200
        >>> result.summary().query("measure == 'coverage'")[["parameter", "value", "mcse"]].round(3)
           parameter  value   mcse
        17       lam  0.925  0.019
        23      pi_0  0.945  0.016
    """

    def __init__(self, layout: Layout, replicates: int) -> None:
        """Begin a result that has no blocks yet."""
        self.replicates = replicates
        self._layout = layout
        self._sources: dict[Task, Block | Path] = {}
        self._tallies: dict[Cell, Tallies] = {}
        self._recomputed = 0

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "StudyResult":
        """Return the result that a folder holds.

        Args:
            folder: The `out` of an earlier `Study.run`.

        Returns:
            The result. An unfinished study gives the replicates that it has, and says so in `notes`.

        Raises:
            InputError: If the folder holds no study that this version can read.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> result = study.run(out="results")
            >>> zk.StudyResult.load("results").summary().equals(result.summary())
            True
        """
        storage = Folder(folder)
        manifest = storage.manifest()
        layout = manifest["layout"]
        files = storage.stored()
        stored_by_cell = tasks_by_cell(files)
        result = cls(layout, manifest["replicates"])
        for scenario, n in itertools.product(range(len(layout["scenarios"])), layout["n"]):
            for task in stored_by_cell.get(Cell(scenario, n), []):
                block = read_block(files[task])
                if block is not None:
                    result._add(task, files[task], tally(block, scenario, layout))
        return result

    def _add(self, task: Task, source: Block | Path, tallies: Tallies, recomputed: bool = False) -> None:
        """Take in a block, or its file, with its tallies. `recomputed` says that it replaces a damaged one."""
        self._sources[task] = source
        self._recomputed += recomputed
        earlier = self._tallies.get(task.cell)
        self._tallies[task.cell] = earlier.merged(tallies) if earlier else tallies

    # The summary

    @property
    def scenarios(self) -> pd.DataFrame:
        """The true parameters of each scenario, under the number that the other tables give it.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> study.run().scenarios
                      lam  pi_0
            scenario
            0         2.0   0.2
        """
        return pd.DataFrame(self._layout["scenarios"]).rename_axis("scenario")

    @property
    def notes(self) -> list[str]:
        """What a reader of the summary must know: missing replicates, and measures that have no value or mislead.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0}, n=100, replicates=200)
            >>> study.run().notes
            ['sbias and smse are missing where the true value is 0, since they divide by it: pi_0.']
        """
        notes = []
        wanted = self.replicates * len(self._layout["scenarios"]) * len(self._layout["n"])
        missing = wanted - sum(len(task.numbers(self.replicates)) for task in self._sources)
        if missing > 0:
            notes.append(
                f"{missing:,} of {wanted:,} replicates are missing or damaged; run the study again to finish it."
            )
        if self._recomputed:
            notes.append(f"Damaged blocks, which were recomputed: {self._recomputed}.")
        notes += notes_on_truths(self._layout["truths"])
        return notes + notes_on_meanings(self._layout.get("other_meanings", {}))

    def summary(self) -> pd.DataFrame:
        """Return every performance measure, with its Monte Carlo standard error.

        Returns:
            A row for each measure. The columns `scenario`, `n`, `model`, `parameter`, `measure`, `method` and `level`
            say what it is; then come its `value`, its `mcse`, and the number of replicates that it `used`. The
            frame's `attrs["notes"]` holds the `notes`.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> summary = study.run().summary()
            >>> summary.query("measure == 'bias'")[["parameter", "value", "mcse", "used"]].round(4)
               parameter   value    mcse  used
            4        lam -0.0122  0.0144   200
            10      pi_0 -0.0099  0.0042   200
        """
        table = summary_of(self._tallies, self._layout["truths"])
        table.attrs["notes"] = self.notes
        return table

    def statuses(self) -> pd.DataFrame:
        """Return how many fits ended in each status.

        Returns:
            A row for each scenario, n and model, with a column for each member of `Status`.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> study.run().statuses()[["n", "converged", "boundary", "no_finite_mle"]]
                 n  converged  boundary  no_finite_mle
            0  100        200         0              0
        """
        return statuses_of(self._tallies, self._layout["models"])

    def report(self, most: int | None = 60) -> Report:
        """Return the main measures as text, with the counts of boundary and failed fits. A result prints as this.

        Args:
            most: The most rows to show, or None for all.

        Returns:
            A string that shows as a table in Jupyter.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> study.run().report().splitlines()[:2]
            ['200 replicates of each scenario at n = 100', 'Fits: 200 converged, 0 boundary']
        """
        sizes = ", ".join(map(str, self._layout["n"]))
        totals = self.statuses()[_STATUSES].sum()
        counts = [f"{count:,} {status}" for status, count in totals.items() if count or status == Status.BOUNDARY]
        title = f"{self.replicates:,} replicates of each scenario at n = {sizes}\nFits: {', '.join(counts)}"
        summary = self.summary()
        is_users_mean = summary["model"].isna() & (summary["measure"] == "mean")
        headline = summary[summary["measure"].isin(_HEADLINE_MEASURES) | is_users_mean]
        shown = headline if len(headline) else summary
        shown = shown.fillna({"model": "", "parameter": "", "method": ""})
        return Report.of(title, shown, self.notes, index=False, most=most)

    def __repr__(self) -> str:
        """Return the report."""
        return self.report()

    def _repr_html_(self) -> str:
        """Return the report as Jupyter shows it."""
        return self.report()._repr_html_()

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        parameter: str | Sequence[str] | None = None,
        measure: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
    ) -> None:
        """Write the summary to a file. Each keyword keeps the rows that have its value, or one of a list of values.

        Args:
            path: The file, whose ending gives its format: .csv, .md or .tex.
            scenario: The scenarios to keep, by number.
            n: The sample sizes to keep.
            model: The models to keep.
            parameter: The parameters to keep.
            measure: The measures to keep.
            method: The estimators, kinds of error or interval, tests or criteria to keep.
            level: The confidence levels to keep.

        Raises:
            InputError: If the ending is unknown, or a keyword has a value that the summary lacks.

        Examples:
            >>> import pandas as pd
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> study.run().export("lam.csv", parameter="lam", measure=["bias", "coverage"])
            >>> pd.read_csv("lam.csv")[["measure", "method", "value"]].round(4)
                measure   method   value
            0      bias       ml -0.0122
            1  coverage  hessian  0.9250
        """
        file = Path(path)
        require_choice("file ending", file.suffix, FORMATS)
        rows = chosen_rows(
            self.summary(),
            scenario=scenario,
            n=n,
            model=model,
            parameter=parameter,
            measure=measure,
            method=method,
            level=level,
        )
        file.write_text(FORMATS[file.suffix](rows), "utf-8")

    # The replicates

    def _block(self, task: Task) -> Block:
        """Return a task's block, without the replicates that a longer run stored in it."""
        source = self._sources[task]
        block = read_block(source) if isinstance(source, Path) else source
        if block is None:
            raise InputError(f"the block {source} is gone or damaged: run the study again to recompute it")
        return first_replicates(block, len(task.numbers(self.replicates)))

    def _replicate_numbers(self, task: Task) -> np.ndarray:
        """Return the `replicate` column for a task's block."""
        numbers = task.numbers(self.replicates)
        return np.arange(numbers.start, numbers.stop)

    def _joined(self, frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
        """Return the frames of all blocks as one, or raise `InputError` before any is made if that is too large."""
        rows = sum(task.stop - task.start for task in self._sources) * len(self._layout["models"])
        advice = "read the folder's Parquet files in parts"
        limits.require_within("the number of rows", rows, limits.ARRAY_CELLS // 10, advice)
        return pd.concat([pd.DataFrame(), *frames], ignore_index=True)

    def _estimate_frames(self, estimator: str, se: str | None) -> Iterator[pd.DataFrame]:
        """Yield the rows of `estimates` for each block and model."""
        for task in self._sources:
            block = self._block(task)
            numbers = self._replicate_numbers(task)
            for model in self._layout["models"]:
                status = pd.Categorical.from_codes(block["status", model], _STATUSES)
                columns = dict(zip(_LEADING_COLUMNS, [task.scenario, task.n, model, numbers, status]))
                for parameter in self._layout["truths"][task.scenario][model]:
                    name = f"estimate:{parameter}" if parameter in _LEADING_COLUMNS else parameter
                    columns[name] = block["estimate", model, estimator, parameter]
                    if se:
                        columns[f"se:{parameter}"] = block["se", model, se, parameter]
                yield pd.DataFrame(columns)

    def estimates(self, estimator: str = "ml", *, se: str | None = None) -> pd.DataFrame:
        """Return the estimates of every replicate.

        Args:
            estimator: One of the study's `estimators`.
            se: One of the study's methods for standard errors, to add a column such as `se:lam` for each parameter.

        Returns:
            A row for each `scenario`, `n`, `model` and `replicate`, with its `status` and a column for each parameter.
            A parameter that has one of those five names gets the prefix `estimate:`.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> study.run().estimates(se="hessian")[["replicate", "status", "lam", "se:lam"]].head(2).round(4)
               replicate     status     lam  se:lam
            0          0  converged  1.8677  0.1892
            1          1  converged  1.8491  0.1818
        """
        require_choice("estimator", estimator, self._layout["estimators"])
        require_choice("standard-error method", se, [None, *self._layout["se"]])
        return self._joined(self._estimate_frames(estimator, se))

    def _test_frames(self) -> Iterator[pd.DataFrame]:
        """Yield the rows of `tests` for each block, and each test or statistic of the user's."""
        for task in self._sources:
            block = self._block(task)
            place = {"scenario": task.scenario, "n": task.n, "replicate": self._replicate_numbers(task)}
            for (kind, name, *_), statistic in block.items():
                if kind in ("statistic", "user"):
                    pvalue = block.get(("pvalue", name), np.nan)
                    yield pd.DataFrame({**place, "test": name, "statistic": statistic, "pvalue": pvalue})

    def tests(self) -> pd.DataFrame:
        """Return the outcome of each test in every replicate.

        Returns:
            A row for each `scenario`, `n`, `replicate` and `test`, with its `statistic` and `pvalue`. The user's own
            `statistics` are here too, and have no p-value.

        Examples:
            >>> import zkjax as zk
            >>> tests = {"lam": {"test": "theta", "model": "model", "theta": 2.5}}
            >>> params = {"lam": 2, "pi_0": 0.2}
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), params, n=100, replicates=200, tests=tests)
            >>> study.run().tests().head(2).round(4)
               scenario    n  replicate test  statistic  pvalue
            0         0  100          0  lam    -3.0104  0.0026
            1         0  100          1  lam    -3.2128  0.0013
        """
        return self._joined(self._test_frames())

    # Plots

    def plot(
        self,
        measure: str,
        ax: "Axes | None" = None,
        *,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        parameter: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
    ) -> "Axes":
        """Return a plot of a measure against n, with bands of 1.96 Monte Carlo standard errors.

        Args:
            measure: A measure of the summary.
            ax: The axes to draw on; by default, those of a new figure.
            scenario: The scenarios to show. This and the other keywords choose rows of the summary, as in `export`.
            n: The sample sizes to show.
            model: The models to show.
            parameter: The parameters to show.
            method: The methods to show.
            level: The confidence levels to show.

        Returns:
            The Matplotlib axes, with a line for each series.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, [50, 100], replicates=200)
            >>> ax = study.run().plot("coverage", parameter="lam")
            >>> ax.get_xlabel(), ax.get_ylabel()
            ('n', 'coverage')
        """
        rows = chosen_rows(self.summary(), measure=measure)
        rows = chosen_rows(rows, scenario=scenario, n=n, model=model, parameter=parameter, method=method, level=level)
        levels = sorted(set(rows["level"].dropna()))
        return study_figures.curves(rows, "n", measure, _ideal_values(measure, levels), ax)

    def plot_power(
        self,
        parameter: str,
        ax: "Axes | None" = None,
        *,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
    ) -> "Axes":
        """Return a plot of the tests' rejection rates against the true value of a parameter.

        Args:
            parameter: A column of `scenarios`.
            ax: The axes to draw on; by default, those of a new figure.
            scenario: The scenarios to show. This and the other keywords choose rows of the summary, as in `export`.
            n: The sample sizes to show.
            model: A rejection rate belongs to no one model, so only None leaves any rows.
            method: The tests to show, by name.
            level: The confidence levels to show.

        Returns:
            The Matplotlib axes, with a line for each test, n and setting of the other true values.

        Examples:
            >>> import zkjax as zk
            >>> tests = {"lam": {"test": "theta", "model": "model", "theta": 2.5}}
            >>> params = {"lam": [2, 2.5, 3], "pi_0": 0.2}
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), params, n=100, replicates=200, tests=tests)
            >>> study.run().plot_power("lam").lines[0].get_ydata().round(3).tolist()
            [0.685, 0.07, 0.71]
        """
        rows = chosen_rows(self.summary(), measure="rejection")
        rows = chosen_rows(rows, scenario=scenario, n=n, model=model, method=method, level=level)
        scenarios = self.scenarios
        require_choice("true parameter", parameter, scenarios.columns)
        true_values = scenarios[parameter].to_numpy()
        labels = _labels_without(scenarios, parameter)
        # Scenarios that differ only in this parameter get one label, and so lie on one line.
        rows = rows.assign(x=true_values[rows["scenario"]], scenario=[labels[number] for number in rows["scenario"]])
        rows.attrs["x"] = f"true {parameter}"
        sizes = sorted({1 - confidence for confidence in rows["level"]})
        return study_figures.curves(rows, "x", "rejection rate", sizes, ax)

    def plot_zip(
        self,
        parameter: str,
        ax: "Axes | None" = None,
        *,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
    ) -> "Axes":
        """Return a zip plot (Morris, White & Crowther 2019): one parameter's intervals, by how nearly they miss.

        Args:
            parameter: The parameter, which must have a true value.
            ax: The axes to draw on; by default, those of a new figure.
            scenario: The scenario. Of the coverages in the summary that the keywords leave, the first is shown.
            n: The sample size.
            model: The model.
            method: The kind of interval, or for Wald limits the kind of standard error.
            level: The confidence level.

        Returns:
            The Matplotlib axes.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> ax = study.run().plot_zip("lam")
            >>> {lines.get_label(): len(lines.get_segments()) for lines in ax.collections}
            {'covers': 185, 'misses': 15}
        """
        rows = chosen_rows(self.summary(), measure="coverage", parameter=parameter)
        row = chosen_rows(rows, scenario=scenario, n=n, model=model, method=method, level=level).iloc[0]
        cell = Cell(row["scenario"], row["n"])
        tasks = [task for task in self._sources if task.cell == cell and task.start < _ZIP_PLOT_REPLICATES]
        by_block = [
            _intervals(self._block(task), row["model"], row["method"], row["level"], parameter) for task in tasks
        ]
        intervals = np.concatenate(by_block, 1)
        estimate, lower, upper = intervals[:, np.isfinite(intervals).all(0)]
        truth = self._layout["truths"][cell.scenario][row["model"]][parameter]
        return study_figures.zipper(parameter, cast(float, truth), estimate, lower, upper, row["level"], ax)
