"""A fit checked against its data: expected frequencies, the statistics built on them, and residuals."""

import numpy as np
import pandas as pd

from zkjax.data.arguments import Labels
from zkjax.data.counts import label
from zkjax.data.inputs.grouping import sampling_units
from zkjax.data.rows import whole_weights
from zkjax.errors import whole_number
from zkjax.fitting.results.outcomes import TestResult
from zkjax.fitting.results.state import FitState
from zkjax.inference import diagnostics
from zkjax.inference.diagnostics import Frequencies
from zkjax.inference.residuals import residuals_of
from zkjax.inference.survey.goodness import adjusted_pearson


def frequency_tables(state: FitState, tail: bool = True, last: int | None = None) -> list[Frequencies]:
    """Return each dataset's observed and expected frequencies."""
    if last is not None:
        last = whole_number("last", last, 1)
    return diagnostics.frequencies(state.fitted, tail, last)


def cell_labels(table: Frequencies) -> pd.Index:
    """Return the labels of a table's cells, such as "3" and "4+"."""
    return pd.Index(list(map(label, table.lower, table.upper)), name="count")


def frequencies(state: FitState, tail: bool, last: int | None) -> pd.DataFrame:
    """Return the observed and expected frequency of each cell."""
    tables = frequency_tables(state, tail, last)
    columns = {
        "observed": np.concatenate([table.observed for table in tables]),
        "expected": np.concatenate([table.expected for table in tables]),
    }
    return state.stacked(list(map(cell_labels, tables)), columns)


def absolute_error(state: FitState, tail: bool, last: int | None) -> np.ndarray:
    """Return each dataset's sum of absolute differences between observed and expected frequencies."""
    return diagnostics.absolute_error(frequency_tables(state, tail, last))


def chi_square(
    state: FitState, min_expected: float, tail: bool, last: int | None, cluster: Labels | None, strata: Labels | None
) -> TestResult:
    """Return Pearson's test of the frequencies, corrected for any weights, clusters or strata of a survey."""
    state.fitted.require_independent_rows("Pearson's test", "look at frequencies, or at the quantile residuals")
    tables = frequency_tables(state, tail, last)
    name = "Pearson chi-square"
    if state.dataset.is_sampled or cluster is not None or strata is not None:
        units = sampling_units(state.dataset, cluster, strata)
        test = adjusted_pearson(state.fitted, state.given_problem, tables, min_expected, units)
        name += ", with Rao and Scott's correction"
    else:
        test = diagnostics.pearson(state.fitted, tables, min_expected)
    return TestResult(
        name,
        statistic=state.scalar(test.statistic),
        pvalue=state.scalar(test.pvalue),
        law="chi-square",
        df=state.scalar(test.df),
        labels=state.labels,
    )


def residuals(state: FitState, kind: str, seed: int) -> pd.Series:
    """Return a residual for each observation, under its row's label."""
    problem = state.observations
    weights = np.broadcast_to(whole_weights(problem.rows), (len(state.fitted), problem.rows.length))
    seed = whole_number("seed", seed)
    values = []
    indexes = []
    for position, weight in enumerate(weights):
        values.append(residuals_of(state.fitted, problem, position, kind, seed))
        if state.dataset.positions is None:
            indexes.append(pd.RangeIndex(weight.sum()))
        else:
            indexes.append(state.dataset.row_labels(position).repeat(weight))
    return state.stacked(indexes, {kind: np.concatenate(values)})[kind]
