"""Studies with a method in plain Python, and the loop that a user would write in their place."""

import tempfile

import numpy as np
import pandas as pd

COEFFICIENTS = {"Intercept": 0.7, "trt": 0.3, "x": 0.3, "pi_0": 0.3}
SITES = ["north", "south", "west"]


def constant(data, fits):
    return {"trt": {"estimate": 0.3, "se": 0.1}}


def from_the_fit(data, fits):
    return {"trt": {"estimate": fits["model"].params.iloc[0], "se": 0.1}}


def poisson_glm(data, fits):
    import statsmodels.formula.api as smf

    fit = smf.poisson("y ~ trt + x", data).fit(disp=0, cov_type="HC0")
    return {"trt": {"estimate": fit.params["trt"], "se": fit.bse["trt"]}}


METHODS = {method.__name__: method for method in (constant, from_the_fit, poisson_glm)}


def _bias(estimates):
    return {"bias": [np.mean(estimates) - COEFFICIENTS["trt"]]}


def study(replicates, rows=None, method=None):
    """A stored ZIP study, of tables or of so many rows with three covariates."""
    import zkjax as zk

    design = {"params": {"lam": 2, "pi_0": 0.3}, "n": 200}
    if rows:
        covariates = {"trt": [0, 1], "x": "normal", "site": {"distribution": "categorical", "levels": SITES}}
        design = {"params": COEFFICIENTS, "n": rows, "formula": "y ~ trt + x", "covariates": covariates}
    methods = {"own": METHODS[method]} if method else {}
    planned = zk.Study(zk.Model("poisson", inflate=[0]), replicates=replicates, methods=methods, **design)

    def run():
        with tempfile.TemporaryDirectory() as folder:
            result = planned.run(folder)
            result.summary()
            return _bias(result.estimates().query("model == 'own'")["trt"]) if method == "poisson_glm" else None

    return run, replicates


def loop(replicates, rows, method):
    """The same draws and the same method in a loop, which fits no ZIP and stores nothing."""

    def run():
        generator = np.random.default_rng(0)
        trt = np.resize([0, 1], rows)
        estimates = []
        for _ in range(replicates):
            x = generator.normal(size=rows)
            rate = np.exp(COEFFICIENTS["Intercept"] + COEFFICIENTS["trt"] * trt + COEFFICIENTS["x"] * x)
            y = generator.poisson(rate) * (generator.random(rows) > COEFFICIENTS["pi_0"])
            data = pd.DataFrame({"trt": trt, "x": x, "site": generator.choice(SITES, rows), "y": y})
            estimates.append(METHODS[method](data, None)["trt"]["estimate"])
        return _bias(estimates)

    return run, replicates
