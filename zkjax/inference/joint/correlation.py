"""Pearson's correlation of two counts, which is not that of their latent normals.

A count is a sum of steps [Z > z] at the normal scores z of its cdf. Mehler's expansion of the bivariate normal density
makes the covariance the sum over k of rho^k a_k b_k / k, where a_k sums the density times the orthonormal Hermite
polynomial of degree k - 1 over one count's steps. The cost follows the widths of the two margins, not their product.
"""

import math
from operator import itemgetter

import numpy as np
from jaxtyping import Float

from zkjax import limits
from zkjax.likelihood.joint.problem import JointProblem
from zkjax.likelihood.problem import Problem

_NEGLIGIBLE_TAIL = 1e-12
_LAST_TERM = 1e-11
_MOST_TERMS = 200_000
_CELLS_AT_ONCE = 2**19


def _steps(
    margin: Problem,
    params: Float[np.ndarray, "1 _parameters"],
    first: Float[np.ndarray, " rows"],
    width: int,
) -> tuple[Float[np.ndarray, "rows steps"], Float[np.ndarray, " rows"]]:
    """Return the normal score of the cdf at `width` counts from each row's first, and each row's variance."""
    from scipy.special import ndtri

    counts = first[:, None] + np.arange(width)
    repeated = margin.with_rows(margin.rows.map(lambda array: np.repeat(array, width, -1)))
    chance = repeated.quantity("pmf", params, counts.reshape(1, -1)).reshape(counts.shape)
    below = np.cumsum(chance, 1)[:, :-1]
    above = np.cumsum(chance[:, ::-1], 1)[:, -2::-1]
    tails = np.clip(np.minimum(below, above), np.finfo(float).tiny, 0.5)
    mean = (chance * counts).sum(1) / chance.sum(1)
    return np.where(below < above, 1, -1) * ndtri(tails), (chance * (counts - mean[:, None]) ** 2).sum(1)


def _covariance(
    first: Float[np.ndarray, "rows _steps"], second: Float[np.ndarray, "rows _steps"], rho: float
) -> Float[np.ndarray, " rows"]:
    """Return the covariance of two counts in each row, given the normal scores of their steps."""
    terms = min(math.ceil(math.log(_LAST_TERM) / math.log(max(abs(rho), _LAST_TERM))), _MOST_TERMS)
    scores = np.hstack([first, second])
    earlier = np.zeros_like(scores)
    current = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    covariance = np.zeros(len(scores))
    for k in range(1, terms + 1):
        of_first, of_second = np.add.reduceat(current, [0, first.shape[1]], axis=1).T
        covariance += rho**k / k * of_first * of_second
        earlier, current = current, (scores * current - math.sqrt(k - 1) * earlier) / math.sqrt(k)
    return covariance


def _of_dataset(
    margins: list[Problem], params: list[Float[np.ndarray, "1 _parameters"]], rho: float
) -> Float[np.ndarray, " rows"]:
    """Return the correlation in each row of one dataset."""
    length = margins[0].rows.length
    firsts, widths = [], []
    for margin, own in zip(margins, params):
        tails = np.full((1, length), _NEGLIGIBLE_TAIL)
        first, last = (margin.quantity("quantile", own, level)[0] for level in (tails, 1 - tails))
        widest = np.nanmax(last - first, initial=0) + 2
        limits.require_within("the number of counts that a margin spreads over", widest, limits.SUPPORT_WIDTH)
        firsts.append(first)
        widths.append(int(widest))
    correlations = np.empty(length)
    step = max(1, _CELLS_AT_ONCE // max(widths))
    for start in range(0, length, step):
        some = slice(start, start + step)
        parts = [margin.with_rows(margin.rows.map(itemgetter((..., some)))) for margin in margins]
        scores, variances = zip(*map(_steps, parts, params, [first[some] for first in firsts], widths))
        with np.errstate(divide="ignore", invalid="ignore"):
            correlations[some] = _covariance(scores[0], scores[1], rho) / np.sqrt(variances[0] * variances[1])
    return correlations


def count_correlation(
    problem: JointProblem, pair: tuple[int, int], params: Float[np.ndarray, "datasets parameters"]
) -> Float[np.ndarray, "datasets rows"]:
    """Return the correlation of a pair of counts, given each row's covariates; NaN where a parameter is."""
    structure = problem.structure
    correlations = np.full((len(params), problem.rows.length), np.nan)
    for dataset in np.flatnonzero(np.isfinite(params).all(1)).tolist():
        margins = [problem.margins[response].take([dataset]) for response in pair]
        own = [params[[dataset], structure.slices[response]] for response in pair]
        correlations[dataset] = _of_dataset(margins, own, params[dataset, structure.position_of(*pair)])
    return correlations
