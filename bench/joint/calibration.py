"""Measure the bias, the coverage and the size of the independence test, with ZkICMP margins and default options."""

import zkjax as zk
from bench.joint.jobs import TRUTH, models
from bench.pages import table

REPLICATES = 10_000
TESTS = {method: {"test": "independence", "model": "model", "method": method} for method in ("lr", "wald")}


def summary_of(truth, params, n, **options):
    summary = zk.Study(truth, params, n, REPLICATES, **options).run().summary()
    assert (summary.query("measure == 'failed'")["value"] == 0).all()
    return summary


def _values(summary, query):
    return summary.query(query).set_index("parameter")


def estimates_table():
    """The bias at four times the size shows whether it is the estimator's own, which falls like 1 / n."""
    summary = summary_of(models(), TRUTH, [500, 2000], intervals=["wald", "wald_link"])
    biases = [_values(summary, f"measure == 'bias' and n == {n}") for n in (500, 2000)]
    spread = _values(summary, "measure == 'empirical_se' and n == 500")["value"]
    coverages = [
        _values(summary, f"measure == 'coverage' and n == 500 and method == '{method}'")["value"]
        for method in ("hessian", "hessian_link")
    ]
    rows = [
        [
            f"`{name}`",
            f"{truth:g}",
            f"{spread[name]:.3f}",
            *(f"{bias.loc[name, 'value']:.4f} ({bias.loc[name, 'mcse']:.4f})" for bias in biases),
            *(f"{100 * coverage[name]:.1f}%" for coverage in coverages),
        ]
        for name, truth in TRUTH.items()
    ]
    return table(["Parameter", "Truth", "Spread", "Bias", "Bias at n = 2,000", "`wald`", "`wald_link`"], rows)


def size_table():
    two = TRUTH | {"rho:a:b": 0}
    third = {name.replace("a:", "c:"): value for name, value in TRUTH.items() if name.startswith("a:")}
    three = two | third | {"rho:a:c": 0, "rho:b:c": 0}
    with_third = models() | {"c": models()["a"]}
    rows = []
    for words, truth, params in (("Two", models(), two), ("Three", with_third, three)):
        sizes = summary_of(truth, params, 500, tests=TESTS).query("measure == 'rejection'").set_index("method")
        rows.append([words, *(f"{100 * sizes.loc[method, 'value']:.1f}%" for method in TESTS)])
    dependent = three | {"rho:a:b": 0.5, "rho:a:c": -0.3, "rho:b:c": 0.2}
    coverage = 100 * summary_of(with_third, dependent, 500).query("measure == 'coverage'")["value"]
    sentence = (
        "With three such responses, whose correlations are 0.5, -0.3 and 0.2, the default sandwich limits of the "
        f"{len(coverage)} parameters cover {coverage.min():.1f}% to {coverage.max():.1f}%."
    )
    return table(["Independent responses", "Size of `lr` at 5%", "Size of `wald`"], rows) + f"\n\n{sentence}"
