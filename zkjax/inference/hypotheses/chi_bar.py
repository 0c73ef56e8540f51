"""The chi-bar-square law of a test whose null puts parameters on their boundary (Self & Liang 1987)."""

from itertools import combinations

import numpy as np

MOST_ONE_SIDED = 8
_DRAWS = 20_000


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A batched solve that gives NaN for a singular or missing matrix, where NumPy would raise for the batch."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
        unit = matrix / scale[..., :, None] / scale[..., None, :]
        bad = ~np.isfinite(unit).all((-2, -1))
        unit = np.where(bad[..., None, None], np.eye(unit.shape[-1]), unit)
        bad |= np.linalg.slogdet(unit).sign <= 0
        inverse = np.linalg.inv(np.where(bad[..., None, None], np.eye(unit.shape[-1]), unit))
        return np.where(bad[..., None], np.nan, (inverse @ (vector / scale)[..., None])[..., 0] / scale)


def quadratic(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """vector' inverse(matrix) vector."""
    return (vector * solve(matrix, vector)).sum(-1)


def projection(covariance: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared length of z projected on the positive orthant, and how many components stay positive."""
    size = z.shape[-1]
    precision = np.stack([solve(covariance, np.broadcast_to(e, covariance.shape[:-1])) for e in np.eye(size)], -1)
    score = (precision @ z[..., None])[..., 0]
    best, positive = np.where(np.isnan(score).any(-1), np.nan, 0.0), np.zeros(score.shape[:-1], int)
    for count in range(1, size + 1):
        for face in map(list, combinations(range(size), count)):
            point = solve(precision[..., face, :][..., face], score[..., face])
            length = (point * score[..., face]).sum(-1)
            better = (point > 0).all(-1) & (length > best)
            best, positive = np.where(better, length, best), np.where(better, count, positive)
    return best, positive


def _orthant(covariance: np.ndarray) -> np.ndarray:
    """P(all components are positive), in two or three dimensions."""
    size = covariance.shape[-1]
    scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    angles = sum(
        np.arcsin(np.clip(covariance[:, i, j] / (scale[:, i] * scale[:, j]), -1, 1))
        for i, j in combinations(range(size), 2)
    )
    return 0.5**size + angles / (2 ** (size - 1) * np.pi)


def weights(covariance: np.ndarray) -> np.ndarray:
    """For j = 0, 1, ..., the probability that j of the parameters leave their boundary."""
    size = covariance.shape[-1]
    if size > 3:
        normal = np.random.default_rng(0).normal(size=(_DRAWS, size))
        result = np.full((len(covariance), size + 1), np.nan)
        for b in np.flatnonzero(np.isfinite(covariance).all((1, 2))):
            _, positive = projection(covariance[b], normal @ np.linalg.cholesky(covariance[b]).T)
            result[b] = np.bincount(positive, minlength=size + 1) / _DRAWS
        return result
    everything = _orthant(covariance)
    if size == 2:
        return np.column_stack([0.5 - everything, np.full(len(covariance), 0.5), everything])
    nothing = _orthant(np.stack([solve(covariance, np.broadcast_to(e, covariance.shape[:2])) for e in np.eye(3)], -1))
    return np.column_stack([nothing, 0.5 - everything, 0.5 - nothing, everything])


def p_value(statistic: np.ndarray, two_sided: int, mixture: np.ndarray) -> np.ndarray:
    from scipy.special import chdtrc

    tails = [chdtrc(two_sided + j, statistic) if two_sided + j else statistic <= 0 for j in range(mixture.shape[1])]
    return np.where(statistic <= 0, 1.0, (mixture * np.column_stack(tails)).sum(1) + 0 * statistic)
