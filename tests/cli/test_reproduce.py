"""How `zkjax reproduce` prints its numbers and its verdicts."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import ZIP

import zkjax as zk
from zkjax.cli import reproduce
from zkjax.cli.main import run
from zkjax.studies.papers.verdicts import Section, judged

pytestmark = pytest.mark.xdist_group("studies")


def printed_cells(**columns):
    """The fields of a table of one row."""
    report = reproduce._report(Section("Table 1", "Table 1", pd.DataFrame(columns, index=[0])))
    return report.splitlines()[-1].split()


@pytest.mark.parametrize(
    ("mcse", "text"),
    [
        (0.0000432, "0.000043"),
        (0.001, "0.0010"),
        (0.000996, "0.0010"),
        (0.0217, "0.022"),
        (0.5, "0.50"),
        (9.96, "10"),
        (1234.0, "1200"),
        (3.21e-15, "3.2e-15"),
        (0.0, "0"),
        (np.inf, "inf"),
    ],
)
def test_a_monte_carlo_error_has_two_significant_digits(mcse, text):
    assert printed_cells(mcse=mcse) == [text]


def test_a_tiny_value_is_not_printed_as_zero_and_a_missing_one_is_blank():
    assert printed_cells(ours=-0.0000212, mcse=0.0000043, tolerance=0.000049) == ["-0.000021", "0.0000043", "0.000049"]
    assert printed_cells(ours=0.948349, mcse=np.nan, tolerance=0.02896) == ["0.9483", "0.029"]


def test_a_real_run_prints_its_errors_and_ends_with_its_verdicts(capsys):
    assert run(["reproduce", "arora-chaganty-2023"]) == 0
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split() for line in lines if re.search(r"agrees$|explained \[\d\]$", line)]
    errors = [row[-5 if row[-1] == "agrees" else -6] for row in rows]
    assert len(errors) == 168
    assert [error for error in errors if not re.fullmatch(r"0|0\.0*[1-9]\d", error)] == []
    assert any(error.startswith("0.0000") for error in errors)
    pattern = r"Table (\d): (\d+) agree, (\d+) differ for a known reason, 0 disagree"
    tables, agree, known = np.array([re.fullmatch(pattern, line).groups() for line in lines[-6:]], int).T
    assert (tables.tolist(), (agree + known).tolist()) == ([4, 5, 6, 7, 8, 9], [24, 24, 36, 24, 24, 36])
    assert lines[-7] == f"{agree.sum()} values agree, {known.sum()} differ for a known reason, 0 disagree."


def test_each_table_has_its_own_verdict_even_with_nothing_to_meet(capsys, monkeypatch):
    cells = pd.DataFrame({"ours": 1.0, "printed": [1, 1, 1, -1, -1, 5], "tolerance": 0.1})
    cells = judged(cells.assign(why=["", "", "", "sign", "sign", ""]))
    sections = [
        Section("Table 1", "Table 1: bias", cells),
        Section("Like Table 2", "Like Table 2: a new sample", cells[["ours"]]),
        Section("Table 3", "Table 3", cells[:1]),
    ]
    studies = {"zip": zk.Study(ZIP, {"lam": 2, "pi_0": 0.2}, 100, 200)}
    paper = SimpleNamespace(REPLICATES=200, studies=lambda *_: studies, sections=lambda _: sections)
    monkeypatch.setattr(reproduce, "paper", lambda _: paper)
    assert run(["reproduce", "patil-2016"]) == 1
    assert capsys.readouterr().out.splitlines()[-4:] == [
        "4 values agree, 2 differ for a known reason, 1 disagree.",
        "Table 1: 3 agree, 2 differ for a known reason, 1 disagree",
        "Like Table 2: no printed values to meet",
        "Table 3: 1 agree, 0 differ for a known reason, 0 disagree",
    ]
