"""What a single regression reports: ratios, tests of terms and marginal effects, also of a survey."""

import numpy as np

import zkjax as zk
from release.cases.common import HURDLE, POISSON, ZIP, error_of, fitted, new_axes, slow, visits
from release.cases.regression import FORMULA, outcome, regression

SEPARATED = {"y": [0, 0, 0, 1, 2, 3, 2, 4, 3, 4, 5, 4, 2, 6, 3, 5], "g": ["a"] * 8 + ["b"] * 8}


def survey():
    return zk.fit(ZIP, visits(), formula=FORMULA, exposure="years", sampling_weights="times")


def case_tables_of_coefficients():
    fit = regression()
    return [fit.tidy(), fit.tidy(level=0.9, exp=True), fit.summary(exp=True), fit.identified]


def case_wald_tests():
    fit = regression()
    hypotheses = ["group", "base:x", "x = 0.1", "group[T.b] = 2 * group[T.c]", ["x", "group"]]
    return [fit.test(hypothesis=hypothesis) for hypothesis in hypotheses]


@slow
def case_other_tests():
    fit = regression()
    return {
        "lr": [fit.test("x", method="lr"), fit.test("x = 0.1", "lr"), fit.test("pi_0", "lr")],
        "score": fit.test("x", "score"),
        "resampled": [
            fitted(ZIP).test("lam = 2", se="bootstrap", resamples=39, seed=3),
            fitted(ZIP).tidy(se="bootstrap", resamples=39, seed=3),
        ],
        "inflation": [fitted(POISSON).inflation_test(), fitted(ZIP).inflation_test(point=2, resamples=39, seed=3)],
    }


@slow
def case_effects():
    fit = regression()
    new = visits().head(2)
    return {
        "predictions": {which: fit.predict(new, which) for which in ("positive_mean", "pi_0", "P(Y > 3)")},
        "zeros": fit.marginal_effects(which="P(Y = 0)", variables="x", at={"group": ["a", "b"]}, by="site"),
        "discrete": zk.fit(ZIP, visits().eval("b = family % 2"), formula="y ~ b").marginal_effects(discrete=True),
    }


@slow
def case_plots_of_predictions():
    fit = regression()
    return [
        zk.plot.predictions(fit=fit, x="x", ax=new_axes(), at={"group": ["a", "b"]}, which="P(Y > 0)", level=0.9),
        zk.plot.predictions(fit, "group", new_axes(), by="site", se="bootstrap", resamples=9, seed=3),
        zk.plot.predictions(survey(), "x", new_axes(), cluster="family", strata="site"),
    ]


def case_survey():
    fit = survey()
    return [
        *outcome(fit),
        fit.se(),
        fit.se(cluster="family", strata="site"),
        fit.se_table(["sandwich"], cluster="family", strata="site"),
        fit.cov(cluster="family", strata="site"),
        fit.tidy(cluster="family", strata="site"),
        fit.summary(cluster="family", strata="site"),
        fit.confint(cluster="family", strata="site"),
        fit.test("group", cluster="family", strata="site"),
        error_of(lambda: fit.aic),
    ]


@slow
def case_functions_of_a_survey():
    fit = survey()
    return [
        fit.delta(lambda p: 2 * p["x"], cluster="family", strata="site"),
        fit.log_odds(cluster="family", strata="site"),
        fit.predict(visits().head(2), level=0.9, cluster="family", strata="site"),
        fit.marginal_effects(cluster="family", strata="site"),
        fit.chi_square(cluster="family", strata="site"),
    ]


@slow
def case_separation_and_a_prior():
    separated = zk.fit(HURDLE, SEPARATED, formula="y ~ g", inflation="~ g")
    penalised = zk.fit(HURDLE, SEPARATED, formula="y ~ g", inflation="~ g", prior_sd=2.5)
    return {
        "separated": [*outcome(separated), separated.identified, separated.se(), separated.message],
        "penalised": [*outcome(penalised), penalised.se(), penalised.summary()],
    }


@slow
def case_formulas():
    frame = visits().assign(trials=lambda rows: np.maximum(rows["y"], 8) + rows["times"])
    fits = [
        zk.fit(ZIP, frame, formula="y ~ I(x^2) + offset(log_years)", inflation="~ 1 + offset(log_years)"),
        zk.fit(zk.Model(zk.Binomial("trials"), inflate=[0]), frame, formula="y ~ x"),
    ]
    return [[*outcome(fit), fit.se()] for fit in fits]
