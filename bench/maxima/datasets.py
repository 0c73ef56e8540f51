"""Small regressions with weak inflation. Dataset i of a cell does not depend on how many are asked for."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bench.data import FAMILIES

SIZE = 250
"""The datasets in each cell of a default run."""
ROWS = (30, 50, 100, 200)


class Cell(NamedTuple):
    """The datasets that one batch can fit: those of one family, with as many covariates on each mass."""

    family: str
    width: int

    @property
    def name(self):
        return f"{self.family}-{self.width}"


CELLS = [Cell(family, width) for family in ("zip", "zinb", "zkip", "zicmp") for width in (1, 2, 3)]


class Dataset(NamedTuple):
    """Counts `y`, the base's design `X` and the masses' design `Z`. Both designs begin with an intercept."""

    family: str
    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray

    @property
    def base(self):
        return FAMILIES[self.family]["base"]

    @property
    def points(self):
        return FAMILIES[self.family]["inflate"]


def _designs(n, width, rng):
    """Return the designs of the base and of the masses, which share up to two covariates."""
    covariates = rng.normal(size=(n, 5))
    shared = rng.integers(min(width, 2) + 1)
    of_mass = [0, 1][:shared] + [2, 3, 4][: width - shared]
    kind = rng.choice(["normal", "binary", "skewed"], p=[0.7, 0.15, 0.15])
    odd = rng.choice(of_mass)
    if kind == "binary":
        ones = round(n * rng.uniform(0.2, 0.5))
        covariates[:, odd] = rng.permutation(n) < ones
    if kind == "skewed":
        covariates[:, odd] = rng.exponential(size=n) - 1
    intercept = np.ones((n, 1))
    return np.hstack([intercept, covariates[:, :2]]), np.hstack([intercept, covariates[:, of_mass]])


def _typical_mean(rng):
    """Return the base's mean where the covariates are 0. It is below 5 in three datasets of four."""
    ranges = [(0.7, 5), (5, 30), (30, 1000)]
    low, high = ranges[rng.choice(3, p=[0.75, 0.15, 0.1])]
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _cmp_counts(log_rate, nu, rng):
    """Return a Conway-Maxwell-Poisson count for each rate, by inverting the distribution function."""
    top_mode = np.exp(log_rate.max() / nu)
    counts = np.arange(int(top_mode + 12 * np.sqrt(top_mode / nu)) + 60)
    pmf = special.softmax(np.outer(log_rate, counts) - nu * special.gammaln(counts + 1), axis=1)
    return (pmf.cumsum(axis=1) < rng.random((len(log_rate), 1))).sum(axis=1)


def _base_counts(base, design, rng):
    """Return counts from the base alone."""
    mean = _typical_mean(rng)
    effect = design[:, 1:] @ rng.uniform(-0.4, 0.4, 2)
    if base == "cmp":
        nu = rng.choice([0.5, 0.75, 1, 1.5, 2])
        mode = max(mean + (nu - 1) / (2 * nu), 0.3)
        return _cmp_counts(nu * (np.log(mode) + effect), nu, rng)
    lam = mean * np.exp(effect)
    alpha = rng.choice([0, 0.1, 0.3, 0.6, 1.2]) if base == "negbin" else 0
    if alpha:
        lam = lam * rng.gamma(1 / alpha, alpha, len(lam))
    return rng.poisson(lam)


def _log_odds(design, rng):
    """Return each row's log-odds of one mass against the base. Three masses in ten are absent."""
    if rng.random() < 0.3:
        return np.full(len(design), -np.inf)
    slopes = rng.normal(0, 0.5, design.shape[1] - 1)
    return rng.uniform(-3.5, -1) + design[:, 1:] @ slopes


def dataset(cell, index, seed=0):
    """Return one dataset of a cell."""
    rng = np.random.default_rng([seed, CELLS.index(cell), index])
    family = FAMILIES[cell.family]
    n = ROWS[index % len(ROWS)]
    base_design, mass_design = _designs(n, cell.width, rng)
    counts = _base_counts(family["base"], base_design, rng)
    log_odds = np.array([np.zeros(n)] + [_log_odds(mass_design, rng) for _ in family["inflate"]])
    source = np.argmax(log_odds + rng.gumbel(size=log_odds.shape), axis=0)
    return Dataset(cell.family, np.choose(source, [counts, *family["inflate"]]), base_design, mass_design)


def datasets(cell, size=SIZE, seed=0):
    """Return the first `size` datasets of a cell."""
    return [dataset(cell, index, seed) for index in range(size)]
