"""Run zkjax and its peers side by side. A whole run rewrites the tables in docs/performance.md."""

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


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def seconds(value):
    if value is None:
        return ""
    scale, unit = (1e6, "µs") if value < 1e-3 else (1e3, "ms") if value < 1 else (1, "s")
    return f"{figure(value * scale)} {unit}"


def judged(result, unit="x"):
    met = result.ratio <= result.target if result.at_most else result.ratio >= result.target
    return [
        figure(result.ratio) + unit,
        f"{'≤' if result.at_most else '≥'} {figure(result.target)}{unit}",
        "met" if met else "**missed**",
    ]


def race_row(race):
    mine, other = race.ours, race.peer
    return [
        race.workload,
        race.against,
        seconds(mine.warm),
        seconds(other.warm),
        f"{mine.cores} / {other.cores}",
        *judged(race),
    ]


def cost_row(race):
    mine, even = race.ours, ""
    if race.units and race.peer.warm > mine.warm:
        even = figure(math.ceil((mine.cold - race.units * mine.warm) / (race.peer.warm - mine.warm)))
    floor = [seconds(race.floor), f"{mine.warm / race.floor:.2g}x"] if race.floor else ["", ""]
    return [
        race.workload,
        race.against,
        seconds(mine.cold),
        even,
        *(f"{t.megabytes:,.0f} MB" if t.megabytes else "" for t in (mine, race.peer)),
        *floor,
    ]


def machine():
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


def write_tables(hardware, races, checks, skipped):
    sections = [
        hardware,
        table(["Workload", "Against", "zkjax", "Peer", "Cores", "Ratio", "Target", ""], map(race_row, races)),
        "### First calls, memory and floors",
        table(
            [
                "Workload",
                "Against",
                "First call",
                "Breaks even at",
                "Peak memory",
                "Peer's, per process",
                "Floor",
                "Over floor",
            ],
            [cost_row(r) for r in races if r.floor or r.units],
        ),
        "### Growth, cores and memory",
        table(["Check", "Measured", "Target", ""], [[check.what, *judged(check, check.unit)] for check in checks]),
    ]
    replace_section("performance.md", "measured", "\n\n".join(sections + skipped))


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "only", nargs="*", metavar="NAME", help=f"run only these, and write nothing: {', '.join(BENCHMARKS)}"
    )
    names = parser.parse_args().only
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    races, checks, skipped, failed, hardware = [], [], [], False, machine()
    for name in names or BENCHMARKS:
        try:
            for result in BENCHMARKS[name]():
                is_race = isinstance(result, Race)
                (races if is_race else checks).append(result)
                print(
                    *(
                        race_row(result) + cost_row(result)[2:]
                        if is_race
                        else [result.what, *judged(result, result.unit)]
                    ),
                    sep=" | ",
                    flush=True,
                )
        except Skipped as missing:
            skipped.append(f"Skipped in `{name}`: {missing} is not installed.")
            print(skipped[-1])
        except (AssertionError, RuntimeError) as error:
            failed = True
            skipped.append(f"`{name}` failed, or its two sides disagreed, so it has no further times.")
            print(skipped[-1], error)
        if not names:
            write_tables(hardware, races, checks, skipped)
    sys.exit(failed)


main()
