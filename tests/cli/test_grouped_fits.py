"""Formulas with random effects on the command line."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from support import POISSON

import zkjax as zk
from zkjax.cli.main import run

pytestmark = pytest.mark.xdist_group("grouped commands")

FORMULA = "y ~ x + (1 | site)"
# As numbers, the first two would be one site.
SITES = ["1.1", "1.10", "2", "3", "4", "5", "6", "10"]


def clinics():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.repeat(SITES, 6), "x": generator.normal(size=48).round(2)})
    for name in ("y", "z"):
        frame[name] = generator.poisson(np.exp(1 + 0.3 * frame["x"] + generator.normal(0, 0.7, 8).repeat(6)))
    return frame.assign(half=np.repeat(["a", "b"], [18, 30]), remark="unused")


FRAME = clinics()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("clinics.csv", index=False)

    def output_of(line, code=0):
        assert run(shlex.split(line)) == code
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out) if "--json" in line else printed.out

    return output_of


def test_json_has_the_groups_the_quadrature_and_the_predicted_effects(command):
    found = command(f"fit clinics.csv --formula '{FORMULA}' --se sandwich --test sd:site --random-effects --json")
    fit = zk.fit(POISSON, FRAME, formula=FORMULA)
    assert list(found) == ["params", "se", "loglik", "n", "status", "groups", "quadrature", "tests", "random_effects"]
    assert found["params"] == pytest.approx(fit.params.to_dict())
    assert found["groups"] == {"factor": "site", "count": 8}
    assert found["quadrature"]["nodes"] >= 7
    assert found["quadrature"]["error"] < 1e-3
    without = zk.fit(POISSON, FRAME, formula="y ~ x")
    assert found["tests"]["sd:site"]["statistic"] == pytest.approx(2 * (fit.loglik - without.loglik))
    predicted = {(row["group"], row["effect"]): row["estimate"] for row in found["random_effects"]}
    assert predicted == pytest.approx(fit.random_effects()["estimate"].to_dict())


@pytest.mark.slow
def test_text_and_a_plot(command, tmp_path):
    flags = "--quadrature 1 --test x --random-effects --plot fit.png"
    text = command(f"fit clinics.csv --formula '{FORMULA}' {flags}")
    for words in ("in 8 groups", "Laplace's method", "sd:site", "Predicted random effects", "1.10"):
        assert words in text
    assert (tmp_path / "fit.png").stat().st_size


@pytest.mark.slow
def test_each_dataset_of_by_has_its_own_groups(command):
    line = f"fit clinics.csv --formula '{FORMULA}' --by half --quadrature 1 --random-effects"
    found = command(f"{line} --json")
    for half, sites in {"a": SITES[:3], "b": SITES[3:]}.items():
        assert found[half]["groups"]["count"] == len(sites)
        assert found[half]["quadrature"] == {"nodes": 1, "error": None}
        assert [row["group"] for row in found[half]["random_effects"]] == sites
    assert "groups" in command(line)


@pytest.mark.slow
def test_fit_columns_writes_each_column_s_effects(command):
    FRAME[["site", "x", "y", "z"]].to_csv("matrix.csv", index=False)
    flags = "--base poisson --quadrature 1 --test sd:site --se sandwich --out all.csv --out-random-effects sites.csv"
    assert "8 groups of site" in command(f"fit-columns matrix.csv --formula '~ x + (1 | site)' {flags}")
    fit = zk.fit(POISSON, FRAME, formula="z ~ x + (1 | site)", quadrature=1)
    assert pd.read_csv("all.csv", index_col="column").loc["z", "sd:site"] == pytest.approx(fit.params["sd:site"])
    effects = pd.read_csv("sites.csv").query("column == 'z'")
    assert effects["estimate"].tolist() == pytest.approx(fit.random_effects()["estimate"].tolist(), abs=1e-6)


def test_compare_leaves_out_what_needs_independent_rows(command, monkeypatch):
    def one_candidate(dataset, points):
        assert (points, dataset.grouping.quadrature) == ([0], 7)
        return {"poisson": zk.fit(POISSON, FRAME, formula=FORMULA)}, None

    monkeypatch.setattr("zkjax.cli.compare.usual_candidates", one_candidate)
    text = command(f"compare clinics.csv --formula '{FORMULA}' --quadrature 7")
    assert "chi_square" not in text
    assert "need independent rows" in text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit clinics.csv --formula 'y ~ x' --quadrature 3", "no formula has one"),
        ("fit sunburn --quadrature 3", "no formula has one"),
        ("fit clinics.csv --formula 'y ~ x' --random-effects", "--random-effects needs"),
        (f"fit clinics.csv --formula '{FORMULA}' --quadrature 0", "quadrature"),
        (f"fit clinics.csv --formula '{FORMULA}' --cluster half", "no --cluster"),
        (f"fit clinics.csv --formula '{FORMULA}' --se louis", "does not apply with random effects"),
        ("fit clinics.csv --formula 'y ~ x + (1 | ward)'", "ward"),
        ("fit-columns clinics.csv --out a.csv --out-random-effects a.csv", "which --out writes"),
    ],
)
def test_bad_input_is_named(command, line, words):
    assert words in command(line, code=2)
