"""The commands, run in this process. `fit-columns` is in columns.py, and `doctor` only prints timings."""

import contextlib
import io
import json
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pandas as pd

import zkjax as zk
from release.cases.common import FREQUENCIES, local_cluster, slow, trial, visits
from release.cases.studies import DESIGN, measures
from zkjax.cli.main import run


class Finished(NamedTuple):
    code: int
    output: str


def command(line):
    """Return the exit code and the standard output of a command line."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
        code = run(line.split())
    return Finished(code, output.getvalue())


def as_json(line):
    """Return the exit code and the parsed output of a command line."""
    code, output = command(line)
    return [code, json.loads(output)]


def ranking(line):
    """Return the exit code of `compare`, what it read, and each model's log-likelihood."""
    code, output = as_json(line)
    return [code, output["data"], {row["model"]: row["loglik"] for row in output["models"]}]


def table_of(line):
    """Return the table that a command line writes. The command must succeed."""
    assert command(f"{line} --out written.csv").code == 0
    return pd.read_csv("written.csv")


def write_files():
    table = zk.Table(FREQUENCIES).to_frame()
    table.to_csv("table.csv", index=False)
    with pd.ExcelWriter("book.xlsx") as workbook:
        table[:3].to_excel(workbook, sheet_name="first", index=False)
        table.to_excel(workbook, sheet_name="second", index=False)
    czech = "počet|lidé\n0|1.200\n1|350\n2|410\n3|170\n4-5|90\n6+|20\n-99|4\n-99|2\n"
    Path("czech.csv").write_bytes(czech.encode("cp1250"))
    visits().to_csv("visits.csv", index=False)
    Path("design.toml").write_text(DESIGN)


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def case_help_and_version():
    return [command("--version").output.split()[0], command("--help").code, command("-h").code, command("").code]


def case_fit():
    write_files()
    return {
        "text": command("fit table.csv --inflate 0 --se louis --plot fit.png"),
        "plot": is_png("fit.png"),
        "json": as_json("fit table.csv --base poisson --inflate 0,2 --method auto --json"),
        "bundled": as_json("fit sunburn --inflate 0 --inflate 1 --json"),
    }


def case_fit_reads_files():
    write_files()
    with mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(b"0\n0\n0\n1\n3\n2\n"))):
        piped = as_json("fit - --inflate 0 --json")
    return [
        piped,
        as_json("fit book.xlsx --sheet second --column count --frequency frequency --inflate 0 --json"),
        as_json(
            "fit czech.csv --layout table --encoding cp1250 --delimiter | --decimal , --replace=-99=NA "
            "--recode lower --inflate 0 --json"
        ),
    ]


def case_fit_groups():
    write_files()
    return [
        as_json("fit visits.csv --column y --inflate 0 --by site --json"),
        list(as_json("fit visits.csv --column y --inflate 0 --by site --by group --json")[1]),
        command("fit visits.csv --column y --inflate 0 --by site"),
    ]


@slow
def case_fit_other_models():
    write_files()
    return [
        as_json("fit table.csv --modify 0 --json"),
        as_json("fit table.csv --inflate 0 --support 0,7 --json"),
        as_json("fit table.csv --base binomial --trials 9 --inflate 0 --json"),
    ]


@slow
def case_fit_regressions():
    write_files()
    return [
        as_json("fit visits.csv --inflate 0 --formula y~x+group --exposure years --json"),
        as_json(
            "fit visits.csv --base negbin --inflate 0 --formula y~x --inflation ~x --dispersion ~x "
            "--offset log_years --json"
        ),
    ]


def case_headers():
    Path("numbers.csv").write_text("7\n0\n0\n0\n1\n3\n2\n")
    return [as_json("fit numbers.csv --header --json"), as_json("fit numbers.csv --no-header --json")]


@slow
def case_fit_ratios_tests_and_effects():
    write_files()
    return [
        as_json("fit visits.csv --inflate 0 --formula y~x+group --exposure years --exp --test group --effects --json"),
        command("fit visits.csv --inflate 0 --formula y~x+group --exposure years --exp --test x --test-method lr"),
        as_json(
            "fit visits.csv --inflate 0 --formula y~x+group --exposure years --prior-sd 0.5 --effects-on base_mean "
            "--effects-at x=0,1 --effects-by site --discrete --json"
        ),
        as_json(
            "fit visits.csv --inflate 0 --formula y~x+group --exposure years --sampling-weights times "
            "--cluster family --strata site --json"
        ),
    ]


@slow
def case_fit_random_effects():
    trial().to_csv("trial.csv", index=False)
    return [
        as_json("fit trial.csv --inflate 0 --formula y~x+trt+(1|site) --random-effects --json"),
        as_json("fit trial.csv --formula z~x+trt+(1|site) --quadrature 1 --test sd:site --json"),
    ]


def case_exit_codes():
    write_files()
    Path("zeros.csv").write_text("0\n0\n0\n")
    Path("taken.csv").mkdir()
    keyboard = mock.Mock(**{"read.side_effect": KeyboardInterrupt, "buffer.read.side_effect": KeyboardInterrupt})
    with mock.patch("sys.stdin", keyboard):
        interrupted = command("fit -").code
    return {
        "failed fit": as_json("fit zeros.csv --inflate 0 --json"),
        "no file": command("fit absent.csv").code,
        "unknown flag": command("fit table.csv --inflated 0").code,
        "unknown paper": command("reproduce nobody-1900").code,
        "system error": command("study design.toml --export taken.csv").code,
        "interrupted": interrupted,
    }


@slow
def case_compare():
    write_files()
    return {
        "json": as_json("compare table.csv --json --plot fits.png"),
        "plot": is_png("fits.png"),
        "text": command("compare table.csv --inflate 0,2").code,
        "workbook": ranking("compare book.xlsx --sheet second --column count --frequency frequency --json"),
        "czech": ranking(
            "compare czech.csv --layout table --encoding cp1250 --delimiter | --decimal , --replace=-99=NA "
            "--recode rank --header --json"
        ),
    }


@slow
def case_compare_regressions():
    write_files()
    return ranking("compare visits.csv --formula y~x --exposure years --offset log_years --inflate 0 --json")


@slow
def case_compare_other_data():
    trial().to_csv("trial.csv", index=False)
    Path("bare.csv").write_text("".join(f"{count},{frequency}\n" for count, frequency in FREQUENCIES.items()))
    return [
        ranking("compare bare.csv --layout table --no-header --json"),
        ranking("compare trial.csv --formula y~x+(1|site) --quadrature 3 --json"),
    ]


def case_study():
    write_files()
    finished = command("study design.toml --out results --replicates 10 --export all.csv --export all.md")
    return [finished, pd.read_csv("all.csv")[::4], Path("all.md").exists(), zk.StudyResult.load("results").replicates]


@slow
def case_reproduce():
    finished = command("reproduce arora-chaganty-2023 --replicates 12 --seed 3 --draws numpy --real-data --out paper")
    folders = sorted(Path("paper").iterdir())
    return [finished.code, {folder.name: measures(zk.StudyResult.load(folder), "mean") for folder in folders}]


@slow
def case_cluster():
    write_files()
    with local_cluster() as cluster:
        address = cluster.scheduler_address
        study = command(f"study design.toml --out results --scheduler {address}")
        paper = command(f"reproduce arora-chaganty-2023 --replicates 12 --out paper --scheduler {address}")
    return {
        "study": [study.code, measures(zk.StudyResult.load("results"), "mean")],
        "reproduce": [paper.code, measures(zk.StudyResult.load("paper/k2"), "mean")],
    }
