"""What `zkjax fit` adds on request: ratios, tests, marginal effects and groups' effects, as tables and as JSON."""

from typing import NamedTuple

import pandas as pd

from zkjax.cli.flags import ResultFlags
from zkjax.data.dataset import Dataset
from zkjax.errors import InputError
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.fitting.results.outcomes import TestResult
from zkjax.fitting.results.term_tests.hypothesis import hypothesis_of
from zkjax.fitting.results.term_tests.variances import dropped_effects
from zkjax.report.estimates import rounded
from zkjax.report.text import Report


class Additions(NamedTuple):
    """The results that flags asked for."""

    ratios: pd.DataFrame | None
    tests: dict[str, TestResult]
    effects: pd.DataFrame | None
    random_effects: pd.DataFrame | None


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


def require_suitable_grouping(dataset: Dataset, flags: ResultFlags, flag_of_groups: str | None) -> None:
    """Raise `InputError`, before any fit, if a flag needs random effects and there are none, or the reverse."""
    if dataset.grouping is None and flag_of_groups:
        raise InputError(f"{flag_of_groups} needs a formula with a random effect, such as (1 | site)")
    if dataset.grouping and (flags.cluster or flags.strata):
        raise InputError(
            f"with random effects the groups of {dataset.grouping.name} are the independent units, so there is no "
            "--cluster or --strata: --se sandwich gives errors that are clustered by them"
        )


def method_for(fit: Fit | BatchFit, hypothesis: str, flags: ResultFlags) -> str:
    """Return the test to make of a hypothesis. A standard deviation of 0 has no Wald test, whatever --se is."""
    drops_effects = dropped_effects(fit._state, hypothesis_of(fit._state, hypothesis))
    return "lr" if flags.test_method == "wald" and drops_effects else flags.test_method


def _test(fit: Fit | BatchFit, hypothesis: str, flags: ResultFlags) -> TestResult:
    """Return the test of one --test."""
    method = method_for(fit, hypothesis, flags)
    # A likelihood test needs no errors, and refuses clusters.
    return fit.test(hypothesis, method, **(flags.errors if method == "wald" else {**flags.errors, "se": None}))


def additions_to(fit: Fit | BatchFit, dataset: Dataset, flags: ResultFlags) -> Additions:
    """Return the ratios, tests and effects that the flags ask for."""
    errors = flags.errors
    ratios = fit.tidy(exp=True, **errors) if flags.exp else None
    tests = {text: _test(fit, text, flags) for text in flags.test or ()}
    effects = None
    if flags.wants_effects:
        at = _values_at(flags, dataset)
        which = flags.effects_on or "mean"
        effects = fit.marginal_effects(which=which, at=at, by=flags.effects_by, discrete=flags.discrete, **errors)
    of_groups = fit.random_effects(se=flags.se) if flags.random_effects else None
    return Additions(ratios, tests, effects, of_groups)


def reports_of(additions: Additions, flags: ResultFlags, with_ratios: bool) -> list[str]:
    """Return the additions as text. A single fit's summary shows its own ratios."""
    reports: list[str] = []
    if with_ratios and additions.ratios is not None:
        reports.append(Report.of("Coefficients as rate or odds ratios", rounded(additions.ratios)))
    reports += [test._report(most=None) for test in additions.tests.values()]
    if additions.effects is not None:
        title = f"Average marginal effects on {flags.effects_on or 'the mean'}"
        reports.append(Report.of(title, rounded(additions.effects)))
    if additions.random_effects is not None:
        reports.append(Report.of("Predicted random effects", rounded(additions.random_effects)))
    return reports


def _part_of(table: pd.DataFrame, position: int, dataset: Dataset, is_batch: bool) -> pd.DataFrame:
    """Return one dataset's rows of a table that has equally many for each."""
    if not is_batch:
        return table
    length = len(table) // len(dataset.labels)
    return table.iloc[position * length : (position + 1) * length].droplevel(list(range(dataset.labels.nlevels)))


def _random_effect_records(table: pd.DataFrame, dataset: Dataset, is_batch: bool) -> list[list[dict[str, object]]]:
    """Return each dataset's predicted effects. Datasets differ in their groups, and a failed fit may have none."""
    leading = dataset.labels.nlevels if is_batch else 0
    keys = dataset.labels.tolist() if leading > 1 else [(label,)[:leading] for label in dataset.labels.tolist()]
    by_dataset: dict[tuple[object, ...], list[dict[str, object]]] = {key: [] for key in keys}
    for labels, numbers in zip(table.index.tolist(), table.to_dict("records")):
        *group, effect = labels[leading:]
        by_dataset[labels[:leading]].append({"group": ":".join(map(str, group)), "effect": effect, **numbers})
    return list(by_dataset.values())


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
    if additions.random_effects is not None:
        for record, of_groups in zip(records, _random_effect_records(additions.random_effects, dataset, is_batch)):
            record["random_effects"] = of_groups
    return records
