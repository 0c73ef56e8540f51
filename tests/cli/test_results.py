"""The flags for weights, clusters, ratios, tests and effects."""

import json
import shlex

import numpy as np
import pytest
from support import PEERS, POISSON, REFERENCE, survey_frame

import zkjax as zk
from zkjax.cli.main import run

pytestmark = pytest.mark.xdist_group("formulas")

SURVEY = survey_frame()
DESIGN = "--exposure t --sampling-weights w --cluster psu --strata stratum"


def output_of(flags, capsys, file=REFERENCE / "survey.csv", code=0):
    assert run(["fit", str(file), *shlex.split(flags)]) == code
    printed = capsys.readouterr()
    return printed.err if code else json.loads(printed.out) if "--json" in flags else printed.out


def test_json_matches_svyglm(capsys):
    found = output_of(
        f"--formula 'y ~ x + g' {DESIGN} --exp --test g --effects-at x=0,1 --effects-by sex --json", capsys
    )
    expected = PEERS["svyglm"]["both"]
    assert list(found) == ["params", "se", "loglik", "n", "status", "ratios", "tests", "effects"]
    assert list(found["se"].values()) == pytest.approx(expected["se"], rel=1e-6)
    assert [row["estimate"] for row in found["ratios"].values()] == pytest.approx(np.exp(expected["params"]))
    assert found["tests"]["g"]["statistic"] == pytest.approx(expected["g"], rel=1e-6)
    fit = zk.fit(POISSON, SURVEY, formula="y ~ x + g", exposure="t", sampling_weights="w")
    effects = fit.marginal_effects(at={"x": [0, 1]}, by="sex", cluster="psu", strata="stratum")
    assert [row["se"] for row in found["effects"]] == pytest.approx(effects["se"].tolist())
    assert (found["effects"][1]["effect"], found["effects"][1]["where"]) == ("x", {"x": 0, "sex": "m"})


def test_text_has_each_table_and_a_dot_leaves_out_the_design(tmp_path, capsys):
    SURVEY[["y", "x", "g", "t", "w", "psu", "stratum"]].to_csv(file := tmp_path / "survey.csv", index=False)
    text = output_of(f"--formula 'y ~ .' {DESIGN} --exp --test g --effects-on 'P(Y = 0)'", capsys, file)
    ratio = np.exp(PEERS["svyglm"]["both"]["params"][1])
    for words in ("rate ratios", f"{ratio:.4f}", "30 clusters", "g[T.b] = g[T.c] = 0", "effects on P(Y = 0)"):
        assert words in text


@pytest.mark.slow
def test_each_group_has_its_own_results(capsys):
    flags = "--formula 'y ~ x + g' --by sex --se sandwich --exp --test 'x = 0.3' --test-method lr --effects"
    found = output_of(f"{flags} --json", capsys)
    for sex, rows in SURVEY.groupby("sex"):
        fit = zk.fit(POISSON, rows, formula="y ~ x + g")
        assert found[sex]["ratios"]["x"] == pytest.approx(fit.tidy("sandwich", exp=True).loc["x"].to_dict())
        assert found[sex]["tests"]["x = 0.3"]["p"] == pytest.approx(fit.test("x = 0.3", "lr").pvalue)
        assert [row["se"] for row in found[sex]["effects"]] == pytest.approx(
            fit.marginal_effects(se="sandwich")["se"].tolist()
        )
    assert all(words in output_of(flags, capsys) for words in ("odds ratios", "p_adjusted", "g[c - a]"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--formula 'y ~ x + g' --effects-at x", "NAME=VALUE"),
        ("--formula 'y ~ x + g' --cluster site --test g --test-method lr", "method='wald'"),
        ("--formula 'y ~ x + g' --cluster nowhere", "nowhere"),
        ("--column y --sampling-weights w --se hessian", "not valid with sampling_weights"),
        ("--formula 'y ~ output_of(x)'", "no such function"),
    ],
)
def test_bad_flags_exit_with_2(flags, words, capsys):
    assert words in output_of(flags, capsys, code=2)
