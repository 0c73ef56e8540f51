"""Tests' sizes and intervals' coverage at n = 500. `python -m bench.calibration` rewrites the docs' tables."""

import pandas as pd

import zkjax as zk
from bench.pages import replace_section, table

N, REPLICATES, BOOTSTRAP_REPLICATES, RESAMPLES = 500, 10_000, 2000, 199
POISSON, ZIP, ZKIP = zk.Model(), zk.Model(inflate=[0]), zk.Model(inflate=[0, 2])
TESTS = ("lr", "wald", "score", "gradient")
PLAIN, INFLATED = {"lam": 2}, {"lam": 2, "pi_0": 0.2}
REGRESSION = {"formula": "~ x", "covariates": {"x": "normal"}}
# The null model, its true parameters, the larger model, and options of the study.
HYPOTHESES = {
    "mass at 0": (POISSON, PLAIN, ZIP, {}),
    "mass at 2, given one at 0": (ZIP, INFLATED, ZKIP, {}),
    "masses at 0 and 3": (POISSON, PLAIN, zk.Model(inflate=[0, 3]), {}),
    "masses at 0, 2 and 4": (POISSON, PLAIN, zk.Model(inflate=[0, 2, 4]), {}),
    "`modify` at 0": (zk.Model("poisson_lindley"), {"theta": 1.5}, zk.Model("poisson_lindley", modify=[0]), {}),
    "`alpha` = 0": (POISSON, PLAIN, zk.Model("negbin"), {}),
    "`nu` = 1": (POISSON, PLAIN, zk.Model("cmp"), {}),
    "a coefficient": ({"model": ZIP, "formula": "~ 1"}, {"Intercept": 0.7, "pi_0": 0.2}, ZIP, REGRESSION),
    "mass at 0 in a regression": (POISSON, {"Intercept": 0.7, "x": 0.3}, ZIP, REGRESSION),
}
INTERIOR = {"lam": 2, "pi_0": 0.2, "pi_2": 0.4}
SE_METHODS = ["hessian", "louis", "expected", "opg", "sandwich", "jackknife", "bootstrap", "nonparametric_bootstrap"]
INTERVALS = ["wald", "wald_link", "profile", "percentile", "bca", "nonparametric_percentile", "nonparametric_bca"]


def rejections(truth, params, models, tests, replicates=REPLICATES, **options):
    study = zk.Study(truth, params, N, replicates, 1, models=models, tests=tests, se=[], resamples=RESAMPLES, **options)
    return 100 * study.run().summary().query("measure == 'rejection'").set_index("method")["value"]


def sizes(hypothesis):
    null, params, full, options = HYPOTHESES[hypothesis]
    tests = {test: {"test": test, "null": "null", "full": "full"} for test in TESTS}
    return rejections(null, params, {"null": null, "full": full}, tests, **options)


def other_sizes():
    """Rows of a name, a size and the distance from 5% that is allowed."""
    patil = {
        method: {
            "test": "theta",
            "model": "zip",
            "theta": 2,
            "method": method,
            "pi_0": 0.2 if method == "mean" else None,
        }
        for method in ("full", "conditional", "mean")
    }
    found = rejections(ZIP, INFLATED, {"zip": ZIP}, patil | {"pearson": {"test": "chi_square", "model": "zip"}})
    yield from ((f"Patil's test, {method}", found[method], 1) for method in patil)
    yield "Pearson chi-square of a ZIP fit", found["pearson"], 1
    mirrored = {"a": zk.Model(zk.Binomial(4), inflate=[0]), "b": zk.Model(zk.Binomial(4), inflate=[4])}
    truth = zk.Model(zk.Binomial(4), inflate=[0, 4])
    tests = {"vuong": {"test": "vuong", "first": "a", "second": "b"}}
    yield (
        "Vuong's test of two equally wrong models",
        rejections(truth, {"p": 0.5, "pi_0": 0.1, "pi_4": 0.1}, mirrored, tests).item(),
        1,
    )


def bootstrap_sizes():
    models = {"poisson": POISSON, "zip": ZIP, "two": zk.Model(inflate=[0, 3]), "three": zk.Model(inflate=[0, 2, 4])}
    tests = {name: {"test": "lr", "null": "poisson", "full": name, "method": "bootstrap"} for name in list(models)[1:]}
    tests |= {
        "nuisance": {"test": "lr", "null": "zip", "full": "two"},
        "search": {"test": "find_inflation", "model": "poisson"},
    }
    found = rejections(POISSON, PLAIN, models, tests, BOOTSTRAP_REPLICATES)
    names = [
        "Bootstrap LR, mass at 0",
        "Bootstrap LR, masses at 0 and 3",
        "Bootstrap LR, masses at 0, 2 and 4",
        "LR, mass at 3, with a nuisance mass at 0 that is truly 0",
        "`find_inflation` on Poisson data",
    ]
    yield from ((name, size, 1.5) for name, size in zip(names, found))


def varying_mass_size():
    """Most of these fits run to infinity from several starts, which makes them a hundred times dearer."""
    models = {"null": POISSON, "full": {"model": ZIP, "inflation": "~ g"}}
    tests, covariates = {"lr": {"test": "lr", "null": "null", "full": "full"}}, {"g": [0, 1]}
    study = zk.Study(
        POISSON,
        {"Intercept": 0.7, "g": 0.3},
        N,
        300,
        1,
        models=models,
        tests=tests,
        se=[],
        resamples=39,
        formula="~ g",
        covariates=covariates,
    )
    yield (
        "Bootstrap LR, a mass with a covariate (300 replicates of 39 resamples)",
        100 * study.run().summary().query("measure == 'rejection'")["value"].item(),
        1.5,
    )


def coverages(replicates=REPLICATES):
    study = zk.Study(ZKIP, INTERIOR, N, replicates, 1, se=SE_METHODS, intervals=INTERVALS)
    rows = study.run().summary().query("measure == 'coverage'")
    rows = rows[~rows["method"].str.endswith("_link") | (rows["method"] == "hessian_link")]
    return 100 * rows.pivot_table("value", "method", "parameter", sort=False)


def _marked(value, goal, allowed):
    return f"{value:.1f}" if abs(value - goal) <= allowed else f"**{value:.1f}**"


def main():
    nested = pd.DataFrame({name: sizes(name) for name in HYPOTHESES}).T
    others = [*other_sizes(), *bootstrap_sizes(), *varying_mass_size()]
    covered = coverages()
    sections = {
        "sizes": table(
            ["Null hypothesis", *TESTS], [[name, *(_marked(v, 5, 1) for v in row)] for name, row in nested.iterrows()]
        ),
        "other-sizes": table(["Test", "Size"], [[name, _marked(size, 5, allowed)] for name, size, allowed in others]),
        "coverage": table(
            ["Interval", *covered],
            [[f"`{name}`", *(_marked(v, 95, 1.5) for v in row)] for name, row in covered.iterrows()],
        ),
    }
    for name, text in sections.items():
        print(text, end="\n\n")
        replace_section("choosing-methods.md", name, text)


if __name__ == "__main__":
    main()
