"""Measure the coverage of intervals and the size of the variance test, at 50 groups of 10, with default options."""

import numpy as np

import zkjax as zk
from bench.pages import table
from bench.random_effects.jobs import FORMULA, TRUTH, ZIP, long_frame, sizes_of

SIZES = sizes_of(50, 10)
REPLICATES = 10_000
PROFILED = 1000


def percent(hits):
    return f"{100 * np.mean(hits):.1f}%"


def coverages(batch, method):
    """A missing limit counts as a miss."""
    limits = batch.confint(method=method)
    truth = limits.index.get_level_values(1).map(TRUTH)
    covers = (limits["lower"] <= truth) & (truth <= limits["upper"])
    return [f"`{method}`", f"{len(batch):,}", *(percent(covers.xs(name, level=1)) for name in TRUTH)]


def tables():
    batch = zk.fit_batch(ZIP, long_frame(REPLICATES, SIZES), formula=FORMULA, by="id")
    assert batch.ok.all()
    rows = [coverages(batch, "wald"), coverages(batch, "wald_link"), coverages(batch[:PROFILED], "profile")]
    yield table(["95% interval", "Datasets", *(f"`{name}`" for name in TRUTH)], rows)

    under_null = long_frame(REPLICATES, SIZES, sd=0)
    rows = []
    for words, formula, frame in (
        ("With `x2`, which is constant in a group", FORMULA, under_null),
        ("Without it", "y ~ x1 + (1 | group)", long_frame(REPLICATES, SIZES, sd=0, arm_effect=0)),
    ):
        batch = zk.fit_batch(ZIP, frame, formula=formula, by="id")
        pvalues = batch.test("sd:group", "lr").pvalue
        assert not np.isnan(pvalues).any()
        rows.append([words, f"{len(batch):,}", percent(pvalues <= 0.05), percent(batch.params["sd:group"] == 0)])
    yield table(["Test of `sd:group` = 0", "Datasets", "Size at 5%", "Estimates of 0"], rows)
