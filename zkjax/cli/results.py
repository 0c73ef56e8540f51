"""What `zkjax fit` adds on request: ratios, tests and effects, as tables and as JSON."""

from typing import NamedTuple

import pandas as pd

from zkjax.cli.flags import ResultFlags
from zkjax.data.dataset import Dataset
from zkjax.errors import InputError
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.fitting.results.outcomes import TestResult
from zkjax.report.estimates import rounded
from zkjax.report.text import Report


class Additions(NamedTuple):
    """The results that flags asked for."""

    ratios: pd.DataFrame | None
    tests: dict[str, TestResult]
    effects: pd.DataFrame | None


def _value_like(column: pd.Series | None, text: str) -> object:
    """Return the value that the text stands for: one of the column's own, or else a number, or else the text."""
    if column is not None and column.dtype.kind not in "iuf":
        return next((value for value in column.dropna().unique() if str(value).lower() == text.lower()), text)
    try:
        return float(text)
    except ValueError:
        return text


def _values_at(flags: ResultFlags, dataset: Dataset) -> dict[str, list[object]] | None:
    """Return the `at` of the effects, or raise `InputError`."""
    at = {}
    for setting in flags.effects_at or ():
        name, equals, texts = setting.partition("=")
        if not equals:
            raise InputError("--effects-at takes NAME=VALUE,VALUE")
        column = None if dataset.frame is None else dataset.frame.get(name.strip())
        at[name.strip()] = [_value_like(column, text.strip()) for text in texts.split(",")]
    return at or None


def additions_to(fit: Fit | BatchFit, dataset: Dataset, flags: ResultFlags) -> Additions:
    """Return the ratios, tests and effects that the flags ask for."""
    errors = flags.errors
    ratios = fit.tidy(exp=True, **errors) if flags.exp else None
    # A likelihood test needs no errors, and refuses clusters.
    test_errors = errors if flags.test_method == "wald" else {**errors, "se": None}
    tests = {text: fit.test(text, flags.test_method, **test_errors) for text in flags.test or ()}
    effects = None
    if flags.wants_effects:
        at = _values_at(flags, dataset)
        which = flags.effects_on or "mean"
        effects = fit.marginal_effects(which=which, at=at, by=flags.effects_by, discrete=flags.discrete, **errors)
    return Additions(ratios, tests, effects)


def reports_of(additions: Additions, flags: ResultFlags, with_ratios: bool) -> list[str]:
    """Return the additions as text. A single fit's summary shows its own ratios."""
    reports: list[str] = []
    if with_ratios and additions.ratios is not None:
        reports.append(Report.of("Coefficients as rate or odds ratios", rounded(additions.ratios)))
    reports += [test._report(most=None) for test in additions.tests.values()]
    if additions.effects is not None:
        title = f"Average marginal effects on {flags.effects_on or 'the mean'}"
        reports.append(Report.of(title, rounded(additions.effects)))
    return reports


def _part_of(table: pd.DataFrame, position: int, dataset: Dataset, is_batch: bool) -> pd.DataFrame:
    """Return one dataset's rows of a table that has equally many for each."""
    if not is_batch:
        return table
    length = len(table) // len(dataset.labels)
    return table.iloc[position * length : (position + 1) * length].droplevel(list(range(dataset.labels.nlevels)))


def records_of(additions: Additions, dataset: Dataset, is_batch: bool) -> list[dict[str, object]]:
    """Return the additions as each dataset's further keys in the JSON."""
    tests = {text: test.to_frame().to_dict("records") for text, test in additions.tests.items()}
    records: list[dict[str, object]] = []
    for position in range(len(dataset.labels)):
        record: dict[str, object] = {}
        if additions.ratios is not None:
            record["ratios"] = _part_of(additions.ratios, position, dataset, is_batch).to_dict("index")
        if tests:
            record["tests"] = {
                text: {"hypothesis": test.hypothesis, **tests[text][position]} for text, test in additions.tests.items()
            }
        if additions.effects is not None:
            effects = _part_of(additions.effects, position, dataset, is_batch)
            labels = [label if isinstance(label, tuple) else (label,) for label in effects.index.tolist()]
            record["effects"] = [
                {"effect": effect, "where": dict(zip(effects.index.names[1:], place)), **numbers}
                for (effect, *place), numbers in zip(labels, effects.to_dict("records"))
            ]
        records.append(record)
    return records
