"""Designs, measures and their Monte Carlo errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import POISSON, ZIP, ZKIP, CompileCounter

import zkjax as zk
from zkjax.studies import simulation
from zkjax.studies.performance.measures import rows_of
from zkjax.studies.performance.moments import Moments
from zkjax.studies.performance.tallies import tally
from zkjax.studies.record import layout_of

pytestmark = pytest.mark.xdist_group("studies")
TRUTH = {"lam": 2, "pi_0": 0.2}
LR = {"test": "lr", "null": "poisson", "full": "zip"}


def value(summary, **where):
    rows = summary.loc[(summary[list(where)] == pd.Series(where)).all(axis=1)]
    assert len(rows) == 1
    return rows.iloc[0]


def test_measures_count_what_they_use():
    block = {
        ("estimate", "m", "ml", "a"): np.array([0.8, 0.9, 1.0, 1.1, 1.2]),
        ("se", "m", "s", "a"): np.array([np.nan, 0.1, 0.1, 0.1, 0.1]),
    }
    layout = {"truths": [{"m": {"a": 1.0}}], "levels": [0.95], "wald": True}
    rows = {
        row[2]: row[5:] for key, m in tally(block, 0, layout).items() for row in rows_of(key, m, layout["truths"][0])
    }
    assert rows["bias"] == pytest.approx((0, 0.070711, 5), abs=1e-6)
    assert rows["mse"][0] == pytest.approx(0.02)
    assert rows["coverage"] == pytest.approx((0.75, np.sqrt(0.75 * 0.25 / 4), 4))
    assert (rows["miss_left"][0], rows["miss_right"][0], rows["width"][0]) == pytest.approx((0.25, 0, 0.3919928))


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=30), st.integers(0, 30))
def test_merged_moments_are_those_of_the_whole(values, cut):
    values = np.array(values)
    merged = Moments.of(values[:cut]).merged(Moments.of(values[cut:]))
    assert (merged.used, merged.mean[0], merged.scatter[0, 0]) == pytest.approx(
        (len(values), values.mean(), values.var() * len(values)), abs=1e-8
    )


def test_the_summary_follows_from_the_replicates():
    study = zk.Study(
        ZIP,
        [TRUTH],
        [30],
        3000,
        1,
        models={"poisson": POISSON, "zip": ZIP},
        se=["louis"],
        tests={"lr": LR},
        criteria=["aic", "stepwise"],
    )
    result = study.run()
    summary, estimates = result.summary(), result.estimates(se="louis").query("model == 'zip'")
    assert list(summary) == [
        "scenario",
        "n",
        "model",
        "parameter",
        "measure",
        "method",
        "level",
        "value",
        "mcse",
        "used",
    ]
    error, se = estimates["pi_0"] - 0.2, estimates["se:pi_0"]
    expected = {
        "sbias": error.mean() / 0.2,
        "smse": (error**2).mean() / 0.04,
        "empirical_se": error.std(),
        "mean_se": se.mean(),
        "coverage": (error.abs() <= 1.959964 * se).sum() / se.count(),
    }
    assert {m: value(summary, model="zip", parameter="pi_0", measure=m)["value"] for m in expected} == pytest.approx(
        expected
    )
    boundary = (estimates["pi_0"] == 0).sum()
    assert 0 < boundary == result.statuses().set_index("model").loc["zip", "boundary"]
    assert value(summary, parameter="pi_0", measure="coverage")["used"] == 3000 - boundary
    assert f"{boundary} boundary" in repr(result)
    ratios = result.tests()["statistic"]
    assert (
        value(summary, measure="rejection")["value"]
        == value(summary, model="zip", method="stepwise")["value"]
        == (ratios > 2.705543).mean()
    )
    assert value(summary, model="zip", method="aic")["value"] == (ratios > 2).mean()
    assert value(summary, model="poisson", measure="bias")["value"] == pytest.approx(-0.4, abs=0.02)
    np.testing.assert_allclose(
        zk.fit(ZIP, study.data(2500)).params, estimates.iloc[2500][["lam", "pi_0"]].astype(float)
    )


def test_failed_fits_are_counted_and_not_redrawn():
    result = zk.Study(POISSON, {"lam": 0.1}, 10, 4000, 2).run()
    failed = value(result.summary(), measure="failed")
    assert failed["value"] == pytest.approx(np.exp(-1), abs=4 * failed["mcse"])
    assert value(result.summary(), measure="bias")["used"] == 4000 - result.statuses()["no_finite_mle"].item()


def test_each_monte_carlo_error_matches_the_spread_of_its_measure():
    options = {
        "models": {"zip": ZIP, "poisson": POISSON},
        "se": "louis",
        "levels": 0.8,
        "tests": {"lr": LR},
        "criteria": "bic",
    }
    runs = pd.concat(zk.Study(ZIP, TRUTH, 60, 400, seed, **options).run().summary() for seed in range(200))
    runs = runs[(runs["model"] != "poisson") & ~runs["measure"].isin(["failed", "status"])]
    groups = runs.groupby(["parameter", "measure"], dropna=False)
    ratios = groups["value"].std() / groups["mcse"].apply(lambda errors: np.sqrt((errors**2).mean()))
    assert len(ratios) == 26
    assert ratios.between(0.8, 1.2).all(), ratios


def test_a_true_value_of_zero_has_no_standardised_measures():
    result = zk.Study(
        POISSON, {"lam": 2}, 500, 4000, 3, models={"poisson": POISSON, "zip": ZIP}, tests={"lr": LR}
    ).run()
    rows = result.summary().query("parameter == 'pi_0'").set_index("measure")["value"]
    assert rows[["sbias", "smse"]].isna().all()
    assert (rows[["bias", "mse"]] > 0).all()
    assert "true value is 0" in result.notes[0]
    tests = result.tests()
    assert tests["statistic"].min() == 0
    assert (tests["statistic"] == 0).mean() == pytest.approx(0.5, abs=0.05)
    assert ((tests["statistic"] > 2.705543) == (tests["pvalue"] <= 0.05)).all()


def test_data_depend_only_on_seed_content_n_and_number(monkeypatch):
    def estimates(params, n, replicates, **options):
        result = zk.Study(ZIP, params, n, replicates, 7, se=[], **options).run()
        rows = result.estimates().join(result.scenarios["lam"].rename("truth"), on="scenario")
        return rows.query("truth == 2 and n == 50 and replicate < 1500 and model == 'model'")["lam"].to_numpy()

    alone = estimates(TRUTH, 50, 1500)
    assert len(set(alone)) > 300
    monkeypatch.setattr(simulation, "_TABLES", 700)
    mixed = estimates(
        [{"lam": 3, "pi_0": 0.1}, {"pi_0": 0.2, "lam": 2.0}], [80, 50], 2100, models={"other": POISSON, "model": ZIP}
    )
    np.testing.assert_allclose(mixed, alone, rtol=1e-12)


def test_compilations_do_not_grow_with_scenarios_or_sizes(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "always")
    zk.Study(ZKIP, {"lam": 2, "pi_0": 0.2, "pi_2": 0.4}, 200, 500).run()
    with CompileCounter() as counter:
        zk.Study(ZKIP, {"lam": [1.5, 2, 3], "pi_0": [0.1, 0.3], "pi_2": 0.4}, [300, 1000, 10**5, 10**9], 500).run()
    assert counter.count == 0


def test_a_wide_support_draws_rows():
    study = zk.Study(POISSON, {"lam": 1e8}, 20, 500, 1)
    result = study.run()
    assert value(result.summary(), measure="empirical_se")["value"] == pytest.approx(np.sqrt(1e8 / 20), rel=0.13)
    table = study.data(7)
    assert result.estimates()["lam"][7] == pytest.approx(np.average(table.lower, weights=table.frequency), rel=1e-12)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_regression_study(fixed):
    params = {"Intercept": 1, "x": 0.3, "g[T.b]": -0.2, "pi_0": 0.3}
    covariates = {"x": "normal", "g": {"distribution": "categorical", "levels": ["a", "b"]}}
    study = zk.Study(
        ZIP, params, 200, 200, 1, formula="y ~ x + g", covariates=covariates, fixed_covariates=fixed, se="louis"
    )
    result = study.run()
    biases = result.summary().query("measure == 'bias'")
    assert (biases["value"].abs() < 4 * biases["mcse"]).all()
    assert study.data(3).x.equals(study.data(4).x) == fixed
    np.testing.assert_allclose(
        zk.fit(ZIP, study.data(3), formula="y ~ x + g").params,
        result.estimates().iloc[3][list(params)].astype(float),
        rtol=1e-8,
    )


def test_the_users_own_generator_and_statistic():
    def coins(key, params, n):
        return jax.random.bernoulli(key, params["p"], (n, 4)).sum(1)

    def zero_gap(y, weights, fits):
        return weights @ (y == 0) / weights.sum() - jnp.exp(-fits["poisson"]["lam"])

    study = zk.Study(
        generator=coins,
        params={"p": 0.25, "lam": 1},
        n=400,
        replicates=500,
        models={"poisson": POISSON},
        statistics={"gap": zero_gap},
    )
    summary = study.run().summary()
    assert value(summary, parameter="gap", measure="mean")["value"] == pytest.approx(0.75**4 - np.exp(-1), abs=0.003)
    assert value(summary, measure="se_ratio")["value"] == pytest.approx(1 / np.sqrt(0.75), rel=0.12)


def test_the_smallest_n_that_reaches_a_power():
    test = {"test": "theta", "model": "model", "theta": 2, "method": "mean", "pi_0": 0.2}
    found = zk.Study(ZIP, {"lam": 2.3, "pi_0": 0.2}, 100, 2000, 1, tests={"mean": test}).sample_size("mean", 0.8)
    spreads = [np.sqrt(0.8 * lam * (1 + 0.2 * lam)) for lam in (2, 2.3)]
    assert found.n == pytest.approx((np.dot(stats.norm.ppf([0.975, 0.8]), spreads) / 0.24) ** 2, rel=0.1)
    powers = found.tried.set_index("n")["power"]
    assert powers[found.n - 1] < 0.8 <= powers[found.n]


@pytest.mark.slow
def test_every_method_can_be_named_in_a_study():
    tests = {
        "fit": {"test": "chi_square", "model": "zip"},
        "search": {"test": "find_inflation", "model": "poisson"},
        "boot": LR | {"method": "bootstrap"},
    }
    study = zk.Study(
        ZIP,
        TRUTH,
        200,
        4,
        1,
        models={"poisson": POISSON, "zip": ZIP},
        se=["jackknife", "nonparametric_bootstrap"],
        intervals=["wald_link", "profile", "bca"],
        estimators=["moments", "conditional", "bias_corrected"],
        tests=tests,
        criteria=["abe", "chi_square"],
        resamples=39,
    )
    result, fits = study.run(), [zk.fit(ZIP, study.data(b)) for b in range(4)]
    width = np.mean([np.diff(fit.confint(method="profile").loc["lam"]) for fit in fits])
    assert value(result.summary(), model="zip", parameter="lam", measure="width", method="profile")[
        "value"
    ] == pytest.approx(width)
    assert result.tests().query("test == 'fit'")["pvalue"].tolist() == pytest.approx(
        [fit.chi_square().pvalue for fit in fits]
    )
    named = {"jackknife_link", "bca", "moments", "conditional", "bias_corrected", "search", "boot", "abe", "chi_square"}
    assert named <= set(result.summary().dropna(subset="value")["method"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"params": {"lam": 2}}, "takes the parameters"),
        ({"params": {"lam": -2, "pi_0": 0}}, "out of its range"),
        ({"n": [50, 50]}, "repeats 50"),
        ({"replicates": 10**12}, "past the limit"),
        ({"se": ["luis"]}, "did you mean 'louis'"),
        ({"levels": [95]}, "between 0 and 1"),
        ({"models": {"m": zk.Model(modify=[0])}, "se": "louis"}, "latent mixture"),
        ({"models": {"poisson": ZKIP, "zip": ZIP}, "tests": {"t": LR}}, "not nested"),
        ({"tests": {"t": LR}}, "unknown model 'poisson'"),
        ({"formula": "~ x"}, "needs covariates"),
        ({"covariates": []}, "empty list"),
    ],
)
def test_a_wrong_design_is_refused_before_any_work(change, words):
    with pytest.raises(ValueError, match=words):
        zk.Study(**{"truth": ZIP, "params": TRUTH, "n": 50} | change)


def test_exports_keep_text_as_text(tmp_path):
    name = "=1+1 | <b> 50% \\input{x}_"
    result = zk.Study(ZIP, TRUTH, 50, 200, models={name: ZIP}).run()
    for ending in ("csv", "md", "tex"):
        result.export(tmp_path / f"table.{ending}", measure="bias")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["model"].tolist() == [f"'{name}"] * 2
    np.testing.assert_allclose(table["value"], result.summary().query("measure == 'bias'")["value"])
    assert r"=1+1 \| \<b\> 50% \\input{x}\_" in (tmp_path / "table.md").read_text()
    assert r"50\% \textbackslash{}input\{x\}\_" in (tmp_path / "table.tex").read_text()
    assert "<b>" not in result._repr_html_()


def test_filters_work_in_any_order_and_never_choose_nothing(tmp_path):
    result = zk.Study(ZIP, TRUTH, 50, 200, models={"poisson": POISSON, "zip": ZIP}, tests={"lr": LR}).run()

    def exported(**filters):
        result.export(tmp_path / "table.csv", **filters)
        return pd.read_csv(tmp_path / "table.csv")[["model", "parameter", "measure"]].to_numpy().tolist()

    assert exported(measure=["bias", "rejection"], model="poisson") == [["poisson", "lam", "bias"]]
    assert exported(model=["poisson", "zip"], parameter="pi_0", measure="mse") == [["zip", "pi_0", "mse"]]
    with pytest.raises(zk.InputError, match="unknown measure 'bais'"):
        exported(measure=["mse", "bais"])
    with pytest.raises(zk.InputError, match="unknown parameter 'pi_0'"):
        exported(model="poisson", parameter="pi_0")
    for call in (result.export, result.plot, result.plot_power, result.plot_zip):
        with pytest.raises(TypeError, match="unexpected keyword"):
            call("lam", models="zip")


def test_settings_may_change_before_a_run():
    study = zk.Study(ZIP, TRUTH, 50, 200)
    study.replicates, study.n = 300, [60, 80]
    pd.testing.assert_frame_equal(study.run().summary(), zk.Study(ZIP, TRUTH, [60, 80], 300).run().summary())


@pytest.mark.slow
def test_fixed_covariates_are_centred_on_their_own_mean():
    """With a huge slope, a count is positive just where its x is above the mean."""
    params = {"Intercept": -30, "I(x > x.mean())": 35}
    study = zk.Study(
        zk.Model(),
        params,
        n=40,
        replicates=2,
        formula="y ~ I(x > x.mean())",
        covariates={"x": "normal"},
        fixed_covariates=True,
    )
    data = study.data(1)
    assert ((data["y"] > 0) == (data["x"] > data["x"].mean())).all()


MASS = "pi_0:Intercept, pi_0:trt"


@pytest.mark.parametrize(
    ("fitted", "names"),
    [
        ({"model": zk.Model()}, "Intercept, trt"),
        ({"model": ZIP}, "Intercept, trt"),
        ({"model": zk.Model(modify=[0])}, None),
        ({"model": zk.Model(modify=[1])}, "Intercept, trt"),
        ({"model": ZIP, "inflation": "~ trt", "formula": "y ~ center(trt)"}, "Intercept, center(trt), " + MASS),
        ({"model": ZIP, "inflation": "~ trt", "formula": "y ~ 0 + C(trt)"}, "C(trt)[0], C(trt)[1], " + MASS),
        ({"model": ZIP, "inflation": "~ trt", "formula": "y ~ 1"}, None),
        ({"model": zk.Model(zk.Binomial(40), inflate=[0]), "inflation": "~ trt"}, "Intercept, trt, " + MASS),
        ({"model": zk.Model(inflate=[0], support=(0, 40)), "inflation": "~ trt"}, "Intercept, trt, " + MASS),
        ({"model": zk.Model("cmp", inflate=[0]), "inflation": "~ trt"}, None),
        ({"model": zk.Model("negbin", inflate=[0, 1]), "inflation": {0: "~ trt"}}, None),
    ],
)
def test_a_note_says_where_only_the_names_match(fitted, names):
    params = {"Intercept": 1, "trt": 0.2, "pi_0:Intercept": -1, "pi_0:trt": 1}
    truth = {"model": ZIP, "inflation": "~ trt"}
    study = zk.Study(truth, params, 50, formula="y ~ trt", covariates={"trt": "bernoulli"}, models={"m": fitted})
    notes = [note for note in zk.StudyResult(layout_of(study), 0).notes if "meanings differ" in note]
    assert [note.split("the names of ")[1].split(" match")[0] for note in notes] == ([names] if names else [])
