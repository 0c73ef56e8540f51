"""Run each side in processes of its own, so that cold times and peak memory are real."""

import importlib.util
import io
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
from typing import NamedTuple

import numpy as np
import pandas as pd

ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count()))
# In seconds, by the module of the job. A kernel with random effects is dear to compile, and so is interpreted longer.
_LONGEST_WARMING = {"ours": 15, "random_effects.jobs": 45, "joint.jobs": 60}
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
    rounds: tuple[float, ...] = ()
    """Each warm round, in the unit of `warm`."""

    def over(self, other):
        """The median ratio of rounds that ran one after the other. A ratio of two best rounds is far noisier."""
        return float(np.median(np.divide(self.rounds, other.rounds)))


class Side(NamedTuple):
    job: str
    arguments: dict
    placements: list[list[int]]
    """The cores of each process."""
    python: str = sys.executable


def _start(command, cores, environment=None):
    pin = (lambda: os.sched_setaffinity(0, cores)) if hasattr(os, "sched_setaffinity") else None
    environment = os.environ | {"ZKJAX_CACHE_DIR": ""} | (_ONE_THREAD if len(cores) == 1 else {}) | (environment or {})
    root = Path(__file__).parent.parent
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, **pipes, text=True, cwd=root, env=environment, preexec_fn=pin)


def _finish(process):
    """Its output, and its peak memory in megabytes."""
    process.stdin.close()
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        raise RuntimeError(f"{process.args} failed:\n{output}")
    return output, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def ours(job, cores=None, **arguments):
    return Side(f"ours.{job}", arguments, [ALL_CORES[:cores]])


def peer(job, cores=None, together=False, **arguments):
    """One process for each core, unless the job is a single fit that gets them `together`."""
    if job.startswith("statsmodels") and not importlib.util.find_spec("statsmodels"):
        raise Skipped("statsmodels")
    return Side(f"peers.{job}", arguments, [ALL_CORES] if together else [[core] for core in ALL_CORES[:cores]])


def _reply(process):
    if not (line := process.stdout.readline()):
        raise RuntimeError(f"{process.args} failed")
    return float(line)


def _run_once(workers):
    """The seconds that each process took. All start at the same moment."""
    for worker in workers:
        print(file=worker.stdin, flush=True)
    return [_reply(worker) for worker in workers]


def timed(*sides, rounds=5):
    """The sides take turns, so that a slow spell of the machine falls on all alike. Each keeps its best round."""
    running = []
    for job, arguments, placements, python in sides:
        command = [python, "-m", "bench.harness", job, json.dumps(arguments)]
        workers = [_start(command, cores) for cores in placements]
        units = [_reply(worker) for worker in workers]
        running.append((workers, units[0], [_run_once(workers)]))
    for _ in range(rounds):
        for workers, _, times in running:
            times.append(_run_once(workers))
    timings = []
    for side, (workers, units, times) in zip(sides, running):
        (answer, megabytes), *_ = [_finish(worker) for worker in workers]
        each = [1 / sum(units / seconds for seconds in one_round) for one_round in times]
        cores = sum(map(len, side.placements))
        timings.append(Timing(min(each), cores, times[0][0], megabytes, json.loads(answer), tuple(each[1:])))
    return timings


@cache
def r_version(package):
    command = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    found = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True).stdout
    return found or None


def r_frame(package, name):
    """Return a data frame that an R package ships."""
    if not r_version(package):
        raise Skipped(package)
    script = f"data({name}, package = '{package}'); write.csv({name}, row.names = FALSE)"
    written = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(written.stdout))


def r_peer(name, frames, cores=None, repeats=3, together=False):
    """Return the timing of one R process for each core, unless the job is a single fit that gets them `together`."""
    placements = [ALL_CORES] if together else [[core] for core in ALL_CORES[:cores]]
    if not r_version(package := name.partition("_")[0]):
        raise Skipped(package)
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(frame.assign(id=i) for i, frame in enumerate(frames)).to_csv(
            path := f"{folder}/rows.csv", index=False
        )
        command = ["Rscript", "bench/peers.R", name, path, str(repeats)]
        finished = [_finish(process) for process in [_start(command, placement) for placement in placements]]
    fits = [list(map(float, line.split())) for line in finished[0][0].splitlines()[1:]]
    answer = {"loglik": [fit[0] for fit in fits], "coefficients": [fit[1:] for fit in fits]}
    warm = 1 / sum(1 / float(output.split()[0]) for output, _ in finished)
    return Timing(warm, sum(map(len, placements)), None, finished[0][1], answer)


def on_each_core(commands):
    """Return the output and peak memory of commands that run side by side, each on a core of its own."""
    return [_finish(process) for process in [_start(command, [core]) for command, core in zip(commands, ALL_CORES)]]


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


def _repeat_until_compiled(run, longest):
    """Repeat a job while any of it is interpreted. A small study always is, so the time is limited."""
    from zkjax.runtime.choice import Watch

    deadline = time.perf_counter() + longest
    while time.perf_counter() < deadline:
        with Watch() as watch:
            run()
        if not watch.saw_interpreter:
            return


def _work(job, arguments):
    """Run the job once for each line of input."""
    module, name = job.rsplit(".", 1)
    run, units, *check = getattr(importlib.import_module(f"bench.{module}"), name)(**json.loads(arguments))
    print(units, flush=True)
    for call, _ in enumerate(sys.stdin):
        began = time.perf_counter()
        answer = run()
        elapsed = time.perf_counter() - began
        if call == 0 and module in _LONGEST_WARMING:
            _repeat_until_compiled(run, _LONGEST_WARMING[module])
        print(elapsed, flush=True)
    print(json.dumps(check[0]() if check else answer))


if __name__ == "__main__":
    _work(*sys.argv[1:])
