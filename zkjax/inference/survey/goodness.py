"""Pearson's test of fit for a complex sample, with the second-order correction of Rao & Scott (1984).

The statistic tends to a sum of chi-square(1) variables with the weights d, the eigenvalues of the standardised
residuals' covariance. Times sum(d) / sum(d^2) it is about chi-square, with sum(d)^2 / sum(d^2) degrees of freedom.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from zkjax.data.inputs.grouping import Units
from zkjax.data.rows import placeholder_rows
from zkjax.inference.covariance import influence
from zkjax.inference.diagnostics import Frequencies, Goodness, pearson, pooled
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.predictions.values import event_averages
from zkjax.inference.survey.sandwich import covariance_of_total
from zkjax.likelihood.problem import Problem


def _residual_covariance(
    fitted: Fitted, observed: Problem, cells: Frequencies, units: Units
) -> Float[np.ndarray, "cells cells"]:
    """Return the covariance of one dataset's observed less expected frequencies, allowing for its estimates."""
    rows = observed.rows
    moves = influence(fitted, observed)[0]
    # Without covariates, one row has the probabilities of all.
    distinct = observed if rows.designs else observed.with_rows(placeholder_rows())
    by_cell = []
    for lower, upper in zip(cells.lower, cells.upper):
        probability = distinct.at_counts(lower, upper).quantity("pmf", fitted.point)[0]
        gradient = event_averages(distinct, (lower, upper), fitted.point).gradient[0, 0] * rows.weight.sum()
        is_inside = (rows.count[0] >= lower) & (rows.count[0] <= upper)
        by_cell.append(is_inside - probability - gradient @ moves)
    return covariance_of_total(np.stack(by_cell), rows.weight[0], units)


def adjusted_pearson(
    fitted: Fitted, observed: Problem, tables: list[Frequencies], min_expected: float, all_units: Iterable[Units]
) -> Goodness:
    """Return the corrected test of each dataset. `all_units` group the rows of `observed`."""
    from scipy.special import chdtrc

    plain = pearson(fitted, tables, min_expected)
    sum_of_weights = np.full(len(fitted), np.nan)
    sum_of_squares = np.full(len(fitted), np.nan)
    for position, units in enumerate(all_units):
        if not plain.df[position] > 0:
            continue
        cells = pooled(tables[position], min_expected)
        own_rows = replace(observed.take([position]), workload=1)
        covariance = _residual_covariance(fitted.take([position], alone=True), own_rows, cells, units)
        standardised = ratio(covariance, np.sqrt(np.outer(cells.expected, cells.expected)))
        sum_of_weights[position] = np.trace(standardised)
        sum_of_squares[position] = (standardised**2).sum()
    statistic = plain.statistic * ratio(sum_of_weights, sum_of_squares)
    df = ratio(sum_of_weights**2, sum_of_squares)
    is_testable = plain.df > 0
    return Goodness(
        np.where(is_testable, statistic, plain.statistic),
        np.where(is_testable, df, plain.df),
        chdtrc(df, statistic),
        plain.cells,
    )
