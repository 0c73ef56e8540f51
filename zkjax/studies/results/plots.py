"""From the rows of a summary, or the intervals of a cell, to what a study's figures draw."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from zkjax.errors import InputError, require_choice
from zkjax.report import study_figures
from zkjax.report.nested_loop import nested_loop
from zkjax.report.study_figures import Curve, Panel
from zkjax.report.text import named
from zkjax.studies.blocks import Cell
from zkjax.studies.performance.series import series_of
from zkjax.studies.performance.tallies import Quantity
from zkjax.studies.results.choosing import (
    as_list,
    column_for,
    group_factors,
    telling_apart,
    varying,
    with_named_methods,
)
from zkjax.studies.results.replicates import Blocks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES = ("model", "parameter", "method")
_AT_ZERO = ("bias", "sbias", "relative_se_error", "relative_precision")
_AT_ONE = ("se_ratio", "relative_mse", "relative_width")
_MOST_PANELS = 64
# The zip plot draws only a sample of its intervals, so it reads no block that begins after this replicate.
_ZIP_PLOT_REPLICATES = 20_000


def _only_measure(rows: pd.DataFrame) -> str:
    """Return the rows' measure, or raise `InputError` if they have several."""
    measure, *others = rows["measure"].unique()
    if others:
        raise InputError("a plot shows one measure")
    return str(measure)


def _ideal_values(measure: str, rows: pd.DataFrame) -> list[float]:
    """Return the values that a measure has at the rows' levels if a method keeps its promise, or ties the reference."""
    levels = sorted(set(rows["level"].dropna()))
    if measure in ("coverage", "bias_eliminated_coverage"):
        return levels
    if measure in ("rejection", "power"):
        return sorted(1 - level for level in levels)
    if measure in _AT_ZERO or measure.endswith("_difference"):
        return [0]
    return [1] if measure in _AT_ONE else []


def _words(row: pd.Series, keys: Iterable[str]) -> str:
    """Return a row's values of these keys, for a legend or a title."""
    words = [named(key, row[key]) for key in keys if pd.notna(row[key])]
    return ", ".join(dict.fromkeys(words))


def _line_labels(rows: pd.DataFrame, x: str, settings: pd.DataFrame) -> pd.Series:
    """Return for each row the label by which a script finds its line. Against n, it has the scenario's number."""
    others = varying(settings, [name for name in settings if name != x])
    parts = rows[["scenario", "n", "model", "parameter", "method", "level"]].drop(columns=x, errors="ignore")
    if group_factors(settings):
        parts = parts.drop(columns="n", errors="ignore")
    if x != "n":
        parts["scenario"] = [", ".join(f"{name} {settings[name][at]}" for name in others) for at in rows["scenario"]]
    keys = [key for key in parts if parts[key].nunique(dropna=False) > 1]

    def label(row: pd.Series) -> str:
        present = row[keys].dropna().items()
        return ", ".join(value if isinstance(value, str) else f"{key} {value:g}" for key, value in present)

    return parts.astype(object).apply(label, axis=1)


def _groups(rows: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    """Return the rows of each combination of the keys, in the order in which they first occur."""
    return [group for _, group in rows.groupby(keys, dropna=False, sort=False)] if keys else [rows]


def _method_keys(rows: pd.DataFrame, facets: list[str]) -> list[str]:
    """Return the keys that a legend needs to name the rows' methods."""
    keys = [key for key in varying(rows, ["model", "parameter"]) if key not in facets]
    return keys + telling_apart(rows, keys + facets, ["method", "parameter"])


def _checked_keys(what: str, names: object, choices: Iterable[str], settings: pd.DataFrame) -> list[str]:
    """Return the columns that one name or several stand for, or raise `InputError`."""
    keys = [column_for(str(name), settings) for name in as_list(names)]
    for key in keys:
        require_choice(what, key, choices)
    return list(dict.fromkeys(keys))


def curves(
    rows: pd.DataFrame, x: str, facet: object, ylabel: str, settings: pd.DataFrame, ax: "Axes | None"
) -> "Axes | Figure":
    """Return a plot of labelled rows against n or a true parameter. With facets it is a figure of several."""
    ideals = _ideal_values(_only_measure(rows), rows)
    (x,) = _checked_keys("true parameter", [x], [*settings, "n"], settings)
    choices = [key for key in ("n", *_NAMES, "level", "scenario", *settings) if key != x]
    facets = _checked_keys("facet", facet, choices, settings)
    if len(facets) > 2 or (facets and ax is not None):
        raise InputError("facet takes one or two names, and makes a figure of its own, so it takes no ax")
    rows = with_named_methods(rows.assign(**{"line label": _line_labels(rows, x, settings)}))
    method_keys = _method_keys(rows, facets)
    candidates = [key for key in (*settings, "n", "level", "scenario") if key != x]
    # A setting that changes only along with x, as in a list of scenarios, must not cut a line into points.
    # But n grows with both the number of groups and their size, so against n each size has a line of its own.
    sizes = varying(rows, [key for key in group_factors(settings)[1:] if x == "n" and key not in facets])
    setting_keys = sizes + telling_apart(rows, [x, *facets, *method_keys, *sizes], candidates)

    panels = []
    for panel_rows in _groups(rows, facets):
        lines = []
        for line_rows in _groups(panel_rows, method_keys + setting_keys):
            first = line_rows.iloc[0]
            points = line_rows.sort_values(x)
            names = (first["line label"], _words(first, method_keys), _words(first, setting_keys))
            lines.append(Curve(*names, *(points[column].to_numpy() for column in (x, "value", "mcse"))))
        panels.append(Panel(tuple(_words(panel_rows.iloc[0], [key]) for key in facets), lines))
    if len(panels) > _MOST_PANELS:
        raise InputError(f"that makes {len(panels)} panels, and a figure holds {_MOST_PANELS}: choose fewer rows")
    spec = study_figures.AxesSpec(x if x in ("n", *group_factors(settings)) else f"true {x}", ylabel, ideals)
    if not facets:
        return study_figures.curves(panels[0].curves, spec, ax)
    return study_figures.facets(panels, spec, shares_y="parameter" not in facets)


def nested(rows: pd.DataFrame, order: object, settings: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Return the nested-loop plot of labelled rows. The factors in `order` come first, and so change slowest."""
    measure = _only_measure(rows)
    chosen = _checked_keys("entry of order:", order, ["n", *settings], settings)
    factors = varying(rows, dict.fromkeys([*chosen, *(group_factors(settings) or ["n"]), *settings]))
    factors += telling_apart(rows, factors, ["scenario"])
    rows = with_named_methods(rows)
    cells = rows[list(dict.fromkeys([*factors, *Cell._fields]))].drop_duplicates().sort_values(factors)
    positions = pd.MultiIndex.from_frame(cells[list(Cell._fields)])
    keys = _method_keys(rows, []) + varying(rows, ["level"])
    values = {
        _words(group.iloc[0], keys): group.set_index(list(Cell._fields))["value"].reindex(positions).to_numpy()
        for group in _groups(rows, keys)
    }
    return nested_loop(values, cells[factors], measure, _ideal_values(measure, rows), ax)


def zipper(row: pd.Series, blocks: Blocks, ax: "Axes | None") -> "Axes":
    """Return the zip plot of the intervals behind one coverage of a summary."""
    cell = Cell(row["scenario"], row["n"])
    quantity = Quantity("interval", row["model"], row["parameter"], row["method"], row["level"])
    by_block = []
    for task in blocks.by_cell()[cell]:
        if task.start >= _ZIP_PLOT_REPLICATES:
            break
        series = series_of(blocks[task], cell.scenario, blocks.layout).get(quantity)
        if series and series.lower is not None and series.upper is not None:
            estimate = series.lower + series.width / 2 if series.estimate is None else series.estimate
            by_block.append(np.broadcast_arrays(series.origin, estimate, series.lower, series.upper))
    intervals = np.concatenate([np.zeros((4, 0)), *by_block], 1)
    intervals = intervals[:, np.isfinite(intervals).all(0)]
    if not intervals.size:
        raise InputError(f"no replicate has a finite interval for {row['parameter']!r} to draw")
    truths, estimate, lower, upper = intervals
    if np.allclose(truths, truths[0], rtol=1e-9, atol=0):
        return study_figures.zipper(row["parameter"], truths[0], estimate, lower, upper, row["level"], ax)
    name = f"{row['parameter']} less its true value"
    return study_figures.zipper(name, 0, estimate - truths, lower - truths, upper - truths, row["level"], ax)
