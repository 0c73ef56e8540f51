"""A study's summary: performance measures with their Monte Carlo standard errors (Morris, White & Crowther 2019)."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from zkjax.solvers.status import Status
from zkjax.studies.blocks import Cell, Truths
from zkjax.studies.performance.moments import Measured, Moments
from zkjax.studies.performance.tallies import Quantity, Tallies

STATUSES = list(map(str, Status))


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

    @classmethod
    def of(cls, quantity: Quantity, measure: str, measured: Measured) -> "SummaryRow":
        """Return the row for one measure of a quantity."""
        return cls(quantity.model, quantity.parameter, measure, quantity.method, quantity.level, *measured)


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
            return _estimator_measures(moments, truths.get(model, {}).get(parameter))
        case Quantity(kind="scored"):
            bias, _, truth = moments.mean
            return _estimator_measures(moments, truth) | {"mean": moments.estimate(bias + truth, 1, 0, 1)}
        case Quantity(kind="truth"):
            return {}
        case Quantity(kind="user"):
            return _estimator_measures(moments, None)
        case Quantity(kind="se"):
            return _se_measures(moments)
        case Quantity(kind="width" | "failed_resamples" | "mean_se"):
            return {quantity.kind: moments.average()}
        case Quantity(kind="test_failed_resamples"):
            return {"failed_resamples": moments.average()} if moments.mean[0] else {}
        case Quantity(kind="status") if not moments.mean[0] and quantity.method != Status.BOUNDARY:
            return {}
        case Quantity(kind="inaccurate") if not moments.mean[0]:
            return {}
        case _:
            return {quantity.kind: moments.rate()}


def rows_of(quantity: Quantity, moments: Moments, truths: Truths) -> Iterator[SummaryRow]:
    """Yield the summary's rows for one quantity."""
    for measure, measured in _measures(quantity, moments, truths).items():
        yield SummaryRow.of(quantity, measure, measured)


def frame_of(rows: Iterable[tuple[Cell, SummaryRow]]) -> pd.DataFrame:
    """Return the rows of a summary as a frame."""
    table = pd.DataFrame([(*cell, *row) for cell, row in rows], columns=[*Cell._fields, *SummaryRow._fields])
    table["level"] = table["level"].astype(float)
    return table


def summary_of(tallies_by_cell: Mapping[Cell, Tallies], truths: list[Truths]) -> pd.DataFrame:
    """Return the summary of a study, given the true values of each scenario."""
    rows = []
    for cell, tallies in tallies_by_cell.items():
        for quantity, moments in tallies.items():
            rows += [(cell, row) for row in rows_of(quantity, moments, truths[cell.scenario])]
    return frame_of(rows)


def true_values_in(
    summary: pd.DataFrame, tallies_by_cell: Mapping[Cell, Tallies], truths: list[Truths]
) -> list[float | None]:
    """Return the true value for each row of a summary. One that varies between replicates is their mean."""
    values = []
    for scenario, n, model, parameter in summary[["scenario", "n", "model", "parameter"]].itertuples(index=False):
        of_model = truths[scenario].get(model, {})
        moments = tallies_by_cell[Cell(scenario, n)].get(Quantity("truth", parameter=parameter))
        values.append(of_model.get(parameter, None if moments is None else float(moments.mean[0])))
    return values


def statuses_of(tallies_by_cell: Mapping[Cell, Tallies], models: list[str]) -> pd.DataFrame:
    """Return the number of fits in each status, with a row for each cell and model."""
    rows = []
    for cell, tallies in tallies_by_cell.items():
        for model in models:
            counts = [tallies[Quantity("status", model, method=status)].hits for status in STATUSES]
            rows.append((*cell, model, *counts))
    return pd.DataFrame(rows, columns=[*Cell._fields, "model", *STATUSES])
