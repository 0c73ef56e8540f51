"""Estimands: their true values, and each model's estimates, errors and intervals, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import POISSON, ZIP

import zkjax as zk
from zkjax.studies import simulation
from zkjax.studies.blocks import Task

TRUTH = {"lam": 2, "pi_0": 0.3}
MEAN = {"mean": lambda m: m.mean()}
HURDLE = zk.Model("poisson", modify=[0])
Z = stats.norm.ppf(0.975)
TRIAL = {"formula": "y ~ trt + x", "covariates": {"trt": [0, 1], "x": "normal"}}
ZIP_TRIAL = {"model": ZIP, "inflation": "~ trt"}
COEFFICIENTS = {"Intercept": 0.7, "trt": 0.3, "x": 0.4, "pi_0:Intercept": -0.5, "pi_0:trt": -0.6}


def log_ratio(m):
    return jnp.log(m.mean(trt=1) / m.mean(trt=0))


def block_of(study):
    return simulation.simulate(study, Task(0, study.n[0], 0, study.replicates))


def counts_of(study):
    tables = [study.data(number) for number in range(study.replicates)]
    return np.array([np.repeat(table.lower, table.frequency) for table in tables])


def test_every_error_of_the_mean_has_its_closed_form():
    models = {"zip": ZIP, "hurdle": HURDLE, "poisson": POISSON}
    study = zk.Study(ZIP, TRUTH, 80, 6, models=models, estimands=MEAN, se=["expected", "sandwich", "jackknife"])
    block, y = block_of(study), counts_of(study)
    np.testing.assert_allclose(block["truth", "mean"], 1.4)
    for model in models:
        np.testing.assert_allclose(block["estimate", model, "ml", "mean"], y.mean(1), rtol=1e-9)
        np.testing.assert_allclose(block["se", model, "sandwich", "mean"], np.sqrt(y.var(1) / 80), rtol=1e-7)
        np.testing.assert_allclose(block["se", model, "jackknife", "mean"], stats.sem(y, 1), rtol=1e-7)
    lam, pi = (block["estimate", "zip", "ml", name] for name in TRUTH)
    variance = (1 - pi) * lam * (1 + pi * lam)
    np.testing.assert_allclose(block["se", "zip", "expected", "mean"], np.sqrt(variance / 80), rtol=1e-7)


def test_a_poisson_interval_under_extra_zeros_covers_as_its_formula_says():
    n = 60
    result = zk.Study(ZIP, TRUTH, n, 20_000, models={"poisson": POISSON}, estimands=MEAN).run()
    (row,) = result.summary(parameter="mean", measure="coverage").itertuples()
    # The total is Poisson, given how many counts come from the base.
    totals, from_base = np.arange(1, 400), np.arange(n + 1)
    chance = stats.binom.pmf(from_base, n, 0.7) @ stats.poisson.pmf(totals, 2 * from_base[:, None])
    exact = chance[np.abs(totals / n - 1.4) <= Z * np.sqrt(totals) / n].sum()
    assert exact == pytest.approx(2 * stats.norm.cdf(Z / np.sqrt(1 + 0.3 * 2)) - 1, abs=0.01)
    assert abs(row.value - exact) < 3 * row.mcse


def test_a_parameter_as_an_estimand_gets_the_parameters_own_results():
    study = zk.Study(
        ZIP,
        TRUTH,
        100,
        4,
        estimands={"rate": {"function": lambda m: m.params["lam"], "range": (0, np.inf)}},
        se=["louis", "opg", "bootstrap", "nonparametric_bootstrap"],
        intervals=["wald_link", "percentile", "bca", "nonparametric_bca", "profile"],
        estimators=["moments", "conditional", "bias_corrected", "cox_snell"],
        resamples=39,
    )
    block = block_of(study)
    keys = [key for key in block if key[-1] == "lam"]
    assert len(keys) == 5 + 4 + 2 * 8
    for key in keys:
        np.testing.assert_allclose(block[*key[:-1], "rate"], block[key], rtol=1e-6, err_msg=str(key))


def test_a_curved_estimand_has_its_own_bias_and_limits():
    options = {"estimators": "cox_snell", "intervals": ["profile", "wald_link"]}
    study = zk.Study(POISSON, {"lam": 1}, 30, 5, estimands={"zeros": "P(Y = 0)"}, **options)
    block, lam = block_of(study), counts_of(study).mean(1)
    np.testing.assert_allclose(block["estimate", "model", "cox_snell", "zeros"], np.exp(-lam) * (1 - lam / 60))
    of_lam = block["upper", "model", "profile", 0.95, "lam"]
    np.testing.assert_allclose(block["lower", "model", "profile", 0.95, "zeros"], np.exp(-of_lam), rtol=1e-5)
    logit = -lam - np.log1p(-np.exp(-lam)) + Z * np.sqrt(lam / 30) / (1 - np.exp(-lam))
    np.testing.assert_allclose(block["upper", "model", "hessian_link", 0.95, "zeros"], 1 / (1 + np.exp(-logit)))


@pytest.mark.parametrize(("model", "pi_0"), [(ZIP, 0.3), (ZIP, 0.01), (HURDLE, 0.3)])
def test_the_profile_interval_of_the_mean_is_that_of_a_search_in_scipy(model, pi_0):
    truth = {"lam": 2, "pi_0": pi_0}
    study = zk.Study(ZIP, truth, 40, 4, models={"m": model}, estimands=MEAN, intervals="profile", se=[])
    block = block_of(study)

    def profile(y, mean):
        def minus_loglik(lam):
            base = mean / lam * stats.poisson.pmf(y, lam)
            return -np.log(np.maximum(base + (y == 0) * (1 - mean / lam), 1e-300)).sum()

        bounds = (mean if model is ZIP else mean / 2, 8)
        return -optimize.minimize_scalar(minus_loglik, bounds=bounds, options={"xatol": 1e-10}).fun

    for number, y in enumerate(counts_of(study)):
        for side in ("lower", "upper"):
            limit = block[side, "m", "profile", 0.95, "mean"][number]
            assert 2 * (profile(y, y.mean()) - profile(y, limit)) == pytest.approx(Z**2, abs=1e-4)


def test_a_profile_limit_stops_at_the_end_of_the_range():
    estimands = {"mass": lambda m: m.params["pi_0"]}
    block = block_of(zk.Study(ZIP, {"lam": 2, "pi_0": 0.02}, 50, 8, estimands=estimands, intervals="profile"))
    assert (block["lower", "model", "profile", 0.95, "pi_0"] == 0).any()
    for side in ("lower", "upper"):
        key = (side, "model", "profile", 0.95)
        np.testing.assert_allclose(block[*key, "mass"], block[*key, "pi_0"], atol=1e-6)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_regression_is_averaged_over_each_datasets_covariates(fixed):
    estimands = {"log_ratio": log_ratio, "treated": lambda m: m.mean(trt=1), "few": lambda m: m.cdf(1, x=0.5)}
    study = zk.Study(ZIP_TRIAL, COEFFICIENTS, 200, 3, estimands=estimands, fixed_covariates=fixed, **TRIAL)
    result = study.run()
    found = result.estimates(se="hessian").iloc[2]
    data = study.data(2)
    share = 1 / (1 + np.exp([-0.5, -1.1]))
    assert found["truth:log_ratio"] == pytest.approx(0.3 + np.log(share[1] / share[0]))
    assert found["truth:treated"] == pytest.approx(share[1] * np.exp(1 + 0.4 * data["x"]).mean())
    assert found["truth:few"] == pytest.approx((1 - share * stats.poisson.sf(1, np.exp([0.9, 1.2]))).mean())

    x = data["x"].to_numpy()

    def treated(p):
        base = jnp.exp(p["Intercept"] + p["trt"] + p["x"] * x).mean()
        return base / (1 + jnp.exp(p["pi_0:Intercept"] + p["pi_0:trt"]))

    expected = zk.fit(ZIP, data, formula=TRIAL["formula"], inflation="~ trt").delta(treated).iloc[0]
    assert [found["treated"], found["se:treated"]] == pytest.approx([expected["estimate"], expected["se"]], rel=1e-6)
    assert any(note.endswith("errors: treated.") for note in result.notes) != fixed


@pytest.mark.slow
def test_a_true_value_that_varies_is_covered_at_the_level():
    truth = {"Intercept": 1, "trt": 0.3, "x": 0.8}
    result = zk.Study(POISSON, truth, 100, 4000, estimands=MEAN, **TRIAL).run()
    rows = result.summary(parameter="mean").set_index("measure")
    population = np.exp(1 + 0.32) * (1 + np.exp(0.3)) / 2
    for measure, expected in {"coverage": 0.95, "se_ratio": 1, "bias": 0, "mean": population}.items():
        assert abs(rows["value"][measure] - expected) < 3 * rows["mcse"][measure], measure


def test_a_summary_in_a_formula_stays_that_of_the_fixed_covariates():
    models = {"plain": POISSON, "centred": {"model": POISSON, "formula": "y ~ trt + I(x - x.mean())"}}
    estimands = {"at_2": lambda m: m.mean(x=2)}
    truth = {"Intercept": 1, "trt": 0.3, "x": 0.2}
    block = block_of(
        zk.Study(POISSON, truth, 30, 3, models=models, estimands=estimands, fixed_covariates=True, **TRIAL)
    )
    np.testing.assert_allclose(block["estimate", "centred", "ml", "at_2"], block["estimate", "plain", "ml", "at_2"])


@pytest.mark.parametrize(
    ("model", "params", "law"),
    [
        (zk.Model("negbin"), {"lam": 3, "alpha": 0.5}, stats.nbinom(2, 0.4)),
        (zk.Model("negbin"), {"lam": 3, "alpha": 0}, stats.poisson(3)),
        (zk.Model(zk.Binomial(6)), {"p": 0.4}, stats.binom(6, 0.4)),
        pytest.param(zk.Model("cmp"), {"lam": 3, "nu": 1}, stats.poisson(3), marks=pytest.mark.slow),
    ],
)
def test_true_values_are_those_of_scipy(model, params, law):
    estimands = {"variance": "variance", "tail": lambda m: 1 - m.cdf(2), "two": lambda m: m.pmf(np.arange(1, 3)).sum()}
    block = block_of(zk.Study(model, params, 200, 6, estimands=estimands))
    truths = [block["truth", name][0] for name in estimands]
    assert truths == pytest.approx([law.var(), law.sf(2), law.pmf([1, 2]).sum()])
    assert all((block["se", "model", "hessian", name] > 0).all() for name in estimands)


def test_a_generator_has_the_true_values_that_are_given():
    def generator(key, params, n):
        return jnp.arange(n) % 4

    estimands = {
        "mean": "mean",
        "half": {"function": lambda m: m.mean() / 2, "truth": lambda params: params["mean"] / 2},
        "zeros": {"estimand": "probability", "k": 0, "truth": 0.25},
        "unknown": "variance",
    }
    result = zk.Study(None, {"mean": 1}, 40, 3, models={"m": POISSON}, generator=generator, estimands=estimands).run()
    bias = result.summary(measure="bias").set_index("parameter")["value"].to_dict()
    assert bias == pytest.approx({"mean": 0.5, "half": 0.25, "zeros": np.exp(-1.5) - 0.25})
    assert result.notes[-1].endswith("does not give: lam, unknown.")


def test_a_model_that_lacks_a_parameter_is_passed_over():
    estimands = {"odds": lambda m: m.params["pi_0"] / (1 - m.params["pi_0"])}
    result = zk.Study(ZIP, TRUTH, 50, 3, models={"zip": ZIP, "poisson": POISSON}, estimands=estimands).run()
    assert set(result.summary(parameter="odds")["model"]) == {"zip"}
    assert result.notes == ["The estimand 'odds' needs a parameter that these models lack: poisson."]


def test_a_model_without_the_covariate_estimates_no_effect():
    models = {"null": {"model": POISSON, "formula": "y ~ 1"}}
    truth = {"Intercept": 0.7, "trt": 0.2, "x": 0}
    design = {"models": models, "estimands": {"effect": log_ratio}, "fixed_covariates": True}
    rows = zk.Study(POISSON, truth, 60, 20, **design, **TRIAL).run().summary(parameter="effect")
    values = rows.set_index("measure")["value"]
    assert values[["bias", "empirical_se", "coverage"]].tolist() == [pytest.approx(-0.2), 0, 0]
    assert np.isnan(values["se_ratio"])


def test_a_design_file_names_the_usual_estimands_and_an_exposure(tmp_path):
    (tmp_path / "design.toml").write_text("""
        format = 3
        n = 60
        replicates = 3
        truth = { base = "poisson" }
        params = { Intercept = 0.5, trt = [0, 0.4] }
        formula = "y ~ trt"
        exposure = "t"
        covariates = { trt = [0, 1], t = [1, 1, 3, 3] }
        [estimands]
        mean = "mean"
        zeros = { estimand = "P(Y = 0)", at = { trt = 0, t = 1 } }
        ratio = { estimand = "ratio", covariate = "trt", from = 1, to = 0 }
        difference = { estimand = "difference", covariate = "trt" }
        """)
    result = zk.Study.load(tmp_path / "design.toml").run()
    truths = result.summary(measure="bias", labelled=True).set_index(["trt", "parameter"])["truth"]
    rate = np.exp([0.5, 0.9])
    expected = {"mean": rate.sum(), "zeros": np.exp(-rate[0]), "ratio": np.exp(-0.4), "difference": 2 * np.ptp(rate)}
    assert truths[0.4][list(expected)].to_dict() == pytest.approx(expected)
    assert truths[0]["difference"] == 0


@pytest.mark.parametrize(
    ("estimands", "words"),
    [
        ({"trt": "mean"}, "has the name of a parameter"),
        ({"e": lambda m: m.mean(treat=1)}, "unknown covariate 'treat'"),
        ({"e": lambda m: m.params["trtt"]}, "did you mean 'trt'"),
        ({"e": lambda m: np.log(m.mean())}, "jnp.log in place of np.log"),
        ({"e": lambda m: m.pmf(np.arange(3))}, "one number, not an array"),
        ({"e": lambda m: m.mean(x=m.params["x"])}, "one finite number or label"),
        ({"e": lambda m: m.mean(x="high")}, "'high'|numeric|numbers"),
        ({"e": lambda m: m.median()}, "no attribute 'median'"),
        ({"e": "median"}, "unknown kind of the estimand"),
        ({"e": {"estimand": "ratio"}}, "needs the key 'covariate'"),
        ({"e": {"function": log_ratio, "true": 1}}, "did you mean 'truth'"),
        ({"e": 3}, "must be a function"),
    ],
)
def test_a_wrong_estimand_is_refused_before_any_work(estimands, words):
    with pytest.raises(zk.InputError, match=words):
        zk.Study(ZIP_TRIAL, COEFFICIENTS, 50, estimands=estimands, **TRIAL)


def test_an_infinite_true_value_is_refused():
    study = zk.Study(ZIP, {"lam": 2, "pi_0": 0}, 50, 3, estimands={"e": lambda m: jnp.log(m.params["pi_0"])})
    with pytest.raises(zk.InputError, match="no finite true value"):
        study.run()


def test_estimands_change_no_data_and_no_other_measure():
    plain = zk.Study(ZIP, TRUTH, 50, 40).run().summary()
    summary = zk.Study(ZIP, TRUTH, 50, 40, estimands=MEAN).run().summary()
    pd.testing.assert_frame_equal(summary[summary["parameter"] != "mean"].reset_index(drop=True), plain)


@pytest.mark.slow
def test_a_ratio_and_its_log_have_one_profile_interval_in_small_regressions():
    estimands = {"ratio": {"estimand": "ratio", "covariate": "trt"}, "log_ratio": log_ratio}
    block = block_of(zk.Study(ZIP_TRIAL, COEFFICIENTS, 60, 20, estimands=estimands, intervals="profile", **TRIAL))
    is_fitted = np.isfinite(block["estimate", "model", "ml", "ratio"])
    assert is_fitted.sum() > 10
    for side in ("lower", "upper"):
        ratio, log = (block[side, "model", "profile", 0.95, name][is_fitted] for name in estimands)
        np.testing.assert_allclose(np.log(ratio), log, atol=1e-4, equal_nan=False)
