"""Xavier et al., Tables 1 and 2: the zero-modified Poisson-Lindley, with 1,000 resamples of each replicate."""

from zkjax.distributions.model import Model
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import Section, allowance, by_table, judged, measured, printed
from zkjax.studies.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 5000
_KEYS = ["theta", "pi_0", "n", "parameter", "measure", "method", "level"]


def studies(replicates: int, seed: int) -> dict[str, Study]:
    study = Study(
        Model("poisson_lindley", modify=[0]),
        {"theta": [1.5, 2], "pi_0": [-0.1, 0, 0.1]},
        [35, 60, 90, 120],
        replicates,
        seed,
        estimators=["ml", "bias_corrected"],
        se="expected",
        intervals=["wald", "percentile"],
        levels=[0.9, 0.95, 0.99],
        resamples=1000,
    )
    return {"zmpl": study}


def sections(results: dict[str, StudyResult]) -> list[Section]:
    cells = printed("xavier-et-al").merge(measured(results["zmpl"]), "left", _KEYS)
    cells["tolerance"] = allowance(cells, REPLICATES, cells["printed"], 1e-3)
    titles = {1: "bias and MSE", 2: "coverage of the Wald (expected information) and percentile intervals"}
    return [*by_table(judged(cells), titles, _KEYS), *real_data_sections("xavier-et-al")]
