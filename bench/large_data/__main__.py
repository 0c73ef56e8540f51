"""Time `fit_columns` and the file reader, print the targets, and write the figures into the docs."""

import argparse
import io
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path

import numpy as np

from bench.__main__ import figure, judged_row, machine, memory, seconds
from bench.comparisons import Check, Race
from bench.harness import ALL_CORES, Side, Skipped, Timing, on_each_core, r_version, timed
from bench.large_data import jobs
from bench.pages import replace_section, table

FORMULAS = ("~ condition + donor", "~ condition + donor + cell_type")
SHAPES = ((50_000, 20_000), (50_000, 5_000), (12_500, 20_000))
FILE_ROWS = 10**7
FILES = {
    "counts": "One-digit counts",
    "mixed": "A count, two decimals and a label",
    "european": "The same with `;` and decimal commas",
    "r": "The same with row numbers, quotes and CRLF",
    "identifiers": "A count and a distinct name",
}


def side(job, **arguments):
    """Return a job that has all the cores."""
    return Side(f"large_data.jobs.{job}", arguments, [ALL_CORES])


def report(result):
    """Print a race or a check with its target and verdict."""
    print(*judged_row(result), sep=" | ", flush=True)


def glmgampoi(formula):
    """Return the timing of glmGamPoi with the genes divided among the cores, and each gene's effect and error."""
    script = ["Rscript", "bench/large_data/glmgampoi.R", os.environ["ZKJAX_TEST_DATA"], formula]
    shares = len(ALL_CORES)
    finished = on_each_core([[*script, str(share + 1), str(shares)] for share in range(shares)])
    parts = [np.genfromtxt(io.StringIO(output), skip_header=1) for output, _ in finished]
    results = np.empty((sum(map(len, parts)), 2))
    for share, part in enumerate(parts):
        results[share::shares] = part
    return Timing(max(float(output.split()[0]) for output, _ in finished), shares, None, finished[0][1]), results


def pbmc():
    """Time the negative binomial with errors on the real matrix."""
    if not r_version("glmGamPoi") or not os.environ.get("ZKJAX_TEST_DATA"):
        raise Skipped("glmGamPoi, or the matrix in ZKJAX_TEST_DATA,")
    rows = []
    for formula in FORMULAS:
        (ours,) = timed(side("pbmc", formula=formula))
        peer, results = glmgampoi(formula)
        # glmGamPoi adjusts its dispersions by Cox and Reid's method, so the two agree only closely.
        errors = np.array(ours.answer["se"])
        assert np.nanquantile(np.abs(ours.answer["effect"] - results[:, 0]) / errors, 0.99) < 0.1
        assert np.nanquantile(np.abs(results[:, 1] / errors - 1), 0.95) < 0.05
        race = Race(formula, "glmGamPoi", ours, peer, target=10)
        report(race)
        rows.append([f"`{formula}`", seconds(ours.warm), seconds(peer.warm), f"{figure(race.ratio)}x"])
    header = ["Formula", "zkjax", f"glmGamPoi {r_version('glmGamPoi')}", "Times as fast"]
    replace_section("performance.md", "pbmc", f"{machine()}\n\n{table(header, rows)}")


def matrix():
    """Time a matrix of a billion cells, and two that are a quarter of its size."""
    timings = timed(*(side("simulated", rows=rows, columns=columns) for rows, columns in SHAPES), rounds=1)
    rows = []
    for (length, columns), timing in zip(SHAPES, timings):
        assert abs(timing.answer["zeros"] - jobs.ZEROS) < 0.005
        assert timing.answer["tested"] == 1
        per_cell = f"{figure(timing.warm / length / columns * 1e9)} ns"
        rows.append([f"{length:,} x {columns:,}", seconds(timing.warm), per_cell, memory(timing)])
    whole, *quarters = timings
    report(Check("Peak memory of the whole process", whole.megabytes / 1024, 3, unit=" GB"))
    for what, quarter in zip(("columns", "rows"), quarters):
        report(Check(f"Time at 4 times the {what}", whole.warm / quarter.warm, 4.4))
    replace_section("limits.md", "matrix", table(["Rows x columns", "Time", "For each cell", "Peak memory"], rows))


def files():
    """Time the reader beside pandas."""
    rows = []
    for kind, words in FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/{kind}.csv"
            # A child's peak memory starts at that of its parent, so this process must stay small.
            with ProcessPoolExecutor(1) as pool:
                dialect = pool.submit(jobs.write_file, path, kind, FILE_ROWS).result()
            size = f"{Path(path).stat().st_size / 2**20:,.0f} MB"
            sides = (
                side("with_pandas", path=path, dialect=dialect),
                side("as_rows", path=path),
                side("as_table", path=path),
            )
            peer, *ours = timed(*sides)
        cells = [words, size, f"{seconds(peer.warm)}, {memory(peer)}"]
        for name, timing in zip(("rows", "a table"), ours):
            assert timing.answer == peer.answer
            ratios = timing.over(peer), timing.megabytes / peer.megabytes
            report(Check(f"{words}, as {name}: time over that of pandas", ratios[0], 3))
            report(Check(f"{words}, as {name}: memory over that of pandas", ratios[1], 3))
            cells.append(", ".join(f"{ratio:.1f}x" for ratio in ratios))
        rows.append(cells)
    header = ["Each row holds", "Size", f"pandas {metadata.version('pandas')}", "`rows=True`", "As a table"]
    replace_section("limits.md", "files", table(header, rows))


def main():
    """Run the parts that the command line names, or all."""
    parts = {part.__name__: part for part in (pbmc, matrix, files)}
    parser = argparse.ArgumentParser(prog="python -m bench.large_data", description=__doc__)
    parser.add_argument("only", nargs="*", metavar="NAME", help=f"run only these: {', '.join(parts)}")
    for name in parser.parse_args().only or parts:
        try:
            parts[name]()
        except Skipped as missing:
            print(f"Skipped `{name}`: {missing} is not installed.")


if __name__ == "__main__":
    main()
