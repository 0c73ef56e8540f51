"""A study's summary: performance measures with their Monte Carlo standard errors (Morris, White & Crowther 2019)."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from zkjax.errors import require_choice
from zkjax.solvers.status import Status
from zkjax.studies.blocks import Cell, Truths
from zkjax.studies.performance.moments import Measured, Moments
from zkjax.studies.performance.tallies import Quantity, Tallies


class SummaryRow(NamedTuple):
    """One measure of one cell."""

    model: str | None
    parameter: str | None
    measure: str
    method: str | None
    level: float | None
    value: float
    mcse: float
    used: int


def _estimator_measures(moments: Moments, truth: float | None) -> dict[str, Measured]:
    """Return the measures of an estimator. Without a true value, they are its mean and its spread alone."""
    bias, mse = moments.mean[:2]
    measures = {"mean": moments.estimate(bias + (truth or 0), 1)}
    if truth is not None:
        scale = 1 / truth if truth else math.nan
        measures["bias"] = moments.estimate(bias, 1)
        measures["sbias"] = moments.estimate(bias * scale, scale)
        measures["mse"] = moments.estimate(mse, 0, 1)
        measures["smse"] = moments.estimate(mse * scale**2, 0, scale**2)
    sd, sd_gradient = moments.spread()
    measures["empirical_se"] = moments.estimate(sd, *sd_gradient)
    return measures


def _se_measures(moments: Moments) -> dict[str, Measured]:
    """Return the mean standard error, and its ratio to the spread of the same replicates' estimates."""
    mean_se = moments.mean[2]
    sd, sd_gradient = moments.spread()
    sd = sd or math.nan
    through_sd = [-mean_se / sd**2 * slope for slope in sd_gradient]
    return {
        "mean_se": moments.estimate(mean_se, 0, 0, 1),
        "se_ratio": moments.estimate(mean_se / sd, *through_sd, 1 / sd),
    }


def _measures(quantity: Quantity, moments: Moments, truths: Truths) -> dict[str, Measured]:
    """Return a quantity's measures by name. Failures and statuses that never occurred are left out."""
    match quantity:
        case Quantity(kind="estimate", model=str(model), parameter=str(parameter)):
            return _estimator_measures(moments, truths[model][parameter])
        case Quantity(kind="user"):
            return _estimator_measures(moments, None)
        case Quantity(kind="se"):
            return _se_measures(moments)
        case Quantity(kind="width" | "failed_resamples"):
            return {quantity.kind: moments.average()}
        case Quantity(kind="test_failed_resamples"):
            return {"failed_resamples": moments.average()} if moments.mean[0] else {}
        case Quantity(kind="status") if not moments.mean[0] and quantity.method != Status.BOUNDARY:
            return {}
        case _:
            return {quantity.kind: moments.rate()}


def rows_of(quantity: Quantity, moments: Moments, truths: Truths) -> Iterator[SummaryRow]:
    """Yield the summary's rows for one quantity."""
    for measure, measured in _measures(quantity, moments, truths).items():
        yield SummaryRow(quantity.model, quantity.parameter, measure, quantity.method, quantity.level, *measured)


def summary_of(tallies_by_cell: Mapping[Cell, Tallies], truths: list[Truths]) -> pd.DataFrame:
    """Return the summary of a study, given the true values of each scenario."""
    rows = []
    for cell, tallies in tallies_by_cell.items():
        for quantity, moments in tallies.items():
            rows += [(*cell, *row) for row in rows_of(quantity, moments, truths[cell.scenario])]
    table = pd.DataFrame(rows, columns=[*Cell._fields, *SummaryRow._fields])
    table["level"] = table["level"].astype(float)
    return table


def statuses_of(tallies_by_cell: Mapping[Cell, Tallies], models: list[str]) -> pd.DataFrame:
    """Return the number of fits in each status, with a row for each cell and model."""
    statuses = list(map(str, Status))
    rows = []
    for cell, tallies in tallies_by_cell.items():
        for model in models:
            shares = [tallies[Quantity("status", model, method=status)] for status in statuses]
            counts = [round(share.mean[0] * share.used) for share in shares]
            rows.append((*cell, model, *counts))
    return pd.DataFrame(rows, columns=[*Cell._fields, "model", *statuses])


def chosen_rows(summary: pd.DataFrame, **filters: object) -> pd.DataFrame:
    """Return the rows that have, in each named column, the given value or one of a list. None keeps all rows.

    A value that the column does not hold raises `InputError`, and so do filters that leave no row together.
    """
    rows = summary
    for column, wanted in filters.items():
        if wanted is None:
            continue
        values = wanted if isinstance(wanted, list | tuple) else [wanted]
        matching = rows[rows[column].isin(values)]
        # A list may name a value that another filter rules out, so that the order of the filters does not matter.
        offered = summary if len(matching) else rows
        for value in values:
            require_choice(column, value, offered[column].dropna().unique().tolist())
        rows = matching
    return rows


def notes_on_meanings(other_meanings: Mapping[str, list[str]]) -> list[str]:
    """Return a sentence for each model whose parameters share only their names with the truth's."""
    return [
        f"In the model {model!r}, the names of {', '.join(names)} match the truth's, but their meanings differ, since "
        "it has other masses, another base or recoded covariates. Their bias, mse and coverage compare unlike things; "
        "compare an estimand that both models define, such as a mean."
        for model, names in other_meanings.items()
    ]


def notes_on_truths(truths: list[Truths]) -> list[str]:
    """Return a sentence on the parameters whose true value is 0, and one on those that have none, if there are any."""
    true_values = [pair for scenario in truths for model in scenario.values() for pair in model.items()]
    at_zero = sorted({name for name, truth in true_values if truth == 0})
    unknown = sorted({name for name, truth in true_values if truth is None})
    notes = []
    if at_zero:
        names = ", ".join(at_zero)
        notes.append(f"sbias and smse are missing where the true value is 0, since they divide by it: {names}.")
    if unknown:
        names = ", ".join(unknown)
        notes.append(f"bias, mse and coverage need a true value, which the truth does not give: {names}.")
    return notes
