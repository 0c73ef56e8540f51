"""The command line."""

import io
import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from support import ZIP, T, regression_frame

import zkjax as zk
from zkjax.cli.main import run

pytestmark = pytest.mark.xdist_group("regression")


@pytest.fixture
def table(tmp_path):
    zk.Table(T).to_frame().to_csv(tmp_path / "t.csv", index=False)
    return str(tmp_path / "t.csv")


def test_fit_prints_a_summary_and_draws(table, tmp_path, capsys):
    assert run(["fit", table, "--inflate", "0", "--se", "louis", "--plot", str(tmp_path / "fit.png")]) == 0
    output = capsys.readouterr().out
    assert all(words in output for words in ("0.9444", "0.0822", "louis", "t.csv", "0 rows dropped"))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_json_from_standard_input(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"count,frequency\n0,46\n1,76\n2,24\n3,9\n4,1\n")))
    assert run(["fit", "-", "--inflate", "0", "--json"]) == 0
    output = capsys.readouterr()
    found = json.loads(output.out)
    assert list(found) == ["params", "se", "loglik", "n", "status"]
    assert (found["se"], found["n"], found["status"]) == (
        {"lam": pytest.approx(0.07980705), "pi_0": None},
        156,
        "boundary",
    )
    assert "standard input" in output.err


def test_formulas_and_groups(tmp_path, capsys):
    frame = regression_frame().assign(note="ignored")
    frame.rename(columns=str.upper).to_csv(path := tmp_path / "rows.csv", index=False, sep=";", decimal=",")
    assert run(["fit", str(path), "--inflate", "0", "--formula", "y ~ x", "--inflation", "~ z", "--json"]) == 0
    expected = zk.fit(ZIP, frame, formula="y ~ x", inflation="~ z").params.to_dict()
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected)
    assert run(["fit", str(path), "--column", "y", "--by", "g", "--json"]) == 0
    means = {name: fit["params"]["lam"] for name, fit in json.loads(capsys.readouterr().out).items()}
    assert means == pytest.approx(frame.groupby("g")["y"].mean().to_dict())


def test_a_failed_fit_exits_with_1(tmp_path, capsys):
    (tmp_path / "zeros.txt").write_text("0\n0\n0\n")
    assert run(["fit", str(tmp_path / "zeros.txt"), "--inflate", "0"]) == 1
    assert "Every count is 0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "nowhere.csv"], "cannot read nowhere.csv"),
        (["fit", "sunburn", "--inflate", "zero"], "--inflate takes counts"),
        (["fit", "sunburn", "--inflate", "0-999999999999"], "past the limit"),
        (["fit", "sunburn", "--base", "binomial"], "trials"),
        (["fit", "sunburn", "--se", "lois"], "did you mean 'louis'"),
        (["fit", "sunburn", "--plot", "a.txt"], "file ending"),
        (["fit", "sunburn", "--colour"], "--colour"),
        (["reproduce", "arora"], "unknown paper"),
        (["study", "nowhere.toml"], "cannot read"),
    ],
)
def test_errors_take_one_line_and_exit_with_2(arguments, words, capsys):
    assert run(arguments) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert words in output.err


def test_help_and_version_do_not_import_jax():
    script = "import sys; from zkjax.cli.main import run; "
    script += "[run(a) for a in (['--help'], ['fit', '-h'], ['--version'])]; sys.exit('jax' in sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "zkjax fit counts.csv" in output
    assert output.endswith(f"zkjax {zk.__version__}\n")


@pytest.mark.slow
def test_a_shared_damaged_or_unwritable_cache_does_no_harm(table, tmp_path):
    def start(folder):
        # Louis errors have a kernel of their own, so that there are two entries to damage.
        command = [sys.executable, "-m", "zkjax", "fit", table, "--inflate", "0", "--se", "louis"]
        return subprocess.Popen(
            command, env=os.environ | {"ZKJAX_CACHE_DIR": str(folder)}, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )

    outputs = [process.communicate() for process in [start(tmp_path / "cache"), start(tmp_path / "cache")]]
    entries = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert len(entries) >= 2
    outputs.append(start(tmp_path / "cache").communicate())
    for path in entries:
        path.write_bytes(path.read_bytes()[:50])
    outputs.append(start(tmp_path / "cache").communicate())
    # Permissions do not bind root, so a folder stands where each file would be written.
    for path in entries:
        path.unlink()
        path.mkdir()
    outputs += [start(tmp_path / "cache").communicate(), start(f"{table}/cache").communicate()]
    assert b"0.9444" in outputs[0][0]
    assert set(outputs) == {(outputs[0][0], b"")}


@pytest.mark.slow
def test_compare_ranks_the_usual_candidates(tmp_path, capsys):
    assert run(["compare", "off_days", "--recode", "lower", "--json", "--plot", str(tmp_path / "fits.svg")]) == 0
    table = pd.DataFrame(json.loads(capsys.readouterr().out)["models"]).set_index("model")
    assert table.index[0].endswith("inflate 0,2")
    assert table["aic"].dropna().is_monotonic_increasing
    assert table.loc["poisson, inflate 0,2", "aic"] == pytest.approx(3327.44, abs=0.01)


def test_groups_keep_their_labels_and_frequencies(tmp_path, capsys):
    (path := tmp_path / "rows.csv").write_text("code,arm,y,freq\n1.1,a,1,30\n1.1,a,2,10\n1.10,a,8,5\n1.10,a,9,5\n")
    command = ["fit", str(path), "--column", "y", "--by", "code", "--by", "arm", "--json"]
    assert run(command) == 2
    assert "--frequency 'freq'" in capsys.readouterr().err
    assert run([*command, "--frequency", "freq"]) == 0
    means = {name: fit["params"]["lam"] for name, fit in json.loads(capsys.readouterr().out).items()}
    assert means == pytest.approx({"1.1,a": 1.25, "1.10,a": 8.5})
