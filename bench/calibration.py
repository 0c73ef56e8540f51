"""Tests' sizes and intervals' coverage at n = 500. `python -m bench.calibration` rewrites the docs' tables.

`python -m bench.calibration edges` rewrites only the table of tests without a single limiting law, and `--share` scales
its replicates.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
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


class Edge(NamedTuple):
    """A true null hypothesis under which the likelihood ratio has no single limiting law."""

    draw: Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
    null: dict[str, object]
    """The arguments of `fit_batch`."""
    full: dict[str, object]
    replicates: int
    resamples: int = 999


def poisson_counts(mean, mass_at_0=0.0):
    return lambda rng, shape: rng.poisson(mean, shape) * (rng.random(shape) >= mass_at_0)


def negbin_counts(mean, alpha):
    return lambda rng, shape: rng.negative_binomial(1 / alpha, 1 / (1 + alpha * mean), shape)


EDGE_N = 200
LEVELS = (0.05, 0.01, 0.001, 0.0001)
NB, ZINB = zk.Model("negbin"), zk.Model("negbin", inflate=[0])
ONES = np.ones((EDGE_N, 1))
BY_GROUP = np.column_stack([ONES, np.arange(EDGE_N) % 2])
BY_X = np.column_stack([ONES, np.linspace(-1.7, 1.7, EDGE_N)])
# The second group's larger exposure correlates its coefficient with the mass.
EXPOSURE = 1 + 2 * BY_GROUP[:, 1]
EDGES = {
    "mass at 3; `pi_0` is 0": Edge(poisson_counts(2), {"model": ZIP}, {"model": zk.Model(inflate=[0, 3])}, 100_000),
    "mass at 3; `pi_0` is 0.02": Edge(
        poisson_counts(2, 0.02), {"model": ZIP}, {"model": zk.Model(inflate=[0, 3])}, 100_000
    ),
    "mass at 0; `alpha` is 0": Edge(poisson_counts(2), {"model": NB}, {"model": ZINB}, 100_000),
    "a ZINB coefficient; `pi_0` is 0": Edge(
        negbin_counts(EXPOSURE, 0.5),
        {"model": ZINB, "X": ONES, "exposure": EXPOSURE},
        {"model": ZINB, "X": BY_GROUP, "exposure": EXPOSURE},
        20_000,
    ),
    "a ZINB coefficient; `pi_0` and `alpha` are 0": Edge(
        poisson_counts(EXPOSURE),
        {"model": ZINB, "X": ONES, "exposure": EXPOSURE},
        {"model": ZINB, "X": BY_GROUP, "exposure": EXPOSURE},
        20_000,
    ),
    "a mass's group effect; `pi_0` is 0": Edge(
        poisson_counts(2), {"model": ZIP, "X": BY_GROUP}, {"model": ZIP, "X": BY_GROUP, "inflation": BY_GROUP}, 20_000
    ),
    "a coefficient; a mass with a group effect is 0": Edge(
        poisson_counts(2),
        {"model": ZIP, "X": ONES, "inflation": BY_GROUP},
        {"model": ZIP, "X": BY_GROUP, "inflation": BY_GROUP},
        5000,
    ),
    "no mass in two groups, NB": Edge(
        negbin_counts(2, 0.5), {"model": NB, "X": ONES}, {"model": ZINB, "X": ONES, "inflation": BY_GROUP}, 20_000
    ),
    "no mass along a covariate": Edge(
        poisson_counts(2), {"model": POISSON, "X": BY_X}, {"model": ZIP, "X": BY_X, "inflation": BY_X}, 2000
    ),
    "no `alpha` along a covariate": Edge(
        poisson_counts(2), {"model": POISSON, "X": BY_X}, {"model": NB, "X": BY_X, "dispersion": BY_X}, 2000
    ),
}
# With two resamples, every p-value below 1/3 is the bound's.
EDGES |= {
    f"{name}, bound alone": EDGES[name]._replace(replicates=replicates, resamples=2)
    for name, replicates in [
        ("mass at 3; `pi_0` is 0", 1_000_000),
        ("no mass along a covariate", 20_000),
        ("no `alpha` along a covariate", 20_000),
    ]
}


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
    tests["search"] = {"test": "find_inflation", "model": "poisson"}
    found = rejections(POISSON, PLAIN, models, tests, BOOTSTRAP_REPLICATES)
    names = [
        "Bootstrap LR, mass at 0",
        "Bootstrap LR, masses at 0 and 3",
        "Bootstrap LR, masses at 0, 2 and 4",
        "`find_inflation` on Poisson data",
    ]
    yield from ((name, size, 1.5) for name, size in zip(names, found))


def edge_sizes(hypothesis, share=1.0):
    """The default likelihood-ratio test's rejections at each of `LEVELS`, from this share of the replicates."""
    edge = EDGES[hypothesis]
    replicates = round(share * edge.replicates)
    rng = np.random.default_rng(1)
    counts = edge.draw(rng, (replicates, EDGE_N))
    null, full = (zk.fit_batch(data=counts, **arguments) for arguments in (edge.null, edge.full))
    test = zk.lr_test(null, full, resamples=edge.resamples)
    has_value = ~np.isnan(test.pvalue)
    rejected = {level: 100 * np.mean(test.pvalue[has_value] <= level) for level in LEVELS}
    return pd.Series({"replicates": has_value.sum(), "resampled": 100 * np.mean(test.law == "bootstrap"), **rejected})


def edge_table(share):
    rows = []
    for hypothesis in EDGES:
        found = edge_sizes(hypothesis, share)
        cells = [_marked_if_above(found[level], level, found["replicates"]) for level in LEVELS]
        rows.append([hypothesis, f"{found['replicates']:,.0f}", f"{found['resampled']:.1f}", *cells])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["Null hypothesis", "Replicates", "Resampled", *(f"At {100 * level:g}%" for level in LEVELS)], rows)


def coverages(replicates=REPLICATES):
    study = zk.Study(ZKIP, INTERIOR, N, replicates, 1, se=SE_METHODS, intervals=INTERVALS)
    rows = study.run().summary().query("measure == 'coverage'")
    rows = rows[~rows["method"].str.endswith("_link") | (rows["method"] == "hessian_link")]
    return 100 * rows.pivot_table("value", "method", "parameter", sort=False)


def _marked(value, goal, allowed):
    return f"{value:.1f}" if abs(value - goal) <= allowed else f"**{value:.1f}**"


def _marked_if_above(percentage, level, replicates):
    """A bound may reject too seldom, so only a size more than three standard errors above its level is a miss."""
    standard_error = np.sqrt(level * (1 - level) / replicates)
    return f"{percentage:.3g}" if percentage / 100 <= level + 3 * standard_error else f"**{percentage:.3g}**"


def regular_tables():
    nested = pd.DataFrame({name: sizes(name) for name in HYPOTHESES}).T
    others = [*other_sizes(), *bootstrap_sizes()]
    covered = coverages()
    return {
        "sizes": table(
            ["Null hypothesis", *TESTS], [[name, *(_marked(v, 5, 1) for v in row)] for name, row in nested.iterrows()]
        ),
        "other-sizes": table(["Test", "Size"], [[name, _marked(size, 5, allowed)] for name, size, allowed in others]),
        "coverage": table(
            ["Interval", *covered],
            [[f"`{name}`", *(_marked(v, 95, 1.5) for v in row)] for name, row in covered.iterrows()],
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="?", choices=["all", "edges"], default="all")
    parser.add_argument("--share", type=float, default=1.0)
    arguments = parser.parse_args()
    sections = {"edge-sizes": edge_table(arguments.share)}
    if arguments.tables == "all":
        sections |= regular_tables()
    for name, text in sections.items():
        print(text, end="\n\n")
        replace_section("choosing-methods.md", name, text)


if __name__ == "__main__":
    main()
