"""Single fits with covariates."""

from functools import cache

import numpy as np
import polars

import zkjax as zk
from release.cases.common import HURDLE, POISSON, ZINB, ZIP, error_of, new_axes, slow, visits

FORMULA = "y ~ x + group"


@cache
def regression():
    return zk.fit(ZIP, visits(), formula=FORMULA, exposure="years")


def design_of(frame):
    return np.column_stack([np.ones(len(frame)), frame["x"], frame["group"] == "b", frame["group"] == "c"])


def outcome(fit):
    return [fit.status, fit.n, fit.dropped, fit.params, fit.loglik]


def case_formula():
    fit = regression()
    return [*outcome(fit), fit.se(), fit.summary()]


def case_kinds_of_data():
    frame = visits()
    with_gaps = frame.assign(x=frame["x"].mask(frame.index < 103))
    as_polars = polars.DataFrame({name: frame[name].tolist() for name in ("y", "x", "group", "years")})
    return {
        "arrays": outcome(zk.fit(ZIP, frame["y"].to_numpy(), X=design_of(frame), offset=frame["log_years"].to_numpy())),
        "weights": outcome(zk.fit(ZIP, frame, formula=FORMULA, offset="log_years", weights="times")),
        "missing values": outcome(zk.fit(ZIP, with_gaps, formula=FORMULA, exposure="years")),
        "polars": outcome(zk.fit(ZIP, as_polars, formula=FORMULA, exposure="years")),
    }


@slow
def case_predictions():
    fit = regression()
    new = visits().head(3)
    quantities = ("mean", "variance", "base_mean", "masses", "pmf", "cdf", "posterior")
    return {
        "quantities": {which: fit.predict(new=new, which=which) for which in quantities},
        "at": [fit.predict(new, "cdf", at=[0, 4]), fit.predict(new, "quantile", at=[0.5, 0.9])],
        "exposure": fit.predict(new, exposure=[1, 2, 3]),
        "fitted rows": fit.predict()[::40],
        "limits": fit.predict(new, level=0.9),
        "effects": fit.marginal_effects(),
    }


@slow
def case_errors():
    fit = regression()
    return {
        "table": fit.se_table(["hessian", "louis", "expected", "opg", "sandwich"]),
        "predict": fit.predict(visits().head(2), level=0.9, se="bootstrap", resamples=9, seed=3),
        "effects": fit.marginal_effects(level=0.9, se="nonparametric_bootstrap", resamples=9, seed=3),
    }


@slow
def case_clusters():
    fit = regression()
    return [
        fit.se("sandwich", cluster="family"),
        fit.se_table(["hessian", "sandwich"], cluster=visits()["family"]),
        fit.summary("sandwich", cluster="family"),
        fit.cov("sandwich", cluster="family"),
        fit.confint(se="sandwich", cluster="family"),
        fit.delta(lambda p: 2 * p["x"], se="sandwich", cluster="family"),
        fit.log_odds(se="sandwich", cluster="family"),
        fit.predict(visits().head(2), level=0.9, se="sandwich", cluster="family"),
        fit.marginal_effects(se="sandwich", cluster="family"),
    ]


@slow
def case_diagnostics():
    fit = regression()
    return {
        "draws": fit.simulate(seed=3),
        "frequencies": fit.frequencies(last=6),
        "residuals": fit.residuals(seed=3)[::30],
        "plot": zk.plot.residuals(fit, new_axes()),
    }


@slow
def case_covariates_on_every_part():
    frame = visits()
    design = design_of(frame)[:, :2]
    offset = frame["log_years"].to_numpy()
    by_formula = zk.fit(ZINB, frame, formula="y ~ x", inflation={0: "~ x"}, dispersion="~ x", offset="log_years")
    by_arrays = zk.fit(ZINB, frame["y"].to_numpy(), X=design, inflation=design, dispersion=design, offset=offset)
    new = design[:2]
    return {
        "formula": [*outcome(by_formula), by_formula.se()],
        "arrays": outcome(by_arrays),
        "predict": by_arrays.predict(new, inflation=new, dispersion=new, offset=offset[:2]),
    }


@slow
def case_hurdle():
    return outcome(zk.fit(HURDLE, visits(), formula="y ~ x", inflation="~ x"))


@slow
def case_censored_counts():
    return outcome(zk.fit(POISSON, visits(), formula="y ~ x", upper="y_upper"))


@slow
def case_choice_with_covariates():
    frame = visits()
    counts = frame["y"].to_numpy()
    return [
        zk.find_inflation(frame, resamples=19, max_points=1, formula=FORMULA, exposure="years", weights="times"),
        zk.choose_k(frame, max_k=1, formula=FORMULA, exposure="years", weights="times"),
        zk.find_inflation(counts, ZIP, max_points=1, X=design_of(frame), offset=frame["log_years"].to_numpy()),
        zk.choose_k(counts, max_k=1, X=design_of(frame), offset=frame["log_years"].to_numpy()),
    ]


@slow
def case_choice_with_other_data_keywords():
    frame = visits()
    return {
        "upper": [
            zk.find_inflation(frame, ZIP, max_points=1, formula="y", upper="y_upper"),
            zk.choose_k(frame, max_k=1, formula="y", upper="y_upper"),
        ],
        "by": [
            zk.find_inflation(frame.assign(site="north"), resamples=19, max_points=1, formula="y", by="site"),
            zk.choose_k(frame.assign(site="north"), max_k=1, formula="y", by="site"),
        ],
        "refused": [
            error_of(lambda: zk.find_inflation(frame, formula="y ~ x", inflation="~ x")),
            error_of(lambda: zk.choose_k(frame, formula="y ~ x", inflation="~ x")),
            error_of(lambda: zk.choose_k(frame, formula="y ~ x", dispersion="~ x")),
            error_of(lambda: zk.choose_k(frame, formulas="y ~ x")),
        ],
        "dispersion": zk.find_inflation(frame, ZINB, max_points=1, formula="y", dispersion="~ x"),
    }


def case_bad_input():
    frame = visits()
    return {
        "column": error_of(lambda: zk.fit(ZIP, frame, formula="y ~ age")),
        "formula and X": error_of(lambda: zk.fit(ZIP, frame, formula="y ~ x", X=design_of(frame))),
        "exposure": error_of(lambda: zk.fit(ZIP, frame, formula="y ~ x", exposure="x")),
        "quantity": error_of(lambda: regression().predict(which="median")),
    }
