"""Time joint tables against SciPy, or with `calibration` measure their inference, and rewrite the docs' tables."""

import sys

import numpy as np

from bench.__main__ import TIME_COLUMNS, judged_row, machine, seconds, time_cells
from bench.comparisons import Race
from bench.harness import ALL_CORES, Side, agree, timed
from bench.joint import calibration
from bench.pages import replace_section, table

DATASETS = 4000
# SciPy's routes to the bivariate cdf, with the number of tables that each of its processes fits.
PEERS = {"owen_cdf": ("SciPy, by Owen's T", 20), "library_cdf": ("SciPy's `multivariate_normal`", 2)}


def races(rho):
    ours = Side("joint.jobs.batch", {"datasets": DATASETS, "rho": rho}, [ALL_CORES])
    peers = [
        Side(
            "joint.jobs.scipy_loop", {"datasets": size, "rho": rho, "normal_cdf": name}, [[core] for core in ALL_CORES]
        )
        for name, (_, size) in PEERS.items()
    ]
    mine, *others = timed(ours, *peers, rounds=3)
    for (words, size), other in zip(PEERS.values(), others):
        agree(mine, other)
        np.testing.assert_allclose(mine.answer["se"][:size], other.answer["se"], rtol=0.01)
        yield Race(f"{DATASETS:,} tables with a correlation of {rho}, per table", words, mine, other, 100)


def speed():
    results = [race for rho in (0.5, 0.9) for race in races(rho)]
    for race in results:
        print(*judged_row(race), sep=" | ")
    rows = [[*time_cells(race), seconds(race.ours.cold)] for race in results]
    times = table([*TIME_COLUMNS, "Times as fast", "First call"], rows)
    replace_section("performance.md", "joint", f"{machine()}\n\n{times}")


def inference():
    tables = "\n\n".join([calibration.estimates_table(), calibration.size_table()])
    print(tables)
    replace_section("joint.md", "calibration", tables)


if __name__ == "__main__":
    {"speed": speed, "calibration": inference}[sys.argv[1] if sys.argv[1:] else "speed"]()
