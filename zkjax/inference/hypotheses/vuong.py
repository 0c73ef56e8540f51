"""Vuong's (1989) test of two fits that are not nested."""

import numpy as np
from jaxtyping import Float

from zkjax.errors import InputError, require_choice
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.hypotheses.nesting import is_nested
from zkjax.inference.hypotheses.outcome import Outcome
from zkjax.inference.hypotheses.same_data import require_same_data
from zkjax.likelihood.problem import Problem

# Two fits that coincide leave only rounding to compare.
_LEAST_SPREAD = 1e-6


def vuong(first: Fitted, second: Fitted, correction: str | None) -> Outcome:
    """Return the test by z = sum of d / (sqrt(n) sd(d)), where positive values favour the first fit.

    For each observation, d is its log-probability in the first fit less that in the second. The `correction` "aic"
    or "bic" replaces the sum by half the difference of that criterion.
    """
    from scipy.special import ndtr

    _check(first, second, correction)
    common = second.problem if first.problem.structure.is_table else first.problem
    weight = common.rows.weight
    difference = _log_probabilities(first, common) - _log_probabilities(second, common)
    total = (weight * difference).sum(1)
    mean = ratio(total, common.sizes)
    spread = np.sqrt((weight * (difference - mean[:, None]) ** 2).sum(1))
    if correction:
        total = (second.criterion(correction) - first.criterion(correction)) / 2
    z = np.where(spread > _LEAST_SPREAD, ratio(total, spread), np.nan)
    return Outcome(
        statistic=z,
        pvalue=2 * ndtr(-np.abs(z)),
        df=0,
        law=np.full(len(z), "normal", object),
        failed_resamples=np.zeros(len(z), int),
    )


def _check(first: Fitted, second: Fitted, correction: str | None) -> None:
    """Raise `InputError` unless the test applies to these fits."""
    require_choice("correction", correction, (None, "aic", "bic"))
    first.require_likelihood("a test")
    second.require_likelihood("a test")
    for fitted in (first, second):
        fitted.require_independent_rows("Vuong's test", "use compare, which ranks fits by AIC")
    require_same_data(first, second)
    if is_nested(first, second) or is_nested(second, first):
        raise InputError(
            "Vuong's test is not valid for nested fits, such as a model and its inflated form: use lr_test"
        )


def _log_probabilities(fitted: Fitted, common: Problem) -> Float[np.ndarray, "datasets rows"]:
    """Return the fit's log-probability of each row of `common`, which holds the same counts; 0 for padding."""
    problem = fitted.problem
    if problem.structure.is_table:
        problem = problem.with_rows(common.rows.without_covariates())
    return np.where(common.rows.weight > 0, problem.quantity("loglik", fitted.point), 0)
