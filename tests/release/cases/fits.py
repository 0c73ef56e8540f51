"""Single fits without covariates: inputs, solvers, statuses, diagnostics and plots."""

import jax
import numpy as np
import pandas as pd

import zkjax as zk
from release.cases.common import (
    COUNTS,
    FREQUENCIES,
    HURDLE,
    POISSON,
    ZINB,
    ZIP,
    ZKIP,
    error_of,
    fitted,
    new_axes,
    slow,
    visits,
)


def outcome(fit):
    return [fit.status, fit.params, fit.loglik]


def case_attributes():
    fit = zk.fit(model=ZIP, data=FREQUENCIES)
    return {
        "type": isinstance(fit, zk.Fit),
        "estimates": [fit.params, fit.loglik, fit.aic, fit.bic],
        "facts": [repr(fit.model), fit.n, fit.dropped, fit.status, fit.ok, fit.message],
        "repr": repr(fit),
        "html": ["<table" in fit._repr_html_(), "<table" in fit.summary()._repr_html_()],
        "summary is text": isinstance(fit.summary(), str),
    }


def case_kinds_of_data():
    table = zk.Table(FREQUENCIES)
    kinds = [COUNTS, COUNTS.tolist(), pd.Series(COUNTS), pd.DataFrame({"y": COUNTS}), table, table.to_frame()]
    fits = [zk.fit(ZIP, data) for data in kinds]
    fits.append(zk.fit(ZIP, list(FREQUENCIES), weights=list(FREQUENCIES.values())))
    return [[fit.n, fit.loglik] for fit in fits]


def case_statuses():
    fits = [zk.fit(ZIP, data) for data in ({0: 1, 1: 9, 2: 8, 3: 2}, {0: 9})]
    return {
        "all": [[status.name, status.value] for status in zk.Status],
        "is text": zk.Status.CONVERGED == "converged",
        "fits": [[*outcome(fit), fit.ok, fit.message, fit.se()] for fit in fits],
    }


@slow
def case_methods():
    methods = ("auto", "newton", "em", "lbfgs", "moments", "conditional")
    results = {method: outcome(zk.fit(ZIP, FREQUENCIES, method=method)) for method in methods}
    results["errors of moments"] = zk.fit(ZIP, FREQUENCIES, method="moments").se()
    return results


@slow
def case_other_models():
    fits = {
        "hurdle": fitted(HURDLE),
        "negbin": zk.fit(ZINB, zk.datasets.load("rabbit_lesions")),
        "cmp": zk.fit(zk.Model("cmp", inflate=[0, 2]), FREQUENCIES),
        "truncated": zk.fit(zk.Model(inflate=[0], support=(0, 7)), FREQUENCIES),
        "bins": zk.fit(ZIP, zk.datasets.load("drugs")),
    }
    return {name: [*outcome(fit), fit.se()] for name, fit in fits.items()}


@slow
def case_bases_by_their_mean():
    bases = ("negbin1", "genpoisson", "cmp_mean")
    fits = {base: zk.fit(zk.Model(base, inflate=[0]), visits()["y"]) for base in bases}
    return {base: [*outcome(fit), fit.se()] for base, fit in fits.items()}


def case_diagnostics():
    fit = fitted(ZIP)
    return {
        "frequencies": [fit.frequencies(), fit.frequencies(tail=False, last=4)],
        "abe": [fit.abe(), fit.abe(tail=False, last=4)],
        "chi_square": [fit.chi_square(), fit.chi_square(min_expected=0, tail=False, last=5)],
        "residuals": [fit.residuals()[::20], fit.residuals("quantile", seed=3)[::20]],
        "pearson": fit.residuals(kind="pearson")[::20],
    }


def case_simulate_and_predict():
    fit = fitted(ZIP)
    return [fit.simulate(), fit.simulate(size=2, seed=3), fit.predict(), fit.predict(which="pmf")]


@slow
def case_solve():
    frame = visits()
    design = np.column_stack([np.ones(len(frame)), frame["x"]])
    with jax.enable_x64(True):
        solved = zk.solve(model=ZIP, y=list(FREQUENCIES), weights=list(FREQUENCIES.values()))
        mapped = jax.jit(jax.vmap(lambda y: zk.solve(ZIP, y)))(np.stack([COUNTS[::2], COUNTS[1::2]]))
        regression = zk.solve(POISSON, frame["y"].to_numpy(), X=design, method="newton")
    return [solved.params, solved.loglik, solved.status, solved.ok, mapped, regression]


def case_plots():
    fit = fitted(ZIP)
    fits = {"zip": fit, "zkip": fitted(ZKIP)}
    return {
        "frequencies": [zk.plot.frequencies(fit), zk.plot.frequencies(fits=fits, ax=new_axes())],
        "rootogram": zk.plot.rootogram(fit=fit, ax=new_axes()),
        "differences": zk.plot.differences(fits=fits, ax=new_axes()),
        "residuals": zk.plot.residuals(fit=fit, ax=new_axes(), seed=3),
        "qq": zk.plot.qq(fit=fit, ax=new_axes(), level=0.9, seed=3),
    }


@slow
def case_likelihood_plots():
    return {
        "profile": zk.plot.profile(fit=fitted(ZIP), parameter="lam", ax=new_axes(), level=0.9),
        "surface": zk.plot.surface(fit=fitted(ZIP), x="lam", y="pi_0", ax=new_axes()),
    }


def case_shortened_plots():
    return [zk.plot.frequencies(fitted(ZIP), new_axes(), last=3), zk.plot.rootogram(fitted(ZIP), new_axes(), last=3)]


def case_bad_input():
    return {
        "negative count": error_of(lambda: zk.fit(ZIP, [0, 1, -2])),
        "fraction": error_of(lambda: zk.fit(ZIP, [0, 1.5])),
        "no data": error_of(lambda: zk.fit(ZIP, [])),
        "method": error_of(lambda: zk.fit(ZIP, FREQUENCIES, method="simplex")),
        "keyword": error_of(lambda: zk.fit(ZIP, FREQUENCIES, weight=1)),
        "single precision": error_of(lambda: zk.solve(ZIP, COUNTS)),
    }
