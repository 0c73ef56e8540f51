"""Standard errors, intervals, tests and model choice, for single fits without covariates."""

import jax.numpy as jnp

import zkjax as zk
from release.cases.common import FREQUENCIES, GEOMETRIC, HURDLE, POISSON, ZIP, ZKIP, error_of, fitted, slow


def case_standard_errors():
    fit = fitted(ZIP)
    return {
        "default": [fit.se(), fit.cov(), fit.information()],
        "se": [fit.se(method=method) for method in ("hessian", "louis", "expected", "opg", "sandwich")],
        "information": [fit.information(method=method) for method in ("louis", "expected", "opg")],
        "table": fit.se_table(methods=["louis", "opg"]),
    }


def case_louis():
    louis = fitted(ZIP).louis()
    return [louis, [louis.complete.shape, louis.missing.shape, louis.observed.shape, louis.fraction_missing]]


def case_resampled_errors():
    fit = fitted(ZIP)
    return {
        "se": [fit.se(method, resamples=39, seed=3) for method in ("bootstrap", "nonparametric_bootstrap")],
        "jackknife": fit.se("jackknife"),
        "table": fit.se_table(resamples=39, seed=3),
        "cov": fit.cov(method="bootstrap", resamples=39, seed=3),
        "summary": fit.summary(se="bootstrap", level=0.9, resamples=39, seed=3),
        "resamples": [fit.bootstrap(resamples=39, seed=3)[:6], fit.bootstrap(39, parametric=False)[:6]],
    }


@slow
def case_default_resamples():
    fit = fitted(ZIP)
    return [fit.se("bootstrap"), fit.confint(method="percentile"), fit.bias_corrected(), fit.bootstrap().tail(2)]


def case_intervals():
    fit = fitted(ZIP)
    resampled = ("percentile", "bca", "nonparametric_percentile", "nonparametric_bca")
    return {
        "wald": [fit.confint(), fit.confint(0.9, "wald", se="bootstrap", resamples=39, seed=3)],
        "wald_link": fit.confint(level=0.9, method="wald_link", se="opg"),
        "resampled": [fit.confint(0.8, method, resamples=39, seed=3) for method in resampled],
    }


@slow
def case_profile_intervals():
    boundary = zk.fit(ZIP, {0: 1, 1: 9, 2: 8, 3: 2})
    return [fitted(ZIP).confint(0.9, "profile"), boundary.confint(method="profile")]


def case_functions_of_parameters():
    fit = fitted(ZIP)
    return {
        "scalar": fit.delta(lambda p: p["lam"] * (1 - p["pi_0"])),
        "vector": fit.delta(lambda p: jnp.stack([p["lam"], p["pi_0"] ** 2])),
        "dict": fit.delta(function=lambda p: {"twice": 2 * p["lam"]}, level=0.9, se="bootstrap", resamples=39, seed=3),
        "log_odds": [fit.log_odds(), fit.log_odds(level=0.9, se="bootstrap", resamples=39, seed=3)],
    }


@slow
def case_bias_corrections():
    methods = ("bootstrap", "nonparametric_bootstrap", "cox_snell")
    return [fitted(ZIP).bias_corrected(method=method, resamples=39, seed=3) for method in methods]


def case_test_result():
    test = zk.lr_test(fitted(POISSON), fitted(ZIP))
    return {
        "attributes": [test.name, test.statistic, test.pvalue, test.law, test.df, test.failed_resamples],
        "unused": [test.estimate, test.lower, test.upper, test.labels, test.hypothesis],
        "frame": test.to_frame(),
        "repr": repr(test),
        "html": "<table" in test._repr_html_(),
    }


@slow
def case_nested_tests():
    null = fitted(ZIP)
    full = fitted(ZKIP)
    results = {}
    for method in ("auto", "asymptotic", "bootstrap"):
        results[method] = [
            zk.lr_test(null=null, full=full, method=method, resamples=39, seed=3, progress=False),
            zk.wald_test(null=null, full=full, method=method, resamples=39, seed=3, progress=False),
            zk.score_test(null=null, full=full, method=method, resamples=39, seed=3, progress=False),
            zk.gradient_test(null=null, full=full, method=method, resamples=39, seed=3, progress=False),
        ]
    results["two masses"] = zk.lr_test(fitted(POISSON), full)
    results["interior"] = zk.lr_test(fitted(POISSON), fitted(HURDLE))
    # Far from the null every bootstrap p-value is the least possible one, whatever was drawn.
    near_null = [zk.fit(model, {0: 17, 1: 20, 2: 18, 3: 10, 4: 5}) for model in (POISSON, ZIP)]
    results["near the null"] = zk.lr_test(*near_null, method="bootstrap", resamples=39, seed=3)
    return results


@slow
def case_vuong_test():
    return [
        zk.vuong_test(first=fitted(ZIP), second=fitted(GEOMETRIC), correction=correction)
        for correction in (None, "aic", "bic")
    ]


@slow
def case_theta_tests():
    params = {"lam": 2.4, "pi_0": 0.3}
    return {
        "full": zk.theta_test(fitted(ZIP), 2),
        "conditional": zk.theta_test(fitted(ZIP), 2, method="conditional"),
        "mean": zk.theta_test(fit=fitted(ZIP), theta=2, method="mean", pi_0=0.3, level=0.9),
        "default power": zk.theta_power(ZIP, params, 2, 100),
        "power": [
            zk.theta_power(model=ZIP, params=params, theta=2, n=100, method=method, size=0.1)
            for method in ("full", "conditional", "mean")
        ],
    }


def case_comparisons():
    fits = {"poisson": fitted(POISSON), "zip": fitted(ZIP), "zkip": fitted(ZKIP)}
    return [zk.compare(fits=fits), zk.compare(list(fits.values()))["aic"], zk.standardised_differences(fits=fits)]


@slow
def case_find_inflation():
    chosen = zk.find_inflation(data=FREQUENCIES, base="poisson", level=0.1, seed=3, resamples=39, max_points=2)
    return {
        "attributes": [chosen.points, chosen.k, chosen.steps, chosen.notes, chosen.fit.params],
        "repr": repr(chosen),
        "html": "<table" in chosen._repr_html_(),
        "from a fit": zk.find_inflation(fitted(ZIP), resamples=39, max_points=2),
        "none found": zk.find_inflation({0: 17, 1: 20, 2: 18, 3: 10, 4: 5}, resamples=39, max_points=1),
    }


@slow
def case_choose_k():
    return [
        zk.choose_k(data=zk.datasets.load("sunburn"), base=POISSON, level=0.1, max_k=1),
        zk.choose_k(fitted(ZIP)),
    ]


def case_bad_input():
    fit = fitted(ZIP)
    return {
        "method": error_of(lambda: fit.se("fisher")),
        "level": error_of(lambda: fit.confint(95)),
        "keyword": error_of(lambda: fit.cov(resample=9)),
        "clusters of a table": error_of(lambda: fit.se("sandwich", cluster=[1, 2])),
        "not nested": error_of(lambda: zk.lr_test(fit, fitted(POISSON))),
        "other data": error_of(lambda: zk.compare([fit, zk.fit(ZIP, FREQUENCIES | {0: 70})])),
        "data beside a fit": error_of(lambda: zk.choose_k(fit, formula="y")),
    }
