"""zkjax's side of each benchmark. A job returns the function to time and its number of units of work."""

import itertools
import tempfile
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import special

import zkjax as zk
from bench import data

CHECKED = 4


def model(family):
    return zk.Model(**data.FAMILIES[family])


def _answer(batch):
    return {
        "params": batch.params[:CHECKED].to_numpy().tolist(),
        "loglik": batch.loglik[:CHECKED].tolist(),
        "passes": float(batch._state.fitted.solution.steps.mean() + 1),
    }


def study(truth, n, replicates=200_000, stored=False, draws="numpy"):
    design = zk.Study(model("zkip"), truth, n, replicates, se="louis", levels=[0.9, 0.95, 0.99], draws=draws)

    def run():
        with tempfile.TemporaryDirectory() as folder:
            design.run(folder if stored else None).summary()

    def answer():
        return _answer(zk.fit_batch(model("zkip"), frequencies=data.tables("zkip", list(truth.values()), n, CHECKED)))

    return run, replicates, answer


def tables(family, size=20_000):
    frequencies = data.tables(family, data.TABLE_TRUTHS[family], 200, size)

    def run():
        (batch := zk.fit_batch(model(family), frequencies=frequencies)).se("hessian" if family == "zmpl" else "louis")
        return _answer(batch)

    return run, size


def many_points(points, se="louis", size=200_000):
    """The same 32 cells, with more of them inflated."""
    chance = 0.6 * special.softmax(np.arange(32) * np.log(14) - special.gammaln(np.arange(32) + 1))
    chance[:points] += 0.4 / points
    frequencies, inflated = np.random.default_rng(0).multinomial(1000, chance, size), zk.Model(inflate=range(points))
    return lambda: zk.fit_batch(inflated, frequencies=frequencies).se(se).size, size


def regression(family, size=2000, n=1000, columns=3, hard=0.0):
    counts, designs = data.regressions(family, size, n, columns)
    if hard:
        # Separation: a group that has only zeros.
        chosen = np.arange(0, size, round(1 / hard))
        designs[chosen, :, 2] = designs[chosen, :, 2] > 1
        counts[chosen] *= designs[chosen, :, 2] == 0

    def run():
        (batch := zk.fit_batch(model(family), counts, X=designs)).se("hessian" if family == "hurdle" else "louis")
        return _answer(batch)

    return run, size


def small_regressions(family, size=2000):
    """Return the job of fitting datasets of 100 rows, with a covariate on the mass."""
    counts, designs = data.small_regressions(family, size)

    def run():
        batch = zk.fit_batch(model(family), counts, X=designs, inflation=designs[:, :, :2])
        batch.se()
        return {"loglik": batch.loglik.tolist(), "status": batch.status.tolist()}

    return run, size


def real_regression(path, terms):
    """Return the job of one ZINB fit to a file's rows, from a formula with the same terms in both parts."""
    frame = pd.read_csv(path)
    warnings.simplefilter("ignore", zk.FitWarning)

    def run():
        fit = zk.fit(model("zinb"), frame, formula=f"y ~ {terms}", inflation=f"~ {terms}")
        fit.se()
        return {"loglik": [fit.loglik], "status": [fit.status]}

    return run, 1


def hard_tables(share, size=200_000):
    """Hard: a count of 31 among five observations, only zeros, or no zeros at all."""
    frequencies = np.pad(easy := data.tables("zkip", [2, 0.2, 0.4], 1000, size), ((0, 0), (0, 32 - easy.shape[1])))
    kinds = itertools.cycle([np.bincount(y, minlength=32) for y in ([0, 1, 2, 2, 31], [0] * 9, [1, 2, 2, 2, 1])])
    for b in range(0, size if share else 0, round(1 / (share or 1))):
        frequencies[b] = next(kinds)
    return lambda: zk.fit_batch(model("zkip"), frequencies=frequencies).se("louis").size, size


def one_regression(family, n, columns):
    (counts,), (design,) = data.regressions(family, 1, n, columns)

    def run():
        fit = zk.fit(model(family), counts, X=design)
        return {
            "params": [fit.params.tolist()],
            "loglik": [fit.loglik],
            "se": fit.se().tolist(),
            "passes": int(fit._state.fitted.solution.steps[0]) + 1,
        }

    return run, 1


def cmp_rows(n, outlier):
    rng, y = np.random.default_rng(0), np.arange(200)
    design = np.column_stack([np.ones(n), rng.uniform(-1, 1, n)])
    chance = special.softmax((design @ [0.88, 0.05])[:, None] * y - 0.3 * special.gammaln(y + 1), 1)
    counts = (chance.cumsum(1) < rng.random((n, 1))).sum(1)
    counts[0] = 5000 if outlier else counts[0]
    return lambda: zk.fit(zk.Model("cmp"), counts, X=design).se("louis").size, 1


def small_fits(calls=300):
    zip_ = model("zip")

    def run():
        for _ in range(calls):
            (fit := zk.fit(zip_, data.SMALL_TABLE)).se()
        return {"loglik": [fit.loglik]}

    return run, calls


def bootstrap():
    def run():
        (fit := zk.fit(zk.Model(inflate=[0, 1]), zk.datasets.load("sunburn"))).se("bootstrap", resamples=10_000)
        return {"loglik": [fit.loglik]}

    return run, 1


def exponentials(size=8192, rounds=2000):
    """The cost of one float64 exponential in cache, as XLA compiles it."""

    @jax.jit
    def many(x):
        return jax.lax.fori_loop(0, rounds, lambda _, x: jax.numpy.exp(-x), x)

    def run():
        with jax.enable_x64(True):
            many(np.linspace(0, 1, size)).block_until_ready()

    return run, size * rounds


def bare_calls(calls=300):
    """A call into XLA and back. The work is trivial, but just enough to go to XLA's own thread, as a fit's does."""
    function, values = jax.jit(lambda x: (x * x).sum()), np.ones(2000, np.float32)

    def run():
        for _ in range(calls):
            np.asarray(function(values))

    return run, calls
