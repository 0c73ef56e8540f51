"""A block cut down to the replicates in which every method succeeded, so that all are judged on the same data."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from zkjax.solvers.status import is_ok
from zkjax.studies.blocks import Block, Key

# These say how often methods fail, so they keep all their replicates.
_KEPT_WHOLE = ("status", "failed", "message", "failed_resamples", "test_failed_resamples", "quadrature_error")


def _subject_of(key: Key) -> str | None:
    """Return the parameter or estimand that a column is about; None for a test, a criterion or a statistic."""
    is_about_parameter = key[0] in ("estimate", "se", "lower", "upper", "truth") or (key[0], len(key)) == ("pvalue", 3)
    return str(key[-1]) if is_about_parameter else None


def on_complete_replicates(block: Block, keys: Iterable[Key]) -> Block:
    """Return the block with NaN where any fit or own method failed, or where any lacks a value for that parameter.

    `keys` are those of all the cell's blocks, since a user's method need not give the same results in each.
    """
    datasets = len(next(iter(block.values())))
    all_ran = np.ones(datasets, bool)
    for key, column in block.items():
        if key[0] in ("status", "failed"):
            all_ran &= is_ok(column) if key[0] == "status" else ~column
    is_complete = defaultdict[str | None, np.ndarray](all_ran.copy)
    for key in keys:
        if key[0] in ("estimate", "se", "lower", "upper", "pvalue"):
            is_complete[_subject_of(key)] &= ~np.isnan(block.get(key, np.nan))
    return {
        key: column if key[0] in _KEPT_WHOLE else np.where(is_complete[_subject_of(key)], column, np.nan)
        for key, column in block.items()
    }
