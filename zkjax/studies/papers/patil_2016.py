"""Patil (2016), Tables 1 and 2: the power of two tests of theta in the zero-inflated truncated Poisson."""

import numpy as np
import pandas as pd

from zkjax.distributions.model import Model
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import Section, allowance, by_table, judged, measured, printed
from zkjax.studies.result import StudyResult
from zkjax.studies.study import Study

REPLICATES = 10_000
_NULL_AND_TOP = {1: (2, 7), 2: (4, 9)}
_KEYS = ["pi_0", "lam", "n", "method"]


def studies(replicates: int, seed: int) -> dict[str, Study]:
    def design(table: int, rows: pd.DataFrame) -> Study:
        theta, top = _NULL_AND_TOP[table]
        tests = {
            name: {"test": "theta", "model": "model", "theta": theta, "method": method}
            for name, method in (("psi4", "full"), ("psi5", "conditional"))
        }
        params = rows[["lam", "pi_0"]].drop_duplicates().to_dict("records")
        return Study(Model(inflate=[0], support=(0, top)), params, [100, 200], replicates, seed, se=[], tests=tests)

    return {f"table{table}": design(table, rows) for table, rows in printed("patil-2016").groupby("table")}


def sections(results: dict[str, StudyResult]) -> list[Section]:
    ours = pd.concat(measured(results[f"table{table}"], table=table) for table in _NULL_AND_TOP)
    cells = printed("patil-2016").merge(ours.query("measure == 'rejection'"), "left", ["table", *_KEYS])
    cells[["printed", "right"]] /= 100
    cells["tolerance"] = allowance(cells, REPLICATES, cells["printed"], 1e-4)
    # The right values come from enumerating all samples, so they have no Monte Carlo error.
    cells = judged(cells, allowance(cells, np.inf, cells["right"], 1e-4))
    titles = {
        table: f"rejection rate, testing theta = {theta} on 0 to {top}" for table, (theta, top) in _NULL_AND_TOP.items()
    }
    return [*by_table(cells, titles, _KEYS), *real_data_sections("patil-2016")]
