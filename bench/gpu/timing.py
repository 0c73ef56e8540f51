"""The part `time`: each job's first call and warm time, on the GPU and on all the cores of the same machine."""

import math
import tempfile
import time
import warnings

import numpy as np

from bench.__main__ import figure, seconds
from bench.gpu.jobs import JOBS
from zkjax.cli.doctor import largest_gap

COLUMNS = ["Job", "Fits", "GPU, first call", "GPU, warm", "CPU, first call", "CPU, warm", "Times as fast"]
NAMES = list(JOBS)
_MOST_WARM_ROUNDS = 3
_SECONDS_FOR_WARM_ROUNDS = 5
# One job that hangs must leave time for the others.
_MOST_SECONDS = 200
# Of many hard datasets, a few may end at another maximum.
_TOLERANCE = 1e-6
_MOST_DIFFERING = 1e-3


def calls_of(name, is_small, most_warm_rounds):
    """Yield a job's answer and the time of its first call, and then the best warm time so far."""
    warnings.simplefilter("ignore")
    run = JOBS[name].prepared(is_small)
    began = time.perf_counter()
    answer = np.asarray(run(), float)
    yield {"first": time.perf_counter() - began, "answer": answer}
    rounds = []
    while len(rounds) < most_warm_rounds and sum(rounds) < _SECONDS_FOR_WARM_ROUNDS:
        began = time.perf_counter()
        run()
        rounds.append(time.perf_counter() - began)
        yield {"warm": min(rounds)}


def _whole_processes(name, start, is_small):
    """Return the times of a process with an empty cache, and of another that finds it full."""
    times = {}
    with tempfile.TemporaryDirectory() as cache:
        for which in ("first", "warm"):
            began = time.perf_counter()
            figures = start(
                calls_of, name, is_small, 0, variables={"ZKJAX_CACHE_DIR": cache}, most_seconds=_MOST_SECONDS
            )
            if "error" in figures:
                return times | {"error": figures["error"]}
            times |= {which: time.perf_counter() - began, "answer": figures["answer"]}
    return times


def _times(name, start, is_small):
    """Return one side's figures. `start` is the runner's method for that side."""
    if JOBS[name].is_whole_process:
        return _whole_processes(name, start, is_small)
    return start(calls_of, name, is_small, _MOST_WARM_ROUNDS, most_seconds=_MOST_SECONDS)


def row_of(fits, device, cpu):
    """Return a job's row from the figures of both sides. Times mean nothing unless they reached the same answers."""
    row = {"fits": fits, "passed": False}
    errors = []
    for side, figures in (("device", device), ("cpu", cpu)):
        row |= {f"{side}_{which}": figures[which] for which in ("first", "warm") if which in figures}
        if "error" in figures:
            errors.append(f"{side}: {figures['error']}")
    if "answer" in device and "answer" in cpu:
        same = np.isclose(device["answer"], cpu["answer"], _TOLERANCE, _TOLERANCE, equal_nan=True)
        row |= {"differing": int((~same).sum()), "gap": largest_gap(device["answer"], cpu["answer"])}
        if row["differing"] > _MOST_DIFFERING * len(same):
            errors.append(f"{row['differing']:,} of {len(same):,} answers differ from the CPU's")
        row["passed"] = not errors
    return row | ({"error": "\n".join(errors)} if errors else {})


def rows(names, runner):
    """Yield each job's name and row twice. The GPU's figures come first, since time may run out."""
    on_device = {}
    for name in names:
        on_device[name] = _times(name, runner.on_device, runner.is_small)
        yield name, row_of(JOBS[name].size(runner.is_small), on_device[name], {})
    for name in names:
        on_cpu = _times(name, runner.on_cpu, runner.is_small)
        yield name, row_of(JOBS[name].size(runner.is_small), on_device[name], on_cpu)


def _times_as_fast(row):
    return row.get("cpu_warm", math.nan) / row.get("device_warm", math.nan)


def lines(name, row):
    """Return the cells of a row's one line in the table."""
    times = [seconds(row.get(f"{side}_{which}")) for side in ("device", "cpu") for which in ("first", "warm")]
    ratio = _times_as_fast(row)
    return [[JOBS[name].title, f"{row['fits']:,}", *times, "" if math.isnan(ratio) else f"{figure(ratio)}x"]]


def judged(name, row, is_small):
    """Return a job's targets, each beside what was measured, and their verdict."""
    job = JOBS[name]
    warm = row.get("device_warm", math.nan)
    # Each has a margin, which is at least 1 if the target is met.
    margins = {}
    if job.least_per_second:
        rate = row["fits"] / warm
        margins[f"{figure(job.least_per_second)} a second (measured: {figure(rate)})"] = rate / job.least_per_second
    if job.most_seconds:
        margins[f"under {seconds(job.most_seconds)}"] = job.most_seconds / warm
    if job.least_times_the_cpu:
        margins[f"{job.least_times_the_cpu}x the CPU"] = _times_as_fast(row) / job.least_times_the_cpu
    least = np.min(list(margins.values()))
    verdict = "met" if least >= 1 else "**missed**"
    if is_small or np.isnan(least) or "error" in row:
        verdict = "not judged"
    return [", and ".join(margins), verdict]
