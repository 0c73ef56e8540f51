"""The datasets that zkjax and its peers both fit. Dataset i does not depend on how many are asked for."""

import numpy as np
from scipy import special, stats

INTERIOR = {"lam": 2, "pi_0": 0.2, "pi_2": 0.4}
NEAR_BOUNDARY = {"lam": 2, "pi_0": 0.02, "pi_2": 0.02}
SMALL_TABLE = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
SUNBURN = [2509, 758, 374, 127, 40, 47, 27, 19, 16]
COUNTS = np.arange(100)
FAMILIES = {
    "zip": {"base": "poisson", "inflate": [0]},
    "zkip": {"base": "poisson", "inflate": [0, 2]},
    "zinb": {"base": "negbin", "inflate": [0]},
    "zicmp": {"base": "cmp", "inflate": [0]},
    "zicmp_mean": {"base": "cmp_mean", "inflate": [0]},
    "zkinb": {"base": "negbin", "inflate": [0, 2]},
    "zkicmp": {"base": "cmp", "inflate": [0, 2]},
    "zmpl": {"base": "poisson_lindley", "modify": [0]},
    "hurdle": {"base": "poisson", "modify": [0]},
}
TABLE_TRUTHS = {"zkicmp": [3, 1.5, 0.4, 0.1], "zkinb": [3, 0.3, 0.3, 0.1], "zmpl": [1.5, -0.1]}


def table_pmf(family, values, y=COUNTS):
    if family == "zmpl":
        pmf = (1 - values[1]) * values[0] ** 2 * (y + values[0] + 2) / (values[0] + 1.0) ** (y + 3)
        return pmf + values[1] * (y == 0)
    lam, *shape, zero, two = values
    if family == "zkicmp":
        base = special.softmax(COUNTS * np.log(lam) - shape[0] * special.gammaln(COUNTS + 1))[y]
    elif family == "zkinb":
        r = 1 / shape[0]
        base = np.exp(
            special.gammaln(y + r)
            - special.gammaln(r)
            - special.gammaln(y + 1)
            + y * np.log(lam / (lam + r))
            - r * np.log1p(lam / r)
        )
    else:
        base = stats.poisson.pmf(y, lam)
    return (1 - zero - two) * base + zero * (y == 0) + two * (y == 2)


def tables(family, values, n, size):
    drawn = np.random.default_rng(0).multinomial(n, table_pmf(family, values), size)
    return drawn[:, : np.flatnonzero(drawn.any(0))[-1] + 1]


def _base_counts(family, eta, rng):
    """Return counts from a family's base, with alpha = 0.5 or nu = 1.3. Both forms of the CMP get the same counts."""
    if family.startswith("zicmp"):
        chance = special.softmax(eta[:, None] * COUNTS[:40] - 1.3 * special.gammaln(COUNTS[:40] + 1), 1)
        return (chance.cumsum(1) < rng.random((len(eta), 1))).sum(1)
    return rng.poisson(np.exp(eta) * (rng.gamma(2, 0.5, len(eta)) if family == "zinb" else 1))


def _regression(family, n, columns, rng):
    design = np.column_stack([np.ones(n), rng.normal(size=(n, columns - 1))])
    slopes = np.resize([0.3, -0.2], columns - 1) * np.sqrt(2 / (columns - 1))
    eta = design @ np.append(0.8, slopes)
    y = _base_counts(family, eta, rng)
    u = rng.random(n)
    return np.where(u < 0.3, 0, np.where((u > 0.85) & (family == "zkip"), 2, y)), design


def regressions(family, size, n=1000, columns=3):
    """Counts of shape (size, n), and designs of shape (size, n, columns)."""
    counts, designs = zip(*(_regression(family, n, columns, np.random.default_rng(b)) for b in range(size)))
    return (np.array(counts), np.array(designs)) if size > 1 else (counts[0][None], designs[0][None])


def small_regression(family, rng, n=100):
    """Return counts and their design. The base's mean is about 2.5, and the mass has the log-odds -1 + 0.5 x1."""
    design = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    intercept = 1.3 if family.startswith("zicmp") else 0.9
    counts = _base_counts(family, design @ [intercept, 0.3, -0.2], rng)
    is_inflated = rng.random(n) < special.expit(design[:, :2] @ [-1, 0.5])
    return np.where(is_inflated, 0, counts), design


def small_regressions(family, size):
    """Return counts of shape (size, 100), and designs of shape (size, 100, 3). The mass takes two columns."""
    counts, designs = zip(*(small_regression(family, np.random.default_rng(b)) for b in range(size)))
    return np.array(counts), np.array(designs)
