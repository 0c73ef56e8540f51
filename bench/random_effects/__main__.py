"""Time random effects against glmmTMB, or with `calibration` measure their inference, and rewrite the docs' tables."""

import sys

from bench.__main__ import TIME_COLUMNS, check_cells, judged_row, machine, seconds, time_cells
from bench.comparisons import Check, Race
from bench.harness import ALL_CORES, Side, agree, r_peer, timed
from bench.pages import replace_section, table
from bench.random_effects import calibration
from bench.random_effects.jobs import frame_of, sizes_of

# Four times the rows may cost this many times as much, and still count as linear.
LINEAR = 4.6


def side(job="fits", **arguments):
    return Side(f"random_effects.jobs.{job}", arguments, [ALL_CORES])


def checked_race(words, mine, other, target):
    agree(mine, other)
    agree(mine, other, "coefficients")
    return Race(words, "glmmTMB", mine, other, target)


def many_fits():
    design = {"groups": 50, "size": 10}
    other = r_peer("glmmTMB_grouped", [frame_of(number, sizes_of(**design)) for number in range(20)], repeats=2)
    laplace, default, study = timed(
        side(datasets=1000, **design),
        side(datasets=1000, quadrature=None, **design),
        side("study", replicates=1000, **design),
    )
    yield checked_race("1,000 ZIP fits of 50 groups of 10 at one node, per fit", laplace, other, 200)
    yield Race("The same with the default quadrature, against one node", "glmmTMB", default, other, 1)
    yield Check("A study of those default fits, over the batch", study.over(default), 1.5)


def one_fit():
    """The peer gets both cores, with threads or without, whichever is faster."""
    for words, are_unequal in (("1,000 groups of 50", False), ("1,000 groups of 7 to 6,680", True)):
        design = {"groups": 1000, "size": 50, "are_unequal": are_unequal}
        frames = [frame_of(0, sizes_of(**design))]
        others = [
            r_peer(name, frames, repeats=1, together=True) for name in ("glmmTMB_grouped", "glmmTMB_grouped_threads")
        ]
        (mine,) = timed(side(datasets=1, **design))
        yield checked_race(f"One ZIP fit of {words} at one node", mine, min(others, key=lambda timing: timing.warm), 5)


def growth():
    """Memory is counted above that of a job of 5,000 rows, which is nearly all the process and its compiled code."""
    for words, designs in (
        ("groups", [{"groups": groups, "size": 50} for groups in (100, 10_000, 40_000)]),
        ("rows in each group", [{"groups": 1000, "size": size} for size in (5, 500, 2000)]),
    ):
        least, small, large = timed(*(side(datasets=1, **design) for design in designs), rounds=3)
        subject = f"2 million rows over 500,000, by more {words}"
        yield Check(f"{subject}: time", large.over(small), LINEAR)
        yield Check(
            f"{subject}: memory", (large.megabytes - least.megabytes) / (small.megabytes - least.megabytes), LINEAR
        )


def speed():
    results = []
    for part in (many_fits, one_fit, growth):
        for result in part():
            results.append(result)
            print(*judged_row(result), sep=" | ", flush=True)
    races = [[*time_cells(race), seconds(race.ours.cold)] for race in results if isinstance(race, Race)]
    checks = [check_cells(check) for check in results if isinstance(check, Check)]
    tables = [table([*TIME_COLUMNS, "Times as fast", "First call"], races), table(["Quantity", "Measured"], checks)]
    replace_section("performance.md", "random effects", "\n\n".join([machine(), *tables]))


def inference():
    tables = "\n\n".join([calibration.coverage_table(), calibration.size_table()])
    print(tables)
    replace_section("random-effects.md", "calibration", tables)


if __name__ == "__main__":
    {"speed": speed, "calibration": inference}[sys.argv[1] if sys.argv[1:] else "speed"]()
