"""`StudyResult`: the summary, the replicates and the plots of a study."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from zkjax.errors import InputError, require_choice
from zkjax.report.export import FORMATS
from zkjax.report.text import Report
from zkjax.report.wide_table import WideTable
from zkjax.solvers.status import Status
from zkjax.studies.blocks import Block, Cell, Layout, Task, cells_in, group_factors_in, tasks_by_cell
from zkjax.studies.performance.measures import STATUSES, statuses_of, true_values_in
from zkjax.studies.performance.paired import Reference
from zkjax.studies.performance.tallies import Tallies, tally
from zkjax.studies.results import plots
from zkjax.studies.results.choosing import (
    Filter,
    Filters,
    as_list,
    chosen_rows,
    require_true_parameters,
    rows_of_each_measure,
    settings_of,
    with_settings,
)
from zkjax.studies.results.notes import (
    FirstFailure,
    notes_on_estimands,
    notes_on_failures,
    notes_on_meanings,
    notes_on_quadrature,
    notes_on_truths,
)
from zkjax.studies.results.replicates import Blocks
from zkjax.studies.results.summaries import Summaries
from zkjax.studies.results.tables import wide_table
from zkjax.studies.storage import Folder, read_block

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEADLINE_MEASURES = ("bias", "mse", "coverage", "rejection", "selected")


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
        self._blocks = Blocks(layout, replicates)
        self._tallies: dict[Cell, Tallies] = {}
        self._summaries = Summaries(self._blocks, self._tallies)
        self._first_failures: dict[str, FirstFailure] = {}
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
        for cell in cells_in(layout):
            for task in stored_by_cell.get(cell, []):
                block = read_block(files[task])
                if block is not None:
                    result._add(task, files[task], tally(block, cell.scenario, layout))
        return result

    def _add(self, task: Task, source: Block | Path, tallies: Tallies, recomputed: bool = False) -> None:
        """Take in a block, or its file, with its tallies. `recomputed` says that it replaces a damaged one."""
        self._blocks.sources[task] = source
        self._recomputed += recomputed
        earlier = self._tallies.get(task.cell)
        self._tallies[task.cell] = earlier.merged(tallies) if earlier else tallies
        for method, position, message in tallies.first_failures:
            self._first_failures.setdefault(method, FirstFailure(task.cell, task.start + position, message))

    # The summary

    @property
    def scenarios(self) -> pd.DataFrame:
        """The true parameters of each scenario, under the number that the other tables give it.

        A grouped design adds `groups`, the mean `group_size`, and for unequal sizes `group_size_cv`. Filters, tables
        and plots take these as they take a true parameter.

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
        """What a reader of the summary must know: missing replicates, failures, and measures that may mislead.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0}, n=100, replicates=200)
            >>> study.run().notes
            ['sbias and smse are missing where the true value is 0, since they divide by it: pi_0.']
        """
        notes = []
        wanted = self.replicates * len(cells_in(self._layout))
        missing = wanted - sum(len(task.numbers(self.replicates)) for task in self._blocks.sources)
        if missing > 0:
            notes.append(
                f"{missing:,} of {wanted:,} replicates are missing or damaged; run the study again to finish it."
            )
        if self._recomputed:
            notes.append(f"Damaged blocks, which were recomputed: {self._recomputed}.")
        notes += notes_on_failures(self._first_failures, self._tallies)
        notes += notes_on_truths(self._layout, self._tallies)
        notes += notes_on_estimands(self._layout, self._tallies)
        notes += notes_on_quadrature(self._layout, self._tallies)
        return notes + notes_on_meanings(self._layout)

    @property
    def _settings(self) -> pd.DataFrame:
        """The `scenarios`, under the names that their columns have in a labelled summary."""
        return settings_of(self.scenarios, group_factors_in(self._layout))

    def _rows(
        self,
        filters: Filters,
        true_values: Mapping[str, Filter],
        reference: Reference | None = None,
        complete: bool = False,
        choose: Callable[[pd.DataFrame, Mapping[str, Filter], pd.DataFrame], pd.DataFrame] = chosen_rows,
    ) -> pd.DataFrame:
        """Return the chosen rows of the summary, with the true parameters."""
        settings = self._settings
        require_true_parameters(true_values, settings)
        summary = self._summaries.frame(as_list(filters.measure), reference, bool(complete))
        return choose(with_settings(summary, settings), filters._asdict() | dict(true_values), settings)

    def summary(
        self,
        *,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        parameter: str | Sequence[str] | None = None,
        measure: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
        reference: Reference | None = None,
        complete: bool = False,
        labelled: bool = False,
        **true_values: Filter,
    ) -> pd.DataFrame:
        """Return the performance measures, with their Monte Carlo standard errors.

        Each filter keeps the rows that have its value, or one of a list of values.

        Args:
            scenario: The scenarios to keep, by number.
            n: The sample sizes to keep.
            model: The models and own methods to keep.
            parameter: The parameters and estimands to keep.
            measure: The measures to keep. "rmse", "model_se", "relative_se_error", "bias_eliminated_coverage" and
                "power" are computed only if they are named here.
            method: The estimators, kinds of error or interval, tests or criteria to keep.
            level: The confidence levels to keep.
            reference: A model, a method, or a pair of the two, to compare the others with, replicate by replicate.
                It adds "bias_difference", "relative_precision", "relative_mse", "coverage_difference",
                "relative_width" and "rejection_difference", and a column that names it.
            complete: Whether to use, for each parameter, only the replicates in which every method succeeded.
            labelled: Whether to add a column for each true parameter, and `truth` for the row's own true value.
            **true_values: The values of true parameters to keep, as in `pi_0=0.3`.

        Returns:
            A row for each measure. The columns `scenario`, `n`, `model`, `parameter`, `measure`, `method` and `level`
            say what it is; then come its `value`, its `mcse`, and the number of replicates that it `used`. The
            frame's `attrs["notes"]` holds the `notes`. A grouped design also has `groups` and `group_size`.

        Raises:
            InputError: If a filter has a value that the summary lacks.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> summary = study.run().summary(measure="bias", labelled=True)
            >>> summary[["parameter", "truth", "value", "mcse", "used"]].round(4)
               parameter  truth   value    mcse  used
            4        lam    2.0 -0.0122  0.0144   200
            10      pi_0    0.2 -0.0099  0.0042   200
        """
        filters = Filters(scenario, n, model, parameter, measure, method, level)
        rows = self._rows(filters, true_values, reference, complete)
        if labelled:
            truths = true_values_in(rows, self._tallies, self._layout["truths"])
            rows = rows.copy()
            rows.insert(rows.columns.get_loc("parameter") + 1, "truth", pd.Series(truths, rows.index, float))
        else:
            rows = rows.drop(columns=self._settings.columns.drop(group_factors_in(self._layout)))
        rows.attrs["notes"] = self.notes
        return rows

    def table(
        self,
        measure: str | Sequence[str],
        *,
        columns: str | Sequence[str] = "model",
        reference: Reference | None = None,
        complete: bool = False,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        parameter: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
        **true_values: Filter,
    ) -> WideTable:
        """Return a measure as a paper's table, rounded to its Monte Carlo standard error, which stands in brackets.

        Args:
            measure: A measure of the summary, or several to stand side by side.
            columns: What goes across the page: "model", "method", "n", "parameter", a true parameter, or a list.
            reference: As in `summary`.
            complete: As in `summary`.
            scenario: The scenarios to show. This and the other filters choose rows, as in `summary`.
            n: The sample sizes to show.
            model: The models and own methods to show.
            parameter: The parameters and estimands to show.
            method: The methods to show.
            level: The confidence levels to show.
            **true_values: The values of true parameters to show, as in `pi_0=0.3`.

        Returns:
            A frame with a row for each n and each setting of the true parameters that vary. If the keys so far leave
            several values for an entry, the parameter is added to the rows, and the others to the columns. Its
            `to_latex`, `to_markdown` and `to_csv` write it.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> study.run().table("bias", columns="parameter").loc[100].to_dict()
            {'lam': '-0.01 (0.01)', 'pi_0': '-0.010 (0.004)'}
        """
        if not as_list(measure):
            raise InputError("a table needs a measure, such as 'coverage'")
        filters = Filters(scenario, n, model, parameter, measure, method, level)
        rows = self._rows(filters, true_values, reference, complete, rows_of_each_measure)
        return wide_table(rows, columns, self._settings, self.replicates)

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
        totals = self.statuses()[STATUSES].sum()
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
        reference: Reference | None = None,
        complete: bool = False,
        labelled: bool = False,
        **true_values: Filter,
    ) -> None:
        """Write the long rows of `summary` to a file. For a paper, use `table`.

        Args:
            path: The file, whose ending gives its format: .csv, .md or .tex.
            scenario: The scenarios to keep, by number.
            n: The sample sizes to keep.
            model: The models to keep.
            parameter: The parameters to keep.
            measure: The measures to keep.
            method: The estimators, kinds of error or interval, tests or criteria to keep.
            level: The confidence levels to keep.
            reference: As in `summary`.
            complete: As in `summary`.
            labelled: As in `summary`.
            **true_values: The values of true parameters to keep.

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
        rows = self.summary(
            scenario=scenario,
            n=n,
            model=model,
            parameter=parameter,
            measure=measure,
            method=method,
            level=level,
            reference=reference,
            complete=complete,
            labelled=labelled,
            **true_values,
        )
        require_choice("file ending", file.suffix, FORMATS)
        file.write_text(FORMATS[file.suffix](rows), "utf-8")

    # The replicates

    def estimates(self, estimator: str = "ml", *, se: str | None = None) -> pd.DataFrame:
        """Return the estimates of every replicate.

        Args:
            estimator: One of the study's `estimators`.
            se: One of the study's methods for standard errors, to add a column such as `se:lam` for each parameter.
                Own methods then give theirs too.

        Returns:
            A row for each `scenario`, `n`, `model` and `replicate`, with its `status` and a column for each parameter.
            A parameter that has one of those five names gets the prefix `estimate:`. An estimand has a column too, and
            one such as `truth:mean` for its true value. An own method's status is "converged" or "failed".

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> study.run().estimates(se="hessian")[["replicate", "status", "lam", "se:lam"]].head(2).round(4)
               replicate     status     lam  se:lam
            0          0  converged  1.8677  0.1892
            1          1  converged  1.8491  0.1818
        """
        return self._blocks.estimates(estimator, se)

    def tests(self) -> pd.DataFrame:
        """Return the outcome of each test in every replicate.

        Returns:
            A row for each `scenario`, `n`, `replicate` and `test`, with its `statistic` and `pvalue`. The user's own
            `statistics` are here too, and have no p-value. An own method's p-value is named as in `mine:mean`.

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
        return self._blocks.tests()

    # Plots

    def plot(
        self,
        measure: str,
        ax: "Axes | None" = None,
        *,
        x: str = "n",
        facet: str | Sequence[str] | None = None,
        reference: Reference | None = None,
        complete: bool = False,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        parameter: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
        **true_values: Filter,
    ) -> "Axes | Figure":
        """Return a plot of a measure, with bands of 1.96 Monte Carlo standard errors.

        Args:
            measure: A measure of the summary.
            ax: The axes to draw on; by default, those of a new figure.
            x: "n", "groups", "group_size", or the true parameter to put on the horizontal axis.
            facet: What gets a panel for each value: "n", "model", "parameter", "method" or a true parameter. Two
                names give the rows and the columns of a grid.
            reference: As in `summary`.
            complete: As in `summary`.
            scenario: The scenarios to show. This and the other filters choose rows, as in `summary`.
            n: The sample sizes to show.
            model: The models and own methods to show.
            parameter: The parameters and estimands to show.
            method: The methods to show.
            level: The confidence levels to show.
            **true_values: The values of true parameters to show, as in `pi_0=0.3`.

        Returns:
            The Matplotlib axes, with a line for each series; with `facet`, a new figure.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, [50, 100], replicates=200)
            >>> ax = study.run().plot("coverage", parameter="lam")
            >>> ax.get_xlabel(), ax.get_ylabel()
            ('n', 'coverage')
        """
        filters = Filters(scenario, n, model, parameter, measure, method, level)
        rows = self._rows(filters, true_values, reference, complete)
        return plots.curves(rows, x, facet, measure, self._settings, ax)

    def plot_power(
        self,
        parameter: str,
        ax: "Axes | None" = None,
        *,
        facet: str | Sequence[str] | None = None,
        complete: bool = False,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
        **true_values: Filter,
    ) -> "Axes | Figure":
        """Return a plot of the tests' rejection rates against the true value of a parameter.

        Args:
            parameter: A column of `scenarios`.
            ax: The axes to draw on; by default, those of a new figure.
            facet: As in `plot`.
            complete: As in `summary`.
            scenario: The scenarios to show. This and the other filters choose rows, as in `summary`.
            n: The sample sizes to show.
            model: The own methods to show. An entry of `tests` belongs to no model.
            method: The tests to show, by name.
            level: The confidence levels to show.
            **true_values: The values of true parameters to show, as in `pi_0=0.3`.

        Returns:
            The Matplotlib axes, with a line for each test, n and setting of the other true values; with `facet`, a
            new figure.

        Examples:
            >>> import zkjax as zk
            >>> tests = {"lam": {"test": "theta", "model": "model", "theta": 2.5}}
            >>> params = {"lam": [2, 2.5, 3], "pi_0": 0.2}
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), params, n=100, replicates=200, tests=tests)
            >>> study.run().plot_power("lam").lines[0].get_ydata().round(3).tolist()
            [0.685, 0.07, 0.71]
        """
        filters = Filters(scenario, n, model, None, "rejection", method, level)
        rows = self._rows(filters, true_values, complete=complete)
        return plots.curves(rows, parameter, facet, "rejection rate", self._settings, ax)

    def plot_nested(
        self,
        measure: str,
        ax: "Axes | None" = None,
        *,
        order: str | Sequence[str] | None = None,
        reference: Reference | None = None,
        complete: bool = False,
        scenario: int | Sequence[int] | None = None,
        n: int | Sequence[int] | None = None,
        model: str | Sequence[str] | None = None,
        parameter: str | Sequence[str] | None = None,
        method: str | Sequence[str] | None = None,
        level: float | Sequence[float] | None = None,
        **true_values: Filter,
    ) -> "Axes":
        """Return a nested-loop plot (Rücker & Schwarzer 2014): a measure in every scenario, with a line per method.

        Args:
            measure: A measure of the summary.
            ax: The axes to draw on; by default, those of a new figure.
            order: The outermost loops, among "n" and the true parameters. The rest follow, with n first.
            reference: As in `summary`.
            complete: As in `summary`.
            scenario: The scenarios to show. This and the other filters choose rows, as in `summary`.
            n: The sample sizes to show.
            model: The models and own methods to show.
            parameter: The parameters and estimands to show.
            method: The methods to show.
            level: The confidence levels to show.
            **true_values: The values of true parameters to show, as in `pi_0=0.3`.

        Returns:
            The Matplotlib axes. Grey steps below the data show the loops.

        Examples:
            >>> import zkjax as zk
            >>> params = {"lam": [1, 2, 4], "pi_0": [0.1, 0.3]}
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), params, [50, 100], replicates=200)
            >>> ax = study.run().plot_nested("bias", parameter="lam")
            >>> [text.get_text() for text in ax.texts]
            ['n: 50, 100', 'lam: 1, 2, 4', 'pi_0: 0.1, 0.3']
        """
        filters = Filters(scenario, n, model, parameter, measure, method, level)
        return plots.nested(self._rows(filters, true_values, reference, complete), order, self._settings, ax)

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
        **true_values: Filter,
    ) -> "Axes":
        """Return a zip plot (Morris, White & Crowther 2019): one parameter's intervals, by how nearly they miss.

        Args:
            parameter: The parameter or estimand, which must have a true value. Of the coverages that the filters
                leave for it, the first is shown.
            ax: The axes to draw on; by default, those of a new figure.
            scenario: The scenarios to show. This and the other filters choose rows, as in `summary`.
            n: The sample sizes to show.
            model: The models and own methods to show.
            method: The methods to show.
            level: The confidence levels to show.
            **true_values: The values of true parameters to show, as in `pi_0=0.3`.

        Returns:
            The Matplotlib axes.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> ax = study.run().plot_zip("lam")
            >>> {lines.get_label(): len(lines.get_segments()) for lines in ax.collections}
            {'covers': 185, 'misses': 15}
        """
        filters = Filters(scenario, n, model, parameter, "coverage", method, level)
        return plots.zipper(self._rows(filters, true_values).iloc[0], self._blocks, ax)
