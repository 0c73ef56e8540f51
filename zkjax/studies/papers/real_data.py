"""Refit the papers' frequency tables, coded as their authors coded them."""

import json
from typing import NamedTuple

import pandas as pd

from zkjax.data import datasets
from zkjax.data.table import Table
from zkjax.distributions.model import Model
from zkjax.fitting.entry import fit
from zkjax.fitting.hypotheses import gradient_test, lr_test
from zkjax.fitting.results.fits import Fit
from zkjax.runtime.threads import in_parallel
from zkjax.studies.papers.verdicts import Section, judged, printed


class _Tolerance(NamedTuple):
    """How far a refit may lie from the print, for its rounding and the noise of the paper's optimiser."""

    absolute: float
    relative: float = 0


_TOLERANCES = {
    "estimate": _Tolerance(4e-4, 1e-3),
    "se": _Tolerance(1e-4, 5e-3),
    "expected": _Tolerance(0.06, 2e-3),
    "abe": _Tolerance(0.3, 5e-3),
    "chi2": _Tolerance(0.01, 0.01),
    "lower": _Tolerance(4e-4),
    "upper": _Tolerance(4e-4),
}
_DEFAULT_TOLERANCE = _Tolerance(0.03)
_SHOWN_COLUMNS = ["dataset", "model", "quantity", "ours", "printed", "verdict", "why"]


def _tolerance(quantity: str, printed_value: float) -> float:
    """Return the largest gap at which our value of a quantity agrees with the printed one."""
    kind = quantity.split()[0]
    tolerance = _TOLERANCES.get(kind, _DEFAULT_TOLERANCE)
    return tolerance.absolute + tolerance.relative * abs(printed_value)


def _our_value(result: Fit, table: Table, quantity: str, tail: bool) -> float:
    """Return a printed quantity, such as "aic" or "se lam". `tail` says whether the last cell takes the upper tail."""
    kind, _, name = quantity.partition(" ")
    match kind:
        case "lr" | "gradient":
            without_last_mass = Model(result.model.base, inflate=result.model.inflate[:-1])
            test = lr_test if kind == "lr" else gradient_test
            return float(test(fit(without_last_mass, table), result, method="asymptotic").statistic)
        case "estimate":
            return result.params[name]
        case "se":
            return result.se()[name]
        case "lower" | "upper":
            return result.confint(se="expected").loc[name, kind]
        case "expected":
            return result.frequencies(tail=tail)["expected"].iloc[int(name)]
        case "abe":
            return result.abe(tail=tail)
        case "chi2":
            return float(result.chi_square(min_expected=0, tail=tail).statistic)
        case _:
            return getattr(result, kind)


def _model_label(model: Model) -> str:
    """Return a model's arguments as text, such as "poisson, inflate=[0]"."""
    return repr(model).removeprefix("Model(").removesuffix(")").replace("'", "")


def _refitted(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the printed cells of one model on one table, with our value of each."""
    first = cells.iloc[0]
    model = Model(**json.loads(first["model"]))
    table = datasets.load(first["dataset"])
    if first["coding"] != "exact":
        table = table.recode(first["coding"])
    result = fit(model, table)
    tail = first["paper"] == "patil-2016"
    ours = [_our_value(result, table, quantity, tail) for quantity in cells["quantity"]]
    return cells.assign(ours=ours, model=_model_label(model))


def real_data_sections(paper: str) -> list[Section]:
    """Return each of a paper's tables of fits to real data, in the order of the print."""
    cells = printed("fits")
    cells = cells[cells["paper"] == paper]
    by_fit = [group for _, group in cells.groupby(["model", "dataset"], sort=False)]
    cells = pd.concat(in_parallel(_refitted, by_fit)).sort_index()
    cells["tolerance"] = list(map(_tolerance, cells["quantity"], cells["printed"]))
    sections = []
    for number, rows in judged(cells).groupby("table", sort=False):
        name = "The worked example" if number == "example" else f"Table {number}"
        sections.append(Section(name, name, rows[_SHOWN_COLUMNS]))
    return sections
