"""A study's estimands, and methods of the user's own."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

import zkjax as zk
from release.cases.common import ZIP, error_of, slow
from release.cases.studies import COEFFICIENTS, MODELS, PARAMS, measures


def sample_mean(data, fits, rng):
    y = np.repeat(data.lower, data.frequency)
    if y.max() > 6:
        raise ValueError("a count above 6")
    return {
        "mean": {"estimate": y.mean(), "se": y.std() / np.sqrt(len(y))},
        "lam": {"estimate": fits["zip"].params["lam"], "lower": 1.8, "upper": 2 + rng.random()},
        "coin": {"pvalue": rng.random()},
    }


def mean_in_jax(data, fits, rng):
    mean = (data.frequency * data.lower).sum() / data.n
    return {
        "mean": {"estimate": mean, "se": jnp.sqrt(fits["zip"].params["lam"] / data.n)},
        "coin": {"pvalue": jax.random.uniform(rng)},
    }


def slope(data, fits):
    return {"x": {"estimate": np.polyfit(data["x"], data["y"], 1)[0], "se": fits["model"].se()["x"]}}


def slope_in_jax(data, fits, rng):
    return {
        "x": {"estimate": jnp.mean(data["x"] * data["y"]) + jax.random.normal(rng), "se": -1 / fits["model"].loglik}
    }


@cache
def own_result():
    methods = {"plain": sample_mean, "jax": {"function": mean_in_jax, "vmap": True}}
    return zk.Study(ZIP, PARAMS, 60, 12, 2, models=MODELS, estimands={"mean": "mean"}, methods=methods).run()


def model_view():
    """Return what an estimand gets as its argument."""
    views = []
    zk.Study(ZIP, PARAMS, 60, 2, estimands={"lam twice": lambda m: views.append(m) or 2 * m.params["lam"]}).run()
    return views[0]


def case_replicates():
    result = own_result()
    return [result.estimates(se="hessian"), result.tests(), result.notes]


def case_measures():
    return own_result().summary(model=["plain", "jax"])


@slow
def case_estimands_of_tables():
    estimands = {
        "variance": "variance",
        "zeros": "P(Y = 0)",
        "twos": {"estimand": "probability", "k": 2},
        "index": lambda m: m.variance() / m.mean(),
        "odds": {"function": lambda m: m.params["pi_0"] / m.pmf(0), "truth": 0.75, "range": (0, np.inf)},
        "few": {"function": lambda m: m.cdf(1), "truth": lambda params: 2 * params["pi_0"]},
    }
    study = zk.Study(ZIP, PARAMS, 60, 12, 2, intervals=["wald", "wald_link"], estimands=estimands)
    return [list(study.estimands), list(study.methods), measures(study.run(), "bias", "mean_se", "width")]


@slow
def case_regression():
    estimands = {
        "ratio": {"estimand": "ratio", "covariate": "x", "from": -1, "to": 1},
        "difference": {"estimand": "difference", "covariate": "x", "at": {"t": 1}},
        "rate": lambda m: m.mean(t=1),
        "others": lambda m: m.variance(x=0) + m.pmf(0, x=1) + m.cdf(2, x=1),
    }
    study = zk.Study(
        ZIP,
        COEFFICIENTS,
        240,
        4,
        formula="y ~ x",
        covariates={"x": "normal", "t": [1, 2]},
        exposure="t",
        estimands=estimands,
        methods={"plain": slope, "jax": {"function": slope_in_jax, "vmap": True}},
        tests={"slope": {"test": "wald", "model": "model", "term": "x", "se": "sandwich"}},
    )
    result = study.run()
    return [result.estimates(se="hessian"), result.tests(), measures(result, "bias"), result.notes]


def case_bad_input():
    return {
        "estimand": error_of(lambda: zk.Study(ZIP, PARAMS, 60, estimands={"middle": "median"})),
        "method": error_of(lambda: zk.Study(ZIP, PARAMS, 60, methods={"mine": 3})),
    }
