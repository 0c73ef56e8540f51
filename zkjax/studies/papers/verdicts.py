"""Judge our values against printed ones.

The functions pass along a frame of cells, with a row for each printed value. Its columns are `printed`; `why`, the key
in `REASONS` of a known fault, or ""; perhaps `right`, the value that should have been printed; `ours`, and for a
simulated value the summary's other columns; the `tolerance`; and at last the `verdict`.
"""

from collections.abc import Mapping
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pandas as pd

from zkjax.studies.results.result import StudyResult

AGREES = "agrees"
EXPLAINED = "explained"
DISAGREES = "DISAGREES"
REASONS = {
    "high": "the printed coverage is about 3 Monte Carlo SEs above its long-run value",
    "sign": "the printed sign is wrong",
    "suspect": "the printed value breaks the trend of its neighbours, and looks misprinted",
    "runaway": "over 1% of these samples have no finite maximum; we leave them out, and the paper mentions none",
    "steep": "in a few samples the highest maximum has huge coefficients, which dominate our mean but not the print",
    "degenerate": "a few nearly degenerate samples dominate this moment, and their treatment is not stated",
    "corrected": "the printed bootstrap corrections can be matched only roughly, for no known cause",
    "percentile": "the printed percentile intervals miss less often on the left than any rerun, for no known cause",
    "psi4": "the print uses eq 3.8 with I12 unsquared, at the true mass; ours is the correct test",
    "psi5": "the print solves eq 3.11 with A in place of A'; ours is the correct test",
    "copy": "the printed block for pi = 0.6 repeats the one for 0.7",
    "delta": "the printed SEs of the masses come from a delta method that lacks terms",
    "zip_se": "the printed SEs take the mass for its log-odds in the information matrix",
    "other_data": "the printed SEs belong to other data",
    "parameters": "the print counts the wrong number of parameters",
    "rounded": "the printed AIC is rounded to a whole number",
    "short": "the printed estimate stops short of the maximum",
    "gradient": "the printed formula for the gradient statistic is wrong",
    "mass_left_out": "the printed expected frequency at count 1 leaves out the mass there",
    "rescaled": "the printed chi-square rescales the expected frequencies to sum to n",
    "last_cell": "the printed last cell is not the probability of that count",
    "ratios": "the printed likelihood ratios do not follow from the printed log-likelihoods",
    "unknown": "the printed value does not follow from the data, for no known cause",
}
_RATES = ["coverage", "miss_left", "miss_right", "rejection"]


class Section(NamedTuple):
    """One table of a reproduction."""

    name: str
    """The beginning of the title, such as "Table 4"."""
    title: str
    table: pd.DataFrame
    """With `verdict` and `why` columns if it has printed values to meet."""


def truth_in_words(params: Mapping[str, float]) -> str:
    """Return true values as text, such as "lam = 2, pi_0 = 0.2"."""
    return ", ".join(f"{name} = {value}" for name, value in params.items())


def printed(name: str) -> pd.DataFrame:
    """Return the cells in one of the files of printed values."""
    with (files("zkjax.studies.papers") / "printed" / f"{name}.csv").open() as file:
        return pd.read_csv(file).fillna({"why": ""})


def measured(result: StudyResult, **labels: int) -> pd.DataFrame:
    """Return the summary, with its values as `ours`, and each scenario's true values and the labels as columns."""
    rows = result.summary().join(result.scenarios, on="scenario")
    return rows.assign(**labels).rename(columns={"value": "ours"})


def _replicate_spread(cells: pd.DataFrame, theirs: pd.Series) -> pd.Series:
    """Return the standard deviation of one replicate's share in each value."""
    used = cells["used"]
    # The observed spread of a rate near 0 or 1 is too small, so use that of the midpoint.
    midpoint = ((cells["ours"] + theirs) / 2).clip(1 / used, 1 - 1 / used)
    of_rates = np.sqrt(midpoint * (1 - midpoint))
    of_means = cells["mcse"] * np.sqrt(used)
    return of_rates.where(cells["measure"].isin(_RATES), of_means)


def allowance(
    cells: pd.DataFrame, theirs: pd.Series, their_replicates: float, last_digit: float, spread: pd.Series | None = None
) -> pd.Series:
    """Return four standard errors of the gap between our simulation and theirs, plus half the last printed digit.

    `spread` is the standard deviation for one replicate; by default it comes from our own simulation.
    """
    if spread is None:
        spread = _replicate_spread(cells, theirs)
    return 4 * spread * np.sqrt(1 / cells["used"] + 1 / their_replicates) + last_digit / 2


def judged(cells: pd.DataFrame, right_tolerance: pd.Series | None = None) -> pd.DataFrame:
    """Return the cells with their verdicts, and with `why` only where it explains a gap.

    Where the `right` value is known, a fault explains a gap only if ours is within `right_tolerance` of that value; by
    default, within the cell's own tolerance.
    """
    agrees = (cells["ours"] - cells["printed"]).abs() <= cells["tolerance"]
    is_explained = cells["why"] != ""
    if "right" in cells:
        tolerance = cells["tolerance"] if right_tolerance is None else right_tolerance
        is_right = (cells["ours"] - cells["right"]).abs() <= tolerance
        is_explained &= cells["right"].isna() | is_right
    verdict = np.select([agrees, is_explained], [AGREES, EXPLAINED], DISAGREES)
    return cells.assign(verdict=verdict, why=cells["why"].where(verdict == EXPLAINED, ""))


def by_table(cells: pd.DataFrame, subjects: Mapping[int, str], keys: list[str]) -> list[Section]:
    """Return a section for each table of judged cells, given each table's subject and the columns that name a cell."""
    columns = [*keys, "ours", "mcse", "used", "printed", "tolerance", "verdict", "why"]
    sections = []
    for number, rows in cells.groupby("table"):
        name = f"Table {number}"
        sections.append(Section(name, f"{name}: {subjects[number]}", rows[columns].dropna(axis=1, how="all")))
    return sections
