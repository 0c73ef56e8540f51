"""Arora & Chaganty (2023), Tables 4 to 9: ZkIP, ZIP and Poisson fits to ZkIP data."""

import itertools
from collections.abc import Mapping

import pandas as pd

from zkjax.distributions.model import Model
from zkjax.studies.papers.verdicts import Section, allowance, by_table, judged, measured, printed, truth_in_words
from zkjax.studies.results.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 10_000
# The text says 10,000, but the scatter of the printed values, and coverages in steps of 1/1000, fit 1,000.
_PRINTED_REPLICATES = 1000
_SIZES = (2000, 1000, 500, 200)
_LEVELS = (0.9, 0.95, 0.99)
# The true values, by the second inflated count k.
_DESIGNS = {2: {"lam": 2, "pi_0": 0.2, "pi_2": 0.4}, 3: {"lam": 5, "pi_0": 0.4, "pi_3": 0.1}}
# Each design has a table for each of these.
_MEASURES = ("standardised bias", "standardised MSE", "coverage")
_SUBJECTS = {
    number: f"{measure}, {truth_in_words(params)}"
    for number, (params, measure) in enumerate(itertools.product(_DESIGNS.values(), _MEASURES), start=4)
}


def _study(k: int, replicates: int, seed: int) -> Study:
    """Return the study of three models on data inflated at 0 and k."""
    models = {"zkip": Model(inflate=[0, k]), "zip": Model(inflate=[0]), "poisson": Model()}
    return Study(models["zkip"], _DESIGNS[k], _SIZES, replicates, seed, models=models, se="louis", levels=_LEVELS)


def studies(replicates: int, seed: int) -> dict[str, Study]:
    """Return a study for each design."""
    return {f"k{k}": _study(k, replicates, seed) for k in _DESIGNS}


def sections(results: Mapping[str, StudyResult]) -> list[Section]:
    """Return Tables 4 to 9."""
    ours = pd.concat(measured(results[f"k{k}"], k=k) for k in _DESIGNS)
    keys = ["k", "n", "model", "parameter", "measure", "level"]
    cells = printed("arora-chaganty-2023").merge(ours, how="left", on=keys)
    cells["tolerance"] = allowance(cells, cells["printed"], _PRINTED_REPLICATES, last_digit=1e-4)
    return by_table(judged(cells), _SUBJECTS, ["n", "model", "parameter", "level"])
