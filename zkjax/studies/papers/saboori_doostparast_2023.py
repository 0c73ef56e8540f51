"""Saboori & Doostparast (2023), Tables 3 and 4: zero-to-k inflated Poisson regression."""

from collections.abc import Mapping

import pandas as pd

from zkjax.data.inputs.entry import dataset_of
from zkjax.distributions.model import Model
from zkjax.fitting.comparison import compare
from zkjax.fitting.entry import fit_dataset
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import Section, allowance, by_table, judged, measured, printed
from zkjax.studies.results.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 10_000
_SIZES = (100, 500, 1000)
# The values of k, the last of the inflated counts 0 to k.
_LAST_POINTS = range(4)
_FORMULA = "y ~ x1 + x2"
_COEFFICIENTS = {"Intercept": 0.5, "x1": -0.05, "x2": -0.05}
_COVARIATES = {"x1": "normal", "x2": "bernoulli"}
_KEYS = ["k", "n", "parameter"]
# This many times the printed spread is no chance difference.
_OUTLIER_SPREAD_RATIO = 3


def _study(k: int, replicates: int, seed: int) -> Study:
    """Return the study of the regression with a mass of 0.2 at each count from 0 to k."""
    points = range(k + 1)
    params = _COEFFICIENTS | {f"pi_{point}": 0.2 for point in points}
    truth = Model(inflate=points)
    return Study(truth, params, _SIZES, replicates, seed, formula=_FORMULA, covariates=_COVARIATES, se=[])


def studies(replicates: int, seed: int) -> dict[str, Study]:
    """Return a study for each k."""
    return {f"k{k}": _study(k, replicates, seed) for k in _LAST_POINTS}


def judged_biases(ours: pd.DataFrame, replicates: int) -> pd.DataFrame:
    """Return the cells of Table 3 with their verdicts, given our biases from so many replicates."""
    cells = printed("saboori-doostparast-2023").merge(ours, how="left", on=_KEYS)
    # The bracketed values in the print are Monte Carlo errors of the bias.
    spread = cells["printed_mcse"] * REPLICATES**0.5
    cells["tolerance"] = allowance(cells, cells["printed"], REPLICATES, last_digit=1e-4, spread=spread)
    some_failed = cells["used"] < 0.99 * replicates
    cells["why"] = cells["why"].mask(some_failed & (cells["why"] == ""), "runaway")
    # Outliers explain a gap only if they have widened our own spread enough to cover it.
    own_tolerance = allowance(cells, cells["printed"], REPLICATES, last_digit=1e-4)
    has_outliers = own_tolerance > _OUTLIER_SPREAD_RATIO * cells["tolerance"]
    is_covered = (cells["ours"] - cells["printed"]).abs() <= own_tolerance
    cells["why"] = cells["why"].mask(has_outliers & is_covered & (cells["why"] == ""), "steep")
    return judged(cells)


def _bias_sections(results: Mapping[str, StudyResult]) -> list[Section]:
    """Return Table 3."""
    ours = pd.concat(measured(results[f"k{k}"], k=k) for k in _LAST_POINTS).query("measure == 'bias'")
    return by_table(judged_biases(ours, results["k0"].replicates), {3: "bias"}, _KEYS)


def _one_sample_section() -> Section:
    """Return a table like Table 4. The paper's own sample is not printed, so this one has no values to meet."""
    study = _study(3, replicates=1, seed=0)
    models = {"Poisson": Model()} | {f"k = {k}": Model(inflate=range(k + 1)) for k in _LAST_POINTS}
    comparisons = {}
    for n in _SIZES:
        dataset = dataset_of(study.data(0, n), formula=_FORMULA)
        fits = {name: fit_dataset(model, dataset, warn=False) for name, model in models.items()}
        comparisons[n] = compare(fits)[["status", "loglik", "aic", "abe", "chi_square"]]
    table = pd.concat(comparisons, names=["n"]).reset_index()
    return Section("Like Table 4", "Like Table 4: all models on one new sample with k = 3", table)


def sections(results: Mapping[str, StudyResult]) -> list[Section]:
    """Return Table 3, a table like Table 4, and the refitted data."""
    return [*_bias_sections(results), _one_sample_section(), *real_data_sections("saboori-doostparast-2023")]
