"""The likelihood-ratio, Wald, score and gradient tests of nested fits, and Vuong's test of others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zkjax.data.rows import expanded
from zkjax.errors import InputError, require_choice
from zkjax.inference.covariance import covariance_at
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.nesting import Nesting, is_nested, nest, on_rows_of, require_same_data, with_response
from zkjax.inference.resampling import Piece, Resampling, over_resamples
from zkjax.likelihood import information as kernels
from zkjax.likelihood.problem import Problem
from zkjax.solvers.status import has_supremum

NESTED_TESTS = ("lr", "wald", "score", "gradient")
NULL_LAWS = ("auto", "asymptotic", "bootstrap")

# A supremum at infinity is approached only to about 1e-6.
_LIKELIHOOD_SLACK = 1e-4
TIE = 1e-8


class Outcome(NamedTuple):
    statistic: np.ndarray
    pvalue: np.ndarray
    df: int
    law: np.ndarray
    failed_resamples: np.ndarray


def likelihood_ratio(null: Fitted, full: Fitted) -> np.ndarray:
    """NaN if either search failed, or the full model's ended below the null's."""
    statistic = 2 * (full.solution.loglik - null.loglik)
    sound = has_supremum(full.solution.status) & (statistic > -_LIKELIHOOD_SLACK)
    return np.where(sound, np.maximum(statistic, 0), np.nan)


def _tested_covariance(full: Fitted, nesting: Nesting, params: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The restrictions times the inverse Fisher information, with the tested parameters released."""
    held = held & ~np.isin(np.arange(held.shape[1]), nesting.one_sided)
    return nesting.restrictions @ covariance_at(full.problem, "expected", params, held)


def _statistic(test: str, null: Fitted, full: Fitted, nesting: Nesting) -> np.ndarray:
    restrictions, bounded = nesting.restrictions, len(nesting.one_sided)
    if test == "score":
        rows = _tested_covariance(full, nesting, nesting.params, nesting.held)
        score = full.problem.run(kernels.score, (), nesting.params)
        z, spread = (rows @ score[:, :, None])[:, :, 0], rows @ restrictions.transpose(0, 2, 1)
        statistic = chi_bar.quadratic(spread, z)
        if bounded:
            part = (spread[:, :bounded, :bounded], z[:, :bounded])
            free = 0 if bounded == z.shape[1] else statistic - chi_bar.quadratic(*part)
            statistic = free + chi_bar.projection(*part)[0]
        return np.maximum(statistic, 0)
    shift = full.params - nesting.params
    if test == "lr":
        statistic = likelihood_ratio(null, full)
    elif test == "gradient":
        statistic = np.maximum((full.problem.run(kernels.score, (), nesting.params) * shift).sum(1), 0)
    else:
        spread = _tested_covariance(full, nesting, full.params, full.on_boundary) @ restrictions.transpose(0, 2, 1)
        statistic = chi_bar.quadratic(spread, (restrictions @ shift[:, :, None])[:, :, 0])
    stayed = full.on_boundary[:, nesting.one_sided].all(1) & (bounded == restrictions.shape[1])
    return np.where(stayed & null.ok & full.ok, 0.0, statistic)


def _asymptotic(statistic: np.ndarray, full: Fitted, nesting: Nesting) -> tuple[np.ndarray, str]:
    bounded, df = len(nesting.one_sided), nesting.restrictions.shape[1]
    mixture, law = np.ones((1, 1)), f"chi-square({df})"
    if bounded == 1:
        mixture, law = np.full((1, 2), 0.5), f"half chi-square({df - 1}), half chi-square({df})"
    elif bounded:
        rows = _tested_covariance(full, nesting, nesting.params, nesting.held)
        mixture, law = chi_bar.weights(rows[:, :bounded, nesting.one_sided]), "chi-bar-square"
    return chi_bar.p_value(statistic, df - bounded, mixture), law


def bootstrap_p_value(observed: np.ndarray, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the number of resamples that failed. Datasets with a statistic of 0 need no resamples."""
    valid = (~np.isnan(drawn)).sum(1)
    p = (1 + (drawn >= observed[:, None] - TIE).sum(1)) / (1 + valid)
    p = np.where(observed <= TIE, 1.0, np.where(np.isnan(observed) | (valid == 0), np.nan, p))
    return p, (drawn.shape[1] - valid) * (observed > TIE)


def _resampled(test: str, null: Fitted, full: Fitted, plan: Resampling, wanted: np.ndarray) -> np.ndarray:
    if null.problem.structure.is_table and not full.problem.structure.is_table:
        null = _as_regression(null, full.problem)
    workload = max(full.problem.workload, len(full)) * plan.resamples

    def measure(piece: Piece) -> np.ndarray:
        def refit(fitted: Fitted) -> Fitted:
            own = fitted.problem.take(piece.dataset[:1])
            covariates = expanded(own.rows) if own.rows.designs else own.rows
            return Fitted.of(replace(with_response(own, piece.rows, covariates), workload=workload))

        small, big = refit(null), refit(full)
        return _statistic(test, small, big, nest(small, big.problem))[:, None]

    return over_resamples(null, replace(plan, parametric=True), measure, 1, wanted)[:, :, 0]


def _as_regression(null: Fitted, full: Problem) -> Fitted:
    """A table fit on the rows of a regression, so that it draws a count for each row."""
    rows = full.rows._replace(designs=(None,) * len(null.problem.structure.widths), offset=None)
    return replace(null, problem=null.problem.with_rows(rows), memo={})


def check_law(test: str, nesting: Nesting, law: str) -> None:
    require_choice("null law", law, NULL_LAWS)
    if not nesting.regular and (test != "lr" or law == "asymptotic"):
        raise InputError(
            "the null removes a part that has covariates, whose coefficients then have no value; "
            "only the likelihood-ratio test with its bootstrap applies"
        )
    if len(nesting.one_sided) > chi_bar.MOST_ONE_SIDED and (test == "score" or law == "asymptotic"):
        raise InputError(f"with more than {chi_bar.MOST_ONE_SIDED} parameters at 0, use the bootstrap of lr_test")


def nested_test(test: str, null: Fitted, full: Fitted, law: str, plan: Resampling) -> Outcome:
    for fitted in (null, full):
        fitted.require_likelihood("a test")
    require_same_data(null, full)
    nesting = nest(null, full.problem)
    check_law(test, nesting, law)
    too_many = len(nesting.one_sided) > chi_bar.MOST_ONE_SIDED
    statistic = _statistic(test, null, full, nesting)
    resample = np.full(len(null), law == "bootstrap" or too_many or not nesting.regular)
    resample |= nesting.held.any(1) & (law == "auto")
    pvalue, failed, laws = (
        np.full(len(null), np.nan),
        np.zeros(len(null), int),
        np.full(len(null), "bootstrap", object),
    )
    if not resample.all():
        pvalue, laws[~resample] = _asymptotic(statistic, full, nesting)
    if resample.any():
        index = np.flatnonzero(resample)
        drawn = _resampled(test, null.take(index), full.take(index), plan, statistic[index] > TIE)
        pvalue[index], failed[index] = bootstrap_p_value(statistic[index], drawn)
    return Outcome(statistic, pvalue, nesting.restrictions.shape[1], laws, failed)


def vuong(first: Fitted, second: Fitted, correction: str | None) -> Outcome:
    """Vuong's (1989) z; positive values favour the first fit."""
    from scipy.special import ndtr

    require_choice("correction", correction, (None, "aic", "bic"))
    for fitted in (first, second):
        fitted.require_likelihood("a test")
    require_same_data(first, second)
    if is_nested(first, second) or is_nested(second, first):
        raise InputError(
            "Vuong's test is not valid for nested fits, such as a model and its inflated form: use lr_test"
        )
    frame = second.problem if first.problem.structure.is_table else first.problem
    a, b = (on_rows_of(f.problem, frame).quantity("loglik", f.params) for f in (first, second))
    weight, n = frame.rows.weight, frame.sizes
    gap = np.where(weight > 0, a, 0) - np.where(weight > 0, b, 0)
    total = (weight * gap).sum(1)
    spread = np.sqrt((weight * (gap - ratio(total, n)[:, None]) ** 2).sum(1))
    if correction:
        total = (second.criterion(correction) - first.criterion(correction)) / 2
    # Two fits that coincide leave only rounding to compare.
    z = np.where(spread > 1e-6, ratio(total, spread), np.nan)
    return Outcome(z, 2 * ndtr(-np.abs(z)), 0, np.full(len(z), "normal", object), np.zeros(len(z), int))
