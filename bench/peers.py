"""The Python peers, each written to be as fast as it can be."""

import time
import warnings

import numpy as np
from scipy import optimize, special

from bench import data

CHECKED = 4
_CHUNK = 16384


def _em(n, n0, n2, total):
    """EM for ZkIP with k = 2, on sufficient statistics. Finished datasets leave the arrays."""
    result, live = np.empty((3, len(n0))), np.arange(len(n0))
    lam, a, c = (total - 2 * n2) / np.maximum(n - n0 - n2, 1), n0 / (2 * n), n2 / (2 * n)
    for step in range(3000):
        p0 = (1 - a - c) * np.exp(-lam)
        at_0, at_2 = n0 * a / (a + p0 + 1e-300), n2 * c / (c + p0 * lam * lam / 2 + 1e-300)
        before, (lam, a, c) = (lam, a, c), ((total - 2 * at_2) / (n - at_0 - at_2), at_0 / n, at_2 / n)
        if step % 8 == 7:
            going = np.abs(lam - before[0]) + np.abs(a - before[1]) + np.abs(c - before[2]) > 1e-8
            result[:, live] = lam, a, c
            live, lam, a, c, n0, n2, total = (v[going] for v in (live, lam, a, c, n0, n2, total))
            if not len(live):
                break
    return result


def _louis_errors(n, n0, n2, total, lam, a, c):
    b, p0, s = 1 - a - c, np.exp(-lam), 2 / lam - 1
    p2 = p0 * lam * lam / 2
    g0, g2 = a + b * p0, c + b * p2
    u, v, rest = n0 / g0**2, n2 / g2**2, (n - n0 - n2) / b**2
    ll = (total - 2 * n2 * c / g2) / lam**2 - u * a * b * p0 - v * c * b * p2 * s * s
    la, lc = v * c * p2 * s - u * (1 - c) * p0, v * (1 - a) * p2 * s - u * a * p0
    aa, cc = rest + u * (1 - p0) ** 2 + v * p2**2, rest + u * p0**2 + v * (1 - p2) ** 2
    ac = rest - u * p0 * (1 - p0) - v * p2 * (1 - p2)
    minors = np.array([aa * cc - ac * ac, ll * cc - lc * lc, ll * aa - la * la])
    return np.sqrt(np.abs(minors / (ll * minors[0] - la * (la * cc - ac * lc) + lc * (la * ac - aa * lc))))


def _fit_tables(frequencies, n):
    statistics = (
        n,
        frequencies[:, 0] * 1.0,
        frequencies[:, 2] * 1.0,
        frequencies @ np.arange(frequencies.shape[1]) * 1.0,
    )
    estimates = _em(*statistics)
    return estimates, _louis_errors(*statistics, *estimates)


def numpy_em(truth, n, replicates=100_000):
    values = np.array(list(truth.values()))
    pmf, rng = data.table_pmf("zkip", values)[:20], np.random.default_rng(1)

    def run():
        sums = 0
        for start in range(0, replicates, _CHUNK):
            estimates, errors = _fit_tables(rng.multinomial(n, pmf, min(_CHUNK, replicates - start)), n)
            error = estimates - values[:, None]
            z = np.abs(error / errors)
            sums += np.array([error.sum(1), (error**2).sum(1), *((z < edge).sum(1) for edge in (1.645, 1.96, 2.576))])

    return run, replicates, lambda: {"params": _fit_tables(data.tables("zkip", values, n, CHECKED), n)[0].T.tolist()}


def numpy_draws(family, settings, size):
    """Only the tables, for each (values, n) of `settings`."""
    rng, designs = np.random.default_rng(0), [(n, data.table_pmf(family, values)[:48]) for values, n in settings]

    def run():
        for n, pmf in designs:
            for _ in range(size // 1000):
                rng.multinomial(n, pmf[pmf > 1e-19], 1000)

    return run, size * len(designs)


def scipy_tables(family, size=40):
    """L-BFGS-B on each table's distinct counts, from a moment start, without standard errors."""
    frequencies = data.tables(family, data.TABLE_TRUTHS[family], 200, size)

    def fit(table):
        y = np.flatnonzero(table)
        mean = np.log(y @ table[y] / table[1:].sum())

        def loss(x):
            values = (
                [np.exp(x[0]), 1 - np.exp(x[1])]
                if family == "zmpl"
                else [np.exp(x[0]), x[1], *(x[2:] / (1 + x[2:].sum()))]
            )
            return -special.xlogy(table[y], np.maximum(data.table_pmf(family, values, y), 1e-300)).sum()

        start, bounds = (
            ([0.4, 0], None) if family == "zmpl" else ([mean, 0.7, 0.5, 0.2], [(-5, 9), (1e-5, 30), (0, 99), (0, 99)])
        )
        return -optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds).fun

    return lambda: {"loglik": [fit(table) for table in frequencies][:CHECKED]}, size


def _statsmodels_fit(y, design, method):
    from statsmodels.discrete.count_model import ZeroInflatedPoisson

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = ZeroInflatedPoisson(y, design).fit(method=method, maxiter=300, disp=0)
        return {"params": [*result.params[1:], special.expit(result.params[0])], "loglik": result.llf, "se": result.bse}


def _fastest_method(y, design):
    """Of those that reach the maximum."""
    trials = {}
    for method in ("newton", "bfgs", "lbfgs") * 3:
        began = time.perf_counter()
        loglik = _statsmodels_fit(y, design, method)["loglik"]
        trials[method] = (min(time.perf_counter() - began, trials.get(method, (np.inf,))[0]), loglik)
    best = np.nanmax([loglik for _, loglik in trials.values()])
    return min((method for method in trials if trials[method][1] > best - 1e-4), key=trials.get)


def _statsmodels_job(counts, designs):
    method = _fastest_method(counts[0][:20_000], designs[0][:20_000])

    def run():
        fits = [_statsmodels_fit(y, design, method) for y, design in zip(counts, designs)][:CHECKED]
        return {key: [fit[key] for fit in fits] for key in ("params", "loglik")}

    return run, len(counts)


def statsmodels_regression(size=40, n=1000, columns=3):
    return _statsmodels_job(*data.regressions("zip", size, n, columns))


def statsmodels_small(calls=60):
    y = np.repeat(list(data.SMALL_TABLE), list(data.SMALL_TABLE.values()))
    return _statsmodels_job([y] * calls, [np.ones((len(y), 1))] * calls)
