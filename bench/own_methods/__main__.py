"""Time what a study adds to a method in plain Python, and rewrite the tables in docs/performance.md."""

import numpy as np

from bench.__main__ import TIME_COLUMNS, check_cells, judged_row, machine, time_cells
from bench.comparisons import Check, Race
from bench.harness import ALL_CORES, Side, agree, timed
from bench.pages import replace_section, table

MOST_MILLISECONDS = 0.3


def side(job, cores=None, **arguments):
    return Side(f"own_methods.jobs.{job}", arguments, [ALL_CORES[:cores]])


def overheads():
    """One core, so that the method's time cannot hide behind the fits on another."""
    for name, design in (
        ("tables", {"replicates": 10_000}),
        ("frames of 100 rows", {"replicates": 4000, "rows": 100}),
        ("frames of 1000 rows", {"replicates": 2000, "rows": 1000}),
    ):
        methods = {"returns a constant": "constant", "reads an estimate from `fits`": "from_the_fit"}
        sides = [side("study", 1, method=method, **design) for method in (None, *methods.values())]
        without, *timings = timed(*sides, rounds=7)
        for words, timing in zip(methods, timings):
            added = 1000 * np.median(np.subtract(timing.rounds, without.rounds))
            yield Check(f"A method that {words}, on {name}", added, MOST_MILLISECONDS, unit=" ms")


def statsmodels_on_all_cores():
    design = {"replicates": 4000, "rows": 200, "method": "poisson_glm"}
    mine, loop = timed(side("study", **design), side("loop", 1, **design), rounds=2)
    # The draws differ, so the two agree within four Monte Carlo errors of their difference.
    agree(mine, loop, "bias", tolerance=0.013)
    yield Race("4,000 Poisson fits by statsmodels, as an own method", "A plain loop", mine, loop, 1)


def main():
    checks, races = [], []
    for results, part in ((checks, overheads), (races, statsmodels_on_all_cores)):
        for result in part():
            results.append(result)
            print(*judged_row(result), sep=" | ", flush=True)
    tables = [
        table(["Time added to a replicate", "Measured"], map(check_cells, checks)),
        table([*TIME_COLUMNS, "Times as fast"], map(time_cells, races)),
    ]
    replace_section("performance.md", "own methods", "\n\n".join([machine(), *tables]))


if __name__ == "__main__":
    main()
