"""The likelihood-ratio, Wald, score and gradient tests of nested fits.

In the formulas, R holds the null's restrictions, V is the inverse Fisher information of the full model, s is its
score at the null estimate, and d is the full estimate less the null estimate.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from zkjax.data.merging import merge
from zkjax.data.rows import Rows, expanded
from zkjax.errors import InputError, require_choice
from zkjax.inference.covariance import covariance_at
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.nesting import Nesting, nest
from zkjax.inference.hypotheses.outcome import TIE, Outcome, bootstrap_p_value
from zkjax.inference.hypotheses.same_data import require_same_data
from zkjax.inference.resampling import Resamples, Resampling, over_resamples, resampling_workload
from zkjax.likelihood.information import score
from zkjax.likelihood.problem import Problem
from zkjax.solvers.status import has_supremum

NESTED_TESTS = ("lr", "wald", "score", "gradient")
NULL_LAWS = ("auto", "asymptotic", "bootstrap")

# A supremum at infinity is approached only to about 1e-6.
_LIKELIHOOD_SLACK = 1e-4

_ByDataset = Float[np.ndarray, " datasets"]


def nested_test(test: str, null: Fitted, full: Fitted, law: str, resampling: Resampling) -> Outcome:
    """Return one of `NESTED_TESTS`, with p-values from one of `NULL_LAWS`."""
    null.require_likelihood("a test")
    full.require_likelihood("a test")
    require_same_data(null, full)
    nesting = nest(null, full.problem)
    check_law(test, nesting, law)
    statistic = _statistic(test, null, full, nesting)

    by_bootstrap = _needs_bootstrap(nesting, law)
    pvalue = np.full(len(null), np.nan)
    failed = np.zeros(len(null), int)
    laws = np.full(len(null), "bootstrap", object)
    if not by_bootstrap.all():
        pvalue, laws[~by_bootstrap] = _asymptotic_p_value(statistic, full, nesting)
    if by_bootstrap.any():
        chosen = np.flatnonzero(by_bootstrap)
        observed = statistic[chosen]
        resampled = _resampled_statistics(test, null.take(chosen), full.take(chosen), resampling, observed > TIE)
        pvalue[chosen], failed[chosen] = bootstrap_p_value(observed, resampled)
    return Outcome(statistic, pvalue, nesting.df, laws, failed)


def check_law(test: str, nesting: Nesting, law: str) -> None:
    """Raise `InputError` unless the test, with this null law, applies to the hypothesis."""
    require_choice("null law", law, NULL_LAWS)
    if not nesting.regular and (test != "lr" or law == "asymptotic"):
        raise InputError(
            "the null removes a part that has covariates, whose coefficients then have no value; "
            "only the likelihood-ratio test with its bootstrap applies"
        )
    if len(nesting.one_sided) > chi_bar.MOST_ONE_SIDED and (test == "score" or law == "asymptotic"):
        raise InputError(f"with more than {chi_bar.MOST_ONE_SIDED} parameters at 0, use the bootstrap of lr_test")


def _needs_bootstrap(nesting: Nesting, law: str) -> Bool[np.ndarray, " datasets"]:
    """Return which datasets take their p-value from the bootstrap."""
    has_asymptotic_law = nesting.regular and len(nesting.one_sided) <= chi_bar.MOST_ONE_SIDED
    if law == "bootstrap" or not has_asymptotic_law:
        return np.ones(len(nesting.held), bool)
    # A nuisance parameter on its boundary changes the law.
    return np.any(nesting.held, axis=1) & (law == "auto")


def _statistic(test: str, null: Fitted, full: Fitted, nesting: Nesting) -> _ByDataset:
    """Return the test's statistic."""
    if test == "score":
        return _score_statistic(full, nesting)
    if test == "lr":
        statistic = likelihood_ratio(null, full)
    elif test == "gradient":
        statistic = _gradient_statistic(full, nesting)
    else:
        statistic = _wald_statistic(full, nesting)
    # If every tested parameter stays at 0 the two fits are one, and only rounding could tell them apart.
    all_one_sided = len(nesting.one_sided) == nesting.df
    stays_at_null = full.on_boundary[:, nesting.one_sided].all(1) & all_one_sided
    return np.where(stays_at_null & null.ok & full.ok, 0.0, statistic)


def likelihood_ratio(null: Fitted, full: Fitted) -> _ByDataset:
    """Return twice the gain in log-likelihood; NaN if either search failed, or the full one ended below the null."""
    statistic = 2 * (full.solution.loglik - null.loglik)
    is_sound = has_supremum(full.solution.status) & (statistic > -_LIKELIHOOD_SLACK)
    return np.where(is_sound, np.maximum(statistic, 0), np.nan)


def _gradient_statistic(full: Fitted, nesting: Nesting) -> _ByDataset:
    """Return s'd, or 0 if that is negative."""
    null_score = full.problem.run(score, nesting.params)
    shift = full.params - nesting.params
    return np.maximum((null_score * shift).sum(1), 0)


def _wald_statistic(full: Fitted, nesting: Nesting) -> _ByDataset:
    """Return (R d)' inverse(R V R') (R d), with V at the full estimate."""
    restrictions = nesting.restrictions
    shift = full.params - nesting.params
    departure = (restrictions @ shift[:, :, None])[:, :, 0]
    restricted = _restricted_covariance(full, nesting, full.params, full.on_boundary)
    return chi_bar.quadratic(restricted @ restrictions.transpose(0, 2, 1), departure)


def _score_statistic(full: Fitted, nesting: Nesting) -> _ByDataset:
    """Return (R V s)' inverse(R V R') (R V s), with V at the null estimate.

    R V s is the departure from the null after one step of Fisher scoring. Its one-sided components count only as far
    as they point into the parameter space.
    """
    restricted = _restricted_covariance(full, nesting, nesting.params, nesting.held)
    null_score = full.problem.run(score, nesting.params)
    departure = (restricted @ null_score[:, :, None])[:, :, 0]
    covariance = restricted @ nesting.restrictions.transpose(0, 2, 1)
    statistic = chi_bar.quadratic(covariance, departure)
    one_sided = len(nesting.one_sided)
    if one_sided:
        their_covariance = covariance[:, :one_sided, :one_sided]
        their_departure = departure[:, :one_sided]
        of_two_sided = (
            0 if one_sided == nesting.df else statistic - chi_bar.quadratic(their_covariance, their_departure)
        )
        statistic = of_two_sided + chi_bar.projection(their_covariance, their_departure).squared_length
    return np.maximum(statistic, 0)


def _restricted_covariance(
    full: Fitted,
    nesting: Nesting,
    params: Float[np.ndarray, "datasets parameters"],
    held: Bool[np.ndarray, "datasets parameters"],
) -> Float[np.ndarray, "datasets restrictions parameters"]:
    """Return R V at `params`, with the `held` parameters fixed unless they are under test."""
    is_tested = np.isin(np.arange(held.shape[1]), nesting.one_sided)
    return nesting.restrictions @ covariance_at(full.problem, "expected", params, held & ~is_tested)


def _asymptotic_p_value(statistic: _ByDataset, full: Fitted, nesting: Nesting) -> tuple[_ByDataset, str]:
    """Return the p-values from the statistic's limiting law, and the name of that law."""
    one_sided = len(nesting.one_sided)
    df = nesting.df
    weights: Float[np.ndarray, "#datasets components"]
    if one_sided == 0:
        weights = np.ones((1, 1))
        law = f"chi-square({df})"
    elif one_sided == 1:
        weights = np.full((1, 2), 0.5)
        law = f"half chi-square({df - 1}), half chi-square({df})"
    else:
        restricted = _restricted_covariance(full, nesting, nesting.params, nesting.held)
        weights = chi_bar.weights(restricted[:, :one_sided, nesting.one_sided])
        law = "chi-bar-square"
    return chi_bar.p_value(statistic, df - one_sided, weights), law


def _resampled_statistics(
    test: str, null: Fitted, full: Fitted, resampling: Resampling, wanted: Bool[np.ndarray, " datasets"]
) -> Float[np.ndarray, "datasets resamples"]:
    """Return the statistic of each resample that is drawn from the `wanted` null fits."""
    if null.problem.structure.is_table and not full.problem.structure.is_table:
        null = _as_regression(null, full.problem)
    workload = resampling_workload(full, resampling.resamples)

    def refit(fitted: Fitted, resamples: Resamples) -> Fitted:
        problem = _with_counts(fitted.problem.take(resamples.origin[:1]), resamples.rows)
        return Fitted.of(replace(problem, workload=workload))

    def statistics(resamples: Resamples) -> Float[np.ndarray, "_resamples 1"]:
        null_refits = refit(null, resamples)
        full_refits = refit(full, resamples)
        nesting = nest(null_refits, full_refits.problem)
        return _statistic(test, null_refits, full_refits, nesting)[:, None]

    return over_resamples(null, replace(resampling, parametric=True), statistics, 1, wanted)[:, :, 0]


def _as_regression(null: Fitted, full: Problem) -> Fitted:
    """Return a table's fit on the rows of a regression, so that it draws a count for each row."""
    no_covariates = (None,) * len(null.problem.structure.widths)
    rows = full.rows._replace(designs=no_covariates, offset=None)
    return replace(null, problem=null.problem.with_rows(rows), memo={})


def _with_counts(problem: Problem, drawn: Rows[np.ndarray]) -> Problem:
    """Return one dataset's model, with its own covariates and offset, on a batch of counts that were drawn for it."""
    if problem.structure.is_table:
        table = drawn._replace(designs=(), offset=None)
        return problem.with_rows(merge(table) if drawn.designs else table)
    observations = expanded(problem.rows)
    return problem.with_rows(drawn._replace(designs=observations.designs, offset=observations.offset))
