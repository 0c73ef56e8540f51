"""The chi-bar-square law of a test whose null puts parameters on their boundary (Self & Liang 1987).

It is a mixture of chi-square laws, with one more degree of freedom for each parameter that leaves its boundary.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MOST_ONE_SIDED = 8
"""`projection` tries every face of the orthant, and each further parameter doubles their number."""
_DRAWS = 20_000


class Projection(NamedTuple):
    """The point of the positive orthant that is nearest to a vector."""

    squared_length: Float[np.ndarray, "*batch"]
    positive_components: Int[np.ndarray, "*batch"]


def _solve(
    matrix: Float[np.ndarray, "*#batch size size"], vector: Float[np.ndarray, "*batch size"]
) -> Float[np.ndarray, "*batch size"]:
    """Return inverse(matrix) vector; NaN for a singular or missing matrix, where NumPy would raise for the batch."""
    identity = np.eye(matrix.shape[-1])
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
        correlation = matrix / scale[..., :, None] / scale[..., None, :]
        is_unusable = ~np.isfinite(correlation).all((-2, -1))
        correlation = np.where(is_unusable[..., None, None], identity, correlation)
        is_unusable |= np.linalg.slogdet(correlation).sign <= 0
        precision = np.linalg.inv(np.where(is_unusable[..., None, None], identity, correlation))
        solution = (precision @ (vector / scale)[..., None])[..., 0] / scale
        return np.where(is_unusable[..., None], np.nan, solution)


def inverse(matrix: Float[np.ndarray, "*batch size size"]) -> Float[np.ndarray, "*batch size size"]:
    """Return the inverse by `_solve`, a column at a time."""
    unit_vectors = np.eye(matrix.shape[-1])
    return np.stack([_solve(matrix, np.broadcast_to(unit, matrix.shape[:-1])) for unit in unit_vectors], -1)


def quadratic(
    matrix: Float[np.ndarray, "*batch size size"], vector: Float[np.ndarray, "*batch size"]
) -> Float[np.ndarray, "*batch"]:
    """Return vector' inverse(matrix) vector."""
    return (vector * _solve(matrix, vector)).sum(-1)


def projection(covariance: Float[np.ndarray, "*#batch size size"], z: Float[np.ndarray, "*batch size"]) -> Projection:
    """Return the projection of z on the positive orthant, in the metric of the inverse covariance.

    It is the longest of the projections on the faces' planes that fall inside their face.
    """
    size = z.shape[-1]
    precision = inverse(covariance)
    score = (precision @ z[..., None])[..., 0]
    longest = np.where(np.isnan(score).any(-1), np.nan, 0.0)
    positive_components = np.zeros(score.shape[:-1], int)
    for dimension in range(1, size + 1):
        for face in map(list, combinations(range(size), dimension)):
            point = _solve(precision[..., face, :][..., face], score[..., face])
            squared_length = (point * score[..., face]).sum(-1)
            is_better = (point > 0).all(-1) & (squared_length > longest)
            longest = np.where(is_better, squared_length, longest)
            positive_components = np.where(is_better, dimension, positive_components)
    return Projection(longest, positive_components)


def weights(covariance: Float[np.ndarray, "datasets size size"]) -> Float[np.ndarray, "datasets size+1"]:
    """Return, for j = 0, 1, ..., the probability that j of two or more parameters leave their boundary.

    The weights of even j add up to 1/2, as do those of odd j, so up to three parameters need only the two ends.
    """
    size = covariance.shape[-1]
    if size > 3:
        return _simulated_weights(covariance)
    all_leave = _orthant_probability(covariance)
    if size == 2:
        return np.column_stack([0.5 - all_leave, np.full(len(covariance), 0.5), all_leave])
    none_leaves = _orthant_probability(inverse(covariance))
    return np.column_stack([none_leaves, 0.5 - all_leave, 0.5 - none_leaves, all_leave])


def _orthant_probability(covariance: Float[np.ndarray, "datasets size size"]) -> Float[np.ndarray, " datasets"]:
    """Return the probability that a centred normal vector of two or three components is positive in all.

    It is 2^-size + (sum of the arcsines of the correlations) / (2^(size - 1) pi).
    """
    size = covariance.shape[-1]
    scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    correlations = [covariance[:, i, j] / (scale[:, i] * scale[:, j]) for i, j in combinations(range(size), 2)]
    angles = sum(np.arcsin(np.clip(correlation, -1, 1)) for correlation in correlations)
    return 0.5**size + angles / (2 ** (size - 1) * np.pi)


def _simulated_weights(covariance: Float[np.ndarray, "datasets size size"]) -> Float[np.ndarray, "datasets size+1"]:
    """Return `weights` from the projections of normal draws, which are the same in every call; NaN if singular."""
    size = covariance.shape[-1]
    standard_draws = np.random.default_rng(0).normal(size=(_DRAWS, size))
    result = np.full((len(covariance), size + 1), np.nan)
    for dataset_index in np.flatnonzero(np.isfinite(covariance).all((1, 2))):
        matrix = covariance[dataset_index]
        try:
            draws = standard_draws @ np.linalg.cholesky(matrix).T
        except np.linalg.LinAlgError:
            continue
        leaving = projection(matrix, draws).positive_components
        result[dataset_index] = np.bincount(leaving, minlength=size + 1) / _DRAWS
    return result


def p_value(
    statistic: Float[np.ndarray, " datasets"],
    two_sided: Int[np.ndarray, " datasets"] | int,
    mixture: Float[np.ndarray, "#datasets components"],
) -> Float[np.ndarray, " datasets"]:
    """Return the sum over j of mixture[j] P(chi-square(two_sided + j) >= statistic)."""
    from scipy.special import chdtrc

    degrees_of_freedom = np.reshape(two_sided, (-1, 1)) + np.arange(mixture.shape[1])
    # With no degree of freedom the law is a point at 0.
    tails = np.where(degrees_of_freedom > 0, chdtrc(degrees_of_freedom, statistic[:, None]), 0)
    pvalue = (mixture * tails).sum(1)
    pvalue = np.where(np.isnan(statistic), np.nan, pvalue)
    return np.where(statistic <= 0, 1.0, pvalue)


def name(df: int, one_sided: int) -> str:
    """Return the name of the law of `df` restrictions, of which so many are `one_sided`."""
    if one_sided == 0:
        return f"chi-square({df})"
    if one_sided == 1:
        return f"half chi-square({df - 1}), half chi-square({df})"
    return "chi-bar-square"
