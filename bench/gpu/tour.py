"""Small jobs that together run every kernel. Each returns numbers, by name, that no plan or device should change."""

import jax
import numpy as np
import pandas as pd

import zkjax as zk

POISSON = zk.Model()
ZIP = zk.Model(inflate=[0])
ZINB = zk.Model("negbin", inflate=[0])
HURDLE = zk.Model(modify=[0])
TABLE_TRUTH = {"lam": 2, "pi_0": 0.2}
ROWS = {"params": {"Intercept": 1, "x": 0.2}, "n": 30, "formula": "y ~ x", "covariates": {"x": "normal"}}
# Half of these are zeros, and at a fitted probability of one half NumPy's sampler branches.
HALF_ZEROS = {0: 50, 1: 14, 2: 16, 3: 11, 4: 6, 5: 3}


def _frame(groups=6, n=80):
    generator = np.random.default_rng(1)
    x = generator.normal(size=groups * n)
    y = generator.poisson(np.exp(1 + 0.3 * x)) * (generator.random(groups * n) > 0.3)
    return pd.DataFrame(
        {"y": y, "x": x, "d": generator.integers(0, 2, groups * n), "group": np.arange(groups).repeat(n)}
    )


def _frequencies(tables=37):
    return np.random.default_rng(0).multinomial(150, [0.36, 0.15, 0.19, 0.14, 0.08, 0.04, 0.03, 0.01], tables)


def _of_fit(name, fit, se="hessian"):
    """Return the statuses, estimates and standard errors of a fit or a batch."""
    statuses = [list(zk.Status).index(status) for status in np.atleast_1d(fit.status)]
    return {f"{name}: status": statuses, f"{name}: estimates": fit.params, f"{name}: {se}": fit.se(se)}


def _of_study(name, study):
    """Return how many of a study's fits have each status, and all its measures."""
    result = study.run(progress=False)
    return {f"{name}: statuses": result.statuses(), f"{name}: measures": result.summary()[["value", "mcse", "used"]]}


def as_numbers(values):
    """Return any of a job's results as an array of floats, without a frame's labels."""
    return np.asarray(values.select_dtypes(["number", "bool"]) if isinstance(values, pd.DataFrame) else values, float)


def tables():
    zips = zk.fit_batch(ZIP, frequencies=_frequencies())
    return _of_fit("ZIP", zips) | _of_fit("ZINB", zk.fit_batch(ZINB, frequencies=_frequencies()))


def table_solvers():
    found = {
        method: zk.fit_batch(ZIP, frequencies=_frequencies(3), method=method).params
        for method in ("em", "moments", "conditional")
    }
    found["CMP at its limit"] = zk.fit(zk.Model("cmp"), {3: 9, 4: 5}).loglik
    found |= _of_fit("CMP", zk.fit_batch(zk.Model("cmp"), frequencies=_frequencies(3)))
    return found | _of_fit("one table", zk.fit(ZIP, HALF_ZEROS))


def table_inference():
    zips = zk.fit_batch(ZIP, frequencies=_frequencies(3))
    return {
        "BCa": zips.confint(method="bca", resamples=20),
        "profile": zips.confint(method="profile"),
        "information": zips.information("louis"),
        "Louis": np.concatenate([np.ravel(matrix) for matrix in zips.louis()]),
        "chi-square": zips.chi_square().statistic,
        "Cox-Snell": zips.bias_corrected("cox_snell"),
        "score test": zk.score_test(zk.fit_batch(POISSON, frequencies=_frequencies(3)), zips).statistic,
        "hurdle's profile": zk.fit_batch(HURDLE, frequencies=_frequencies(3)).confint(method="profile"),
    }


def regressions():
    return _of_fit("ZIP", zk.fit_batch(ZIP, _frame(), formula="y ~ x", by="group"), "louis")


def long_rows():
    return _of_fit("Poisson", zk.fit(POISSON, _frame(1, 20_000), formula="y ~ x"))


def _with_separation():
    """Return three ZIP regressions with a covariate on the mass. In the first, one level has only zeros."""
    frame = _frame(3)
    frame.loc[(frame["d"] == 1) & (frame["group"] == 0), "y"] = 0
    return zk.fit_batch(ZIP, frame, formula="y ~ x + d", inflation="~ x", by="group")


def hard_regressions():
    batch = _with_separation()
    return _of_fit("ZIP", batch, "sandwich") | {"identified": batch.identified}


def constraints():
    batch = _with_separation()
    found = {equation: batch.test(equation, method="lr").statistic for equation in ("x = 0.2", "x = 2 * d")}
    return found | {"profile": batch.confint(method="profile")}


def predictions():
    batch = _with_separation()
    one = zk.fit(POISSON, _frame(3), formula="y ~ x + d")
    return {
        "effects": batch.marginal_effects(),
        "predictions": batch.predict(se=True),
        "chi-square": batch.chi_square().statistic,
        "effects by group": one.marginal_effects(by="d"),
    }


def hurdle_and_prior():
    frame = _frame(3)
    test = zk.lr_test(zk.fit(HURDLE, frame["y"]), zk.fit(HURDLE, frame, formula="y ~ x"))
    penalised = zk.fit_batch(ZIP, frame, formula="y ~ x", by="group", prior_sd=2.5)
    return {"hurdle's test": test.statistic} | _of_fit("prior", penalised)


def count_matrix():
    from scipy import sparse

    samples = _frame(1, 300)
    counts = np.random.default_rng(2).negative_binomial(1, 0.6, (300, 12))
    batch = zk.fit_columns(zk.Model("negbin"), sparse.csr_matrix(counts), "~ d", covariates=samples)
    return _of_fit("NB", batch) | {"test": batch.test("d", "lr").statistic}


def random_effects():
    frame = _frame(12, 10)
    frame["y"] *= 1 + frame["group"] % 3
    fit = zk.fit(POISSON, frame, formula="y ~ x + (1 | group)")
    return _of_fit("Poisson", fit) | {
        "effects": fit.random_effects(),
        "predictions": fit.predict(level=0.95, se="sandwich"),
        "residuals": fit.residuals(),
    }


def joint_counts():
    frame = _frame(3)
    joint = zk.fit_joint({"y": HURDLE, "d": POISSON, "group": POISSON}, frame)
    return {
        "estimates": joint.params,
        "errors": joint.se(),
        "clustered errors": joint.se(cluster=np.arange(len(frame)) % 9),
        "probability": joint.probability({"y": 0, "d": 0, "group": 0}, given={"y": 0, "d": 0}),
    }


def device_study():
    return _of_study("ZIP", zk.Study(ZIP, TABLE_TRUTH, 50, 301, se="louis", draws="device"))


def device_bootstraps():
    of_tables = zk.Study(ZIP, TABLE_TRUTH, 50, 12, se="louis", intervals="percentile", resamples=20, draws="device")
    of_rows = zk.Study(POISSON, **ROWS, replicates=12, se="nonparametric_bootstrap", resamples=5, draws="device")
    return _of_study("tables", of_tables) | _of_study("rows", of_rows)


def long_and_row_studies():
    tallied = zk.Study(POISSON, {"lam": 2}, 50, 2**15, se=[], draws="device")
    return _of_study("tables", tallied) | _of_study("rows", zk.Study(POISSON, **ROWS, replicates=20, draws="device"))


def _jittered_mean(data, fits, rng):
    return {"mean": {"estimate": data["y"].mean() + jax.random.uniform(rng)}}


def own_methods():
    own = {"own": {"function": _jittered_mean, "vmap": True}}
    derived = {"estimands": {"mean": "mean"}, "se": "jackknife", "intervals": "profile", "estimators": "cox_snell"}
    return _of_study("Poisson", zk.Study(POISSON, **ROWS, replicates=4, methods=own, **derived, draws="device"))


def _poisson_counts(key, params, n):
    return jax.random.poisson(key, params["lam"], (n,))


def data_of_a_seed():
    found = {}
    for draws in ("numpy", "device"):
        # At log 2, P(0) is one half.
        for lam in (np.log(2), 2, 10**5):
            table = zk.Study(POISSON, {"lam": lam}, 20, 2, se=[], draws=draws).data(1)
            found[f"{draws}: table at {lam:g}"] = [table.lower, table.frequency]
        found[f"{draws}: rows"] = zk.Study(POISSON, **ROWS, draws=draws).data(1)
    generated = zk.Study(params={"lam": 40}, n=500, models={"poisson": POISSON}, generator=_poisson_counts).data(1)
    fit = zk.fit(ZIP, HALF_ZEROS)
    return found | {
        "generator": [generated.lower, generated.frequency],
        "from a fit": fit.simulate(3, seed=1),
        "bootstrap": fit.se("bootstrap", resamples=50),
    }


# The longest come first, since they run side by side.
JOBS = (
    constraints,
    random_effects,
    own_methods,
    table_inference,
    predictions,
    table_solvers,
    joint_counts,
    hard_regressions,
    device_bootstraps,
    hurdle_and_prior,
    data_of_a_seed,
    count_matrix,
    long_and_row_studies,
    tables,
    regressions,
    device_study,
    long_rows,
)
