"""Each benchmark: both sides, a check that they agree, and the target for their ratio."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bench import data
from bench.agreement import agree_on_real_rows, agree_on_small_regressions
from bench.harness import ALL_CORES, Timing, agree, ours, peer, processes, r_frame, r_peer, timed
from bench.real_data.cases import DOCTOR_VISITS, NMES_VISITS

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


def _row_frames(family, size):
    return [
        pd.DataFrame({"y": y, **{f"x{j}": x[:, j] for j in range(1, x.shape[1])}})
        for y, x in zip(*data.regressions(family, size))
    ]


def _small_frames(family, size):
    """Return the first small regressions as frames for R, whose mass has the covariate z1."""
    return [
        pd.DataFrame({"y": y, "z1": x[:, 1], **{f"x{j}": x[:, j] for j in range(1, x.shape[1])}})
        for y, x in zip(*data.small_regressions(family, size))
    ]


def _drawing(truth, n):
    return peer("numpy_draws", family="zkip", settings=[[list(truth.values()), n]], size=100_000)


def _regressions(family, *others, rounds=5, size=2000):
    """zkjax's timing, the time of one exponential on all cores, and the timings of the other sides."""
    regression = ours("regression", family=family, size=size)
    mine, exponential, *rest = timed(regression, ours("exponentials", 1), *others, rounds=rounds)
    return mine, exponential.warm / len(ALL_CORES), *rest


def _exponential_floor(timing, exponential, rows, per_row=2):
    return timing.answer["passes"] * rows * per_row * exponential


@benchmark
def zkip_study():
    design = {"truth": data.INTERIOR, "n": 1000}
    mine, large, em, lone_em, draws = timed(
        ours("study", **design),
        ours("study", **design | {"n": 100_000}),
        peer("numpy_em", **design),
        peer("numpy_em", 1, **design),
        _drawing(**design),
        rounds=15,
    )
    agree(mine, em, "params", 1e-6)
    name = "ZkIP study, n = 1000, per replicate"
    yield Race(name, "NumPy EM", mine, em, 3, floor=draws.warm, units=200_000)
    yield Race(name, "NumPy EM, one process", mine, lone_em, 2)
    yield Check("ZkIP study: time at n = 100,000 over n = 1000", large.over(mine), 2)
    vgam = r_peer("VGAM_zkip", _table_frames(data.tables("zkip", list(data.INTERIOR.values()), 1000, 8)))
    agree(mine, vgam)
    yield Race(name, "VGAM on the weighted table", mine, vgam, 100_000, floor=draws.warm, units=200_000)


@benchmark
def boundary_study():
    design = {"truth": data.NEAR_BOUNDARY, "n": 60}
    mine, em, lone_em, draws = timed(
        ours("study", **design),
        peer("numpy_em", replicates=32_768, **design),
        peer("numpy_em", 1, replicates=32_768, **design),
        _drawing(**design),
        rounds=10,
    )
    agree(mine, em, "params", 1e-4)
    name = "The same near the boundary, n = 60"
    yield Race(name, "NumPy EM", mine, em, 50, floor=draws.warm, units=200_000)
    yield Race(name, "NumPy EM, one process", mine, lone_em, 20)


@benchmark
def other_bases():
    for family, name in (("zkicmp", "ZkICMP"), ("zkinb", "ZkINB"), ("zmpl", "ZMPL")):
        mine, scipy = timed(ours("tables", family=family), peer("scipy_tables", family=family))
        agree(mine, scipy)
        yield Race(f"{name} table, n = 200", "SciPy, without SEs", mine, scipy, 200, units=20_000)


ZIP_REGRESSION = "ZIP regression, 2,000 of 1000 x 3, per fit"


@benchmark
def zip_against_statsmodels():
    mine, exponential, other = _regressions("zip", peer("statsmodels_regression"))
    agree(mine, other)
    floor = _exponential_floor(mine, exponential, 1000)
    yield Race(ZIP_REGRESSION, "statsmodels", mine, other, 75, floor=floor, units=2000)


@benchmark
def zip_against_pscl():
    other, (mine, exponential) = r_peer("pscl_zip", _row_frames("zip", 20)), _regressions("zip")
    agree(mine, other, "coefficients")
    agree(mine, other)
    yield Race(ZIP_REGRESSION, "pscl", mine, other, 75, floor=_exponential_floor(mine, exponential, 1000), units=2000)


@benchmark
def zkip_regression():
    other, (mine, exponential) = r_peer("VGAM_zkip", _row_frames("zkip", 4)), _regressions("zkip")
    agree(mine, other, "coefficients")
    agree(mine, other)
    floor = _exponential_floor(mine, exponential, 1000)
    yield Race("ZkIP regression, the same size", "VGAM", mine, other, 1000, floor=floor, units=2000)


@benchmark
def zinb_regression():
    other, (mine, exponential) = r_peer("pscl_zinb", _row_frames("zinb", 20)), _regressions("zinb")
    agree(mine, other, "coefficients")
    agree(mine, other)
    floor = _exponential_floor(mine, exponential, 1000)
    yield Race("ZINB regression, the same size", "pscl", mine, other, 50, floor=floor, units=2000)
    agree(mine, other := r_peer("glmmTMB_zinb", _row_frames("zinb", 2), 1, 1), "coefficients")
    agree(mine, other)


@benchmark
def zicmp_regression(size=2000, peer_size=2):
    other = r_peer("glmmTMB_zicmp", _row_frames("zicmp_mean", peer_size), repeats=1)
    mine, exponential = _regressions("zicmp_mean", rounds=2, size=size)
    agree(mine, other)
    agree(mine, other, "coefficients")
    # A row's sums take an exponential for each of about three tries at the rate, and for the moments.
    floor = _exponential_floor(mine, exponential, 1000, 6)
    yield Race("ZICMP (mean form) regression, the same size", "glmmTMB", mine, other, 200, floor=floor, units=size)


SMALL_REGRESSIONS = "regression, 2,000 of 100 x 3 with a covariate on the mass, per fit"


@benchmark
def small_regressions(size=2000, peer_size=100):
    for family in ("zip", "zinb"):
        other = r_peer(f"pscl_{family}", _small_frames(family, peer_size))
        (mine,) = timed(ours("small_regressions", family=family, size=size))
        agree_on_small_regressions(mine, other, family)
        yield Race(f"{family.upper()} {SMALL_REGRESSIONS}", "pscl", mine, other, 30, units=size)


@benchmark
def small_zicmp_regressions(size=2000, peer_size=6):
    other = r_peer("glmmTMB_zicmp", _small_frames("zicmp_mean", peer_size), repeats=1)
    (mine,) = timed(ours("small_regressions", family="zicmp_mean", size=size), rounds=2)
    agree(mine, other)
    yield Race(f"ZICMP (mean form) {SMALL_REGRESSIONS}", "glmmTMB", mine, other, 200, units=size)


@benchmark
def real_regressions(rounds=5):
    for case in (DOCTOR_VISITS, NMES_VISITS):
        shipped = r_frame(case.package, case.data)
        frame = shipped[case.terms.split(" + ")].assign(y=shipped[case.response])
        other = r_peer("pscl_zinb_everywhere", [frame], repeats=rounds, together=True)
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/rows.csv"
            frame.to_csv(path, index=False)
            (mine,) = timed(ours("real_regression", path=path, terms=case.terms), rounds=rounds)
        agree_on_real_rows(mine, other, case)
        workload = f"One ZINB fit of {case.data}, {len(frame):,} rows, all covariates in both parts"
        yield Race(workload, "pscl", mine, other, 2, units=1)


@benchmark
def hurdle():
    other = r_peer("pscl_hurdle", _row_frames("hurdle", 4), 1, 1)
    (mine,) = timed(ours("regression", family="hurdle", size=4), rounds=0)
    agree(mine, other, "coefficients")
    gap = np.abs(np.subtract(mine.answer["loglik"], other.answer["loglik"])).max()
    yield Check("Hurdle regression: gap to pscl in log-likelihood", gap, 1e-3, unit="")


@benchmark
def million_rows():
    sizes = (ours("one_regression", family="zip", n=n, columns=10) for n in (1_000_000, 100_000))
    mine, small, exponential = timed(*sizes, ours("exponentials", 1))
    yield Check("One ZIP fit: time at 1,000,000 rows over 100,000", mine.over(small), 11)
    yield Check("One ZIP fit: peak memory at 1,000,000 rows", mine.megabytes, 2000, unit=" MB")
    yield Check("One ZIP fit: peak memory at 1,000,000 rows over 100,000", mine.megabytes / small.megabytes, 10)
    (other,) = timed(peer("statsmodels_regression", together=True, size=1, n=1_000_000, columns=10), rounds=0)
    agree(mine, other, "params", 1e-4)
    floor = _exponential_floor(mine, exponential.warm / len(ALL_CORES), 1e6)
    yield Race("One ZIP fit, 1,000,000 x 10", "statsmodels", mine, other, 15, floor=floor)
    yield Race("The same, with compilation", "statsmodels", Timing(mine.cold, mine.cores), other, 3)


@benchmark
def small_fits():
    mine, other, call = timed(ours("small_fits", 1), peer("statsmodels_small", 1), ours("bare_calls", 1), rounds=10)
    agree(mine, other)
    yield Race("One `fit` of a small table, in a loop", "statsmodels", mine, other, 10, floor=call.warm, units=300)


@benchmark
def bootstrap():
    other, (mine,) = r_peer("VGAM_zoip", _table_frames([data.SUNBURN] * 4), 1), timed(ours("bootstrap"))
    agree(mine, other)
    yield Race("Sunburn fit with 10,000 resamples", "one VGAM fit of the weighted table", mine, other, 1)


@benchmark
def command_line():
    with tempfile.TemporaryDirectory() as cache:
        (table := Path(cache) / "table.csv").write_text(
            "count,frequency\n" + "".join(f"{y},{w}\n" for y, w in data.SMALL_TABLE.items())
        )
        fit = ["-m", "zkjax", "fit", str(table), "--inflate", "0"]
        reproduce = ["-m", "zkjax", "reproduce", "arora-chaganty-2023"]
        imports, empty, full, paper = processes([(IMPORTS, None), (fit, None), (fit, cache), (reproduce, None)], 3)
    for name, timing, target in (("`zkjax fit`, empty cache", empty, 1.8), ("`zkjax fit`, full cache", full, 1.3)):
        yield Race(f"{name}, whole process", "importing jax and pandas", timing, imports, target, True, imports.warm)
    yield Check("`zkjax reproduce arora-chaganty-2023`: peak memory", paper.megabytes, 1000, unit=" MB")


def _ratio(first, second, rounds=10):
    first, second = timed(first, second, rounds=rounds)
    return first.over(second)


@benchmark
def cores():
    """Separate NumPy processes show how much of a second core this machine really gives."""
    design = {"truth": data.INTERIOR, "n": 1000}
    for name, side, job, arguments in (
        ("Independent NumPy processes (the machine's ceiling)", peer, "numpy_em", design),
        ("ZkIP study", ours, "study", design),
        ("ZIP regressions", ours, "regression", {"family": "zip"}),
    ):
        gain = _ratio(side(job, 1, **arguments), side(job, 2, **arguments), 20)
        yield Check(f"{name}: speed on 2 cores over 1", gain, 1.7, False)


@benchmark
def hard_datasets():
    slowdown = _ratio(ours("hard_tables", share=0.01), ours("hard_tables", share=0))
    yield Check("Tables: time with 1% hard ones over none", slowdown, 1.5)
    slowdown = _ratio(ours("regression", family="zip", hard=0.01), ours("regression", family="zip"))
    yield Check("ZIP regressions: time with 1% separated over none", slowdown, 1.5)


@benchmark
def stored_study():
    sizes = (ours("study", truth=data.INTERIOR, n=1000, replicates=size, stored=True) for size in (10**6, 10**7))
    small, large = timed(*sizes, rounds=3)
    what = "at 10 million replicates over 1 million"
    yield Check(f"Stored study: peak memory {what}", large.megabytes / small.megabytes, 1.3)
    yield Check(f"Stored study: time {what}", 10 * large.over(small), 11)


@benchmark
def growth():
    """Ten times the job may take ten times as long, and a tenth more for noise."""
    changes = {
        "datasets": {"size": 20_000},
        "rows": {"n": 10_000, "size": 200},
        "columns": {"columns": 30, "size": 600},
    }
    usual, *larger = timed(*(ours("regression", family="zip", **change) for change in ({}, *changes.values())))
    for what, timing in zip(changes, larger):
        ratio = timing.over(usual) * (10 if what == "datasets" else 1)
        yield Check(f"ZIP regressions: time at 10 times the {what}", ratio, 11)
    for se, name in (("louis", "Louis"), ("hessian", "Hessian")):
        ratio = _ratio(ours("many_points", points=20, se=se), ours("many_points", points=2, se=se))
        yield Check(f"Tables: time at 10 times the inflated points, with {name} errors", ratio, 11)


@benchmark
def cmp_rows():
    cases = ((45_000, False), (45_000, True), (15_000, False))
    plain, outlier, small = timed(*(ours("cmp_rows", n=n, outlier=far) for n, far in cases))
    yield Check("CMP regression: time at 45,000 rows over 15,000", plain.over(small), 3.3)
    yield Check("CMP regression: time with one count of 5,000 over none", outlier.over(plain), 2)
