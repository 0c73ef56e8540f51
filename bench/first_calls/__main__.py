"""Time the first answers of a new process beside a peer's, print the targets, and write the figures into the docs."""

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.__main__ import figure, machine, seconds
from bench.harness import Skipped, on_each_core, r_frame, r_version
from bench.pages import replace_section, table
from bench.real_data.cases import DOCTOR_VISITS

ROOT = Path(__file__).parent.parent.parent
# The usual model of these data has few terms, which suits statsmodels. With all terms, a mass runs off to infinity.
REGRESSIONS = (
    ("NMES1988", "health + chronic + gender + school + income + insurance"),
    ("DoctorVisits", DOCTOR_VISITS.terms),
)
FORMULAS = ("~ condition + donor", "~ condition + donor + cell_type")
COMMANDS = {"compare pap_smear": 2.5, "reproduce arora-chaganty-2023": 1.8}
LONGEST_STEP = 1.0


class Row(NamedTuple):
    """The seconds that each round of a job took, on both sides."""

    job: str
    against: str
    ours: list[float]
    peer: list[float]
    target: float | None
    """The most that the ratio may be."""

    @property
    def ratio(self):
        return float(np.median(np.divide(self.ours, self.peer)))

    def verdict(self):
        if self.target is None:
            return ""
        return f"≤ {self.target}x: {'met' if self.ratio <= self.target else '**missed**'}"

    def times(self):
        return f"{seconds(np.median(self.ours))} / {seconds(np.median(self.peer))} = {figure(self.ratio)}x"


def _run(python, arguments, cache):
    """Return a new process's output and its seconds. Its cache is the given folder, or else an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"ZKJAX_CACHE_DIR": cache or empty, "ZKJAX_COMPILE": "auto"}
        began = time.perf_counter()
        finished = subprocess.run([python, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True)
        elapsed = time.perf_counter() - began
    if finished.returncode:
        raise RuntimeError(f"{arguments} failed:\n{finished.stderr}")
    return finished.stdout, elapsed


def _steps(python, side, job, arguments, cache=None):
    """Return the seconds and the answer of each of a job's steps."""
    output, _ = _run(python, ["-m", "bench.first_calls.steps", side, job, *arguments], cache)
    return json.loads(output)


def _totals(rounds):
    return [sum(elapsed for elapsed, _ in steps.values()) for steps in rounds]


def _require_agreement(ours, peer):
    """Times mean nothing unless both sides reached the same answers. statsmodels' Hessian is numerical."""
    for name, (_, theirs) in peer.items():
        if theirs is not None:
            tolerance = {"A joint test": 1e-2, "Predictions": 1e-3, "Residuals": 1e-3}.get(name, 1e-5)
            np.testing.assert_allclose(ours[name][1], theirs, rtol=tolerance, err_msg=name)


def regressions(python, rounds):
    """Yield the first fit and the whole analysis of each dataset, against statsmodels."""
    for name, terms in REGRESSIONS:
        frame = r_frame("AER", name)
        data = f"{name}, {len(frame):,} rows, {terms.count('+') + 1} terms"
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(path := f"{folder}/rows.csv", index=False)
            arguments = [path, terms]
            _steps(python, "ours", "analysis", arguments, folder)
            sides = [("ours", "first_fit", None), ("peer", "first_fit", None)]
            sides += [("ours", "analysis", None), ("peer", "analysis", None), ("ours", "analysis", folder)]
            measured = [
                [_steps(python, side, job, arguments, cache) for side, job, cache in sides] for _ in range(rounds)
            ]
        first, first_peer, empty, peer, full = zip(*measured)
        for ours, theirs in ((first, first_peer), (empty, peer), (full, peer)):
            _require_agreement(ours[0], theirs[0])
        yield Row(f"First ZINB fit and summary: {data}", "statsmodels", _totals(first), _totals(first_peer), 2)
        yield Row("The analysis", "statsmodels", _totals(empty), _totals(peer), 2)
        by_step = {step: [steps[step][0] for steps in empty] for step in empty[0]}
        print("   ", ", ".join(f"{step} {seconds(np.median(times))}" for step, times in by_step.items()))
        yield Row("Its longest step", "one second", max(by_step.values(), key=np.median), [LONGEST_STEP] * rounds, 1)
        yield Row("The analysis, full cache", "statsmodels", _totals(full), _totals(peer), 1.2)


def _glmgampoi(folder, formula):
    """Return glmGamPoi's seconds on one core, and each gene's effect and error."""
    ((output, _),) = on_each_core([["Rscript", "bench/large_data/glmgampoi.R", folder, formula, "1", "1", "1"]])
    return float(output.split()[0]), np.genfromtxt(io.StringIO(output), skip_header=1)


def pbmc(python, rounds):
    """Yield the negative binomial with errors on the real matrix, against glmGamPoi."""
    folder = os.environ.get("ZKJAX_TEST_DATA")
    if not r_version("glmGamPoi") or not folder:
        raise Skipped("glmGamPoi, or the matrix in ZKJAX_TEST_DATA,")
    for formula in FORMULAS:
        empty, full, peer = [], [], []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                empty.append(_steps(python, "ours", "pbmc", [folder, formula], cache))
                full.append(_steps(python, "ours", "pbmc", [folder, formula], cache))
            elapsed, results = _glmgampoi(folder, formula)
            peer.append(elapsed)
        answer = full[0]["NB"][1]
        assert np.nanquantile(np.abs(answer["effect"] - results[:, 0]) / answer["se"], 0.99) < 0.1
        yield Row(f"NB with errors for 1,267 genes, `{formula}`", "glmGamPoi, one core", _totals(empty), peer, 1)
        yield Row("The same, full cache", "glmGamPoi, one core", _totals(full), peer, 0.3)


def commands(python, rounds):
    """Yield whole commands, against the imports that they cannot avoid."""
    for command, target in COMMANDS.items():
        empty, full, imports = [], [], []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                empty.append(_run(python, ["-m", "zkjax", *command.split()], cache)[1])
                imports.append(_run(python, ["-c", "import jax, pandas"], None)[1])
                full.append(_run(python, ["-m", "zkjax", *command.split()], cache)[1])
        yield Row(f"`zkjax {command}`, whole process", "importing jax and pandas", empty, imports, target)
        yield Row("The same, full cache", "importing jax and pandas", full, imports, None)


PARTS = {"regressions": regressions, "pbmc": pbmc, "commands": commands}


def _column(python, parts, rounds):
    """Return the heading and the rows of one Python environment."""
    script = "import jax, platform; print(f'JAX {jax.__version__}, Python {platform.python_version()}', end='')"
    heading, _ = _run(python, ["-c", script], None)
    print(heading)
    rows = []
    for part in parts:
        try:
            for row in PARTS[part](python, rounds):
                print(row.job, row.against, row.times(), row.verdict(), sep=" | ", flush=True)
                rows.append(row)
        except Skipped as missing:
            print(f"Skipped `{part}`: {missing} is not installed.")
    return heading, rows


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.first_calls", description=__doc__)
    parser.add_argument(
        "only", nargs="*", metavar="NAME", help=f"run only these, and write nothing: {', '.join(PARTS)}"
    )
    parser.add_argument("--python", action="append", help="an environment's Python, for its JAX; may be repeated")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    pythons = arguments.python or [sys.executable]
    for python in pythons:
        # pip does this for every package but an editable one.
        _run(python, ["-m", "compileall", "-q", "zkjax"], None)
    headings, columns = zip(*(_column(python, arguments.only or PARTS, arguments.rounds) for python in pythons))
    if not arguments.only:
        rows = [[alike[0].job, alike[0].against, *(row.times() for row in alike)] for alike in zip(*columns)]
        processor = machine().partition(";")[0]
        replace_section("performance.md", "first", f"{processor}.\n\n{table(['Job', 'Against', *headings], rows)}")


if __name__ == "__main__":
    main()
