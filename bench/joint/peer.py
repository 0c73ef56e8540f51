"""A Gaussian-copula fit in SciPy that shares no code with zkjax, written as a careful user would."""

import numpy as np
from scipy import optimize, special, stats

_TERMS = np.arange(200.0)
_LOG_FACTORIALS = special.gammaln(_TERMS + 1)
_FAR = 8.5


def zkicmp_cdf(k, length, lam, nu, pi_0, pi_k):
    """Return the cdf at -1, 0, ..., length - 1."""
    logs = _TERMS * np.log(lam) - nu * _LOG_FACTORIALS
    terms = np.exp(logs - logs.max())
    pmf = (1 - pi_0 - pi_k) * terms / terms.sum()
    pmf[0] += pi_0
    pmf[k] += pi_k
    return np.append(0, np.cumsum(pmf[:length]))


def owen_cdf(h, k, rho):
    """Return the bivariate normal cdf by Owen's (1956) T function, which SciPy vectorises."""
    h, k = (np.where(z == 0, 1e-300, z) for z in (h, k))
    spread = np.sqrt(1 - rho**2)
    owen = special.owens_t(h, (k - rho * h) / (h * spread)) + special.owens_t(k, (h - rho * k) / (k * spread))
    return (special.ndtr(h) + special.ndtr(k)) / 2 - owen - 0.5 * ((h < 0) != (k < 0))


def library_cdf(h, k, rho):
    """Return the same from `scipy.stats.multivariate_normal`."""
    corners = np.stack(np.broadcast_arrays(h, k), axis=-1)
    return stats.multivariate_normal.cdf(corners, cov=[[1, rho], [rho, 1]])


def scores(cdf):
    """Return the normal scores of a cdf's values, kept finite."""
    return np.clip(special.ndtri(np.clip(cdf, 0, 1)), -_FAR, _FAR)


def table_loglik(params, table, points, normal_cdf=owen_cdf):
    """Return the log-likelihood of a two-way table with ZkICMP margins, whose `params` are in zkjax's order."""
    first = scores(zkicmp_cdf(points[0], table.shape[0], *params[:4]))
    second = scores(zkicmp_cdf(points[1], table.shape[1], *params[4:8]))
    cells = np.diff(np.diff(normal_cdf(first[:, None], second[None, :], params[8]), axis=0), axis=1)
    return (table * np.log(np.maximum(cells, 1e-300))).sum()


def _margin(x):
    """Return one margin's parameters from unbounded ones."""
    odds = np.exp(x[2:4])
    return [np.exp(x[0]), np.exp(x[1]), *(odds / (1 + odds.sum()))]


def natural(x):
    """Return the parameters from unbounded ones."""
    return np.array([*_margin(x[:4]), *_margin(x[4:8]), np.tanh(x[8])])


def _margin_fit(frequencies, k):
    """Return the unbounded estimates of one margin alone."""

    def loss(x):
        return -frequencies @ np.log(np.maximum(np.diff(zkicmp_cdf(k, len(frequencies), *_margin(x))), 1e-300))

    mean = frequencies @ np.arange(len(frequencies)) / frequencies.sum()
    return optimize.minimize(loss, [np.log(mean), 0, -1.5, -1.5], method="BFGS", options={"gtol": 1e-2}).x


def hessian(function, point, steps):
    """Return the matrix of second derivatives, by central differences."""
    moves = np.diag(np.broadcast_to(steps, len(point)))
    matrix = np.empty(moves.shape)
    for i, j in zip(*np.triu_indices(len(point))):
        same, opposite = moves[i] + moves[j], moves[i] - moves[j]
        difference = function(point + same) + function(point - same)
        difference -= function(point + opposite) + function(point - opposite)
        matrix[i, j] = matrix[j, i] = difference / (4 * moves[i, i] * moves[j, j])
    return matrix


def fit_table(table, points, normal_cdf=owen_cdf, tolerance=1e-2):
    """Return the estimates, their standard errors and the log-likelihood. BFGS starts from the margins' own fits."""
    table = table[: table.any(1).nonzero()[0][-1] + 1, : table.any(0).nonzero()[0][-1] + 1]
    cells = np.indices(table.shape).reshape(2, -1)
    moments = np.cov(cells, fweights=table.ravel().astype(int))
    rho = moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])
    start = [*_margin_fit(table.sum(1), points[0]), *_margin_fit(table.sum(0), points[1]), np.arctanh(rho)]

    def loglik(params):
        return table_loglik(params, table, points, normal_cdf)

    found = optimize.minimize(lambda x: -loglik(natural(x)), start, method="BFGS", options={"gtol": tolerance})
    params = natural(found.x)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.diag(np.linalg.inv(-hessian(loglik, params, 1e-4))))
    return params, errors, -found.fun
