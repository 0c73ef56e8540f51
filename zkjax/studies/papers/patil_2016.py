"""Patil (2016), Tables 1 and 2: the power of two tests of theta in the zero-inflated truncated Poisson."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from zkjax.distributions.model import Model
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import Section, allowance, by_table, judged, measured, printed
from zkjax.studies.results.result import StudyResult
from zkjax.studies.study import Study


class _Setting(NamedTuple):
    """What one table holds fixed: the value of theta under the null, and the largest count of the support."""

    theta: float
    top: int


REPLICATES = 10_000
_SETTINGS = {1: _Setting(theta=2, top=7), 2: _Setting(theta=4, top=9)}
_SIZES = (100, 200)
# The method of `theta_test` for each of the paper's tests.
_METHODS = {"psi4": "full", "psi5": "conditional"}
_KEYS = ["pi_0", "lam", "n", "method"]


def _study(setting: _Setting, cells: pd.DataFrame, replicates: int, seed: int) -> Study:
    """Return the study of both tests at the true values of one table's printed cells."""
    tests = {
        name: {"test": "theta", "model": "model", "theta": setting.theta, "method": method}
        for name, method in _METHODS.items()
    }
    params = cells[["lam", "pi_0"]].drop_duplicates().to_dict("records")
    truth = Model(inflate=[0], support=(0, setting.top))
    return Study(truth, params, _SIZES, replicates, seed, se=[], tests=tests)


def studies(replicates: int, seed: int) -> dict[str, Study]:
    """Return a study for each table."""
    tables = printed("patil-2016").groupby("table")
    return {f"table{number}": _study(_SETTINGS[number], cells, replicates, seed) for number, cells in tables}


def sections(results: Mapping[str, StudyResult]) -> list[Section]:
    """Return Tables 1 and 2, and the refitted data."""
    ours = pd.concat(measured(results[f"table{number}"], table=number) for number in _SETTINGS)
    cells = printed("patil-2016").merge(ours.query("measure == 'rejection'"), how="left", on=["table", *_KEYS])
    cells[["printed", "right"]] /= 100  # from percentages
    cells["tolerance"] = allowance(cells, cells["printed"], REPLICATES, last_digit=1e-4)
    # The right values come from enumerating all samples, so they have no Monte Carlo error.
    right_tolerance = allowance(cells, cells["right"], np.inf, last_digit=1e-4)
    subjects = {
        number: f"rejection rate, testing theta = {setting.theta} on 0 to {setting.top}"
        for number, setting in _SETTINGS.items()
    }
    return [*by_table(judged(cells, right_tolerance), subjects, _KEYS), *real_data_sections("patil-2016")]
