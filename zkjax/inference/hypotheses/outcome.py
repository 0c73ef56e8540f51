"""What tests share: the form of their outcome, the p-value of a bootstrap, and the adjustment for many tests."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from zkjax.runtime.batching import Progress

NULL_LAWS = ("auto", "asymptotic", "bootstrap")
TIE = 1e-8
"""Statistics that differ by no more than this count as equal."""

ProgressBar = Callable[[int], AbstractContextManager[Progress]]
"""Given the most resamples that a job may need, it opens a callback for each further number that is dealt with."""


class Outcome(NamedTuple):
    """A test of each dataset."""

    statistic: Float[np.ndarray, " datasets"]
    pvalue: Float[np.ndarray, " datasets"]
    df: int
    """The number of restrictions; 0 for a test that has none."""
    law: Shaped[np.ndarray, " datasets"]
    """The name of the null law behind each p-value."""
    failed_resamples: Int[np.ndarray, " datasets"]


def bootstrap_p_value(
    observed: Float[np.ndarray, " datasets"], resampled: Float[np.ndarray, "datasets resamples"]
) -> tuple[Float[np.ndarray, " datasets"], Int[np.ndarray, " datasets"]]:
    """Return the p-values (1 + r) / (1 + B), and the numbers of resamples that failed.

    Of the B resamples that did not fail, r reach the observed statistic. A statistic of 0 needs no resamples.
    """
    valid = (~np.isnan(resampled)).sum(1)
    reaching = (resampled >= observed[:, None] - TIE).sum(1)
    pvalue = (1 + reaching) / (1 + valid)
    pvalue = np.where(np.isnan(observed) | (valid == 0), np.nan, pvalue)
    pvalue = np.where(observed <= TIE, 1.0, pvalue)
    failed = (resampled.shape[1] - valid) * (observed > TIE)
    return pvalue, failed


def benjamini_hochberg(pvalues: Float[np.ndarray, " datasets"]) -> Float[np.ndarray, " datasets"]:
    """Return the least false discovery rate at which each test rejects. A test without a value does not count."""
    from scipy.stats import false_discovery_control

    adjusted = np.full(len(pvalues), np.nan)
    has_value = ~np.isnan(pvalues)
    if has_value.any():
        adjusted[has_value] = false_discovery_control(np.minimum(pvalues[has_value], 1))
    return adjusted
