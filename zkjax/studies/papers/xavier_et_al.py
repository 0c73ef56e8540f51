"""Xavier et al., Tables 1 and 2: the zero-modified Poisson-Lindley, with 1,000 resamples of each replicate."""

from collections.abc import Mapping

from zkjax.distributions.model import Model
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import Section, allowance, by_table, judged, measured, printed
from zkjax.studies.results.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 5000
_KEYS = ["theta", "pi_0", "n", "parameter", "measure", "method", "level"]
_SUBJECTS = {1: "bias and MSE", 2: "coverage of the Wald (expected information) and percentile intervals"}


def studies(replicates: int, seed: int) -> dict[str, Study]:
    """Return the one study behind both tables."""
    study = Study(
        truth=Model("poisson_lindley", modify=[0]),
        params={"theta": [1.5, 2], "pi_0": [-0.1, 0, 0.1]},
        n=[35, 60, 90, 120],
        replicates=replicates,
        seed=seed,
        estimators=["ml", "bias_corrected"],
        se="expected",
        intervals=["wald", "percentile"],
        levels=[0.9, 0.95, 0.99],
        resamples=1000,
    )
    return {"zmpl": study}


def sections(results: Mapping[str, StudyResult]) -> list[Section]:
    """Return Tables 1 and 2, and the refitted data."""
    cells = printed("xavier-et-al").merge(measured(results["zmpl"]), how="left", on=_KEYS)
    cells["tolerance"] = allowance(cells, cells["printed"], REPLICATES, last_digit=1e-3)
    return [*by_table(judged(cells), _SUBJECTS, _KEYS), *real_data_sections("xavier-et-al")]
