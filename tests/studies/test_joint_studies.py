"""Studies with a joint truth."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joint import POISSON, THREE, TWO, ZIP
from scipy import stats
from support import blocks

import zkjax as zk
from zkjax.studies import runner

pytestmark = pytest.mark.xdist_group("joint")
VERSION_5 = Path(__file__).parent.parent / "formats" / "version_5"
PARAMS = {"a:lam": 2, "a:pi_0": 0.3, "b:lam": 1.5, "rho:a:b": 0.5}


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "never")


def test_a_replicate_has_the_true_margins_and_the_true_dependence():
    frame = zk.Study(TWO, PARAMS, n=100_000).data(0)
    first, second = 0.3 + 0.7 * np.exp(-2), np.exp(-1.5)
    both = stats.multivariate_normal.cdf(stats.norm.ppf([first, second]), cov=[[1, 0.5], [0.5, 1]])
    shares = [*frame.eq(0).mean(), frame.eq(0).all(axis=1).mean()]
    np.testing.assert_allclose(shares, [first, second, both], atol=4 * 0.5 / np.sqrt(len(frame)))


def test_each_replicate_gets_what_its_own_fit_gives():
    def implied(data, fits):
        assert fits["alone"].params["lam"] == pytest.approx(data["b"].mean())
        return {"rho:a:b": {"estimate": fits["joint"].correlation()}}

    models = {"joint": TWO, "swapped": {"b": POISSON, "a": ZIP}, "alone": {"b": POISSON}}
    tests = {
        "none": {"test": "independence", "model": "joint"},
        "half": {"test": "wald", "model": "joint", "term": "rho:a:b = 0.5"},
    }
    study = zk.Study(TWO, PARAMS, n=150, replicates=5, models=models, tests=tests, methods={"implied": implied})
    result = study.run()
    fit = zk.fit_joint(TWO, study.data(3))
    rows = result.estimates(se="hessian").query("replicate == 3").set_index("model")
    np.testing.assert_allclose(rows.loc["joint", list(PARAMS)].astype(float), fit.params, rtol=1e-7)
    assert rows.loc["swapped", "se:rho:b:a"] == pytest.approx(fit.se()["rho:a:b"], rel=1e-4)
    assert rows.loc["implied", "rho:a:b"] == pytest.approx(fit.correlation())
    pvalues = result.tests().query("replicate == 3")["pvalue"]
    np.testing.assert_allclose(pvalues, [fit.independence_test().pvalue, fit.test("rho:a:b = 0.5").pvalue], rtol=1e-5)

    summary = result.summary().set_index(["model", "parameter", "measure"])["value"].sort_index()
    estimates = result.estimates().set_index("model")
    for model, name, truth in [("swapped", "rho:b:a", 0.5), ("alone", "b:lam", 1.5), ("implied", "rho:a:b", 0.5)]:
        assert summary[model, name, "bias"].item() == pytest.approx(estimates.loc[model, name].mean() - truth)
    limits = zk.fit_joint(TWO, [study.data(number) for number in range(5)]).confint().xs("rho:a:b", level=1)
    assert summary["joint", "rho:a:b", "width"].item() == pytest.approx((limits["upper"] - limits["lower"]).mean())


@pytest.mark.slow
def test_a_regression_with_drawn_covariates_and_a_choice_of_models():
    truth = {"a": {"model": ZIP, "formula": "~ x"}, "b": POISSON}
    params = {"a:Intercept": 1, "a:x": 0.5, "a:pi_0": 0.3, "b:lam": 1.5, "rho:a:b": -0.5}
    options = {"covariates": {"x": "normal"}, "models": {"right": truth, "flat": TWO}, "criteria": "aic"}
    study = zk.Study(truth, params, n=200, replicates=4, intervals="profile", **options)
    result = study.run()
    fit = zk.fit_joint(TWO, study.data(2), {"a": "~ x"})
    row = result.estimates().query("replicate == 2 and model == 'right'")
    np.testing.assert_allclose(row[list(params)].iloc[0], fit.params, rtol=1e-6)
    assert (np.abs(fit.params - pd.Series(params)) < 4 * fit.se()).all()
    assert result.summary().query("measure == 'selected' and model == 'right'")["value"].item() == 1


def test_three_responses_have_sandwich_errors_unless_others_are_named():
    params = {"a:lam": 1, "b:lam": 2, "c:lam": 3, "rho:a:b": 0.5, "rho:a:c": 0, "rho:b:c": 0.2}
    assert zk.Study(THREE, params, n=50).se == ["sandwich"]
    with pytest.raises(zk.InputError, match="pairwise"):
        zk.Study(THREE, params, n=50, se="hessian")
    with pytest.raises(zk.InputError, match="positive definite"):
        zk.Study(THREE, params | {"rho:a:b": 0.99}, n=50)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"params": {"a:lam": 2}}, "takes the parameters"),
        ({"params": PARAMS | {"rho:a:b": 1}}, "positive definite"),
        ({"params": PARAMS | {"b:lam": -1}}, "b: the true lam"),
        ({"models": {"plain": ZIP}}, "a dict from responses"),
        ({"models": {"other": {"a": ZIP, "c": ZIP}}}, "unknown response"),
        ({"models": {"joint": TWO, "alone": {"a": ZIP}}, "criteria": "aic"}, "same two responses"),
        ({"draws": "device"}, "takes no draws"),
        ({"estimands": {"mean": "mean"}}, "takes no estimands"),
        ({"se": "louis"}, "for a joint model"),
        ({"covariates": {"a": "normal"}}, "is a response"),
        ({"tests": {"t": {"test": "chi_square", "model": "model"}}}, "'independence'"),
        ({"tests": {"t": {"test": "wald", "model": "model", "term": "x"}}}, "unknown term"),
        (
            {"truth": ZIP, "params": {"lam": 1, "pi_0": 0}, "tests": {"t": {"test": "independence", "model": "model"}}},
            "joint truth",
        ),
    ],
)
def test_a_wrong_design_is_refused_at_once(arguments, words):
    with pytest.raises(zk.InputError, match=words):
        zk.Study(**{"truth": TWO, "params": PARAMS, "n": 50, **arguments})


def test_a_stored_study_of_version_5_opens_resumes_and_extends(tmp_path, monkeypatch):
    folder = shutil.copytree(VERSION_5 / "results", tmp_path / "results")
    expected = pd.read_csv(VERSION_5 / "summary.csv")
    study = zk.Study.load(VERSION_5 / "design.toml")
    before = blocks(folder)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "simulate", lambda *_: pytest.fail("a stored block was recomputed"))
        for result in (zk.StudyResult.load(folder), study.run(folder)):
            np.testing.assert_allclose(result.summary()[["value", "mcse"]], expected[["value", "mcse"]], atol=1e-12)
    stored = result.estimates().query("model == 'alone' and replicate == 1")["b:lam"]
    np.testing.assert_allclose(stored, [study.data(1, scenario=scenario)["b"].mean() for scenario in (0, 1)])
    study.replicates = 7
    assert study.run(folder).summary()["used"].max() == 7
    assert set(before) < set(blocks(folder))
    assert json.loads((folder / "manifest.json").read_text())["format"] == 5
    other = tmp_path / "other.toml"
    other.write_text((VERSION_5 / "design.toml").read_text().replace("[models.alone]\nb", "[models.alone]\na"))
    with pytest.raises(zk.InputError, match=r"another design \(joint\)"):
        zk.Study.load(other).run(folder)
