"""Arora (2018): its printed tables refitted, and its two ZkICMP designs, one sample each there, as full studies."""

from collections.abc import Mapping

from zkjax.distributions.model import Model
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import Section, measured, truth_in_words
from zkjax.studies.results.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 10_000
_SIZES = (2000, 1000, 500, 200)
# The true values, by the second inflated count k.
_DESIGNS = {
    1: {"lam": 8, "nu": 2, "pi_0": 0.5, "pi_1": 0.2},
    2: {"lam": 3, "nu": 1.5, "pi_0": 0.4, "pi_2": 0.1},
}


def _study(k: int, replicates: int, seed: int) -> Study:
    """Return the study of seven models on data inflated at 0 and k."""
    models = {
        "poisson": Model(),
        "zip": Model(inflate=[0]),
        "zkip": Model(inflate=[0, k]),
        "zkinb": Model("negbin", inflate=[0, k]),
        "cmp": Model("cmp"),
        "zicmp": Model("cmp", inflate=[0]),
        "zkicmp": Model("cmp", inflate=[0, k]),
    }
    return Study(models["zkicmp"], _DESIGNS[k], _SIZES, replicates, seed, models=models, se="louis", criteria="aic")


def studies(replicates: int, seed: int) -> dict[str, Study]:
    """Return a study for each design."""
    return {f"k{k}": _study(k, replicates, seed) for k in _DESIGNS}


def _study_section(k: int, result: StudyResult) -> Section:
    """Return how well the true model is estimated in one design, and how often AIC picks each model."""
    rows = measured(result)
    of_true_model = (rows["model"] == "zkicmp") & rows["measure"].isin(["bias", "mse", "coverage"])
    rows = rows[of_true_model | (rows["measure"] == "selected")]
    name = f"Design {k} as a study"
    title = f"{name}, with no printed counterpart: {truth_in_words(_DESIGNS[k])}"
    return Section(name, title, rows[["n", "model", "parameter", "measure", "ours", "mcse", "used"]])


def sections(results: Mapping[str, StudyResult]) -> list[Section]:
    """Return the refitted tables, and then the two studies."""
    simulated = [_study_section(k, results[f"k{k}"]) for k in _DESIGNS]
    return [*real_data_sections("arora-2018"), *simulated]
