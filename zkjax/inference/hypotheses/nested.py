"""The tests of nested fits: which null law gives each dataset its p-value."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
from jaxtyping import Bool, Float

from zkjax.errors import InputError, require_choice
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.bounds import Bound, bound_on
from zkjax.inference.hypotheses.nesting import Nesting, nest, only_loses_rows
from zkjax.inference.hypotheses.outcome import NULL_LAWS, TIE, Outcome, ProgressBar, bootstrap_p_value
from zkjax.inference.hypotheses.random_effects import mixed_test
from zkjax.inference.hypotheses.refitting import resampled_statistics
from zkjax.inference.hypotheses.same_data import require_same_data
from zkjax.inference.hypotheses.sequential import sequential_bootstrap
from zkjax.inference.hypotheses.statistics import restricted_covariance, statistic_of
from zkjax.inference.resampling import Resampling
from zkjax.runtime.batching import Progress

NESTED_TESTS = ("lr", "wald", "score", "gradient")

# A p-value that is known to lie above this level needs no resamples.
_LEVEL = 0.05
# Nor does one that is known to within this factor, which is about the error of the sequential bootstrap.
_CLOSE_ENOUGH = 1.5

_ByDataset = Float[np.ndarray, " datasets"]


def no_bar(total: int) -> AbstractContextManager[Progress]:
    """Return a `ProgressBar`'s context that shows nothing."""
    return nullcontext(lambda done: None)


def nested_test(
    test: str, null: Fitted, full: Fitted, law: str, resampling: Resampling, bar: ProgressBar = no_bar
) -> Outcome:
    """Return one of `NESTED_TESTS`, with p-values from one of `NULL_LAWS`."""
    null.require_likelihood("a test")
    full.require_likelihood("a test")
    require_same_data(null, full)
    if null.integration or full.integration:
        return mixed_test(test, null, full, law, resampling, bar)
    nesting = nest(null, full.problem)
    check_law(test, nesting, law)
    statistic = np.where(null.has_estimates, statistic_of(test, null, full, nesting), np.nan)
    if law == "bootstrap":
        return _by_bootstrap(test, null, full, statistic, nesting.df, resampling, bar)

    outcome = _by_limiting_law(statistic, full, nesting)
    chosen = np.flatnonzero(_lacks_limiting_law(null, full, nesting))
    if law == "asymptotic" or not len(chosen):
        return outcome
    parts = full.problem.parts_of(chosen)
    bounds = [bound_on(statistic[some], null.take(some), full.problem.take(some)) for some in parts]
    bound = Bound(*map(np.concatenate, zip(*bounds)))
    outcome.pvalue[chosen] = bound.pvalue
    outcome.law[chosen] = bound.law
    doubtful = chosen[_is_in_doubt(bound, resampling.resamples)]
    if len(doubtful):
        with bar(len(doubtful) * resampling.resamples) as progress:
            tally = sequential_bootstrap(
                test, null.take(doubtful), full.take(doubtful), statistic[doubtful], resampling, progress
            )
        # Resamples that fail or do not count shorten the reach, perhaps to less than the bound's.
        is_within_reach = outcome.pvalue[doubtful] > 1 / (1 + tally.counted)
        outcome.pvalue[doubtful[is_within_reach]] = tally.pvalue[is_within_reach]
        outcome.law[doubtful[is_within_reach]] = "bootstrap"
        outcome.failed_resamples[doubtful] = tally.failed
    return outcome


def check_law(test: str, nesting: Nesting, law: str) -> None:
    """Raise `InputError` unless the test, with this null law, applies to the hypothesis."""
    require_choice("null law", law, NULL_LAWS)
    if not nesting.regular and (test != "lr" or law == "asymptotic"):
        raise InputError(
            "the null removes a part that has covariates, whose coefficients then have no value; "
            "only the likelihood-ratio test applies, with method='auto' or 'bootstrap'"
        )
    if len(nesting.one_sided) > chi_bar.MOST_ONE_SIDED and (test == "score" or law == "asymptotic"):
        raise InputError(f"with more than {chi_bar.MOST_ONE_SIDED} parameters at 0, use lr_test with method='auto'")


def _has_chi_bar_law(nesting: Nesting) -> bool:
    """Return whether the hypothesis has a chi-bar-square law whose weights can be computed."""
    return nesting.regular and len(nesting.one_sided) <= chi_bar.MOST_ONE_SIDED


def _lacks_limiting_law(null: Fitted, full: Fitted, nesting: Nesting) -> Bool[np.ndarray, " datasets"]:
    """Return where `_by_limiting_law` does not hold. A nuisance parameter at the end of its range changes the law."""
    # The weights of several one-sided restrictions need the information of a finite fit.
    is_harmless = only_loses_rows(null, full.problem) & (len(nesting.one_sided) <= 1)
    return nesting.held.any(1) | (nesting.runaway.any(1) & ~is_harmless) | (not _has_chi_bar_law(nesting))


def _is_in_doubt(bound: Bound, resamples: int) -> Bool[np.ndarray, " datasets"]:
    """Return where resamples could give a verdict, or a p-value, that the bound does not."""
    may_reject = bound.optimistic <= _LEVEL
    is_loose = bound.pvalue > _CLOSE_ENOUGH * bound.optimistic
    is_within_reach = bound.pvalue > 1 / (1 + resamples)
    return may_reject & is_loose & is_within_reach


def _by_limiting_law(statistic: _ByDataset, full: Fitted, nesting: Nesting) -> Outcome:
    """Return the test by the law that holds if the nuisance parameters are interior; NaN if there is no such law."""
    one_sided = len(nesting.one_sided)
    weights: Float[np.ndarray, "#datasets components"]
    if not _has_chi_bar_law(nesting):
        weights = np.full((1, 1), np.nan)
    elif one_sided <= 1:
        weights = np.full((1, one_sided + 1), 0.5**one_sided)
    else:
        restricted = restricted_covariance(full, nesting, nesting.params, nesting.held | nesting.runaway)
        weights = chi_bar.weights(restricted[:, :one_sided, nesting.one_sided])
    return Outcome(
        statistic=statistic,
        pvalue=chi_bar.p_value(statistic, nesting.df - one_sided, weights),
        df=nesting.df,
        law=np.full(len(statistic), chi_bar.name(nesting.df, one_sided), object),
        failed_resamples=np.zeros(len(statistic), int),
    )


def _by_bootstrap(
    test: str, null: Fitted, full: Fitted, statistic: _ByDataset, df: int, resampling: Resampling, bar: ProgressBar
) -> Outcome:
    """Return the test by all the resamples of every dataset whose statistic is positive."""
    wanted = statistic > TIE
    with bar(int(wanted.sum()) * resampling.resamples) as progress:
        resampled = resampled_statistics(test, null, full, resampling, wanted, progress)
    pvalue, failed = bootstrap_p_value(statistic, resampled)
    return Outcome(statistic, pvalue, df, np.full(len(statistic), "bootstrap", object), failed)
