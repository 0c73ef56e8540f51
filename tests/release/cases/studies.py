"""Monte Carlo studies: their data, measures, files and plots."""

from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import zkjax as zk
from release.cases.common import GEOMETRIC, POISSON, ZIP, error_of, local_cluster, new_axes, slow

PARAMS = {"lam": 2, "pi_0": 0.3}
COEFFICIENTS = {"Intercept": 0.8, "x": 0.3, "pi_0": 0.2}
MODELS = {"poisson": POISSON, "zip": ZIP}
ZEROS = {"zeros": {"test": "lr", "null": "poisson", "full": "zip"}}
EVERY_DISTRIBUTION = {
    "x": {"distribution": "normal", "mean": 1, "sd": 0.5},
    "u": {"distribution": "uniform", "low": -1, "high": 2},
    "b": {"distribution": "bernoulli", "p": 0.3},
    "g": {"distribution": "categorical", "levels": ["a", "b"], "probabilities": [0.4, 0.6]},
}
DESIGN = """
format = 1
seed = 2
replicates = 12
n = [60]
truth = { base = "poisson", inflate = [0] }
params = { lam = 2, pi_0 = 0.3 }
se = ["louis"]
"""


# The source of the next two functions seeds their data, so it must never change.
def draw_covariates(generator, n):
    return {"x": generator.normal(size=n).round(2)}


def draw_counts(key, params, n, x=0.0):
    return jax.random.poisson(key, params["lam"] * jnp.exp(x), (n,))


def share_of_zeros(y, weights, fits):
    return (weights * (y == 0)).sum() / weights.sum() - fits["zip"]["pi_0"]


def power_study():
    return zk.Study(ZIP, {"lam": 2, "pi_0": [0.1, 0.3]}, [40, 60], 12, 2, models=MODELS, tests=ZEROS)


@cache
def power_result():
    return power_study().run()


def measures(result, *names):
    """Return the values of some measures, each under its labels."""
    summary = result.summary()
    rows = summary[summary["measure"].isin(names)]
    labels = rows.loc[:, "scenario":"level"].itertuples(index=False)
    return {" ".join(str(part) for part in row if pd.notna(part)): value for row, value in zip(labels, rows["value"])}


def case_attributes():
    study = zk.Study(
        truth=ZIP,
        params=[PARAMS, {"lam": [1, 3], "pi_0": 0}],
        n=50,
        replicates=7,
        seed=4,
        models={"poisson": POISSON, "zip": {"model": ZIP, "method": "em"}},
        se="louis",
        levels=[0.9, 0.99],
        intervals="profile",
        estimators="cox_snell",
        tests=ZEROS,
        criteria="bic",
        resamples=19,
    )
    default = zk.Study(ZIP, PARAMS, 50)
    return [
        {
            "repr": repr(design),
            "sizes": [design.n, design.replicates, design.seed, design.resamples],
            "methods": [design.se, design.levels, design.intervals, design.estimators, design.criteria, design.tests],
            "models": [repr(design.truth.model), {name: repr(entry.model) for name, entry in design.models.items()}],
            "scenarios": [scenario.params for scenario in design.scenarios],
            "others": [design.generator, design.statistics, design.fixed_covariates, design.draws],
        }
        for design in (study, default)
    ]


def case_data_of_tables():
    study = power_study()
    wide = zk.Study(ZIP, {"lam": 400, "pi_0": 0.3}, 12, seed=2)
    return {
        "narrow": [study.data(0), study.data(replicate=5, n=60, scenario=1), study.data(1500), study.data(0, 10**7)],
        "wide": [wide.data(0), wide.data(3)],
    }


@slow
def case_data_of_regressions():
    def data(covariates, fixed=False):
        study = zk.Study(ZIP, COEFFICIENTS, 8, seed=2, formula="y ~ x", covariates=covariates, fixed_covariates=fixed)
        return [study.data(0), study.data(3)]

    return {
        "drawn": data(EVERY_DISTRIBUTION),
        "fixed": data({"x": "uniform"}, fixed=True),
        "values": data({"x": [0, 1, 2]}),
        "frame": data(pd.DataFrame({"x": np.arange(8) / 4})),
        "function": data(draw_covariates),
        "grid": data([{"x": "bernoulli"}, {"x": "normal"}]),
    }


@slow
def case_generator_and_statistics():
    study = zk.Study(
        params={"lam": 2},
        n=40,
        replicates=12,
        models={"zip": ZIP},
        generator=draw_counts,
        statistics={"gap": share_of_zeros},
    )
    with_covariates = zk.Study(None, {"lam": 2}, 8, models=MODELS, generator=draw_counts, covariates={"x": "normal"})
    result = study.run()
    return [study.data(3), with_covariates.data(3), result.tests(), result.notes, measures(result, "mean")]


def case_result():
    result = power_result()
    summary = result.summary()
    return {
        "type": isinstance(result, zk.StudyResult),
        "facts": [result.replicates, result.scenarios, result.notes, result.statuses()],
        "summary": [summary.shape, summary.query("scenario == 1 and n == 60")],
        "replicates": [result.estimates()[::12], result.estimates("ml", se="hessian")[::12], result.tests()[::6]],
        "report": [result.report(most=6), repr(result) == result.report(), "<table" in result._repr_html_()],
    }


def case_export():
    result = power_result()
    result.export("all.csv")
    result.export(path="some.md", scenario=1, n=60, model="zip", parameter="lam", measure=["bias", "coverage"])
    result.export(Path("some.tex"), measure="rejection", method="zeros", level=0.95)
    return [pd.read_csv("all.csv")[::25], Path("some.md").read_text(), Path("some.tex").read_text()]


def case_plots():
    result = power_result()
    return {
        "measure": result.plot(measure="bias", ax=new_axes(), model="zip", parameter="lam"),
        "one line": result.plot(
            "coverage", scenario=1, n=[40, 60], model="zip", parameter="lam", method="hessian", level=0.95
        ),
        "power": result.plot_power(parameter="pi_0", ax=new_axes()),
        "one power": result.plot_power("pi_0", new_axes(), scenario=[0, 1], n=60, method="zeros", level=0.95),
        "power of no model": result.plot_power("pi_0", new_axes(), n=40, model=None),
        "zip": result.plot_zip(parameter="lam", ax=new_axes()),
        "one zip": result.plot_zip("pi_0", new_axes(), scenario=1, n=60, model="zip", method="hessian", level=0.95),
    }


def case_design_file_and_folder():
    Path("design.toml").write_text(DESIGN)
    study = zk.Study.load(path="design.toml", replicates=10)
    result = study.run(out="results", progress=False)
    loaded = zk.StudyResult.load(folder="results")
    return [zk.Study.load("design.toml").replicates, measures(result, "bias"), measures(loaded, "bias", "mean_se")]


@slow
def case_every_estimator_and_interval():
    study = zk.Study(
        ZIP,
        PARAMS,
        60,
        12,
        se=["hessian", "louis", "expected", "opg", "sandwich", "jackknife", "bootstrap", "nonparametric_bootstrap"],
        levels=0.8,
        intervals=[
            "wald",
            "wald_link",
            "profile",
            "percentile",
            "bca",
            "nonparametric_percentile",
            "nonparametric_bca",
        ],
        estimators=["ml", "moments", "conditional", "bias_corrected", "nonparametric_bias_corrected", "cox_snell"],
        resamples=39,
    )
    result = study.run()
    return [measures(result, "bias", "mean_se", "width"), result.estimates(estimator="cox_snell", se="opg")[:3]]


@slow
def case_every_test_and_criterion():
    tests = {kind: {"test": kind, "null": "poisson", "full": "zip"} for kind in ("lr", "wald", "score", "gradient")}
    tests["resampled"] = tests["lr"] | {"method": "bootstrap"}
    tests["theta"] = {"test": "theta", "model": "zip", "theta": 2, "method": "mean", "pi_0": 0.1}
    tests["chi_square"] = {"test": "chi_square", "model": "zip", "min_expected": 2}
    tests["find_inflation"] = {"test": "find_inflation", "model": "poisson"}
    criteria = ["aic", "bic", "abe", "chi_square", "stepwise"]
    params = {"lam": 2, "pi_0": 0.1}
    nested = zk.Study(ZIP, params, 60, 12, models=MODELS, tests=tests, criteria=criteria, resamples=19).run()
    vuong = {"vuong": {"test": "vuong", "first": "zip", "second": "geometric", "correction": "aic"}}
    apart = zk.Study(ZIP, params, 60, 12, models={"zip": ZIP, "geometric": GEOMETRIC}, se=[], tests=vuong).run()
    return [nested.tests()[::4], measures(nested, "rejection", "selected"), apart.tests()[::4]]


@slow
def case_sample_size():
    search = power_study().sample_size(test="zeros", power=0.7, scenario=1, most=500)
    return [type(search).__name__, search.n, search.groups, search.tried]


@slow
def case_cluster():
    with local_cluster() as cluster, cluster.get_client() as client:
        return measures(power_study().run(client=client), "rejection")


def case_bad_input():
    return {
        "no truth": error_of(lambda: zk.Study(params=PARAMS, n=10)),
        "parameters": error_of(lambda: zk.Study(ZIP, {"lam": 2}, 10)),
        "method": error_of(lambda: zk.Study(ZIP, PARAMS, 10, se="fisher")),
        "no folder": error_of(lambda: zk.StudyResult.load("absent")),
        "file ending": error_of(lambda: power_result().export("summary.docx")),
        "filter": error_of(lambda: power_result().export("summary.csv", model="zinb")),
    }
