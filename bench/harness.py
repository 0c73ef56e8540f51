"""Run each side in processes of its own, so that cold times and peak memory are real."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count()))
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Skipped(Exception):
    """A peer is not installed."""


@dataclass
class Timing:
    warm: float
    """Seconds of wall time for each unit of work, over all the cores used."""
    cores: int
    cold: float | None = None
    """Seconds for the whole first call, with compilation."""
    megabytes: float | None = None
    answer: dict | None = None


def _start(command, cores, environment=None):
    pin = (lambda: os.sched_setaffinity(0, cores)) if hasattr(os, "sched_setaffinity") else None
    environment = os.environ | (_ONE_THREAD if len(cores) == 1 else {}) | (environment or {})
    root = Path(__file__).parent.parent
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root, env=environment, preexec_fn=pin)


def _finish(process):
    """Its output, and its peak memory in megabytes."""
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        raise RuntimeError(f"{process.args} failed:\n{output}")
    return output, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


@cache
def _timed(job, arguments, placements, repeats):
    command = [sys.executable, "-m", "bench.harness", job, arguments, str(repeats)]
    finished = [_finish(process) for process in [_start(command, cores) for cores in placements]]
    results = [json.loads(output) for output, _ in finished]
    rate, cores = sum(1 / result["warm"] for result in results), sum(map(len, placements))
    return Timing(1 / rate, cores, results[0]["cold"], finished[0][1], results[0]["answer"])


def ours(job, cores=None, repeats=4, **arguments):
    return _timed(f"ours.{job}", json.dumps(arguments, sort_keys=True), (tuple(ALL_CORES[:cores]),), repeats)


def peer(job, cores=None, together=False, repeats=4, **arguments):
    """One process for each core, unless the job is a single fit that gets them `together`."""
    if job.startswith("statsmodels") and not importlib.util.find_spec("statsmodels"):
        raise Skipped("statsmodels")
    placements = (tuple(ALL_CORES),) if together else tuple((core,) for core in ALL_CORES[:cores])
    return _timed(f"peers.{job}", json.dumps(arguments, sort_keys=True), placements, repeats)


@cache
def r_version(package):
    command = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    found = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True).stdout
    return found or None


def r_peer(name, frames, cores=None, repeats=3):
    if not r_version(package := name.partition("_")[0]):
        raise Skipped(package)
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(frame.assign(id=i) for i, frame in enumerate(frames)).to_csv(
            path := f"{folder}/rows.csv", index=False
        )
        command = ["Rscript", "bench/peers.R", name, path, str(repeats)]
        finished = [_finish(process) for process in [_start(command, [core]) for core in ALL_CORES[:cores]]]
    fits = [list(map(float, line.split())) for line in finished[0][0].splitlines()[1:]]
    answer = {"loglik": [fit[0] for fit in fits], "coefficients": [fit[1:] for fit in fits]}
    return Timing(
        1 / sum(1 / float(output.split()[0]) for output, _ in finished), len(finished), None, finished[0][1], answer
    )


def processes(commands, rounds=7):
    """The best wall time of each (arguments, cache folder or None for an empty one), taken in turns."""
    best = [Timing(np.inf, len(ALL_CORES)) for _ in commands]
    for _ in range(rounds):
        for timing, (arguments, folder) in zip(best, commands):
            with tempfile.TemporaryDirectory() as empty:
                began = time.perf_counter()
                _, timing.megabytes = _finish(
                    _start([sys.executable, *arguments], ALL_CORES, {"ZKJAX_CACHE_DIR": folder or empty})
                )
                timing.warm = min(timing.warm, time.perf_counter() - began)
    return best


def agree(first, second, key="loglik", tolerance=1e-3):
    """Times mean nothing unless both sides reached the same answer."""
    a, b = first.answer["params" if key == "coefficients" else key], second.answer[key]
    for mine, theirs in zip(a, b):
        np.testing.assert_allclose(np.ravel(mine)[: np.size(theirs)], theirs, rtol=0, atol=tolerance)


def _work(job, arguments, repeats):
    module, name = job.split(".")
    run, units, *check = getattr(importlib.import_module(f"bench.{module}"), name)(**json.loads(arguments))
    times = []
    for _ in range(1 + int(repeats)):
        began = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - began)
    print(json.dumps({"cold": times[0], "warm": min(times) / units, "answer": check[0]() if check else answer}))


if __name__ == "__main__":
    _work(*sys.argv[1:])
