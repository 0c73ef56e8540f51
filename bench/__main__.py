"""Run zkjax and its peers side by side, and print the times with their targets and verdicts.

A whole run also rewrites the tables in docs/performance.md, which hold the measurements alone.
"""

import argparse
import math
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from bench.comparisons import BENCHMARKS, Race
from bench.harness import ALL_CORES, Skipped, r_version
from bench.pages import replace_section, table

TIME_COLUMNS = ["Workload", "Against", "zkjax", "Peer", "Cores"]
COST_COLUMNS = ["Workload", "Against", "First call", "Breaks even at", "Peak memory", "Peer's, per process"]
VERDICT_COLUMNS = ["Target", "Verdict"]
FLOOR_COLUMNS = ["Floor", "Over floor"]


def figure(value):
    """Return a number with three significant digits, or whole if it is large."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def seconds(value):
    """Return a time in the unit that suits it, or nothing if it was not measured."""
    if value is None:
        return ""
    if value < 1e-3:
        return f"{figure(value * 1e6)} µs"
    if value < 1:
        return f"{figure(value * 1e3)} ms"
    return f"{figure(value)} s"


def memory(timing):
    """Return a side's peak memory, or nothing if it was not measured."""
    return f"{timing.megabytes:,.0f} MB" if timing.megabytes else ""


def break_even(race):
    """Return the number of fits at which zkjax, with its compilation, overtakes the peer."""
    saving = race.peer.warm - race.ours.warm
    if not race.units or saving <= 0:
        return ""
    compiling = race.ours.cold - race.units * race.ours.warm
    return figure(math.ceil(compiling / saving))


def time_cells(race):
    """Return both sides' times and their ratio."""
    times = [seconds(race.ours.warm), seconds(race.peer.warm)]
    return [race.workload, race.against, *times, f"{race.ours.cores} / {race.peer.cores}", f"{figure(race.ratio)}x"]


def cost_cells(race):
    """Return what the first call and the memory cost."""
    first_call = seconds(race.ours.cold)
    return [race.workload, race.against, first_call, break_even(race), memory(race.ours), memory(race.peer)]


def check_cells(check):
    """Return what a check measures, and its value."""
    return [check.what, figure(check.ratio) + check.unit]


def verdict_cells(result, unit="x"):
    """Return a result's target, and whether it is met."""
    if result.at_most:
        sign, met = "≤", result.ratio <= result.target
    else:
        sign, met = "≥", result.ratio >= result.target
    return [f"{sign} {figure(result.target)}{unit}", "met" if met else "**missed**"]


def floor_cells(race):
    """Return the time of the work that cannot be avoided, and zkjax's time over it."""
    if not race.floor:
        return ["", ""]
    return [seconds(race.floor), f"{race.ours.warm / race.floor:.2g}x"]


def judged_row(result):
    """Return the row of a race or a check, with its target and verdict."""
    if isinstance(result, Race):
        return time_cells(result) + verdict_cells(result) + floor_cells(result)
    return check_cells(result) + verdict_cells(result, result.unit)


def cost_table(races):
    """Return the table of first calls and memory. A race that only repeats another's zkjax side is left out."""
    return table(COST_COLUMNS, [cost_cells(race) for race in races if race.floor or race.units])


def judged_tables(races, checks):
    """Return the tables for those who work on zkjax's speed: with targets, verdicts and floors."""
    return [
        table([*TIME_COLUMNS, "Ratio", *VERDICT_COLUMNS, *FLOOR_COLUMNS], map(judged_row, races)),
        cost_table(races),
        table(["Check", "Measured", *VERDICT_COLUMNS], map(judged_row, checks)),
    ]


def user_tables(races, checks):
    """Return the headings and tables of docs/performance.md."""
    return [
        "### Against other packages",
        table([*TIME_COLUMNS, "Times as fast"], [time_cells(race) for race in races if not race.at_most]),
        "### Whole commands, against a baseline",
        table(
            ["Workload", "Against", "zkjax", "Baseline", "Cores", "Times as long"],
            [time_cells(race) for race in races if race.at_most],
        ),
        "### First calls and memory",
        cost_table(races),
        "### Growth, cores and memory",
        table(["Quantity", "Measured"], map(check_cells, checks)),
    ]


def machine():
    """Return a line that names the processor and the versions of all that is timed."""
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    script = "import jax; print(jax.local_device_count(), jax.devices()[0].device_kind)"
    device = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.strip()
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = [
        f"{package} {installed[package]}"
        for package in ("zkjax", "jax", "numpy", "scipy", "statsmodels")
        if package in installed
    ]
    versions += [f"{package} {r_version(package)}" for package in ("pscl", "VGAM", "glmmTMB") if r_version(package)]
    return (
        f"{name[1] if name else platform.processor()}, {len(ALL_CORES)} cores; "
        f"JAX devices: {device}. Python {platform.python_version()}, {', '.join(versions)}."
    )


def chosen_benchmarks(arguments):
    """Return the names given on the command line, which are none for a whole run."""
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "only", nargs="*", metavar="NAME", help=f"run only these, and write nothing: {', '.join(BENCHMARKS)}"
    )
    names = parser.parse_args(arguments).only
    unknown = set(names) - set(BENCHMARKS)
    if unknown:
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    return names


def main(arguments=None):
    """Run the benchmarks, and return 1 if one failed or its sides disagreed. A missed target is no failure."""
    names = chosen_benchmarks(arguments)
    hardware = machine()
    races, checks, notes = [], [], []
    exit_code = 0
    for name in names or BENCHMARKS:
        try:
            for result in BENCHMARKS[name]():
                (races if isinstance(result, Race) else checks).append(result)
                print(*judged_row(result), sep=" | ", flush=True)
        except Skipped as missing:
            notes.append(f"Skipped in `{name}`: {missing} is not installed.")
            print(notes[-1])
        except (AssertionError, RuntimeError) as error:
            exit_code = 1
            notes.append(f"`{name}` failed, or its two sides disagreed, so it has no further times.")
            print(notes[-1], error)
        # The page is written after each benchmark, so that an interrupted run keeps what it has measured.
        if not names:
            replace_section("performance.md", "measured", "\n\n".join([hardware, *user_tables(races, checks), *notes]))
    print("", hardware, *judged_tables(races, checks), *notes, sep="\n\n")
    return exit_code


if __name__ == "__main__":
    sys.exit(main())
