"""The part `profile`: where each job's warm time goes, and how far it lies above what the device must do."""

import tempfile
import time
import timeit
import warnings
from collections import defaultdict
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.profiler import ProfileData, ProfileOptions

from bench.__main__ import figure, seconds
from bench.gpu.counting import launches_in_a_step, least_work
from bench.gpu.jobs import JOBS
from bench.gpu.watching import seconds_covered, watching_calls
from zkjax.runtime import batching
from zkjax.runtime.devices.selection import is_cpu
from zkjax.runtime.settings import in_float64

COLUMNS = ["Job and kernel", "Warm", "In calls", "GPU busy", "Launches in a step", "Bytes", "Operations", "Floor"]
NAMES = list(JOBS)
_MOST_SECONDS = 200
_KERNELS_SHOWN = 3


def ceilings(is_small):
    """Yield the bytes a second that the device reads and writes, and its operations a second in a matrix product."""
    side = 512 if is_small else 8192

    def best_seconds(function, argument):
        return min(timeit.repeat(lambda: function(argument).block_until_ready(), number=1, repeat=6))

    with in_float64():
        matrix = jax.random.normal(jax.random.key(0), (side, side))
        long = jnp.tile(matrix.ravel(), 4)
        yield {
            "bytes_a_second": 2 * long.nbytes / best_seconds(jax.jit(jnp.negative), long),
            "operations_a_second": 2 * side**3 / best_seconds(jax.jit(lambda a: a @ a), matrix),
        }


def _kernels(calls):
    """Return the figures of each kernel, the longest first. Its launches are those of its longest executable."""
    by_recipe = defaultdict(list)
    for call in calls:
        by_recipe[call.recipe].append(call)
    by_name = defaultdict(list)
    for recipe in sorted(by_recipe, key=lambda recipe: -_seconds_in(by_recipe[recipe])):
        by_name[recipe.function.__name__].append(recipe)
    kernels = []
    for name, recipes in by_name.items():
        own_calls = [call for recipe in recipes for call in by_recipe[recipe]]
        work = [least_work(recipe, sum(call.datasets for call in by_recipe[recipe])) for recipe in recipes]
        kernels.append(
            {
                "kernel": name,
                "calls": len(own_calls),
                "lanes": recipes[0].plan.lanes,
                "in_calls": _seconds_in(own_calls),
                "launches": launches_in_a_step(batching.executable(recipes[0]).as_text()),
                "bytes": sum(moved for moved, _ in work),
                "operations": sum(operations for _, operations in work),
            }
        )
    return sorted(kernels, key=lambda kernel: -kernel["in_calls"])


def _seconds_in(calls):
    return seconds_covered((call.began, call.ended) for call in calls)


def busy_seconds(trace):
    """Return how long any stream of a GPU worked in a profiler's trace, or None if it shows no GPU."""
    streams = [
        line
        for plane in trace.planes
        if plane.name.startswith("/device:GPU")
        for line in plane.lines
        if line.name.startswith("Stream")
    ]
    events = [(event.start_ns, event.end_ns) for stream in streams for event in stream.events]
    return seconds_covered(events) / 1e9 if events else None


def _busy_share(run):
    """Return the share of a run in which the GPU works, by JAX's profiler."""
    options = ProfileOptions()
    options.python_tracer_level = 0
    options.host_tracer_level = 0 if is_cpu() else 1
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            elapsed = timeit.timeit(run, number=1)
        (path,) = Path(folder).rglob("*.xplane.pb")
        busy = busy_seconds(ProfileData.from_file(str(path)))
    return busy and busy / elapsed


def profile_of(name, is_small):
    """Yield the figures of a job's warm run. The profiler's come last, as it is the likeliest to fail."""
    warnings.simplefilter("ignore")
    run = JOBS[name].prepared(is_small)
    # The second call may compile what the first has interpreted.
    for _ in range(2):
        run()
    with watching_calls() as calls:
        began = time.perf_counter()
        run()
        yield {"warm": time.perf_counter() - began, "in_calls": _seconds_in(calls)}
    yield {"kernels": _kernels([call for call in calls if call.recipe.plan.accelerator_rows])}
    yield {"busy_share": _busy_share(run)}


def rows(names, runner):
    """Yield each job's name and row."""
    rates = runner.on_device(ceilings, runner.is_small, most_seconds=_MOST_SECONDS)
    # A small job would be interpreted, and call no executable.
    variables = {"ZKJAX_COMPILE": "always"} if runner.is_small else {}
    for name in names:
        row = rates | runner.on_device(
            profile_of, name, runner.is_small, variables=variables, most_seconds=_MOST_SECONDS
        )
        yield name, row | {"passed": "error" not in row and bool(row["kernels"])}


def _work_cells(kernels, row):
    """Return the cells of some kernels' bytes and operations, and the time that the slower of the two must take."""
    moved = sum(kernel["bytes"] for kernel in kernels)
    operations = sum(kernel["operations"] for kernel in kernels)
    floor = None
    if "bytes_a_second" in row:
        floor = max(moved / row["bytes_a_second"], operations / row["operations_a_second"])
    return [f"{figure(moved / 1e6)} MB", f"{operations:.2g}", seconds(floor)]


def lines(name, row):
    """Return the cells of a job's line in the table, and of a line for each of its longest kernels."""
    if not row.get("kernels"):
        return [[JOBS[name].title, seconds(row.get("warm")), *[""] * (len(COLUMNS) - 2)]]

    def share(figures):
        return f"{figures['in_calls'] / row['warm']:.0%}"

    busy = f"{row['busy_share']:.0%}" if row.get("busy_share") else ""
    whole = [JOBS[name].title, seconds(row["warm"]), share(row), busy, "", *_work_cells(row["kernels"], row)]
    return [whole] + [
        [f"`{kernel['kernel']}`", "", share(kernel), "", kernel["launches"] or "", *_work_cells([kernel], row)]
        for kernel in row["kernels"][:_KERNELS_SHOWN]
    ]
