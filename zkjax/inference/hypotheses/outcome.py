"""What tests share: the form of their outcome, and the p-value of a bootstrap."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

TIE = 1e-8
"""Statistics that differ by no more than this count as equal."""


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
