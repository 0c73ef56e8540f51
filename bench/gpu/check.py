"""The part `check`: the GPU's answers against the CPU's, the papers' verdicts, a shortage of memory, and the cache."""

import shutil
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial

import jax
import numpy as np

from bench.gpu import tour
from bench.gpu.jobs import reproduced
from bench.gpu.shortage import study_in_a_shortage
from bench.gpu.watching import watching_calls
from bench.harness import ALL_CORES
from zkjax.cli.doctor import largest_gap
from zkjax.studies.papers import PAPERS

COLUMNS = ["Check", "Found", "Verdict"]
TOLERANCE = 1e-8
# A verdict takes its Monte Carlo SE from the run, which needs some hundreds of replicates.
_SMALL_REPLICATES = 200
# Compiling is most of the time, so several processes share the GPU.
_PROCESSES = int(np.clip(len(ALL_CORES) // 2, 2, 8))
_SHARED = {"XLA_CLIENT_MEM_FRACTION": f"{0.7 / _PROCESSES:.3f}"}
_COMPILED = _SHARED | {"ZKJAX_COMPILE": "always"}


def answers_of(job):
    """Yield a job's numbers, the kernels that ran in an accelerator's plan, and how many were compiled."""
    warnings.simplefilter("ignore")
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    with watching_calls() as calls:
        answers = job()
    yield {
        "answers": {name: tour.as_numbers(values) for name, values in answers.items()},
        "kernels": sorted({call.recipe.function.__name__ for call in calls if call.recipe.plan.accelerator_rows}),
        "compilations": sum(event.endswith("backend_compile_duration") for event in events),
    }


def verdicts_of(paper, replicates):
    yield {"verdicts": reproduced(paper, replicates)}


class _Failed(Exception):
    """A process has given no answer."""


def _finished(figures):
    if "error" in figures:
        raise _Failed(figures["error"])
    return figures


def gaps_between(found, expected):
    """Return the largest gap in each of a job's results. Any change of a status or a count is a large one."""
    return {
        name: largest_gap(found[name], values) if found[name].shape == values.shape else np.inf
        for name, values in expected.items()
    }


def _against_the_cpu(job, runner):
    found = _finished(runner.on_device(answers_of, job, variables=_COMPILED))
    expected = _finished(runner.on_cpu(answers_of, job))
    gaps = gaps_between(found["answers"], expected["answers"])
    differing = [name for name, gap in gaps.items() if gap > TOLERANCE]
    text = f"a largest gap of {max(gaps.values()):.0e}" + (
        f", too large in {', '.join(differing)}" if differing else ""
    )
    passed = bool(found["kernels"]) and not differing
    return {"found": text, "passed": passed, "gaps": gaps, "kernels": found["kernels"]}


def _paper(name, runner):
    # A GPU's wide plans would take the CPU minutes.
    start, replicates = (runner.on_cpu, _SMALL_REPLICATES) if runner.is_small else (runner.on_device, None)
    verdicts = _finished(start(verdicts_of, name, replicates, variables=_SHARED))["verdicts"]
    text = "{agree} values agree, {explained} differ for a known reason, {disagree} disagree".format(**verdicts)
    return {"found": text, "passed": verdicts["agree"] > 0 == verdicts["disagree"], "verdicts": verdicts}


def _shortage(runner):
    figures = _finished(runner.on_device(study_in_a_shortage, variables=_SHARED))
    gap = largest_gap(figures["found"], figures["expected"])
    text = f"{figures['lanes']:,} lanes became {figures['fewer_lanes']:,}, with a largest gap of {gap:.0e}"
    return {"found": text, "passed": figures["fewer_lanes"] < figures["lanes"] and gap <= TOLERANCE}


def _cache(runner):
    """Run one job four times: twice with a cache, and twice more after its deletion, when JAX's own is full."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as jaxs:
        caches = {
            "ZKJAX_CACHE_DIR": ours,
            "JAX_COMPILATION_CACHE_DIR": jaxs,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        runs = []
        for _ in range(2):
            shutil.rmtree(ours)
            runs += [
                _finished(runner.on_device(answers_of, tour.long_rows, variables=_COMPILED | caches)) for _ in "12"
            ]
    first, second, *_ = runs
    gap = max(max(gaps_between(run["answers"], first["answers"]).values()) for run in runs)
    text = f"{first['compilations']} compilations, then {second['compilations']}; a largest gap of {gap:.0e} in 4 runs"
    return {"found": text, "passed": first["compilations"] > 0 == second["compilations"] and gap == 0}


CHECKS = {
    "shortage": _shortage,
    "cache": _cache,
    **{name: partial(_paper, name) for name in PAPERS},
    **{job.__name__: partial(_against_the_cpu, job) for job in tour.JOBS},
}
NAMES = list(CHECKS)


def _row(name, runner):
    began = time.perf_counter()
    try:
        row = CHECKS[name](runner)
    except _Failed as failure:
        row = {"error": str(failure), "passed": False}
    return name, row | {"seconds": time.perf_counter() - began}


def rows(names, runner):
    """Yield each check's name and row as it ends."""
    with ThreadPoolExecutor(_PROCESSES) as pool:
        for future in as_completed([pool.submit(_row, name, runner) for name in names]):
            yield future.result()


def lines(name, row):
    """Return the cells of a row's one line in the table."""
    return [[f"`{name}`", row.get("found", ""), "passed" if row["passed"] else "**failed**"]]
