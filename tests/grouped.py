"""Counts in groups, and their marginal likelihood by brute force with SciPy alone."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

SALAMANDERS = pd.read_csv(Path(__file__).parent.parent / "docs/data/salamanders.csv")


def grouped_frame(sizes, seed=0, sd=0.7, slope_sd=0.0, mass_sd=0.0, intercept=0.8, mass_logit=-1.0):
    """Return zero-inflated Poisson counts `y` with a covariate `x`, in groups `g` of these sizes."""
    generator = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    effects = generator.normal(size=(3, len(sizes)))[:, group]
    x = generator.normal(size=len(group))
    mean = np.exp(intercept + sd * effects[0] + (0.4 + slope_sd * effects[1]) * x)
    is_extra = generator.random(len(group)) < special.expit(mass_logit + mass_sd * effects[2])
    return pd.DataFrame({"g": group, "x": x, "y": np.where(is_extra, 0, generator.poisson(mean))})


def normal_grid(covariance, step, reach=8.0):
    """Return the nodes and log-weights of a trapezoid sum over a centred normal distribution."""
    covariance = np.atleast_2d(covariance)
    axis = np.arange(-reach, reach + step / 2, step)
    z = np.stack(np.meshgrid(*[axis] * len(covariance))).reshape(len(covariance), -1)
    z = z[:, (z**2).sum(0) <= reach**2]
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ z, (stats.norm.logpdf(z) + np.log(step)).sum(0)


def covariance_of(params):
    """Return the covariance of effects that are all correlated, from a fit's parameters."""
    spreads = params.filter(like="sd:").to_numpy()
    correlation = np.eye(len(spreads))
    correlation[np.triu_indices(len(spreads), 1)] = params.filter(like="cor:").fillna(0)
    return (correlation + np.triu(correlation, 1).T) * np.outer(spreads, spreads)


def integrated(frame, log_pmf, covariance, step=0.02, by="g"):
    """Return each group's marginal log-likelihood. `log_pmf(rows, b)` gives rows by nodes, for effects by nodes."""
    effects, log_weight = normal_grid(covariance, step)
    return np.array([special.logsumexp(log_pmf(rows, effects).sum(0) + log_weight) for _, rows in frame.groupby(by)])


def inflated(y, log_base, mass):
    """Return the log-probability of counts under a base with extra zeros."""
    with np.errstate(divide="ignore"):
        return np.logaddexp(np.log1p(-mass) + log_base, np.where(y == 0, np.log(mass), -np.inf))


def columns(rows, *names):
    """Return columns of a frame, ready to broadcast against nodes."""
    return [rows[name].to_numpy()[:, None] for name in names]


def zip_logliks(frame, params, step=0.02):
    """Return `integrated` for `y ~ x + (1 | g)` with a constant mass, at the parameters in their order."""
    intercept, slope, mass, sd = params

    def log_pmf(rows, b):
        y, x = columns(rows, "y", "x")
        return inflated(y, stats.poisson.logpmf(y, np.exp(intercept + slope * x + b[0])), mass)

    return integrated(frame, log_pmf, sd**2, step)
