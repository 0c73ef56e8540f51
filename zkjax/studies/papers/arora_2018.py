"""Arora (2018): its printed tables refitted, and its two ZkICMP designs, one sample each there, as full studies."""

from zkjax.distributions.model import Model
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import Section, measured
from zkjax.studies.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 10_000
_DESIGNS = {
    1: {"lam": 8, "nu": 2, "pi_0": 0.5, "pi_1": 0.2},
    2: {"lam": 3, "nu": 1.5, "pi_0": 0.4, "pi_2": 0.1},
}


def studies(replicates: int, seed: int) -> dict[str, Study]:
    def design(k: int) -> Study:
        models = {
            "poisson": Model(),
            "zip": Model(inflate=[0]),
            "zkip": Model(inflate=[0, k]),
            "zkinb": Model("negbin", inflate=[0, k]),
            "cmp": Model("cmp"),
            "zicmp": Model("cmp", inflate=[0]),
            "zkicmp": Model("cmp", inflate=[0, k]),
        }
        return Study(
            models["zkicmp"],
            _DESIGNS[k],
            [2000, 1000, 500, 200],
            replicates,
            seed,
            models=models,
            se="louis",
            criteria="aic",
        )

    return {f"k{k}": design(k) for k in _DESIGNS}


def sections(results: dict[str, StudyResult]) -> list[Section]:
    own = []
    for k, params in _DESIGNS.items():
        rows = measured(results[f"k{k}"]).query(
            "(model == 'zkicmp' and measure in ['bias', 'mse', 'coverage']) or measure == 'selected'"
        )
        truth = ", ".join(f"{name} = {value}" for name, value in params.items())
        title = f"Design {k} as a study, with no printed counterpart: {truth}"
        own.append(Section(title, rows[["n", "model", "parameter", "measure", "ours", "mcse", "used"]]))
    return [*real_data_sections("arora-2018"), *own]
