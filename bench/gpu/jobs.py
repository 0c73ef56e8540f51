"""The jobs that are timed and profiled, with their targets for an H100.

Each takes a number of datasets, makes their data, and returns the function to time. That returns a few log-likelihoods
or means, on which the GPU and the CPU must agree.
"""

import contextlib
import io
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import zkjax as zk
from bench import data
from bench.devices import shares
from bench.large_data.jobs import simulated_matrix
from bench.ours import model
from bench.random_effects import jobs as mixed
from zkjax.cli import main

_TOTALS = re.compile(r"(?P<agree>\d+) values agree, (?P<explained>\d+) differ for a known reason, (?P<disagree>\d+)")
_FITS_IN_A_REPLICATE_OF_XAVIER = 24 * 1000
_GROUPS = 50


def reproduced(paper, replicates=None, *flags):
    """Return how many values of `zkjax reproduce` get each verdict."""
    arguments = ["reproduce", paper, *flags, *(["--replicates", str(replicates)] if replicates else [])]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        code = main.run(arguments)
    if not (totals := _TOTALS.search(output.getvalue())):
        raise SystemExit(code or 1)  # the command has named the cause
    return {verdict: int(count) for verdict, count in totals.groupdict().items()}


def _biases(study):
    summary = study.run(progress=False).summary()
    return summary.loc[summary["measure"] == "bias", "value"].to_numpy()


def zkip_study(replicates, _):
    return lambda: _biases(shares.tables(replicates, "device"))


def xavier(fits, _):
    replicates = fits // _FITS_IN_A_REPLICATE_OF_XAVIER
    return lambda: list(reproduced("xavier-et-al", replicates, "--draws", "device").values())


def zip_study(replicates, _):
    return lambda: _biases(shares.regressions(replicates, "device"))


def _with_errors(batch):
    batch.se()
    return batch.loglik


def zinb(datasets, _):
    counts, design = data.small_regression("zinb", np.random.default_rng(0), n=100 * datasets)
    counts = counts.reshape(datasets, 100)
    designs = design.reshape(datasets, 100, -1)
    return lambda: _with_errors(zk.fit_batch(model("zinb"), counts, X=designs, inflation=designs[:, :, :2]))


def matrix(columns, is_small):
    counts, cells = simulated_matrix(500 if is_small else 50_000, columns)

    def run():
        batch = zk.fit_columns(zk.Model("negbin"), counts, "~ condition + donor", covariates=cells, exposure="size")
        batch.test("condition", "lr")
        return _with_errors(batch)

    return run


def random_intercepts(datasets, _):
    frame = mixed.frame_of(0, np.full(datasets * _GROUPS, 10))
    frame["id"], frame["group"] = np.divmod(frame["group"], _GROUPS)
    return lambda: _with_errors(zk.fit_batch(mixed.ZIP, frame, formula=mixed.FORMULA, by="id"))


class Job(NamedTuple):
    """A job, and what it must reach when warm."""

    title: str
    prepare: Callable
    datasets: int
    small_datasets: int
    least_per_second: float | None = None
    most_seconds: float | None = None
    least_times_the_cpu: float | None = None
    is_whole_process: bool = False

    def size(self, is_small):
        return self.small_datasets if is_small else self.datasets

    def prepared(self, is_small):
        """Return the function to time."""
        return self.prepare(self.size(is_small), is_small)


JOBS = {
    job.prepare.__name__: job
    for job in (
        Job("ZkIP study, n = 1000, drawn on the device", zkip_study, 2**25, 2**13, least_per_second=200e6),
        Job("Xavier et al., whole process", xavier, 120_000_000, 48_000, most_seconds=20, is_whole_process=True),
        Job("Study of ZIP regressions, 1000 x 3, drawn on the device", zip_study, 2**17, 64, least_per_second=1e6),
        Job("ZINB regressions of 100 rows, with a covariate on the mass", zinb, 100_000, 16, least_times_the_cpu=10),
        Job("NB `fit_columns` and a test, 95% zeros", matrix, 20_000, 40, most_seconds=5, least_times_the_cpu=10),
        Job("ZIP fits with a random intercept, 50 groups of 10", random_intercepts, 20_000, 4, least_times_the_cpu=10),
    )
}
