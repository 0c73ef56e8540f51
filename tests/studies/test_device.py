"""Studies that draw on the device: their data, their one kernel against the host's methods, and their folders."""

import json
import os
import shutil
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import POISSON, ZINB, ZIP, ZKIP

import zkjax as zk
from zkjax.cli.main import run
from zkjax.studies import papers, simulation
from zkjax.studies.blocks import Task
from zkjax.studies.device import data, reach
from zkjax.studies.performance import tallies

pytestmark = pytest.mark.usefixtures("quick_code")
FORMATS = Path(__file__).parent.parent / "formats"
COVARIATES = {
    "x": {"distribution": "normal", "mean": 1, "sd": 0.5},
    "u": {"distribution": "uniform", "low": -1, "high": 3},
    "trt": {"distribution": "bernoulli", "p": 0.3},
    "site": {"distribution": "categorical", "levels": ["c", "a", "b"], "probabilities": [0.5, 0.3, 0.2]},
    "dose": [1, 2, 4],
}
together = pytest.mark.xdist_group("device")


def zip_study(replicates=200, **options):
    return zk.Study(ZIP, {"lam": 2, "pi_0": 0.2}, 50, replicates, 3, **{"se": "louis", "draws": "device"} | options)


def from_the_host(study, task):
    with mock.patch.object(simulation, "_kernel_of", return_value=None):
        return simulation.simulate(study, task)


def assert_kernel_agrees_with_host(study, least_settled=0.9):
    task = Task(0, study.n[0], 0, study.replicates)
    kernel = reach.replicate_kernel(study, study.scenarios[0], task.n)
    assert kernel.run(np.arange(study.replicates))[1].mean() >= least_settled
    found, expected = simulation.simulate(study, task), from_the_host(study, task)
    assert list(found) == list(expected)
    for key, column in expected.items():
        assert found[key].dtype == column.dtype
        # A variance of 0 has a rounding error, which a root would magnify.
        power = 2 if key[0] == "se" else 1
        np.testing.assert_allclose(found[key] ** power, column**power, rtol=1e-7, atol=1e-9, err_msg=str(key))


@together
def test_estimates_are_those_of_the_replicates_own_data():
    study = zip_study()
    estimates = study.run().estimates()
    for replicate in (0, 7, 199):
        table = study.data(replicate)
        mean = table.frequency @ table.lower / 50
        positive_mean = 50 * mean / table.frequency[table.lower > 0].sum()
        lam = optimize.brentq(lambda lam, target=positive_mean: lam / -np.expm1(-lam) - target, 0.1, 10, xtol=1e-13)
        assert estimates.loc[replicate, ["lam", "pi_0"]].tolist() == pytest.approx([lam, 1 - mean / lam], rel=1e-9)
    assert study.data(0).frequency.tolist() != zip_study(draws="numpy").data(0).frequency.tolist()


@together
def test_data_depend_on_neither_blocks_nor_the_rest_of_the_design(monkeypatch):
    whole = zip_study().run().estimates()
    monkeypatch.setattr("zkjax.studies.runner.block_size", lambda *_: 37)
    larger = zk.Study(ZIP, {"lam": [3, 2], "pi_0": 0.2}, [80, 50], 150, 3, se="louis", draws="device")
    part = larger.run().estimates().query("scenario == 1 and n == 50")
    np.testing.assert_allclose(part[["lam", "pi_0"]], whole[["lam", "pi_0"]][:150], rtol=1e-10)


@together
def test_a_count_beyond_the_kernels_cells_is_not_lost(monkeypatch):
    monkeypatch.setattr(data, "_RARELY_BEYOND", 0.9)
    study = zk.Study(ZIP, {"lam": 8, "pi_0": 0.2}, 50, 200, se="louis", draws="device")
    assert 0.3 < reach.replicate_kernel(study, study.scenarios[0], 50).run(np.arange(200))[1].mean() < 0.9
    assert_kernel_agrees_with_host(study, least_settled=0.3)


@together
def test_a_folder_records_its_draws_and_is_never_mixed(tmp_path):
    stored = zip_study().run(tmp_path / "device")
    zip_study(draws="numpy").run(tmp_path / "numpy")
    for draws, other, version in (("device", "numpy", 2), ("numpy", "device", 1)):
        manifest = json.loads((tmp_path / draws / "manifest.json").read_text())
        assert (manifest["draws"], manifest["format"]) == (draws, version)
        with pytest.raises(zk.InputError, match=r"another design \(draws\)"):
            zip_study(draws=other).run(tmp_path / draws)
    assert zk.StudyResult.load(tmp_path / "device").summary().equals(stored.summary())
    extended = zip_study(250).run(tmp_path / "device")
    pd.testing.assert_frame_equal(extended.estimates(), zip_study(250).run().estimates(), rtol=1e-10)


@pytest.mark.filterwarnings("ignore:draws=")
@pytest.mark.parametrize("name", ["table", pytest.param("regression", marks=pytest.mark.slow)])
def test_a_version_2_folder_opens_and_its_seed_keeps_its_data(name, tmp_path):
    home = FORMATS / "version_2" / name
    stored = zk.StudyResult.load(home / "results")
    again = zk.Study.load(home / "design.toml").run()
    pd.testing.assert_frame_equal(again.summary(), stored.summary(), rtol=1e-8, atol=1e-11)
    folder = shutil.copytree(home / "results", tmp_path / "results")
    extended = zk.Study.load(home / "design.toml", stored.replicates + 2).run(folder).estimates()
    pd.testing.assert_frame_equal(extended[: stored.replicates], stored.estimates())


def test_a_compiled_tally_equals_numpys(monkeypatch):
    monkeypatch.setattr(tallies, "COMPILED_RUN", 64)
    generator = np.random.default_rng(0)

    def column(centre, missing=0.1):
        return np.where(generator.random(150) < missing, np.nan, generator.normal(centre, 0.2, 150))

    block = {
        ("status", "m"): generator.integers(0, 4, 150).astype(np.int8),
        ("estimate", "m", "ml", "a"): column(1e6),
        ("estimate", "m", "ml", "b"): column(0, missing=1),
        ("se", "m", "louis", "a"): np.abs(column(0.2)),
        ("lower", "m", "profile", 0.9, "a"): column(1e6 - 0.3),
        ("upper", "m", "profile", 0.9, "a"): column(1e6 + 0.3),
        ("pvalue", "t"): column(0.3),
        ("picked", "aic"): np.round(column(0)),
    }
    layout = {"truths": [{"m": {"a": 1e6, "b": None}}], "levels": [0.9], "wald": True}
    found, expected = tallies.tally(block, 0, layout | {"draws": "device"}), tallies.tally(block, 0, layout)
    assert list(found) == list(expected)
    for mine, theirs in zip(found.moments, expected.moments):
        np.testing.assert_allclose(mine, theirs, rtol=1e-10, atol=1e-12)


def test_covariates_and_counts_have_their_distributions():
    params = {"Intercept": np.log(2), "trt": 0.5, "pi_0": 0.25}
    study = zk.Study(ZIP, params, 40_000, formula="y ~ trt", covariates=COVARIATES, draws="device")
    frame = study.data(5)
    assert frame.dtypes.equals(zk.Study(ZIP, params, 9, formula="y ~ trt", covariates=COVARIATES).data(0).dtypes)
    assert stats.kstest(frame["x"], stats.norm(1, 0.5).cdf).pvalue > 1e-5
    assert stats.kstest(frame["u"], stats.uniform(-1, 4).cdf).pvalue > 1e-5
    assert abs(stats.spearmanr(frame["x"], frame["u"]).statistic) < 0.025
    assert frame["dose"][:4].tolist() == [1, 2, 4, 1]
    counts = np.minimum(frame["y"], 7)
    observed = pd.crosstab([frame["trt"], frame["site"]], counts).to_numpy().reshape(2, 3, 8)
    cumulative = 0.25 + 0.75 * stats.poisson.cdf(np.arange(7), 2 * np.exp([[0], [0.5]]))
    of_count = np.diff(cumulative, prepend=0, append=1)
    expected = 40_000 * np.outer([0.7, 0.3], [0.3, 0.2, 0.5])[:, :, None] * of_count[:, None]
    assert stats.chisquare(observed.ravel(), expected.ravel()).pvalue > 1e-5


def test_what_is_out_of_reach_is_said_before_any_work():
    def own(generator, n):
        return {"x": generator.normal(size=n)}

    regression = {"params": {"Intercept": 0.5, "x": 0.1}, "n": 30, "formula": "y ~ x", "draws": "device"}
    with pytest.raises(zk.InputError, match="cannot call a covariates function"):
        zk.Study(POISSON, covariates=own, **regression)
    with pytest.raises(zk.InputError, match="unknown draws 'gpu'"):
        zip_study(draws="gpu")
    with pytest.warns(UserWarning, match="come back to the host for 'jackknife', 'profile'") as caught:
        zip_study(se="jackknife", intervals="profile")
    assert caught[0].filename == __file__
    squared = {"square": {"model": POISSON, "formula": "y ~ I(x**2)"}}
    with pytest.warns(UserWarning, match=r"the term I\(x ?\*\* ?2\)"):
        zk.Study(POISSON, covariates={"x": "normal"}, models=squared, **regression)
    with warnings.catch_warnings(action="error"):
        zk.Study(POISSON, covariates=own, fixed_covariates=True, models=squared, **regression)
        zip_study(intervals=["wald_link", "percentile"], criteria="bic")


@pytest.mark.slow
def test_a_truth_that_cannot_be_drawn_is_named():
    params = {"Intercept": 800, "x": 1}
    study = zk.Study(POISSON, params, 30, 5, formula="y ~ x", covariates={"x": "normal"}, se=[], draws="device")
    with pytest.raises(zk.InputError, match="at the true values .* cannot be drawn"):
        study.run()


_DESIGNS = {
    "small tables": {
        "truth": ZKIP,
        "params": {"lam": 1, "pi_0": 0.3, "pi_2": 0.1},
        "n": 8,
        "models": {"zkip": ZKIP, "zinb": ZINB},
        "intervals": ["wald", "wald_link"],
        "criteria": ["aic", "bic"],
    },
    "bootstrap": {
        "truth": zk.Model("poisson_lindley", modify=[0]),
        "params": {"theta": 1.3, "pi_0": -0.1},
        "n": 15,
        "estimators": ["bias_corrected", "nonparametric_bias_corrected", "moments", "cox_snell"],
        "se": ["expected", "bootstrap"],
        "intervals": ["percentile", "nonparametric_percentile"],
        "resamples": 1100,
    },
    "wide tables": {"truth": POISSON, "params": {"lam": 1e5}, "n": 12},
    "huge n": {"truth": ZIP, "params": {"lam": 3, "pi_0": 0.5}, "n": 10**10, "se": "louis"},
    "drawn covariates": {
        "truth": {"model": ZIP, "formula": "y ~ x"},
        "params": {"Intercept": 0.7, "x": 0.3, "pi_0": 0.3},
        "n": 300,
        "covariates": COVARIATES,
        "models": {"full": {"model": ZIP, "formula": "y ~ x * site + u:C(trt) + log(dose) + dose:x"}, "bare": POISSON},
        "se": "sandwich",
    },
    "fixed covariates": {
        "truth": POISSON,
        "params": {"Intercept": 0.7, "I(x ** 2)": 0.2},
        "formula": "y ~ I(x ** 2)",
        "n": 70,
        "covariates": {"x": "normal"},
        "fixed_covariates": True,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", _DESIGNS)
def test_the_kernel_gives_what_the_host_gives_for_the_same_data(name):
    study = zk.Study(**_DESIGNS[name], replicates=40, draws="device")
    assert_kernel_agrees_with_host(study, least_settled=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:draws=")
def test_methods_from_the_host_work_on_the_devices_data():
    def generator(key, params, n, x):
        return jax.random.poisson(key, jax.numpy.exp(0.5 + 0.3 * x), (n,))

    tests = {"slope": {"test": "lr", "null": "null", "full": "full", "method": "bootstrap"}}
    models = {"null": {"model": POISSON, "formula": "y ~ 1"}, "full": {"model": POISSON, "formula": "y ~ x"}}
    options = {"se": ["hessian", "bootstrap", "nonparametric_bootstrap"], "resamples": 400, "draws": "device"}
    study = zk.Study(
        n=200, replicates=3, generator=generator, covariates={"x": "normal"}, models=models, tests=tests, **options
    )
    result = study.run()
    fit = zk.fit(POISSON, study.data(2), formula="y ~ x")
    for method in options["se"]:
        row = result.estimates(se=method).query("model == 'full'").iloc[2]
        assert row["x"] == pytest.approx(fit.params["x"], rel=1e-9)
        reference = fit.se("sandwich" if method.startswith("non") else "hessian")["x"]
        assert row["se:x"] == pytest.approx(reference, rel=4 / np.sqrt(2 * 400))
    assert result.tests()["pvalue"].tolist() == pytest.approx([1 / 401] * 3)


@pytest.mark.slow
def test_reproduce_takes_the_faster_draws_unless_its_folder_has_others(tmp_path, capsys, monkeypatch):
    def draws_of(folder, *flags):
        run(["reproduce", "arora-chaganty-2023", "--out", os.fspath(tmp_path / folder), "--replicates", *flags])
        return next(line for line in capsys.readouterr().out.splitlines() if line.startswith("Draws: "))[7:]

    monkeypatch.setitem(papers.DEVICE_FROM, "arora-chaganty-2023", 20)
    assert [draws_of("old", "10"), draws_of("old", "30"), draws_of("new", "30")] == ["numpy", "numpy", "device"]
    assert draws_of("chosen", "30", "--draws", "numpy") == "numpy"


@pytest.mark.slow
def test_the_long_blocks_of_a_long_study_hold_the_same_replicates_and_tally_them_all():
    def result_of(replicates):
        return zk.Study(ZIP, {"lam": 2, "pi_0": 0.2}, 100, replicates, se="louis", draws="device").run()

    def columns(result):
        blocks = result._blocks.sources.values()
        keys = [("estimate", "model", "ml", "lam"), ("se", "model", "louis", "lam")]
        return [np.concatenate([block[key] for block in blocks]) for key in keys]

    long = result_of(2**21 + 40_000)
    estimates, errors = columns(long)
    assert len(long._blocks.sources) == 17
    np.testing.assert_allclose(estimates[:200_000], columns(result_of(200_000))[0], rtol=1e-9)
    measures = long.summary().query("parameter == 'lam'").set_index("measure").value
    assert measures["bias"] == pytest.approx(estimates.mean() - 2, abs=1e-12)
    assert measures["coverage"] == pytest.approx((abs(estimates - 2) <= 1.959963984540054 * errors).mean(), abs=1e-12)
