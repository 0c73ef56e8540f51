"""Joint counts for the tests, and their likelihood from SciPy alone."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import zkjax as zk
from bench.joint.peer import owen_cdf, scores

POISSON, ZIP, NB = zk.Model(), zk.Model(inflate=[0]), zk.Model("negbin")
TWO = {"a": ZIP, "b": POISSON}
THREE = {"a": POISSON, "b": POISSON, "c": POISSON}
NMES = Path(__file__).parent.parent / "docs/data/nmes.csv"


def zip_cdf(y, lam, mass):
    return np.where(y < 0, 0, mass + (1 - mass) * stats.poisson.cdf(y, lam))


def uniforms(n, correlations, seed):
    """Return responses by rows. One number stands for the correlation of two."""
    matrix = [[1, correlations], [correlations, 1]] if np.isscalar(correlations) else correlations
    return special.ndtr(np.random.default_rng(seed).multivariate_normal(np.zeros(len(matrix)), matrix, n).T)


def frame_of(n=300, rho=0.5, seed=0, slope=0.0):
    """Return a ZIP count a and a Poisson count b, whose means may follow x."""
    generator = np.random.default_rng([1, seed])
    x = generator.normal(size=n)
    u, v = uniforms(n, rho, seed)
    a = np.maximum(stats.poisson.ppf(np.clip((u - 0.3) / 0.7, 0, 1), np.exp(1 + slope * x)), 0)
    b = stats.poisson.ppf(v, np.exp(0.5 - slope * x))
    return pd.DataFrame({"a": a.astype(int), "b": b.astype(int), "x": x, "site": generator.integers(0, 30, n)})


def three_poissons(n, correlations, seed=0):
    counts = stats.poisson.ppf(uniforms(n, correlations, seed).T, [1, 2, 3])
    return pd.DataFrame(counts.astype(int), columns=list(THREE))


def pair_logs(first, second, rho):
    """Return each row's log-probability, given each margin's cdf before its count and at it."""
    (a, b), (c, d) = map(scores, first), map(scores, second)
    return np.log(owen_cdf(b, d, rho) - owen_cdf(a, d, rho) - owen_cdf(b, c, rho) + owen_cdf(a, c, rho))


def two_logs(params, frame):
    """Return the rows' log-likelihoods under `TWO` without covariates."""
    lam, mass, mean, rho = params
    a, b = frame["a"].to_numpy(), frame["b"].to_numpy()
    return pair_logs(zip_cdf(np.stack([a - 1, a]), lam, mass), stats.poisson.cdf([b - 1, b], mean), rho)


def regression_logs(params, frame):
    """Return them with x in both means and in the mass."""
    a, b, x = (frame[name].to_numpy() for name in "abx")
    first = zip_cdf(np.stack([a - 1, a]), np.exp(params[0] + params[1] * x), special.expit(params[2] + params[3] * x))
    return pair_logs(first, stats.poisson.cdf([b - 1, b], np.exp(params[4] + params[5] * x)), params[6])


def pairwise_logs(params, frame):
    """Return the rows' pairwise log-likelihoods under `THREE`."""
    cdfs = [stats.poisson.cdf([frame[name] - 1, frame[name]], mean) for name, mean in zip(THREE, params)]
    return sum(pair_logs(*pair, rho) for pair, rho in zip(itertools.combinations(cdfs, 2), params[3:]))


def row_slopes(logs, params, step=1e-5):
    """Return parameters by rows."""
    return np.stack([(logs(params + move) - logs(params - move)) / (2 * step) for move in step * np.eye(len(params))])
