"""Judge our values against printed ones."""

from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zkjax.studies.result import StudyResult

AGREES, DISAGREES, EXPLAINED = "agrees", "DISAGREES", "explained"
REASONS = {
    "high": "the printed coverage is about 3 Monte Carlo SEs above its long-run value",
    "sign": "the printed sign is wrong",
    "suspect": "the printed value breaks the trend of its neighbours, and looks misprinted",
    "runaway": "over 1% of these samples have no finite maximum; we leave them out, and the paper mentions none",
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


class Section(NamedTuple):
    title: str
    table: pd.DataFrame
    """With `verdict` and `why` columns if it has printed values to meet."""


def printed(name: str) -> pd.DataFrame:
    with (files("zkjax.studies.papers") / "printed" / f"{name}.csv").open() as file:
        return pd.read_csv(file).fillna({"why": ""})


def measured(result: StudyResult, **labels: Any) -> pd.DataFrame:
    """The summary, with each scenario's true values and the given labels as columns."""
    return result.summary().join(result.scenarios, on="scenario").assign(**labels).rename(columns={"value": "ours"})


def allowance(cells: pd.DataFrame, against: float, value: Any, digit: float, spread: Any = None) -> Any:
    """Four standard errors of the gap between two simulations, plus half the last printed digit."""
    if spread is None:
        # The observed spread of a rate near 0 or 1 is too small, so use that of the midpoint.
        middle = ((cells["ours"] + value) / 2).clip(1 / cells["used"], 1 - 1 / cells["used"])
        is_rate = cells["measure"].isin(["coverage", "miss_left", "miss_right", "rejection"])
        spread = np.sqrt(middle * (1 - middle)).where(is_rate, cells["mcse"] * np.sqrt(cells["used"]))
    return 4 * spread * np.sqrt(1 / cells["used"] + 1 / against) + digit / 2


def judged(cells: pd.DataFrame, right_tolerance: Any = None) -> pd.DataFrame:
    """A known fault explains a gap only if our value is the `right` one, where that is known."""
    close = (cells["ours"] - cells["printed"]).abs() <= cells["tolerance"]
    excused = cells["why"] != ""
    if "right" in cells:
        tolerance = cells["tolerance"] if right_tolerance is None else right_tolerance
        excused &= cells["right"].isna() | ((cells["ours"] - cells["right"]).abs() <= tolerance)
    verdict = np.where(close, AGREES, np.where(excused, EXPLAINED, DISAGREES))
    return cells.assign(verdict=verdict, why=cells["why"].where(verdict == EXPLAINED, ""))


def by_table(cells: pd.DataFrame, titles: dict[Any, str], keys: list[str]) -> list[Section]:
    columns = [*keys, "ours", "mcse", "used", "printed", "tolerance", "verdict", "why"]
    return [
        Section(f"Table {number}: {titles[number]}", rows[columns].dropna(axis=1, how="all"))
        for number, rows in cells.groupby("table")
    ]
