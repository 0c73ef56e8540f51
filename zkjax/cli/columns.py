"""`zkjax fit-columns`."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from zkjax.cli.flags import DataFlags, MatrixFlags, ModelFlags, ResultFlags
from zkjax.cli.inputs import model_from
from zkjax.cli.matrices import columns_from
from zkjax.cli.outputs import check_output
from zkjax.cli.results import method_for, require_suitable_grouping
from zkjax.data.dataset import Dataset, dropped_rows
from zkjax.errors import InputError, require_choice
from zkjax.fitting.entry import fit_datasets
from zkjax.fitting.results.fits import BatchFit
from zkjax.fitting.results.outcomes import TestResult
from zkjax.fitting.results.summaries import status_counts
from zkjax.fitting.results.term_tests.testing import TEST_METHODS
from zkjax.report.export import FORMATS
from zkjax.report.text import Report

_TEST_COLUMNS = ["statistic", "df", "p", "p_adjusted", "law"]
_ROWS_SHOWN = 20
_MOST_MESSAGES = 5
_FALSE_DISCOVERY_RATE = 0.05


def _tests(batch: BatchFit, flags: ResultFlags, test_inflation: bool) -> dict[str, TestResult]:
    """Return each test that the flags ask for, under its name."""
    tests = {}
    for hypothesis in flags.test or ():
        method = method_for(batch, hypothesis, flags)
        if method == "wald":
            tests[hypothesis] = batch.test(hypothesis, **flags.errors)
        else:
            tests[hypothesis] = batch.test(hypothesis, method)
    if test_inflation:
        tests["inflation"] = batch.inflation_test()
    return tests


def _test_columns(tests: dict[str, TestResult]) -> list[pd.DataFrame]:
    """Return each test's columns. Those of the first have plain names, and later ones end with the test's."""
    frames = [test.to_frame()[_TEST_COLUMNS] for test in tests.values()]
    return frames[:1] + [frame.add_suffix(f":{name}") for name, frame in zip(list(tests)[1:], frames[1:])]


def _notes(batch: BatchFit, dataset: Dataset, tests: dict[str, TestResult]) -> list[str]:
    """Return words for the tests, the first few columns without estimates, and the data."""
    notes = []
    for test in tests.values():
        adjusted = test.to_frame()["p_adjusted"]
        discoveries = (adjusted < _FALSE_DISCOVERY_RATE).sum()
        notes.append(
            f"{test.name} of {test.hypothesis}: {discoveries:,} of {adjusted.notna().sum():,} columns "
            f"have p_adjusted < {_FALSE_DISCOVERY_RATE}."
        )
    (failed,) = (~batch._state.fitted.has_estimates).nonzero()
    notes += [f"{dataset.labels[column]}: {batch._fit_at(column).message}." for column in failed[:_MOST_MESSAGES]]
    notes.append(f"Data: {dataset.origin}; at most {dropped_rows(int(batch.dropped.max()))} in a column.")
    return notes


def _check_outputs(outputs: dict[str, Path | None], inputs: Iterable[str | Path | None]) -> None:
    """Raise `InputError` unless the file of each flag can be written, and is no other file of the command."""
    uses = {Path(file).resolve(): "is read" for file in inputs if file}
    for flag, path in outputs.items():
        if path is None:
            continue
        check_output(path, FORMATS)
        if path.resolve() in uses:
            raise InputError(f"{flag} would overwrite {path}, which {uses[path.resolve()]}")
        uses[path.resolve()] = f"{flag} writes"


def _write(table: pd.DataFrame, path: Path) -> None:
    """Write a table in the format that the file's ending names."""
    path.write_text(FORMATS[path.suffix.lower()](table), "utf-8")


def run(
    model_flags: ModelFlags,
    data_flags: DataFlags,
    matrix_flags: MatrixFlags,
    flags: ResultFlags,
    *,
    method: str,
    prior_sd: float | None,
    test_inflation: bool,
    out: Path | None,
    out_random_effects: Path | None = None,
) -> bool:
    """Print the first rows of the table and write it whole, and return whether any column has estimates."""
    inputs = (data_flags.file, matrix_flags.covariates, matrix_flags.names)
    _check_outputs({"--out": out, "--out-random-effects": out_random_effects}, inputs)
    require_choice("test", flags.test_method, TEST_METHODS)
    if flags.test and flags.test_method != "wald" and (flags.cluster or flags.strata):
        raise InputError(f"--test-method {flags.test_method} knows nothing of clusters or strata: use wald")
    model = model_from(model_flags)
    dataset = columns_from(data_flags, matrix_flags)
    require_suitable_grouping(dataset, flags, "--out-random-effects" if out_random_effects else None)
    batch = fit_datasets(model, dataset, method, prior_sd=prior_sd)
    tests = _tests(batch, flags, test_inflation)
    table = pd.concat([batch.summary(**flags.errors), *_test_columns(tests)], axis=1)
    table = table.rename_axis("column").reset_index(allow_duplicates=True)
    if out:
        _write(table, out)
    if out_random_effects:
        effects = batch.random_effects(se=flags.se)
        effects.index = effects.index.set_names("column", level=0)
        _write(effects.reset_index(allow_duplicates=True), out_random_effects)

    title = f"{model}\n{len(batch):,} columns: {status_counts(batch._state)}"
    if dataset.grouping:
        title += f"\nRandom effects for {len(dataset.grouping.labels):,} groups of {dataset.grouping.name}"
    shown = table.drop(columns=[name for name in table if name.startswith("law")])
    if tests:
        shown = shown.iloc[pd.Series(next(iter(tests.values())).pvalue).sort_values(kind="stable").index]
    if len(table) > _ROWS_SHOWN:
        which = "with the smallest p-values" if tests else "that come first"
        title += f"\nThe {_ROWS_SHOWN} {which}; {f'all are in {out}' if out else '--out writes all'}"
    print(Report.of(title, shown.head(_ROWS_SHOWN), _notes(batch, dataset, tests), index=False))
    return bool(batch._state.fitted.has_estimates.any())
