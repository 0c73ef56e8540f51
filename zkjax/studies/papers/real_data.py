"""Refit the papers' frequency tables, coded as their authors coded them."""

import json
from typing import Any

import numpy as np
import pandas as pd

from zkjax.data import datasets
from zkjax.distributions.model import Model
from zkjax.fitting.entry import fit
from zkjax.fitting.hypotheses import gradient_test, lr_test
from zkjax.runtime.threads import in_parallel
from zkjax.studies.papers.verdicts import Section, judged, printed

# Absolute and relative: rounding, and the noise of the papers' optimisers.
_TOLERANCES = {
    "estimate": (4e-4, 1e-3),
    "se": (1e-4, 5e-3),
    "expected": (0.06, 2e-3),
    "abe": (0.3, 5e-3),
    "chi2": (0.01, 0.01),
    "lower": (4e-4, 0),
    "upper": (4e-4, 0),
}
_OTHERWISE = (0.03, 0)


def _value(model: Model, table: Any, result: Any, quantity: str, tail: bool) -> float:
    kind, _, name = quantity.partition(" ")
    if kind in ("lr", "gradient"):
        null = fit(Model(model.base, inflate=model.inflate[:-1]), table)
        return float((lr_test if kind == "lr" else gradient_test)(null, result, method="asymptotic").statistic)
    return {
        "estimate": lambda: result.params[name],
        "se": lambda: result.se()[name],
        "lower": lambda: result.confint(se="expected").loc[name, "lower"],
        "upper": lambda: result.confint(se="expected").loc[name, "upper"],
        "expected": lambda: result.frequencies(tail=tail)["expected"].iloc[int(name)],
        "abe": lambda: result.abe(tail=tail),
        "chi2": lambda: result.chi_square(min_expected=0, tail=tail).statistic,
    }.get(kind, lambda: getattr(result, kind))()


def _refitted(rows: pd.DataFrame) -> pd.DataFrame:
    paper, name, coding, text = rows.iloc[0][["paper", "dataset", "coding", "model"]]
    model, table = Model(**json.loads(text)), datasets.load(name)
    table = table if coding == "exact" else table.recode(coding)
    result = fit(model, table)
    ours = [_value(model, table, result, quantity, paper == "patil-2016") for quantity in rows["quantity"]]
    return rows.assign(ours=ours, model=repr(model).removeprefix("Model(")[:-1].replace("'", ""))


def real_data_sections(paper: str) -> list[Section]:
    groups = [rows for _, rows in printed("fits").query("paper == @paper").groupby(["model", "dataset"], sort=False)]
    cells = pd.concat(in_parallel(_refitted, groups)).sort_index()
    absolute, relative = np.array(
        [_TOLERANCES.get(quantity.split()[0], _OTHERWISE) for quantity in cells["quantity"]]
    ).T
    cells = judged(cells.assign(tolerance=absolute + relative * cells["printed"].abs()))
    columns = ["dataset", "model", "quantity", "ours", "printed", "verdict", "why"]
    return [
        Section("The worked example" if number == "example" else f"Table {number}", rows[columns])
        for number, rows in cells.groupby("table", sort=False)
    ]
