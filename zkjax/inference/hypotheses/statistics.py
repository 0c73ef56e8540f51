"""The likelihood-ratio, Wald, score and gradient statistics of nested fits.

In the formulas, R holds the null's restrictions, V is the inverse Fisher information of the full model, s is its
score at the null estimate, and d is the full estimate less the null estimate.
"""

import numpy as np
from jaxtyping import Bool, Float

from zkjax.inference.covariance import covariance_at
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.nesting import Nesting
from zkjax.likelihood.hurdle import hurdle_params
from zkjax.likelihood.information import score
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import MODIFY
from zkjax.solvers.rounds import newton_on_all
from zkjax.solvers.status import has_supremum, is_ok

# A supremum at infinity is approached only to about 1e-6.
_LIKELIHOOD_SLACK = 1e-4

_ByDataset = Float[np.ndarray, " datasets"]


def statistic_of(test: str, null: Fitted, full: Fitted, nesting: Nesting) -> _ByDataset:
    """Return the test's statistic; NaN where a fit lacks what it needs.

    The likelihood ratio needs only the two suprema, the score test a finite null estimate, and the others both
    estimates.
    """
    if test == "lr":
        return _ratio_statistic(null, full, nesting)
    if test == "score":
        return np.where(null.ok, _score_statistic(full, nesting), np.nan)
    formula = _gradient_statistic if test == "gradient" else _wald_statistic
    statistic = np.where(_stays_at_null(full, nesting), 0.0, formula(full, nesting))
    return np.where(null.ok & full.ok, statistic, np.nan)


def likelihood_ratio(null: Fitted, full: Fitted) -> _ByDataset:
    """Return twice the gain in log-likelihood, or 0 if there is none; NaN if either search failed."""
    return np.maximum(2 * (_supremum(full) - _supremum(null)), 0)


def _supremum(fitted: Fitted) -> _ByDataset:
    """Return the log-likelihood that each search reached, even if only in a limit; NaN if it failed."""
    return np.where(has_supremum(fitted.solution.status), fitted.solution.loglik, np.nan)


def _stays_at_null(full: Fitted, nesting: Nesting) -> Bool[np.ndarray, " datasets"]:
    """Return where every tested parameter stays at 0. The two fits are then one, but for rounding."""
    all_one_sided = len(nesting.one_sided) == nesting.df
    return np.all(full.on_boundary[:, nesting.one_sided], axis=1) & all_one_sided


def _ratio_statistic(null: Fitted, full: Fitted, nesting: Nesting) -> _ByDataset:
    """Return `likelihood_ratio`, after a second search wherever the full fit ended below a finite null estimate."""
    statistic = likelihood_ratio(null, full)
    is_rounding = (null.ok & full.ok) | (statistic < _LIKELIHOOD_SLACK)
    statistic[_stays_at_null(full, nesting) & is_rounding] = 0
    ended_below = 2 * (_supremum(null) - _supremum(full)) > _LIKELIHOOD_SLACK
    has_start = null.ok & np.isfinite(nesting.params).all(1)
    again = np.flatnonzero(ended_below & has_start)
    if len(again):
        maximum = _maximum_from(full.problem.take(again), nesting.params[again])
        gain = 2 * (maximum - null.loglik[again])
        statistic[again] = np.where(gain > _LIKELIHOOD_SLACK, gain, 0)
    return statistic


def _maximum_from(problem: Problem, start: Float[np.ndarray, "datasets parameters"]) -> _ByDataset:
    """Return the log-likelihood at the finite maximum that Newton's method reaches from `start`, or NaN."""
    if problem.structure.kind == MODIFY:
        start = problem.run(hurdle_params, start)
    solution = newton_on_all(problem, start)
    return np.where(is_ok(solution.status), solution.loglik, np.nan)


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
    restricted = restricted_covariance(full, nesting, full.params, full.on_boundary)
    return chi_bar.quadratic(restricted @ restrictions.transpose(0, 2, 1), departure)


def _score_statistic(full: Fitted, nesting: Nesting) -> _ByDataset:
    """Return (R V s)' inverse(R V R') (R V s), with V at the null estimate.

    R V s is the departure from the null after one step of Fisher scoring. Its one-sided components count only as far
    as they point into the parameter space.
    """
    restricted = restricted_covariance(full, nesting, nesting.params, nesting.held)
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


def restricted_covariance(
    full: Fitted,
    nesting: Nesting,
    params: Float[np.ndarray, "datasets parameters"],
    held: Bool[np.ndarray, "datasets parameters"],
) -> Float[np.ndarray, "datasets restrictions parameters"]:
    """Return R V at `params`, with the `held` parameters fixed unless they are under test."""
    is_tested = np.isin(np.arange(held.shape[1]), nesting.one_sided)
    return nesting.restrictions @ covariance_at(full.problem, "expected", params, held & ~is_tested)
