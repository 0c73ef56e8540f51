"""Single joint fits of several counts."""

from functools import cache

import numpy as np
import pandas as pd

import zkjax as zk
from release.cases.common import HURDLE, MARGINS, NEGBIN, POISSON, error_of, new_axes, patients, slow


@cache
def joint():
    return zk.fit_joint(models=MARGINS, data=patients())


@cache
def regression():
    return zk.fit_joint(MARGINS, patients(), formula="~ x", exposure="years")


def outcome(fit):
    return [fit.status, fit.message, fit.n, fit.dropped, fit.params, fit.loglik]


def case_attributes():
    fit = joint()
    return {
        "type": isinstance(fit, zk.JointFit),
        "outcome": [*outcome(fit), fit.aic, fit.bic, fit.ok, fit.identified],
        "models": {response: repr(model) for response, model in fit.models.items()},
        "text": [repr(fit), fit.summary(), "<table" in fit._repr_html_()],
    }


def case_kinds_of_data():
    frame = patients()
    table = pd.crosstab(frame["a"], frame["b"])
    fits = [
        zk.fit_joint(MARGINS, frame[["a", "b"]].to_numpy(), progress=False),
        zk.fit_joint(MARGINS, frequencies=table),
        zk.fit_joint(MARGINS, frequencies=table.stack().to_dict()),
        zk.fit_joint(MARGINS, frame, weights="times"),
        zk.fit_joint(MARGINS, frame.assign(a=frame["a"].mask(frame.index < 3))),
    ]
    return [[fit.n, fit.dropped, fit.loglik] for fit in fits]


def case_errors_and_tests():
    fit = joint()
    return {
        "errors": [fit.se(), fit.cov(), fit.tidy()],
        "intervals": [fit.confint(), fit.confint(0.9, "wald_link")],
        "delta": fit.delta(lambda p: p["a:lam"] / p["b:lam"]),
        "tests": [fit.independence_test(), fit.independence_test("wald"), fit.test("a:lam = b:lam")],
    }


def case_probabilities():
    fit = joint()
    return {
        "cell": fit.probability(counts={"a": 0, "b": 1}),
        "given": fit.probability({"b": "1+"}, given={"a": "1-3"}, level=0.9),
        "correlation": [fit.correlation(), fit.correlation(responses=["b", "a"], level=0.9)],
        "frequencies": fit.frequencies(responses=["b", "a"], last=3),
    }


@slow
def case_draws_and_plot():
    fit = joint()
    return {
        "draws": [fit.simulate()[:30], fit.simulate(size=2, seed=3)[::12]],
        "predict": [fit.predict(), fit.predict(which="variance")],
        "frequencies": fit.frequencies(),
        "plot": zk.plot.cells(fit=fit, ax=new_axes(), responses=["b", "a"], last=3),
    }


@slow
def case_resampled_errors():
    fit = joint()
    return [
        fit.se(method="bootstrap", resamples=9, seed=3),
        fit.cov(method="nonparametric_bootstrap", resamples=9, seed=3),
        fit.tidy(se="bootstrap", level=0.9, resamples=9, seed=3),
        fit.summary(se="bootstrap", level=0.9, resamples=9, seed=3),
        fit.confint(level=0.6, method="percentile", resamples=9, seed=3),
        fit.confint(0.6, "nonparametric_percentile", resamples=9, seed=3),
        fit.delta(function=lambda p: p["rho:a:b"] ** 2, level=0.9, se="bootstrap", resamples=9, seed=3),
        fit.test(hypothesis="a:lam = 3", se="bootstrap", resamples=9, seed=3),
        fit.independence_test(method="wald", se="bootstrap", resamples=9, seed=3),
        fit.probability({"a": 0}, level=0.9, se="bootstrap", resamples=9, seed=3),
        fit.correlation(level=0.9, se="bootstrap", resamples=9, seed=3),
    ]


@slow
def case_profiles():
    fit = joint()
    return [fit.confint(0.9, "profile"), fit.test("rho:a:b = 0.3", method="lr"), fit.test("a:pi_0", "lr")]


@slow
def case_regression():
    fit = regression()
    new = patients().head(2)
    return {
        "outcome": [*outcome(fit), fit.se(), fit.se("opg"), fit.se("sandwich")],
        "tables": [fit.tidy(exp=True), fit.summary(exp=True)],
        "tests": [fit.test("x"), fit.test("b:x", "lr"), fit.independence_test()],
        "rows": [fit.predict(new=new), fit.probability({"a": 0, "b": 0}, new=new), fit.correlation(new=new)],
        "draws": fit.simulate(seed=3)[:30],
    }


@slow
def case_survey():
    fit = zk.fit_joint(MARGINS, patients(), "~ x", exposure="years", sampling_weights="weight")
    new = patients().head(1)
    return [
        *outcome(fit),
        fit.se(cluster="family", strata="ward"),
        fit.cov(cluster="family", strata="ward"),
        fit.tidy(cluster="family", strata="ward"),
        fit.summary(cluster="family", strata="ward"),
        fit.confint(se="sandwich", cluster="family", strata="ward"),
        fit.delta(lambda p: p["a:x"] - p["b:x"], cluster="family", strata="ward"),
        fit.test("x", cluster="family", strata="ward"),
        fit.independence_test(cluster="family", strata="ward"),
        fit.probability({"a": 0}, new=new, level=0.9, cluster="family", strata="ward"),
        fit.correlation(new=new, level=0.9, cluster="family", strata="ward"),
    ]


@slow
def case_covariates_on_every_part():
    frame = patients().assign(log_years=lambda rows: np.log(rows["years"]))
    models = {"a": HURDLE, "c": NEGBIN}
    formulas = {"a": "~ x", "c": "~ 1"}
    fit = zk.fit_joint(models, frame, formulas, inflation="~ x", dispersion={"c": "~ x"}, offset="log_years")
    return [*outcome(fit), fit.se()]


@slow
def case_three_responses():
    fit = zk.fit_joint(MARGINS | {"c": POISSON}, patients())
    return {
        "outcome": [*outcome(fit), fit.se(), fit.summary()],
        "tests": [fit.independence_test("lr"), fit.independence_test("wald")],
        "pair": [fit.probability({"a": 0, "c": "2+"}), fit.correlation(["a", "c"])],
        "refused": [error_of(lambda: fit.aic), error_of(lambda: fit.se("hessian"))],
    }


@slow
def case_bins_and_statuses():
    frame = patients()
    changes = {
        "bins": {"a": frame["a"].astype(str).where(frame["a"] < 5, "5+")},
        "boundary": {"a": np.maximum(frame["a"], 1)},
        "no maximum": {"b": 0},
    }
    fits = {name: zk.fit_joint(MARGINS, frame.assign(**columns)) for name, columns in changes.items()}
    return {name: [*outcome(fit), fit.se()] for name, fit in fits.items()}


def case_bad_input():
    return {
        "response": error_of(lambda: zk.fit_joint(MARGINS | {"d": POISSON}, patients())),
        "random effects": error_of(lambda: zk.fit_joint(MARGINS, patients(), "~ (1 | family)")),
        "errors": error_of(lambda: joint().se("louis")),
        "event": error_of(lambda: joint().probability({"d": 0})),
    }
