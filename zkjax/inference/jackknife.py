"""The jackknife covariance: (n - 1) / n times the scatter of the n estimates that each leave one observation out.

Equal observations give the same estimate, so each distinct row is left out once, and its estimate is weighted.
"""

from collections.abc import Iterator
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
from zkjax.runtime.padding import padded_length
from zkjax.runtime.threads import in_parallel

_MEMO_KEY = "jackknife"
_LEFT_OUT_KEY = "left out"
_LEAST_LENGTH = 16


class Jackknife(NamedTuple):
    """The jackknife of each dataset."""

    covariance: Float[np.ndarray, "datasets parameters parameters"]
    failed: Int[np.ndarray, " datasets"]
    """The number of observations without which the fit fails."""


class LeftOut(NamedTuple):
    """The estimates without one observation of each distinct row."""

    estimates: Float[np.ndarray, "*datasets rows parameters"]
    weight: Int[np.ndarray, "*datasets rows"]
    """How many observations give each estimate; 0 for padding."""


def jackknife(fitted: Fitted) -> Jackknife:
    """Return the jackknife of each dataset, which is computed once; NaN for a dataset whose own fit failed."""

    def compute() -> Jackknife:
        size = fitted.problem.structure.size
        covariance = np.full((len(fitted), size, size), np.nan)
        failed = np.zeros(len(fitted), int)
        # A large batch has no room for all its refits, so they are kept only if `leave_one_out` has asked for them.
        by_dataset = _kept_refits(fitted) if _LEFT_OUT_KEY in fitted.memo else _of_each_dataset(fitted)
        for dataset_index, (estimates, weight) in by_dataset:
            count, scatter = scatter_of(estimates[None], weight)
            covariance[dataset_index] = (scatter * ratio(count - 1, count))[0]
            failed[dataset_index] = weight.sum() - count.item()
        return Jackknife(covariance, failed)

    return fitted.cached(_MEMO_KEY, compute)


def leave_one_out(fitted: Fitted) -> LeftOut:
    """Return the refits of all datasets, padded to one length. They are kept, and serve a later `jackknife` too."""
    by_dataset = _kept_refits(fitted)
    longest = max((len(left_out.weight) for _, left_out in by_dataset), default=1)
    length = padded_length(longest, _LEAST_LENGTH, fine=False)
    padded = LeftOut(
        np.full((len(fitted), length, fitted.problem.structure.size), np.nan), np.zeros((len(fitted), length), int)
    )
    for dataset_index, (estimates, weight) in by_dataset:
        padded.estimates[dataset_index, : len(weight)] = estimates
        padded.weight[dataset_index, : len(weight)] = weight
    return padded


def _kept_refits(fitted: Fitted) -> list[tuple[int, LeftOut]]:
    """Return `_of_each_dataset`, which is computed once."""
    return fitted.cached(_LEFT_OUT_KEY, lambda: list(_of_each_dataset(fitted)))


def _of_each_dataset(fitted: Fitted) -> Iterator[tuple[int, LeftOut]]:
    """Return the position and the refits of each dataset that has estimates."""
    chosen = np.flatnonzero(fitted.has_estimates).tolist()
    return zip(chosen, in_parallel(partial(_of_dataset, fitted), chosen))


def _of_dataset(fitted: Fitted, dataset_index: int) -> LeftOut:
    """Return one dataset's refits."""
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
    return LeftOut(np.concatenate(by_batch), weight[occupied])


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
