"""Time studies that draw on the device, the newest JAX against this one, and the Dask client.

A whole run, with --newest, also rewrites its tables in docs/performance.md.
"""

import argparse
import itertools
import subprocess

from bench import data
from bench.__main__ import TIME_COLUMNS, check_cells, judged_row, machine, time_cells
from bench.comparisons import Check, Race
from bench.devices import shares
from bench.harness import agree, ours, peer, processes, timed
from bench.pages import replace_section, table

XAVIERS_FITS = 24 * 5000 * 1000


def studies(_):
    for name, design, size, target, tolerance in (
        ("ZkIP study, n = 1000, per replicate", {"truth": data.INTERIOR, "n": 1000}, 100_000, 3, 1e-6),
        ("The same near the boundary, n = 60", {"truth": data.NEAR_BOUNDARY, "n": 60}, 32_768, 20, 1e-4),
    ):
        mine, em = timed(
            ours("study", draws="device", **design), peer("numpy_em", replicates=size, **design), rounds=25
        )
        agree(mine, em, "params", tolerance)
        yield Race(name, "NumPy EM", mine, em, target)


def xavier(_):
    settings = [[[theta, mass], n] for theta, mass, n in itertools.product([1.5, 2], [-0.1, 0, 0.1], [35, 60, 90, 120])]
    (draws,) = timed(peer("numpy_draws", 1, family="zmpl", settings=settings, size=50_000), rounds=4)
    (mine,) = processes([(["-m", "zkjax", "reproduce", "xavier-et-al"], None)], 1)
    mine.warm /= XAVIERS_FITS
    workload = "`zkjax reproduce xavier-et-al`, whole process, for each of its 120 million fits"
    yield Race(workload, "NumPy only drawing, one core", mine, draws, 1.2, at_most=True)
    yield Check("`zkjax reproduce xavier-et-al`: peak memory", mine.megabytes, 2000, unit=" MB")


def compiled_share(_):
    for name, study in (
        ("4 million ZkIP tables", shares.tables(4_000_000, "device")),
        ("10,000 ZIP regressions of 1000 rows", shares.regressions(10_000, "device")),
        ("Xavier et al.'s study", shares.bootstraps(5000, "device")),
    ):
        yield Check(f"Time outside compiled code: {name}", 100 * shares.outside_compiled_code(study), 10, unit="%")


def newest_jax(python):
    if python is None:
        print("Skipped `newest_jax`: give --newest.")
        return
    script = "import jax; print(jax.__version__)"
    version = subprocess.run([python, "-c", script], capture_output=True, text=True, check=True).stdout.strip()
    for name, side in (
        ("ZIP regressions, 2,000 of 1000 x 3", ours("regression", family="zip")),
        ("ZINB regressions, the same size", ours("regression", family="zinb")),
        ("ZIP regressions, 2,000 of 100 x 3 with a covariate on the mass", ours("small_regressions", family="zip")),
        ("One ZIP fit, 1,000,000 x 10", ours("one_regression", family="zip", n=1_000_000, columns=10)),
    ):
        newest, this = timed(side._replace(python=python), side, rounds=21)
        agree(newest, this, tolerance=1e-3)
        yield Race(f"{name}, with JAX {version}", "The JAX named above", newest, this, 1.2, at_most=True)


def dask_client(_):
    with shares.client_of_a_cluster() as client:
        for name, study, is_stored in (
            ("ZkIP tables into a shared folder", shares.tables(60_000_000, "numpy"), True),
            ("the same, drawn on the device", shares.tables(200_000_000, "device"), True),
            ("ZIP regressions, without a folder", shares.regressions(120_000, "numpy"), False),
            ("ZkIP tables, without a folder", shares.tables(10_000_000, "numpy"), False),
        ):
            share = 100 * shares.clients_time(client, study, is_stored)
            yield Check(f"The Dask client's time over its workers': {name}", share, 0.3, unit="%")


PARTS = {part.__name__: part for part in (studies, xavier, compiled_share, newest_jax, dask_client)}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.devices", description=__doc__)
    parser.add_argument(
        "only", nargs="*", metavar="NAME", help=f"run only these, and write nothing: {', '.join(PARTS)}"
    )
    parser.add_argument("--newest", metavar="PYTHON", help="the Python of an environment with zkjax and the newest JAX")
    arguments = parser.parse_args()
    results = []
    for name in arguments.only or PARTS:
        for result in PARTS[name](arguments.newest):
            results.append(result)
            print(*judged_row(result), sep=" | ", flush=True)
    if arguments.only or not arguments.newest:
        return
    races = [result for result in results if isinstance(result, Race)]
    tables = [
        table([*TIME_COLUMNS, "Times as fast"], [time_cells(race) for race in races if not race.at_most]),
        table([*TIME_COLUMNS, "Times as long"], [time_cells(race) for race in races if race.at_most]),
        table(["Quantity", "Measured"], [check_cells(result) for result in results if isinstance(result, Check)]),
    ]
    replace_section("performance.md", "devices", "\n\n".join([machine(), *tables]))


if __name__ == "__main__":
    main()
