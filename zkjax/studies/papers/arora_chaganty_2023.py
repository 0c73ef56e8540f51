"""Arora & Chaganty (2023), Tables 4 to 9: ZkIP, ZIP and Poisson fits to ZkIP data."""

import pandas as pd

from zkjax.distributions.model import Model
from zkjax.studies.papers.verdicts import Section, allowance, by_table, judged, measured, printed
from zkjax.studies.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 10_000
# The text says 10,000, but the scatter of the printed values, and coverages in steps of 1/1000, fit 1,000.
_PRINTED_REPLICATES = 1000
_DESIGNS = {2: {"lam": 2, "pi_0": 0.2, "pi_2": 0.4}, 3: {"lam": 5, "pi_0": 0.4, "pi_3": 0.1}}
_TITLES = {
    4 + 3 * design + i: f"{measure}, {', '.join(f'{name} = {value}' for name, value in params.items())}"
    for design, params in enumerate(_DESIGNS.values())
    for i, measure in enumerate(["standardised bias", "standardised MSE", "coverage"])
}


def studies(replicates: int, seed: int) -> dict[str, Study]:
    def design(k: int) -> Study:
        models = {"zkip": Model(inflate=[0, k]), "zip": Model(inflate=[0]), "poisson": Model()}
        return Study(
            models["zkip"],
            _DESIGNS[k],
            [2000, 1000, 500, 200],
            replicates,
            seed,
            models=models,
            se="louis",
            levels=[0.9, 0.95, 0.99],
        )

    return {f"k{k}": design(k) for k in _DESIGNS}


def sections(results: dict[str, StudyResult]) -> list[Section]:
    ours = pd.concat(measured(results[f"k{k}"], k=k) for k in _DESIGNS)
    cells = printed("arora-chaganty-2023").merge(ours, "left", ["k", "n", "model", "parameter", "measure", "level"])
    cells["tolerance"] = allowance(cells, _PRINTED_REPLICATES, cells["printed"], 1e-4)
    return by_table(judged(cells), _TITLES, ["n", "model", "parameter", "level"])
