"""Checks that two sides agree on regressions that may have several maxima, or a supremum at infinity.

zkjax's log-likelihood must be the peer's or higher. It may be lower only where the peer is on its way to a supremum
at infinity that is too close to displace zkjax's finite maximum.
"""

import tempfile

from bench import data
from bench.maxima.datasets import Dataset
from bench.maxima.search import multi_start
from bench.maxima.verdicts import OK, TOLERANCE, overturn
from bench.real_data.pscl import pscl_fit, rows_of
from bench.real_data.reference import likelihood_of, reference
from bench.real_data.verdicts import rule_allows_lower


def _shortfalls(mine, other):
    """Yield the index, zkjax's status and both log-likelihoods of each fit in which zkjax is below the peer."""
    fits = zip(mine.answer["status"], mine.answer["loglik"], other.answer["loglik"])
    for index, (status, ours, theirs) in enumerate(fits):
        if not ours >= theirs - TOLERANCE:
            yield index, status, ours, theirs


def agree_on_small_regressions(mine, other, family):
    """Raise `AssertionError` unless the independent multi-start explains each fit that is below the peer's."""
    counts, designs = data.small_regressions(family, len(other.answer["loglik"]))
    for index, status, ours, theirs in _shortfalls(mine, other):
        design = designs[index]
        found = multi_start(Dataset(family, counts[index], design, design[:, :2]))
        stands = status in OK and not overturn(status, ours, found)
        if not (stands and found.infinite >= theirs - TOLERANCE):
            raise AssertionError(f"dataset {index}: {status} at {ours}, below the peer's {theirs}")


def agree_on_real_rows(mine, other, case):
    """Raise `AssertionError` if the ZINB fit is below pscl's, unless pscl's is at infinity and within the margin."""
    for _, status, ours, theirs in _shortfalls(mine, other):
        with tempfile.TemporaryDirectory() as cache:
            likelihood = likelihood_of(rows_of(case, cache), "zinb")
            reached = reference(likelihood, pscl_fit(case, "zinb", cache).params)
        if not (rule_allows_lower(status, ours, reached) and reached.loglik >= theirs - TOLERANCE):
            raise AssertionError(f"{case.name}: {status} at {ours}, below the peer's {theirs}")
