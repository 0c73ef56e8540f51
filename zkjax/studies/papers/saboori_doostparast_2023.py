"""Saboori & Doostparast (2023), Tables 3 and 4: zero-to-k inflated Poisson regression."""

import pandas as pd

from zkjax.data.inputs.entry import dataset_of
from zkjax.distributions.model import Model
from zkjax.fitting.comparison import compare
from zkjax.fitting.entry import fit_dataset
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import Section, allowance, by_table, judged, measured, printed
from zkjax.studies.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 10_000
_SIZES = (100, 500, 1000)
_FORMULA = "y ~ x1 + x2"


def _design(k: int, replicates: int, seed: int) -> Study:
    params = {"Intercept": 0.5, "x1": -0.05, "x2": -0.05} | {f"pi_{j}": 0.2 for j in range(k + 1)}
    covariates = {"x1": "normal", "x2": "bernoulli"}
    return Study(
        Model(inflate=range(k + 1)),
        params,
        _SIZES,
        replicates,
        seed,
        formula=_FORMULA,
        covariates=covariates,
        se=[],
    )


def studies(replicates: int, seed: int) -> dict[str, Study]:
    return {f"k{k}": _design(k, replicates, seed) for k in range(4)}


def _one_sample() -> Section:
    """The paper's own sample is not printed, so this one has no values to meet."""
    study, tables = _design(3, 1, 0), {}
    models = {"Poisson": Model()} | {f"k = {k}": Model(inflate=range(k + 1)) for k in range(4)}
    for n in _SIZES:
        data = dataset_of(study.data(0, n), formula=_FORMULA)
        fits = {name: fit_dataset(model, data, warn=False) for name, model in models.items()}
        tables[n] = compare(fits)[["status", "loglik", "aic", "abe", "chi_square"]]
    return Section(
        "Like Table 4: all models on one new sample with k = 3", pd.concat(tables, names=["n"]).reset_index()
    )


def sections(results: dict[str, StudyResult]) -> list[Section]:
    ours = pd.concat(measured(results[f"k{k}"], k=k) for k in range(4)).query("measure == 'bias'")
    cells = printed("saboori-doostparast-2023").merge(ours, "left", ["k", "n", "parameter"])
    # The bracketed values in the print are Monte Carlo errors of the bias.
    cells["tolerance"] = allowance(cells, REPLICATES, cells["printed"], 1e-4, cells["printed_mcse"] * REPLICATES**0.5)
    some_failed = cells["used"] < 0.99 * results["k0"].replicates
    cells["why"] = cells["why"].mask(some_failed & (cells["why"] == ""), "runaway")
    return [
        *by_table(judged(cells), {3: "bias"}, ["k", "n", "parameter"]),
        _one_sample(),
        *real_data_sections("saboori-doostparast-2023"),
    ]
