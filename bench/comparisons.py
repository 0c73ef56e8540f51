"""Each benchmark: both sides, a check that they agree, and the target for their ratio."""

import itertools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bench import data
from bench.harness import ALL_CORES, Timing, agree, ours, peer, processes, r_peer

IMPORTS = ["-c", "import jax, pandas"]
BENCHMARKS = {}


@dataclass
class Race:
    """zkjax must be at least `target` times as fast; or, if `at_most`, take at most that many times as long."""

    workload: str
    against: str
    ours: Timing
    peer: Timing
    target: float
    at_most: bool = False
    floor: float | None = None
    units: int | None = None
    """In the first call, from which the batch size that breaks even follows."""

    @property
    def ratio(self):
        return self.ours.warm / self.peer.warm if self.at_most else self.peer.warm / self.ours.warm


@dataclass
class Check:
    what: str
    ratio: float
    target: float
    at_most: bool = True
    unit: str = "x"


def benchmark(function):
    BENCHMARKS[function.__name__] = function
    return function


def _table_frames(tables):
    return [pd.DataFrame({"y": np.flatnonzero(table), "w": table[table > 0]}) for table in np.array(tables)]


def _row_frames(family, size, columns=3):
    return [
        pd.DataFrame({"y": y, **{f"x{j}": x[:, j] for j in range(1, columns)}})
        for y, x in zip(*data.regressions(family, size))
    ]


def _drawing_floor(truth, n):
    return peer("numpy_draws", family="zkip", settings=[[list(truth.values()), n]], size=200_000).warm


def _exponential_floor(timing, rows, per_row):
    return timing.answer["passes"] * rows * per_row * ours("exponentials", cores=1).warm / len(ALL_CORES)


@benchmark
def zkip_study():
    mine, em = (
        ours("study", truth=data.INTERIOR, n=1000, repeats=15),
        peer("numpy_em", truth=data.INTERIOR, n=1000, repeats=15),
    )
    agree(mine, em, "params", 1e-6)
    floor, name = _drawing_floor(data.INTERIOR, 1000), "ZkIP study, n = 1000, per replicate"
    yield Race(name, "NumPy EM", mine, em, 3, floor=floor, units=200_000)
    yield Race(name, "NumPy EM, one process", mine, peer("numpy_em", 1, truth=data.INTERIOR, n=1000, repeats=15), 2)
    large = ours("study", truth=data.INTERIOR, n=100_000, repeats=15)
    yield Check("ZkIP study: time at n = 100,000 over n = 1000", large.warm / mine.warm, 2)
    vgam = r_peer("VGAM_zkip", _table_frames(data.tables("zkip", list(data.INTERIOR.values()), 1000, 8)))
    agree(mine, vgam)
    yield Race(name, "VGAM on the weighted table", mine, vgam, 100_000, units=200_000)


@benchmark
def boundary_study():
    mine = ours("study", truth=data.NEAR_BOUNDARY, n=60, repeats=15)
    em = peer("numpy_em", truth=data.NEAR_BOUNDARY, n=60, replicates=32_768)
    agree(mine, em, "params", 1e-4)
    name = "The same near the boundary, n = 60"
    yield Race(name, "NumPy EM", mine, em, 50, floor=_drawing_floor(data.NEAR_BOUNDARY, 60), units=200_000)
    yield Race(
        name, "NumPy EM, one process", mine, peer("numpy_em", 1, truth=data.NEAR_BOUNDARY, n=60, replicates=32_768), 20
    )


@benchmark
def other_bases():
    for family, name in (("zkicmp", "ZkICMP"), ("zkinb", "ZkINB"), ("zmpl", "ZMPL")):
        mine, scipy = ours("tables", family=family), peer("scipy_tables", family=family)
        agree(mine, scipy)
        yield Race(f"{name} table, n = 200", "SciPy, without SEs", mine, scipy, 200, units=20_000)


@benchmark
def zip_regression():
    mine, name = ours("regression", family="zip"), "ZIP regression, 2,000 of 1000 x 3, per fit"
    agree(mine, other := peer("statsmodels_regression"))
    yield Race(name, "statsmodels", mine, other, 75, floor=_exponential_floor(mine, 1000, 2), units=2000)
    agree(mine, other := r_peer("pscl_zip", _row_frames("zip", 20)), "coefficients")
    agree(mine, other)
    yield Race(name, "pscl", mine, other, 75, units=2000)


@benchmark
def zkip_regression():
    mine, other = ours("regression", family="zkip"), r_peer("VGAM_zkip", _row_frames("zkip", 4))
    agree(mine, other, "coefficients")
    agree(mine, other)
    yield Race(
        "ZkIP regression, the same size", "VGAM", mine, other, 1000, floor=_exponential_floor(mine, 1000, 2), units=2000
    )


@benchmark
def zinb_regression():
    mine, other = ours("regression", family="zinb"), r_peer("pscl_zinb", _row_frames("zinb", 20))
    for reached in (other, r_peer("glmmTMB_zinb", _row_frames("zinb", 2), 1, 1)):
        agree(mine, reached, "coefficients")
        agree(mine, reached)
    yield Race(
        "ZINB regression, the same size", "pscl", mine, other, 50, floor=_exponential_floor(mine, 1000, 2), units=2000
    )


@benchmark
def zicmp_regression():
    # glmmTMB puts covariates on the mean and zkjax on the rate, so they share a maximum only without covariates.
    alone = ours("one_regression", repeats=0, family="zicmp", n=1000, columns=3, intercept_only=True)
    agree(alone, r_peer("glmmTMB_zicmp", _row_frames("zicmp", 1, columns=1), 1, 1))
    mine, other = (
        ours("regression", repeats=1, family="zicmp"),
        r_peer("glmmTMB_zicmp", _row_frames("zicmp", 2), repeats=1),
    )
    yield Race(
        "ZICMP regression, the same size",
        "glmmTMB (mean form)",
        mine,
        other,
        200,
        floor=_exponential_floor(mine, 1000, 32),
        units=2000,
    )


@benchmark
def hurdle():
    mine, other = (
        ours("regression", repeats=0, family="hurdle", size=4),
        r_peer("pscl_hurdle", _row_frames("hurdle", 4), 1, 1),
    )
    agree(mine, other, "coefficients")
    gap = np.abs(np.subtract(mine.answer["loglik"], other.answer["loglik"])).max()
    yield Check("Hurdle regression: gap to pscl in log-likelihood", gap, 1e-3, unit="")


@benchmark
def million_rows():
    mine, small = (ours("one_regression", repeats=3, family="zip", n=n, columns=10) for n in (1_000_000, 100_000))
    yield Check("One ZIP fit: time at 1,000,000 rows over 100,000", mine.warm / small.warm, 11)
    yield Check("One ZIP fit: peak memory at 1,000,000 rows", mine.megabytes, 2000, unit=" MB")
    yield Check("One ZIP fit: peak memory at 1,000,000 rows over 100,000", mine.megabytes / small.megabytes, 10)
    other = peer("statsmodels_regression", together=True, repeats=0, size=1, n=1_000_000, columns=10)
    agree(mine, other, "params", 1e-4)
    yield Race("One ZIP fit, 1,000,000 x 10", "statsmodels", mine, other, 15, floor=_exponential_floor(mine, 1e6, 2))
    yield Race("The same, with compilation", "statsmodels", Timing(mine.cold, mine.cores), other, 3)


@benchmark
def small_fits():
    mine, other = ours("small_fits", 1), peer("statsmodels_small", 1)
    agree(mine, other)
    yield Race("One `fit` of a small table, in a loop", "statsmodels", mine, other, 10, units=300)


@benchmark
def bootstrap():
    mine, other = ours("bootstrap"), r_peer("VGAM_zoip", _table_frames([data.SUNBURN] * 4), 1)
    agree(mine, other)
    yield Race("Sunburn fit with 10,000 resamples", "one VGAM fit of the weighted table", mine, other, 1)


@benchmark
def command_line():
    with tempfile.TemporaryDirectory() as cache:
        (table := Path(cache) / "table.csv").write_text(
            "count,frequency\n" + "".join(f"{y},{w}\n" for y, w in data.SMALL_TABLE.items())
        )
        fit, reproduce = (
            ["-m", "zkjax", "fit", str(table), "--inflate", "0"],
            ["-m", "zkjax", "reproduce", "arora-chaganty-2023"],
        )
        imports, empty, full, paper = processes([(IMPORTS, None), (fit, None), (fit, cache), (reproduce, None)], 3)
    for name, timing, target in (
        ("`zkjax fit`, empty cache", empty, 1.8),
        ("`zkjax fit`, full cache", full, 1.3),
        ("`zkjax reproduce arora-chaganty-2023`, empty cache", paper, 4),
    ):
        yield Race(f"{name}, whole process", "importing jax and pandas", timing, imports, target, True, imports.warm)
    yield Check("That `reproduce`: peak memory", paper.megabytes, 1000, unit=" MB")


@benchmark
def xavier():
    settings = [[[theta, mass], n] for theta, mass, n in itertools.product([1.5, 2], [-0.1, 0, 0.1], [35, 60, 90, 120])]
    draws = peer("numpy_draws", 1, family="zmpl", settings=settings, size=50_000)
    (mine,) = processes([(["-m", "zkjax", "reproduce", "xavier-et-al"], None)], 1)
    mine.warm /= 24 * 5000 * 1000
    yield Race(
        "`zkjax reproduce xavier-et-al`, whole process, for each of its 120 million fits",
        "NumPy only drawing, one core",
        mine,
        draws,
        2,
        True,
        draws.warm / len(ALL_CORES),
    )
    yield Check("That study: peak memory", mine.megabytes, 2000, unit=" MB")


@benchmark
def cores():
    """Separate NumPy processes show how much of a second core this machine really gives."""
    ceiling = (
        peer("numpy_em", 1, truth=data.INTERIOR, n=1000, repeats=15).warm
        / peer("numpy_em", 2, truth=data.INTERIOR, n=1000, repeats=15).warm
    )
    yield Check("Two independent NumPy processes over one (the machine's ceiling)", ceiling, 1.7, False)
    for name, job, arguments in (
        ("ZkIP study", "study", {"truth": data.INTERIOR, "n": 1000, "repeats": 15}),
        ("ZIP regressions", "regression", {"family": "zip"}),
    ):
        yield Check(
            f"{name}: speed on 2 cores over 1",
            ours(job, 1, **arguments).warm / ours(job, 2, **arguments).warm,
            1.7,
            False,
        )


@benchmark
def hard_datasets():
    yield Check(
        "Tables: time with 1% hard ones over none",
        ours("hard_tables", share=0.01).warm / ours("hard_tables", share=0).warm,
        1.5,
    )
    yield Check(
        "ZIP regressions: time with 1% separated over none",
        ours("regression", family="zip", hard=0.01).warm / ours("regression", family="zip").warm,
        1.5,
    )


@benchmark
def stored_study():
    small, large = (
        ours("study", repeats=1, truth=data.INTERIOR, n=1000, replicates=size, stored=True) for size in (10**6, 10**7)
    )
    yield Check(
        "Stored study: peak memory at 10 million replicates over 1 million", large.megabytes / small.megabytes, 1.3
    )
    yield Check("Stored study: time at 10 million replicates over 1 million", 10 * large.warm / small.warm, 11)


@benchmark
def growth():
    """Ten times the job may take ten times as long, and a tenth more for noise."""
    usual = ours("regression", family="zip")
    for what, change in (
        ("datasets", {"size": 20_000}),
        ("rows", {"n": 10_000, "size": 200}),
        ("columns", {"columns": 30, "size": 600}),
    ):
        larger = ours("regression", repeats=1, family="zip", **change)
        yield Check(
            f"ZIP regressions: time at 10 times the {what}",
            larger.warm / usual.warm * (10 if what == "datasets" else 1),
            11,
        )
    few, many = (ours("many_points", repeats=1, points=points) for points in (2, 20))
    yield Check("Tables: time at 10 times the inflated points", many.warm / few.warm, 11)
    plain, outlier, small = (
        ours("cmp_rows", repeats=1, n=n, outlier=far) for n, far in ((45_000, False), (45_000, True), (15_000, False))
    )
    yield Check("CMP regression: time at 45,000 rows over 15,000", plain.warm / small.warm, 3.3)
    yield Check("CMP regression: time with one count of 5,000 over none", outlier.warm / plain.warm, 2)
