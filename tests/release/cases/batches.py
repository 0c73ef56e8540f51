"""Batches of fits, with and without covariates."""

from functools import cache

import numpy as np

import zkjax as zk
from release.cases.common import COUNTS, GEOMETRIC, POISSON, ZINB, ZIP, error_of, slow, trial, visits

DATASETS = {"even": COUNTS[::2], "odd": COUNTS[1::2][:-4]}


@cache
def tables(model):
    return zk.fit_batch(model, DATASETS)


@cache
def regressions():
    return zk.fit_batch(ZIP, visits(), by="site", formula="y ~ x", exposure="years")


def case_attributes():
    batch = zk.fit_batch(model=ZIP, data=DATASETS | {"zeros": [0, 0], "bad": [1, -1]}, method="auto", progress=False)
    return {
        "type": [isinstance(batch, zk.BatchFit), isinstance(batch[0], zk.Fit), len(batch)],
        "estimates": [batch.params, batch.loglik, batch.aic, batch.bic],
        "facts": [repr(batch.model), batch.n, batch.dropped, batch.status, batch.ok, batch.identified],
        "members": [batch[1].params, batch["odd"].se(), batch[-1].status, [fit.message for fit in batch]],
        "summary": batch.summary(),
        "repr": repr(batch),
        "html": "<table" in batch._repr_html_(),
    }


def case_kinds_of_data():
    return {
        "array": zk.fit_batch(ZIP, COUNTS.reshape(-1, 2).T).params,
        "list": zk.fit_batch(ZIP, list(DATASETS.values()), progress=True).params,
        "weights": zk.fit_batch(ZIP, np.array([[0, 1, 3], [0, 2, 4]]), weights=np.array([[9, 4, 3], [5, 6, 2]])).params,
        "frequencies": zk.fit_batch(ZIP, frequencies=[[40, 9, 30, 8, 2], [9, 3, 4, 2, 0]]).params,
        "groups": zk.fit_batch(ZIP, visits(), by=["site", "group"], formula="y").params,
    }


@slow
def case_errors_and_intervals():
    batch = tables(ZIP)
    louis = batch.louis()
    return {
        "se": [batch.se(), batch.se(method="bootstrap", resamples=39, seed=3)],
        "table": batch.se_table(methods=["louis", "bootstrap"], resamples=39, seed=3),
        "summary": batch.summary(se="bootstrap", resamples=39, seed=3),
        "matrices": [batch.cov(method="bootstrap", resamples=39, seed=3), batch.information(method="opg"), louis],
        "wald": batch.confint(level=0.9, method="wald_link", se="bootstrap", resamples=39, seed=3),
        "percentile": batch.confint(0.8, "percentile", resamples=39, seed=3),
        "resamples": batch.bootstrap(resamples=39, seed=3, parametric=False)[::13],
        "corrected": batch.bias_corrected(method="bootstrap", resamples=39, seed=3),
        "delta": batch.delta(function=lambda p: p["lam"] ** 2, level=0.9, se="bootstrap", resamples=39, seed=3),
        "log_odds": batch.log_odds(level=0.9, se="bootstrap", resamples=39, seed=3),
    }


@slow
def case_diagnostics():
    batch = tables(ZIP)
    return {
        "frequencies": batch.frequencies(tail=False, last=4),
        "abe": batch.abe(tail=False, last=4),
        "chi_square": batch.chi_square(min_expected=1, tail=False, last=4),
        "residuals": batch.residuals(kind="quantile", seed=3)[::20],
        "draws": batch.simulate(size=1, seed=3),
        "means": batch.predict(),
    }


@slow
def case_tests_and_choice():
    null = tables(POISSON)
    full = tables(ZIP)
    return {
        "lr": [zk.lr_test(null, full), zk.lr_test(null, full).to_frame()],
        "vuong": zk.vuong_test(full, tables(GEOMETRIC)),
        "theta": zk.theta_test(full, 2),
        "compare": zk.compare({"poisson": null, "zip": full}),
        "differences": zk.standardised_differences({"poisson": null, "zip": full}),
        "find_inflation": zk.find_inflation(null, resamples=39, max_points=1),
        "choose_k": zk.choose_k(full, max_k=1),
    }


@slow
def case_regressions_by_group():
    batch = regressions()
    new = visits().head(2)
    return {
        "fit": [batch.status, batch.params, batch["north"].params],
        "predict": batch.predict(new=new, which="pmf", at=[0, 2], exposure=[1, 2]),
        "resampled": batch.predict(new, level=0.9, se="bootstrap", resamples=9, seed=3),
        "effects": batch.marginal_effects(level=0.9, se="bootstrap", resamples=9, seed=3),
    }


@slow
def case_clusters():
    batch = regressions()
    return [
        batch.se("sandwich", cluster="family"),
        batch.se_table(["sandwich"], cluster="family"),
        batch.summary("sandwich", cluster="family"),
        batch.cov("sandwich", cluster="family"),
        batch.confint(se="sandwich", cluster="family"),
        batch.delta(lambda p: 2 * p["x"], se="sandwich", cluster="family"),
        batch.log_odds(se="sandwich", cluster="family"),
        batch.predict(visits().head(1), level=0.9, se="sandwich", cluster="family"),
        batch.marginal_effects(se="sandwich", cluster="family"),
    ]


@slow
def case_terms_and_effects():
    batch = regressions()
    penalised = zk.fit_batch(ZIP, visits(), by="site", formula="y ~ x", exposure="years", prior_sd=0.5)
    return {
        "tidy": batch.tidy(se="bootstrap", level=0.9, exp=True, resamples=9, seed=3),
        "tests": [batch.test("x", "lr").to_frame(), batch.test("x", se="bootstrap", resamples=9, seed=3).to_frame()],
        "effects": batch.marginal_effects(which="P(Y = 0)", at={"years": 1}, by="group", variables="x", discrete=True),
        "prior": penalised.params,
    }


@slow
def case_surveys():
    batch = zk.fit_batch(ZIP, visits(), by="site", formula="y ~ x", exposure="years", sampling_weights="times")
    return [
        batch.se(cluster="family", strata="group"),
        batch.se_table(["sandwich"], strata="group"),
        batch.summary(strata="group"),
        batch.tidy(cluster="family", strata="group"),
        batch.cov(strata="group"),
        batch.confint(strata="group"),
        batch.test("x", cluster="family", strata="group"),
        batch.delta(lambda p: 2 * p["x"], strata="group"),
        batch.log_odds(strata="group"),
        batch.predict(visits().head(1), level=0.9, strata="group"),
        batch.marginal_effects(strata="group"),
        batch.chi_square(cluster="family", strata="group"),
    ]


@slow
def case_random_effects():
    batch = zk.fit_batch(POISSON, trial(), by="arm", formula="z ~ x + trt + (1 | site)", quadrature=1)
    return [
        batch.summary(),
        batch.test("sd:site").to_frame(),
        batch.random_effects(),
        batch.random_effects(level=0.9, se="bootstrap", resamples=9, seed=3)[::4],
        batch.predict(trial().head(1), group="typical"),
        batch.marginal_effects(group="typical"),
    ]


@slow
def case_regressions_from_arrays():
    frame = visits()
    design = np.column_stack([np.ones(len(frame)), frame["x"]])
    counts = np.stack([frame["y"], np.roll(frame["y"], 5)])
    offset = frame["log_years"].to_numpy()
    batch = zk.fit_batch(ZINB, counts, X=design, inflation=design, dispersion=design, offset=offset)
    new = design[:2]
    censored = zk.fit_batch(POISSON, counts, upper=np.where(counts >= 12, np.inf, counts))
    return [
        batch.status,
        batch.params,
        batch.predict(new, inflation=new, dispersion=new, offset=offset[:2]),
        censored.params,
    ]


def case_bad_input():
    return {
        "two kinds of data": error_of(lambda: zk.fit_batch(ZIP, DATASETS, frequencies=[[1, 2]])),
        "groups without a formula": error_of(lambda: zk.fit_batch(ZIP, visits(), by="site")),
        "position": error_of(lambda: tables(ZIP)[2]),
        "label": error_of(lambda: tables(ZIP)["third"]),
    }
