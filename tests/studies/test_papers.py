"""The papers' studies against long independent runs, and the verdicts of `zkjax reproduce`."""

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE

from zkjax.cli.main import run
from zkjax.studies.papers import arora_chaganty_2023, paper, saboori_doostparast_2023
from zkjax.studies.papers.verdicts import measured


@pytest.fixture(params=["numpy", pytest.param("device", marks=pytest.mark.slow)])
def draws(request):
    if request.param == "device":
        request.getfixturevalue("quick_code")
    return request.param


def reference(name):
    return pd.read_csv(REFERENCE / "studies" / f"{name}.csv")


def run_paper(name, replicates, only=None, **changes):
    module = paper(name)
    studies = {key: study for key, study in module.studies(replicates, 0).items() if only is None or key in only}
    for study in studies.values():
        vars(study).update(changes)
    return {key: study.run() for key, study in studies.items()}


def assert_within_error(cells, right, spread, against, size):
    """The tolerance of four standard errors is the one that `zkjax reproduce` uses."""
    assert len(cells) == size
    z = (cells["ours"] - right) / (spread * np.sqrt(1 / cells["used"] + 1 / against))
    assert z.abs().max() < 4, cells[z.abs() >= 4]


def assert_no_disagreement(name, results):
    verdicts = pd.concat(
        section.table["verdict"] for section in paper(name).sections(results) if "verdict" in section.table
    )
    assert set(verdicts) == {"agrees", "explained"}


@pytest.mark.xdist_group("studies")
def test_arora_and_chaganty(draws):
    results = run_paper("arora-chaganty-2023", 10_000, draws=draws)
    ours = pd.concat(measured(results[f"k{k}"], k=k) for k in (2, 3))
    right = pd.concat(reference(f"arora_chaganty_2023_table{t}") for t in range(4, 10)).rename(
        columns={"statistic": "measure"}
    )
    cells = right.merge(ours, on=["k", "n", "model", "parameter", "measure", "level"])
    assert_within_error(cells, cells["reference"], cells["replicate_sd"], 100_000, 168)


@pytest.mark.xdist_group("studies")
def test_reproduce_fails_when_a_value_is_not_met(capsys, monkeypatch):
    assert run(["reproduce", "arora-chaganty-2023"]) == 0
    output = capsys.readouterr().out
    assert all(f"Table {number}:" in output for number in range(4, 10))
    monkeypatch.setitem(arora_chaganty_2023._DESIGNS, 2, {"lam": 2.2, "pi_0": 0.2, "pi_2": 0.4})
    assert run(["reproduce", "arora-chaganty-2023", "--replicates", "1000"]) == 1
    assert "DISAGREES" in capsys.readouterr().out


@pytest.mark.slow
def test_patil(draws):
    results = run_paper("patil-2016", 2000, draws=draws)
    ours = pd.concat(measured(results[f"table{t}"], theta_null=2 * t).query("measure == 'rejection'") for t in (1, 2))
    right = pd.concat(reference(f"patil_2016_table{t}") for t in (1, 2))
    cells = right.merge(
        ours,
        left_on=["theta_null", "true_pi_0", "true_theta", "n", "test"],
        right_on=["theta_null", "pi_0", "lam", "n", "method"],
    )
    rate = cells["exact_correct_percent"] / 100
    # A rate this near 1 has too few misses for the normal bound, so the spread has a floor of four misses.
    assert_within_error(cells, rate, np.sqrt(np.maximum(rate * (1 - rate), 4 / 2000)), np.inf, 440)
    assert_no_disagreement("patil-2016", results)


@pytest.mark.slow
def test_xavier_et_al(draws):
    ours = measured(run_paper("xavier-et-al", 5000, draws=draws, estimators=["ml"], intervals=["wald"])["zmpl"])
    keys = {"left_on": ["true_theta", "true_pi_0", "n", "parameter"], "right_on": ["theta", "pi_0", "n", "parameter"]}
    first = reference("xavier_table1").query("estimator == 'ml'")
    for measure in ("bias", "mse"):
        cells = first.merge(ours.query("measure == @measure"), **keys)
        assert_within_error(cells, cells[f"reference_{measure}"], cells[f"{measure}_sd"], 100_000, 48)
    second = reference("xavier_table2").query("interval == 'aCI'")
    for measure, column in (("coverage", "coverage"), ("miss_left", "left"), ("miss_right", "right")):
        cells = second.merge(
            ours.query(f"measure == {measure!r}"), **{side: [*names, "level"] for side, names in keys.items()}
        )
        rate = cells[f"reference_{column}"]
        assert_within_error(cells, rate, np.sqrt(np.maximum(rate * (1 - rate), 4 / 5000)), 100_000, 72)


@pytest.mark.slow
def test_the_bootstrap_of_xavier_et_al(draws):
    results = run_paper("xavier-et-al", 150, draws=draws, n=[60, 120], resamples=300)
    ours = measured(results["zmpl"]).query("theta == 1.5")
    keys = {"left_on": ["true_theta", "true_pi_0", "n", "parameter"], "right_on": ["theta", "pi_0", "n", "parameter"]}
    first = reference("xavier_table1").query("estimator == 'bias_corrected'").dropna(subset="reference_bias")
    cells = first.merge(ours.query("measure == 'bias' and method == 'bias_corrected'"), **keys)
    assert_within_error(cells, cells["reference_bias"], np.sqrt(cells["reference_mse"]), 4000, 4)
    second = reference("xavier_table2").query("interval == 'pCI'").dropna(subset="reference_coverage")
    cells = second.merge(
        ours.query("measure == 'coverage' and method == 'percentile'"),
        **{side: [*names, "level"] for side, names in keys.items()},
    )
    rate = cells["reference_coverage"]
    assert_within_error(cells, rate, np.sqrt(rate * (1 - rate)), 4000, 12)


@pytest.mark.slow
def test_saboori_and_doostparast(draws):
    results = run_paper("saboori-doostparast-2023", 1000, draws=draws, only=["k0", "k1", "k2"], n=[500])
    ours = pd.concat(measured(results[f"k{k}"], k=k) for k in range(3)).query("measure == 'bias'")
    cells = (
        reference("saboori_doostparast_2023_table3")
        .dropna(subset="reference_bias")
        .merge(ours, on=["k", "n", "parameter"])
    )
    assert_within_error(cells, cells["reference_bias"], cells["replicate_sd"], cells["reference_replicates"], 15)


@pytest.mark.parametrize(
    ("bias", "mcse", "verdict"),
    [(-0.14, 0.006, "agrees"), (-0.28, 0.08, "explained"), (-0.28, 0.006, "DISAGREES"), (-2, 0.08, "DISAGREES")],
)
def test_steep_maxima_explain_only_a_gap_that_their_spread_covers(bias, mcse, verdict):
    """Saboori & Doostparast print -0.135 for this bias, with a Monte Carlo error of 0.006."""
    cell = {"k": 3, "n": 500, "parameter": "Intercept", "measure": "bias", "ours": bias, "mcse": mcse, "used": 10_000}
    cells = saboori_doostparast_2023.judged_biases(pd.DataFrame([cell]), 10_000)
    assert cells.dropna(subset="ours")["verdict"].item() == verdict


@pytest.mark.slow
def test_arora_2018(draws):
    assert_no_disagreement("arora-2018", run_paper("arora-2018", 30, draws=draws))
