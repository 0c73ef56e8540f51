"""Small batches that together run every kernel. Each job returns numbers that do not depend on how it was planned."""

import warnings

import numpy as np
import pandas as pd

import zkjax as zk

ZIP = zk.Model(inflate=[0])


def _frame(groups=6, n=80):
    generator = np.random.default_rng(1)
    x = generator.normal(size=groups * n)
    y = generator.poisson(np.exp(1 + 0.3 * x)) * (generator.random(groups * n) > 0.3)
    return pd.DataFrame(
        {"y": y, "x": x, "d": generator.integers(0, 2, groups * n), "group": np.arange(groups).repeat(n)}
    )


def _frequencies(tables=37):
    return np.random.default_rng(0).multinomial(150, [0.36, 0.15, 0.19, 0.14, 0.08, 0.04, 0.03, 0.01], tables)


def tables():
    batch = zk.fit_batch(ZIP, frequencies=_frequencies())
    negbin = zk.fit_batch(zk.Model("negbin", inflate=[0]), frequencies=_frequencies())
    return [batch.params, batch.se(), negbin.loglik]


def regressions():
    batch = zk.fit_batch(ZIP, _frame(), formula="y ~ x", by="group")
    return [batch.params, batch.se("louis")]


def long_rows():
    fit = zk.fit(zk.Model(), _frame(1, 20_000), formula="y ~ x")
    return [fit.params]


def device_study():
    result = zk.Study(ZIP, {"lam": 2, "pi_0": 0.2}, 50, 301, se="louis", draws="device").run()
    return [result.estimates(se="louis").select_dtypes(float)]


def the_other_kernels():
    warnings.simplefilter("ignore")
    frequencies = _frequencies(3)
    table = zk.fit_batch(ZIP, frequencies=frequencies)
    poisson = zk.fit_batch(zk.Model(), frequencies=frequencies)
    for method in ("em", "moments", "conditional"):
        zk.fit_batch(ZIP, frequencies=frequencies, method=method)
    zk.fit_batch(zk.Model("cmp"), frequencies=frequencies)
    table.confint(method="bca", resamples=20)
    table.confint(method="profile")
    table.information("louis")
    table.louis()
    table.chi_square()
    table.bias_corrected("cox_snell")
    zk.score_test(poisson, table)
    zk.fit_batch(zk.Model(modify=[0]), frequencies=frequencies).confint(method="profile")
    zk.fit(ZIP, dict(enumerate(frequencies[0])))

    frame = _frame(3)
    frame.loc[(frame["d"] == 1) & (frame["group"] == 0), "y"] = 0
    regression = zk.fit_batch(ZIP, frame, formula="y ~ x + d", inflation="~ x", by="group")
    regression.cov("sandwich")
    regression.identified  # noqa: B018
    regression.confint(method="profile")
    regression.marginal_effects()
    regression.test("x = 0.2", method="lr")
    regression.test("x = 2 * d", method="lr")
    regression.predict(se=True)
    regression.chi_square()
    hurdle = zk.Model(modify=[0])
    zk.lr_test(zk.fit(hurdle, frame["y"]), zk.fit(hurdle, frame, formula="y ~ x"))
    zk.fit(zk.Model("cmp"), {3: 9, 4: 5}).summary()
    zk.fit_batch(ZIP, frame, formula="y ~ x", by="group", prior_sd=2.5)
    grouped = zk.fit(zk.Model(), frame, formula="y ~ x + (1 | group)")
    grouped.predict(level=0.95, se="sandwich")
    grouped.residuals()
    joint = zk.fit_joint({"y": hurdle, "d": zk.Model(), "group": zk.Model()}, frame)
    joint.se()
    joint.se(cluster=np.arange(len(frame)) % 9)
    joint.probability({"y": 0, "d": 0, "group": 0}, given={"y": 0, "d": 0})

    zk.Study(
        ZIP, {"lam": 2, "pi_0": 0.2}, 50, 2, se="louis", intervals="percentile", resamples=20, draws="device"
    ).run()
    zk.Study(zk.Model(), {"lam": 2}, 50, 2**15, se=[], draws="device").run()
    for lam in (2, 10**5):
        zk.Study(zk.Model(), {"lam": lam}, 20, 2, se=[], draws="device").data(0)
    rows = {"params": {"Intercept": 1, "x": 0.2}, "n": 30, "replicates": 2, "formula": "y ~ x", "draws": "device"}
    zk.Study(zk.Model(), covariates={"x": "normal"}, **rows).run()
    zk.Study(zk.Model(), covariates={"x": "normal"}, se="nonparametric_bootstrap", resamples=5, **rows).run()
    own = {"own": {"function": lambda data, fits: {"mean": {"estimate": data["y"].mean()}}, "vmap": True}}
    derived = {"estimands": {"mean": "mean"}, "se": "jackknife", "intervals": "profile", "estimators": "cox_snell"}
    zk.Study(zk.Model(), covariates={"x": "normal"}, methods=own, **derived, **rows).run()


COMPARED = (tables, regressions, long_rows, device_study)
