"""Single fits with random effects."""

from functools import cache

import numpy as np

import zkjax as zk
from release.cases.common import HURDLE, NEGBIN, POISSON, ZIP, error_of, new_axes, slow, trial

FORMULA = "y ~ x + trt + (1 | site)"


@cache
def mixed():
    return zk.fit(ZIP, trial(), formula=FORMULA)


@cache
def laplace(terms="(1 | site)"):
    return zk.fit(POISSON, trial(), formula=f"z ~ x + trt + {terms}", quadrature=1)


def outcome(fit):
    return [fit.status, fit.message, fit.n, fit.dropped, fit.params, fit.loglik, fit.se()]


def case_random_intercept():
    fit = mixed()
    return {
        "outcome": [*outcome(fit), fit.aic, fit.bic, fit.identified],
        "matrices": [fit.cov(), fit.information()],
        "tables": [fit.tidy(), fit.tidy(exp=True), fit.summary(), repr(fit)],
        "intervals": [fit.confint(), fit.confint(0.9, "wald_link")],
        "delta": [fit.delta(lambda p: p["sd:site"] ** 2), fit.log_odds()],
        "wald": [fit.test("trt"), fit.test("x = trt")],
    }


def case_laplace():
    return [*outcome(laplace()), laplace().summary()]


def case_random_effects():
    return mixed().random_effects()


def case_predictions():
    fit = mixed()
    new = trial()[::50]
    return {
        "fitted rows": fit.predict()[::20],
        "groups": [fit.predict(new, group=group, level=0.9) for group in ("known", "typical", "population")],
    }


@slow
def case_other_predictions():
    fit = mixed()
    new = trial()[::80]
    return {
        "variance": fit.predict(new, "variance", group="population"),
        "pmf": [fit.predict(new, "pmf", at=[0, 3], group=group) for group in ("known", "population")],
        "effects": [fit.marginal_effects(), fit.marginal_effects(group="typical", variables="x")],
        "plot": zk.plot.predictions(fit, "x", new_axes(), group="population"),
    }


@slow
def case_errors():
    fit = mixed()
    return {
        "scores": [fit.se("opg"), fit.se("sandwich"), fit.test("trt", se="sandwich")],
        "resamples": fit.bootstrap(resamples=9, seed=3),
        "bootstrap": [fit.se("bootstrap", resamples=9, seed=3), fit.bias_corrected(resamples=9, seed=3)],
        "percentile": fit.confint(0.6, "percentile", resamples=9, seed=3),
        "effects": fit.random_effects(level=0.9, se="bootstrap", resamples=9, seed=3)[:4],
    }


@slow
def case_profile_intervals():
    return [laplace().confint(0.9, "profile"), mixed().confint(0.9, "profile")]


@slow
def case_likelihood_ratio_tests():
    fit = laplace()
    plain = zk.fit(POISSON, trial(), formula="z ~ x + trt")
    return {
        "variance": [fit.test("sd:site"), fit.test("site", "lr"), zk.lr_test(plain, fit)],
        "coefficients": [fit.test("trt", "lr"), fit.test("x = 0.2", "lr")],
        "slope": zk.lr_test(fit, laplace("(1 + x | site)")),
        "mass": mixed().test("pi_0", "lr"),
        "compare": zk.compare({"plain": plain, "mixed": fit}),
    }


@slow
def case_diagnostics():
    fit = mixed()
    return {
        "draws": fit.simulate(seed=3),
        "frequencies": fit.frequencies(last=6),
        "residuals": [fit.residuals(seed=3)[::16], fit.residuals("pearson")[::16]],
    }


@slow
def case_slopes():
    correlated = zk.fit(POISSON, trial(), formula="z ~ x + trt + (1 + x | site)")
    return {
        "correlated": [*outcome(correlated), correlated.summary(), correlated.random_effects()[:4]],
        "laplace": outcome(laplace("(1 + x | site)")),
        "independent": outcome(laplace("(1 + x || site)")),
    }


@slow
def case_effects_in_a_mass():
    return {
        "hurdle": outcome(zk.fit(HURDLE, trial(), formula=FORMULA, inflation="~ (1 | site)", quadrature=5)),
        "inflated": outcome(zk.fit(ZIP, trial(), formula=FORMULA, inflation="~ (1 || site)", quadrature=5)),
    }


@slow
def case_three_effects():
    formula = "y ~ x + trt + (1 + x | site)"
    return outcome(zk.fit(HURDLE, trial(), formula=formula, inflation="~ (1 || site)", quadrature=3))


@slow
def case_dispersion():
    fit = zk.fit(NEGBIN, trial(), formula=FORMULA)
    return [*outcome(fit), fit.summary(), fit.test("alpha", "lr")]


@slow
def case_resampled_test():
    # Far from the null every bootstrap p-value is the least possible one, so these sites differ little.
    frame = trial().assign(z=np.resize([2, 4, 3, 1, 5], 160) + np.arange(160) // 10 % 5 // 2)
    plain = zk.fit(POISSON, frame, formula="z ~ x + trt")
    fit = zk.fit(POISSON, frame, formula="z ~ x + trt + (1 | site)", quadrature=1)
    return zk.lr_test(plain, fit, method="bootstrap", resamples=99, seed=3)


@slow
def case_kinds_of_data():
    frame = trial()
    frame["z_upper"] = np.where(frame["z"] >= 15, np.inf, frame["z"])
    with_gaps = frame.assign(site=frame["site"].mask(frame.index % 50 == 0))
    formula = "z ~ x + trt + (1 | site)"
    return {
        "weights": outcome(zk.fit(POISSON, frame, formula=formula, weights="times", exposure="years", quadrature=1)),
        "missing labels": outcome(zk.fit(POISSON, with_gaps, formula=formula, quadrature=1)),
        "censored": outcome(zk.fit(POISSON, frame, formula=formula, upper="z_upper", quadrature=1)),
        "combined labels": outcome(zk.fit(POISSON, frame, formula="z ~ x + trt + (1 | site:times)", quadrature=1)),
        "prior": outcome(zk.fit(POISSON, frame, formula=formula, prior_sd=0.5, quadrature=1)),
    }


@slow
def case_boundary():
    alike = trial().assign(z=np.resize([2, 4, 3, 1, 5], 160))
    fit = zk.fit(POISSON, alike, formula="z ~ x + trt + (1 | site)", quadrature=1)
    return [*outcome(fit), fit.confint()]


@slow
def case_separation():
    frame = trial().assign(z=lambda rows: rows["z"] * (rows["times"] == 1))
    fit = zk.fit(POISSON, frame, formula="z ~ x + C(times) + (1 | site)", quadrature=1)
    return [*outcome(fit), fit.identified]


def case_bad_input():
    fit = mixed()
    return {
        "two factors": error_of(lambda: zk.fit(ZIP, trial(), formula="y ~ (1 | site) + (1 | trt)")),
        "survey": error_of(lambda: zk.fit(ZIP, trial(), formula=FORMULA, sampling_weights="years")),
        "nodes": error_of(lambda: zk.fit(ZIP, trial(), formula=FORMULA, quadrature=0)),
        "errors": [error_of(lambda: fit.se("jackknife")), error_of(lambda: fit.se("sandwich", cluster="trt"))],
        "unseen group": error_of(lambda: fit.predict({"x": 0, "trt": 0, "site": "new"})),
    }
