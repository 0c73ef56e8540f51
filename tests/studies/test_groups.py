"""Studies of grouped data, with random effects in the truth or in the fits."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import POISSON, ZIP, blocks

import zkjax as zk
from zkjax.solvers.mixed import route
from zkjax.studies import runner, simulation
from zkjax.studies.blocks import Task

pytestmark = pytest.mark.xdist_group("grouped studies")

VERSION_4 = Path(__file__).parent.parent / "formats" / "version_4"
FORMULA = "y ~ trt + (1 | site)"
TRUTH = {"Intercept": 1, "trt": 0.3, "sd:site": 0.6}
PLAIN = {"model": POISSON, "formula": "y ~ trt"}


def trial(truth=POISSON, params=TRUTH, **changes):
    usual = {"formula": FORMULA, "groups": 8, "group_size": 4, "group_covariates": {"trt": [0, 1]}, "replicates": 2}
    return zk.Study(truth, params, **usual | changes)


def term_test(test, model, term="trt", **options):
    return {"test": test, "model": model, "term": term, **options}


def assert_mean(values, expected):
    """Assert that independent values have this mean, within four standard errors."""
    values = np.asarray(values, float).ravel()
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


# The data


@pytest.mark.slow
def test_the_counts_have_the_moments_of_correlated_effects():
    params = {"Intercept": 0.5, "sd:site": 0.5, "sd:site:x": 0.3, "cor:site:Intercept:x": -0.6}
    design = {"formula": "y ~ (1 + x | site)", "covariates": {"x": [0, 1]}, "group_covariates": None}
    study = trial(params=params, groups=50, group_size=2, **design)
    counts = simulation.drawn_replicates(study, Task(0, 100, 0, 1000)).rows.count
    first, second = counts[:, ::2], counts[:, 1::2]
    covariance = -0.6 * 0.5 * 0.3
    means = np.exp(0.5 + 0.25 / 2), np.exp(0.5 + (0.25 + 2 * covariance + 0.09) / 2)
    assert_mean(first, means[0])
    assert_mean(second, means[1])
    assert_mean(first * (first - 1), means[0] ** 2 * np.exp(0.25))
    assert_mean(first * second, means[0] * means[1] * np.exp(0.25 + covariance))
    assert_mean(first[:, ::2] * first[:, 1::2], means[0] ** 2)


def test_a_replicate_s_data_ignore_the_rest_of_the_design():
    design = {"covariates": {"x": "normal"}, "group_size": [[2, 6]]}
    alone = trial(**design).data(1)
    assert list(alone) == ["site", "trt", "x", "y"]
    assert trial(**design, groups=[4, 8], models={"plain": PLAIN}).data(1, scenario=1).equals(alone)
    assert pickle.loads(pickle.dumps(trial(**design))).data(1).equals(alone)
    assert not trial(**design).data(0)["y"].equals(alone["y"])


def test_unequal_groups_are_randomised_to_balanced_arms():
    of_groups = {"trt": [0, 1], "other": [0, 0, 1, 1], "age": "normal"}
    study = trial(group_size=[[2, 6]], group_covariates=of_groups)
    frame = simulation.drawn_replicates(study, Task(0, 32, 0, 300)).frame
    by_site = frame.groupby([np.arange(len(frame)) // 32, "site"])
    assert (by_site.nunique() == 1).all(axis=None)
    assert by_site.size().tolist() == [2, 6] * 4 * 300
    sites = by_site.first()
    assert (sites.groupby([sites.index.get_level_values(0), "trt", "other"]).size() == 2).all()
    assert_mean(sites["trt"].xs(0, level="site"), 0.5)


def test_sizes_from_a_distribution_have_its_mean_and_spread():
    study = trial(groups=400, group_size={"mean": 12.5, "cv": 0.6}, models={"plain": PLAIN})
    sizes = study.scenarios[0].groups.sizes.of_groups(400)
    assert study.n == [sizes.sum()] == [5000]
    assert sizes.std() / sizes.mean() == pytest.approx(0.6, abs=0.01)


@pytest.mark.slow
def test_a_generator_gets_each_row_s_group():
    def generator(key, params, n, group):
        return group + 0 * jax.random.poisson(key, 1.0, (n,))

    study = zk.Study(generator=generator, models={"plain": POISSON}, groups=3, group_size=2)
    assert study.data(0).to_dict("list") == {"group": [0, 0, 1, 1, 2, 2], "y": [0, 0, 1, 1, 2, 2]}


# The fits


def test_a_replicate_is_the_fit_of_its_data():
    def own(data, fits):
        effects = fits["mixed"].random_effects()["estimate"]
        return {"first": {"estimate": effects.iloc[0]}, "sites": {"estimate": data["site"].nunique()}}

    tests = {
        "wald": term_test("wald", "mixed"),
        "lr": term_test("lr", "mixed"),
        "variance": term_test("lr", "mixed", "sd:site"),
        "nested": {"test": "lr", "null": "plain", "full": "mixed"},
        "robust": term_test("wald", "plain", cluster="site"),
    }
    study = trial(group_size=[[2, 6]], models={"mixed": POISSON, "plain": PLAIN}, tests=tests, methods={"own": own})
    result = study.run()
    estimates = result.estimates(se="hessian").query("replicate == 1").set_index("model")
    pvalues = result.tests().query("replicate == 1").set_index("test")["pvalue"]
    fit = zk.fit(POISSON, study.data(1), formula=FORMULA)
    plain = zk.fit(POISSON, study.data(1), formula="y ~ trt")
    for name in TRUTH:
        found = estimates.loc["mixed", [name, f"se:{name}"]].tolist()
        assert found == pytest.approx([fit.params[name], fit.se()[name]], rel=1e-6, nan_ok=True)
    widths = [np.ptp(zk.fit(POISSON, study.data(k), formula=FORMULA).confint().loc["sd:site"]) for k in (0, 1)]
    width = result.summary(measure="width", parameter="sd:site")["value"].item()
    assert width == pytest.approx(np.nanmean(widths), rel=1e-5)
    assert estimates.loc["own", "first"] == pytest.approx(fit.random_effects()["estimate"].iloc[0])
    assert estimates.loc["own", "sites"] == 8
    variance = fit.test("sd:site").pvalue
    robust = plain.test("trt", se="sandwich", cluster="site").pvalue
    of_term = [fit.test("trt", method).pvalue for method in ("wald", "lr")]
    assert pvalues.tolist() == pytest.approx([*of_term, variance, variance, robust], rel=1e-6)
    assert "'plain', the names of Intercept match" in result.notes[-1]


@pytest.mark.slow
def test_a_trial_has_the_power_of_its_design_effect():
    groups, size, spread, effect = 100, 10, 0.4, 0.25
    tests = {"wald": term_test("wald", "mixed"), "naive": term_test("wald", "plain")}
    params = {"Intercept": 1, "trt": [0, effect], "sd:site": spread}
    models = {"mixed": {"model": POISSON, "quadrature": 1}, "plain": PLAIN}
    result = trial(params=params, groups=groups, group_size=size, replicates=500, models=models, tests=tests).run()

    def assert_rate(expected, **filters):
        (rate,) = result.summary(**filters)["value"]
        assert abs(rate - expected) < 4 * np.sqrt(expected * (1 - expected) / 500)

    # The log of a group's total has the variance of its effect, and that of a Poisson count.
    critical = stats.norm.ppf(0.975)
    variances = spread**2 + 1 / (size * np.exp([1, 1 + effect]))
    power = stats.norm.cdf(effect / np.sqrt(variances.sum() / (groups / 2)) - critical)
    assert_rate(0.05, measure="rejection", method="wald", trt=0)
    assert_rate(power, measure="rejection", method="wald", trt=effect)
    design_effect = 1 + size * np.exp(1 + spread**2 / 2) * np.expm1(spread**2)
    assert_rate(2 * stats.norm.sf(critical / np.sqrt(design_effect)), measure="rejection", method="naive", trt=0)
    assert_rate(0.95, measure="coverage", parameter="sd:site", trt=0)


@pytest.mark.slow
def test_a_missed_accuracy_is_in_the_notes(monkeypatch):
    monkeypatch.setattr(route, "LADDERS", {1: (1, 15)})
    result = trial(params={"Intercept": -1, "trt": 0, "sd:site": 2}, groups=30, group_size=1).run()
    assert "did not reach its accuracy of 0.001 in 2 of 2 replicates" in result.notes[-1]
    assert result.summary(measure="inaccurate")["value"].tolist() == [1]


@pytest.mark.slow
def test_estimands_are_those_of_the_population():
    truth = {"model": ZIP, "inflation": "~ (1 || site)"}
    params = TRUTH | {"sd:site": 1.2, "pi_0:Intercept": -1, "sd:site:pi_0": 0.8}
    estimands = {
        "mean": lambda m: m.mean(trt=1),
        "variance": lambda m: m.variance(trt=0),
        "thirty": lambda m: m.pmf(30, trt=0),
    }
    study = trial(truth, params, models={"mixed": POISSON}, estimands=estimands)
    found = study.run().estimates(se="hessian").iloc[1]

    def averaged(function):
        return integrate.quad(lambda z: function(z) * stats.norm.pdf(z), -10, 10, epsabs=1e-13, points=[2])[0]

    base_share = averaged(lambda z: special.expit(1 - 0.8 * z))
    mean = np.exp(1 + 1.2**2 / 2)
    variance = base_share * (mean + mean**2 * np.exp(1.2**2)) - (base_share * mean) ** 2
    thirty = base_share * averaged(lambda z: stats.poisson.pmf(30, np.exp(1 + 1.2 * z)))
    expected = [base_share * mean * np.exp(0.3), variance, thirty]
    assert found[["truth:mean", "truth:variance", "truth:thirty"]].tolist() == pytest.approx(expected, rel=1e-8)
    fit = zk.fit(POISSON, study.data(1), formula=FORMULA)
    intercept, effect, spread = fit.params
    estimate = np.exp(intercept + effect + spread**2 / 2)
    gradient = estimate * np.array([1, 1, spread])
    error = np.sqrt(gradient @ fit.cov() @ gradient)
    assert found[["mean", "se:mean"]].tolist() == pytest.approx([estimate, error], rel=1e-6)


# The results


def test_the_groups_are_factors_of_tables_and_plots():
    tests = {"naive": term_test("wald", "plain")}
    result = trial(groups=[4, 6, 8], group_size=[3, 4], models={"plain": PLAIN}, tests=tests).run()
    rows = result.summary(measure="rejection", groups=6)
    assert rows[["groups", "group_size", "n"]].to_numpy().tolist() == [[6, 3, 18], [6, 4, 24]]
    table = result.table("rejection", columns="groups")
    assert (table.index.tolist(), table.columns.tolist()) == ([3, 4], [4, 6, 8])
    axes = result.plot_power("groups")
    assert axes.get_xlabel() == "groups"
    assert [line.get_xdata().tolist() for line in axes.lines[:2]] == [[4, 6, 8]] * 2
    assert [line.get_xdata().tolist() for line in result.plot("rejection").lines[:2]] == [[12, 18, 24], [16, 24, 32]]
    assert [text.get_text() for text in result.plot_nested("rejection").texts] == [
        "groups: 4, 6, 8",
        "group_size: 3, 4",
    ]
    assert not any("missing or damaged" in note for note in result.notes)


@pytest.mark.parametrize(("arms", "needed"), [([0, 1], 12), ([0, 0, 1, 1, 1], 11)])
def test_a_sample_size_counts_groups_and_keeps_the_arms_balanced(arms, needed):
    def method(data, fits):
        return {"trt": {"pvalue": float(data["site"].nunique() < 11)}}

    study = trial(group_covariates={"trt": arms}, models={"plain": PLAIN}, methods={"mine": method})
    size = study.sample_size("mine")
    assert (size.groups, size.n) == (needed, 4 * needed)
    assert list(size.tried) == ["groups", "n", "power", "mcse"]


def test_a_stored_study_of_version_4_opens_resumes_and_extends(tmp_path, monkeypatch):
    folder = shutil.copytree(VERSION_4 / "results", tmp_path / "results")
    expected = pd.read_csv(VERSION_4 / "summary.csv")
    study = zk.Study.load(VERSION_4 / "design.toml")
    before = blocks(folder)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "simulate", lambda *_: pytest.fail("a stored block was recomputed"))
        for result in (zk.StudyResult.load(folder), study.run(folder)):
            columns = ["groups", "group_size_cv", "value", "mcse"]
            np.testing.assert_allclose(result.summary()[columns], expected[columns], atol=1e-12)
    stored = result.estimates().query("model == 'plain' and replicate == 1")
    for scenario in (0, 1):
        means = study.data(1, scenario=scenario).groupby("trt")["y"].mean()
        assert stored["trt"].iloc[scenario] == pytest.approx(np.log(means[1] / means[0]))
    study.replicates = 3
    assert study.run(folder).summary()["used"].max() == 3
    assert set(before) < set(blocks(folder))
    assert json.loads((folder / "manifest.json").read_text())["format"] == 4
    other = tmp_path / "other.toml"
    other.write_text((VERSION_4 / "design.toml").read_text().replace("[2, 6]", "[6, 2]"))
    with pytest.raises(zk.InputError, match=r"another design \(groups\)"):
        zk.Study.load(other).run(folder)


# Refusals

THREE_EFFECTS = {
    "formula": "y ~ (1 + a + b | site)",
    "covariates": {"a": "normal", "b": "normal"},
    "params": {"Intercept": 0, "sd:site": 1, "sd:site:a": 1, "sd:site:b": 1}
    | {"cor:site:Intercept:a": 0.9, "cor:site:Intercept:b": 0.9, "cor:site:a:b": -0.9},
}
BOTH = {"plain": PLAIN, "mixed": POISSON}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"params": TRUTH | {"sd:site": -0.1}}, "cannot be negative"),
        (THREE_EFFECTS, "no correlation matrix"),
        ({"n": 32}, "leave it out"),
        ({"groups": None, "group_size": None, "group_covariates": None, "n": 32}, "give groups="),
        ({"groups": None, "n": 32}, "need groups="),
        ({"groups": 1}, "groups"),
        ({"groups": 10**5, "group_size": 10**5}, "times their size"),
        ({"group_size": None}, "needs group_size"),
        ({"group_size": [[3, 0]]}, "group_size"),
        ({"group_size": {"mean": 5}}, "'cv'"),
        ({"covariates": {"trt": "normal"}}, "belongs to the groups"),
        ({"group_covariates": {"trt": [0, 1], "site": [1]}}, "numbers the groups"),
        ({"models": {"m": {"model": POISSON, "formula": "y ~ C(site)"}}}, "only after a bar"),
        ({"models": {"m": {"model": POISSON, "formula": "y ~ (1 | ward)"}}}, "site and ward"),
        ({"models": {"m": PLAIN | {"quadrature": 1}}}, "has none"),
        ({"models": {"m": {"model": POISSON, "method": "em"}}}, "does not integrate"),
        ({"draws": "device"}, "does not draw groups"),
        ({"se": "louis"}, "does not apply with random effects"),
        ({"se": "jackknife"}, "does not apply with random effects"),
        ({"estimators": "cox_snell"}, "independent"),
        ({"intervals": "bca"}, "independent"),
        ({"intervals": "profile", "estimands": {"mean": "mean"}}, "no profile interval"),
        ({"criteria": "chi_square"}, "independent"),
        ({"tests": {"t": {"test": "chi_square", "model": "model"}}}, "independent"),
        ({"tests": {"t": {"test": "find_inflation", "model": "model"}}}, "independent"),
        ({"tests": {"t": term_test("score", "model")}}, "expected information"),
        ({"tests": {"t": term_test("wald", "model", "sd:site")}}, "no Wald test"),
        ({"tests": {"t": term_test("wald", "model", cluster="site")}}, "no cluster"),
        ({"models": BOTH, "tests": {"t": {"test": "vuong", "first": "plain", "second": "mixed"}}}, "independent"),
        ({"models": BOTH, "tests": {"t": {"test": "wald", "null": "plain", "full": "mixed"}}}, "expected information"),
        ({"models": BOTH, "tests": {"t": {"test": "lr", "null": "mixed", "full": "plain"}}}, "second has none"),
    ],
)
def test_what_has_no_meaning_is_refused_before_any_work(changes, words):
    with pytest.raises(zk.InputError, match=words):
        trial(**changes)


@pytest.mark.parametrize("terms", ["trt(1 | site)", "(1 | site)(1 | site)", "(abs(trt) | site)", "(1 | abs(site))"])
def test_a_design_file_s_brackets_call_nothing(terms, tmp_path):
    path = tmp_path / "design.toml"
    path.write_text((VERSION_4 / "design.toml").read_text().replace("trt + (1 | site)", terms))
    with pytest.raises(zk.InputError, match="runs no code"):
        zk.Study.load(path)
