"""The jackknife covariance: (n - 1) / n times the scatter of the n estimates that each leave one observation out.

Equal observations give the same estimate, so each distinct row is left out once, and its estimate is weighted.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zkjax import limits
from zkjax.data.rows import whole_weights
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.resampling import (
    Resamples,
    Resampling,
    batch_sizes,
    bootstrap,
    failures,
    refit_estimates,
    scatter_of,
)
from zkjax.runtime.threads import in_parallel

_MEMO_KEY = "jackknife"


class Jackknife(NamedTuple):
    """The jackknife of each dataset."""

    covariance: Float[np.ndarray, "datasets parameters parameters"]
    failed: Int[np.ndarray, " datasets"]
    """The number of observations without which the fit fails."""


def jackknife(fitted: Fitted) -> Jackknife:
    """Return the jackknife of each dataset, which is computed once; NaN for a dataset whose own fit failed."""

    def compute() -> Jackknife:
        size = fitted.problem.structure.size
        covariance = np.full((len(fitted), size, size), np.nan)
        failed = np.zeros(len(fitted), int)
        chosen = np.flatnonzero(fitted.has_estimates).tolist()
        for dataset_index, result in zip(chosen, in_parallel(partial(_of_dataset, fitted), chosen)):
            covariance[dataset_index], failed[dataset_index] = result
        return Jackknife(covariance, failed)

    return fitted.cached(_MEMO_KEY, compute)


def _of_dataset(fitted: Fitted, dataset_index: int) -> tuple[Float[np.ndarray, "parameters parameters"], int]:
    """Return one dataset's jackknife covariance, and the number of observations without which its fit fails."""
    rows = fitted.problem.take([dataset_index]).merged_rows
    weight = whole_weights(rows)[0]
    occupied = np.flatnonzero(weight)
    limits.require_within(
        "the jackknife's distinct rows, squared",
        float(len(occupied)) ** 2,
        20 * limits.ARRAY_CELLS,
        "use se='sandwich'",
    )
    by_batch = []
    start = 0
    for size in batch_sizes(len(occupied), rows.length):
        left_out = occupied[start : start + size]
        weights = np.tile(weight, (size, 1))
        weights[np.arange(size), left_out] -= 1
        resamples = Resamples(rows._replace(weight=weights), np.full(size, dataset_index))
        by_batch.append(refit_estimates(fitted, resamples, len(occupied)))
        start += size
    count, scatter = scatter_of(np.concatenate(by_batch)[None], weight[occupied])
    covariance = scatter * ratio(count - 1, count)
    return covariance[0], int(weight.sum() - count.item())


def failed_refits(fitted: Fitted) -> Float[np.ndarray, " datasets"] | None:
    """Return how many refits have failed in all the bootstraps and the jackknife that these fits have had.

    It is NaN for a dataset whose own fit failed, and None if there has been no such refit.
    """
    counts = [failures(bootstrap(fitted, key)) for key in fitted.memo if isinstance(key, Resampling)]
    if _MEMO_KEY in fitted.memo:
        counts.append(jackknife(fitted).failed)
    if not counts:
        return None
    return np.where(fitted.ok, sum(counts), np.nan)
