"""Reference values, and likelihoods written with SciPy alone."""

import json
import os
import re
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import zkjax as zk
from zkjax.runtime.choice import Watch
from zkjax.runtime.compiled.compiling import Effort, compile_at, compiler_options
from zkjax.runtime.interpreted.kernels import interpretation_of
from zkjax.runtime.interpreted.program import Meter

REFERENCE = Path(__file__).parent / "reference"
FITS = json.loads((REFERENCE / "fits.json").read_text())
PEERS = json.loads((REFERENCE / "peers.json").read_text())
T = {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}
POISSON, ZIP, ZKIP = (
    zk.Model("poisson"),
    zk.Model("poisson", inflate=[0]),
    zk.Model("poisson", inflate=[0, 2]),
)
ZINB = zk.Model("negbin", inflate=[0])


def quiet_fit(model, data, **options):
    """Return a fit that need not be ok."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zk.FitWarning)
        return zk.fit(model, data, **options)


def hard_frame(name):
    """Return one of the simulated regressions whose maximum is hard to find."""
    return pd.read_csv(REFERENCE / "regressions" / f"{name}.csv")


def hard_case(name, model, inflation="~ x1", **options):
    return quiet_fit(model, hard_frame(name), formula="y ~ x1 + x2", inflation=inflation, **options)


def private_file(name):
    folder = os.environ.get("ZKJAX_TEST_DATA")
    if not folder:
        pytest.skip("these rows may not be redistributed: set ZKJAX_TEST_DATA to a folder that holds them")
    return pd.read_csv(Path(folder) / f"{name}.csv")


def reference_data(name, coding="exact"):
    if name.endswith("_rows"):
        return private_file(name).fillna({"numall": 0, "ph.ecog": 1})
    if name == "alcohol_full":
        return zk.Table(private_file(name).set_index("count")["frequency"])
    table = zk.datasets.load(name)
    return table.recode(coding) if coding in ("lower", "rank") else table


def reference_fit(case, **options):
    formula = {"formula": case["formula"]} if case["formula"] else {}
    return zk.fit(zk.Model(**case["model"]), reference_data(case["dataset"], case["coding"]), **formula, **options)


compile_at(Effort.QUICK, lambda x: x, 0)  # finds the options that this JAX knows
_QUICK_OPTIONS = compiler_options(Effort.QUICK)


def quickly(function):
    """Compile without optimisation, which is most of a small test's time."""
    return jax.jit(function, compiler_options=_QUICK_OPTIONS)


def interpreted(function, *arrays):
    """Return the function's results from the interpreter, which must know all that it does."""
    arrays = [np.asarray(array) for array in arrays]
    code = interpretation_of(function, arrays)
    assert code is not None
    return jax.tree.unflatten(code.tree, code.run(Meter(np.inf), arrays))


def both_ways(function):
    """Return the function's results with interpreted kernels, and with compiled ones."""
    results = []
    for rule in ("never", "always"):
        with mock.patch.dict(os.environ, ZKJAX_COMPILE=rule), Watch() as watch:
            results.append(function())
        assert watch.saw_interpreter == (rule == "never")
    return results


class CompileCounter:
    """Counts XLA's compilations inside a `with` block."""

    count = 0

    def _listen(self, event, duration, **_):
        self.count += event.endswith("backend_compile_duration")

    def __enter__(self):
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        return self

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self._listen)


def _normalised(log_terms):
    return log_terms - special.logsumexp(log_terms, axis=-1, keepdims=True)


def _cmp_by_mean(y, mean, nu):
    def log_pmf(log_rate):
        return _normalised(y * log_rate - nu * special.gammaln(y + 1))

    return log_pmf(optimize.brentq(lambda log_rate: np.exp(log_pmf(log_rate)) @ y - mean, -99, 99, xtol=1e-15))


def _consul(y, theta, delta):
    return np.log(theta) + (y - 1) * np.log(theta + delta * y) - theta - delta * y - special.gammaln(y + 1)


def base_log_pmf(name, y, a, b=None):
    """`y` must run from 0 far into the tail."""
    if name == "negbin":
        return stats.nbinom.logpmf(y, 1 / b, 1 / (1 + a * b)) if np.all(b > 1e-7) else stats.poisson.logpmf(y, a)
    return {
        "poisson": lambda: stats.poisson.logpmf(y, a),
        "geometric": lambda: stats.geom.logpmf(y + 1, 1 / (1 + a)),
        "cmp": lambda: _normalised(y * np.log(a) - b * special.gammaln(y + 1)),
        "negbin1": lambda: stats.nbinom.logpmf(y, a / b, 1 / (1 + b)),
        "genpoisson": lambda: _consul(y, a / (1 + b), b / (1 + b)),
        "cmp_mean": lambda: _cmp_by_mean(y, a, b),
        "poisson_lindley": lambda: np.log(a**2 * (y + a + 2)) - (y + 3) * np.log1p(a),
        "binomial": lambda: stats.binom.logpmf(y, 9, a),
        "logseries": lambda: stats.logser.logpmf(y, a),
        "power_series": lambda: _normalised(y * np.log(a) - 2 * special.gammaln(y + 1)),
        "Borel": lambda: np.where(
            y > 0, special.xlogy(y - 1, a * np.maximum(y, 1)) - a * y - special.gammaln(y + 1), -np.inf
        ),
    }[name]()


def oracle_pmf(model, values, width=400):
    y, count = np.arange(width), len(model.base.parameters)
    pmf = np.exp(base_log_pmf(model.base.name, y, *values[:count]))
    if model.support:
        low, high = model.support
        pmf = np.where((y >= low) & (y <= (high or width)), pmf, 0)
        pmf /= pmf.sum()
    pmf = pmf * (1 - sum(values[count:]))
    pmf[list(model.points)] += values[count:]
    return pmf


def oracle_loglik(model, values, frequencies, width=400):
    seen = np.flatnonzero(frequencies)
    return frequencies[seen] @ np.log(oracle_pmf(model, values, width)[seen])


def multi_start(model, frequencies, starts=6):
    """The highest log-likelihood that SciPy finds, over log parameters, dispersions and odds."""
    count, rng = len(model.base.parameters), np.random.default_rng(0)

    def loss(x):
        masses = x[count:] if model.modify else x[count:] / (1 + x[count:].sum())
        with np.errstate(all="ignore"):
            pmf = oracle_pmf(model, [np.exp(x[0]), *x[1:count], *masses], 150)
            value = -special.xlogy(frequencies, pmf[: len(frequencies)]).sum()
        return value if np.isfinite(value) and pmf.min() >= 0 else 1e9

    bounds = [(-6, 12), *[(1e-4 * (model.base.name == "negbin"), 12)] * (count - 1)]
    bounds += [(-20, 0.999) if model.modify else (0, 1e3)] * len(model.points)
    firsts = rng.uniform(0.05, 0.9, (starts, len(bounds)))
    return -min(optimize.minimize(loss, x, method="L-BFGS-B", bounds=bounds, tol=1e-13).fun for x in firsts)


def numeric_hessian(function, x, step=1e-4):
    steps = np.diag(step * np.maximum(np.abs(x), 0.1))
    return np.array(
        [
            [
                (function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b))
                / (4 * a.sum() * b.sum())
                for b in steps
            ]
            for a in steps
        ]
    )


def regression_frame(n=400, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "g": rng.choice(list("abc"), n),
            "t": rng.uniform(0.5, 2, n),
        }
    )
    y = rng.poisson(np.exp(1 + 0.4 * frame.x))
    return frame.assign(y=np.where(rng.random(n) < special.expit(-0.8 + 0.7 * frame.z), 0, y))


def survey_frame():
    """Return the simulated stratified sample of clusters, for which `PEERS` has R's results."""
    return pd.read_csv(REFERENCE / "survey.csv")


def blocks(folder):
    return sorted((folder / "blocks").glob("*.parquet"))


def wait_for_blocks(folder, count):
    deadline = time.monotonic() + 180
    while len(blocks(folder)) < count and time.monotonic() < deadline:
        time.sleep(0.002)


def kernels_in_the_source():
    """Return the functions that the source hands to the runtime by name, and those that it hands on in a variable."""
    text = "".join(path.read_text("utf-8") for path in Path(zk.__file__).parent.rglob("*.py"))
    handed = set(re.findall(r"(?:\.run|\.run_by_row|\.run_unmerged|\bKernel|\bfetched)\(\s*(?:\w+\.)?(\w+),", text))
    defined = set(re.findall(r"^def (\w+)\(\s*(?:structure|analysis|law|length|keys|weight): ", text, re.M))
    return handed & defined | {"solve_table", "search_by_em_or_lbfgs", "covariance_kernel", "variance_kernel"}
