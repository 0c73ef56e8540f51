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


def bootstrap_size(mixed, plain, frame, formula):
    """One resample of each dataset, pooled, gives the bootstrap's critical value."""
    resampled = frame.assign(y=np.concatenate(plain.simulate()))
    statistics = zk.fit_batch(ZIP, resampled, formula=formula, by="id").test("sd:group", "lr").statistic
    return percent(zk.lr_test(plain, mixed).statistic > np.quantile(statistics, 0.95))


def coverage_table():
    batch = zk.fit_batch(ZIP, long_frame(REPLICATES, SIZES), formula=FORMULA, by="id")
    assert batch.ok.all()
    rows = [coverages(batch, "wald"), coverages(batch[:PROFILED], "profile")]
    return table(["95% interval", "Datasets", *(f"`{name}`" for name in TRUTH)], rows)


def size_table():
    rows = []
    for words, fixed, frame in (
        ("With `x2`, which is constant in a group", "y ~ x1 + x2", long_frame(REPLICATES, SIZES, sd=0)),
        ("Without it", "y ~ x1", long_frame(REPLICATES, SIZES, sd=0, arm_effect=0)),
    ):
        formula = f"{fixed} + (1 | group)"
        plain, mixed = (zk.fit_batch(ZIP, frame, formula=text, by="id") for text in (fixed, formula))
        pvalues = zk.lr_test(plain, mixed).pvalue
        assert not np.isnan(pvalues).any()
        sizes = [percent(pvalues <= 0.05), bootstrap_size(mixed, plain, frame, formula)]
        rows.append([words, f"{len(mixed):,}", *sizes, percent(mixed.params["sd:group"] == 0)])
    return table(["Test of `sd:group` = 0", "Datasets", "Size at 5%", "By the bootstrap", "Estimates of 0"], rows)
