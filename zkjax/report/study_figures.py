"""Plots of a study, from its summary or its replicates."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.report.figures import colour, labelled_axes, literal, marker

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The columns of a summary that tell its series apart.
_SERIES_KEYS = ("scenario", "n", "model", "parameter", "method", "level")
_MOST_INTERVALS = 1000


def curves(rows: pd.DataFrame, x: str, ylabel: str, reference: Iterable[float], ax: "Axes | None") -> "Axes":
    """Return a plot of a summary's values against its column `x`, with a band of 1.96 Monte Carlo SEs.

    Each series has a line, and each `reference` height a dashed one. A column that is named "x" takes its label
    from `rows.attrs["x"]`.
    """
    xlabel = rows.attrs["x"] if x == "x" else x
    ax = labelled_axes(ax, xlabel, ylabel)
    keys = [key for key in _SERIES_KEYS if key in rows and key != x]
    varying = [key for key in keys if rows[key].nunique(dropna=False) > 1]
    for series, (label, series_rows) in enumerate(_series(rows, varying)):
        line = series_rows.sort_values(x)
        values = line["value"]
        margin = 1.96 * line["mcse"]
        ax.plot(line[x], values, ms=4, label=literal(label), color=colour(series), marker=marker(series))
        ax.fill_between(line[x], values - margin, values + margin, color=colour(series), alpha=0.2, lw=0)
    for height in reference:
        ax.axhline(height, color="black", lw=0.8, ls="--")
    if x == "n":
        sizes = sorted(set(rows["n"]))
        ax.set_xscale("log")
        ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
        ax.minorticks_off()
    if varying:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _series(rows: pd.DataFrame, varying: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the label and the rows of each combination of the varying columns."""
    if not varying:
        yield "", rows
        return
    for values, series_rows in rows.groupby(varying, dropna=False, sort=False):
        words = [_label_of(key, value) for key, value in zip(varying, values) if pd.notna(value)]
        yield ", ".join(words), series_rows


def _label_of(key: str, value: str | float) -> str:
    """Return a column's value for a legend: a name as it is, and a number after the name of its column."""
    return str(value) if isinstance(value, str) else f"{key} {value:g}"


def zipper(
    name: str,
    truth: float,
    estimate: Float[np.ndarray, " replicates"],
    lower: Float[np.ndarray, " replicates"],
    upper: Float[np.ndarray, " replicates"],
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """Return Morris, White & Crowther's (2019) zip plot: intervals ranked by how nearly they miss."""
    ax = labelled_axes(ax, name, "centile of distance from the truth")
    limit_towards_truth = np.where(estimate > truth, lower, upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.abs(estimate - truth) / np.abs(limit_towards_truth - estimate)
    ranks = np.linspace(0, len(distance) - 1, min(len(distance), _MOST_INTERVALS)).astype(int)
    shown = np.argsort(distance)[ranks]
    lower = lower[shown]
    upper = upper[shown]
    centile = np.linspace(0, 100, len(shown))
    covers = (lower <= truth) & (truth <= upper)
    ax.hlines(centile[covers], lower[covers], upper[covers], color="C0", lw=0.5, label="covers")
    ax.hlines(centile[~covers], lower[~covers], upper[~covers], color="C3", lw=0.5, label="misses")
    ax.axvline(truth, color="black", lw=0.8)
    ax.axhline(100 * level, color="black", lw=0.8, ls="--")
    ax.legend(frameon=False, loc="lower right")
    return ax
