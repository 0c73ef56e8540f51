"""Plots of a study, from its summary or its replicates."""

from typing import Any

import numpy as np
import pandas as pd

from zkjax.report.figures import axes, literal, style

_KEYS = ["scenario", "n", "model", "parameter", "method", "level"]


def curves(rows: pd.DataFrame, x: str, ylabel: str, reference: list[float], ax: Any) -> Any:
    """A line for each series, with a band of 1.96 Monte Carlo SEs."""
    ax = axes(ax, x if x != "x" else rows.attrs["x"], ylabel)
    varying = [key for key in _KEYS if key in rows and key != x and rows[key].nunique(dropna=False) > 1]
    for index, (values, line) in enumerate(
        rows.groupby(varying, dropna=False, sort=False) if varying else [((), rows)]
    ):
        line = line.sort_values(x)
        words = [str(v) if isinstance(v, str) else f"{k} {v:g}" for k, v in zip(varying, values) if pd.notna(v)]
        ax.plot(line[x], line["value"], ms=4, label=literal(", ".join(words)), **style(index))
        margin = 1.96 * line["mcse"]
        ax.fill_between(
            line[x],
            line["value"] - margin,
            line["value"] + margin,
            color=style(index)["color"],
            alpha=0.2,
            lw=0,
        )
    for height in reference:
        ax.axhline(height, color="black", lw=0.8, ls="--")
    if x == "n":
        ax.set_xscale("log")
        ax.set_xticks(sizes := sorted(set(rows["n"])), [f"{n:,}" for n in sizes])
        ax.minorticks_off()
    if varying:
        ax.legend(frameon=False, fontsize="small")
    return ax


def zipper(
    name: str, truth: float, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float, ax: Any
) -> Any:
    """Morris, White & Crowther's (2019) zip plot: intervals ranked by how nearly they miss."""
    ax = axes(ax, name, "centile of distance from the truth")
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.abs(estimate - truth) / np.abs(np.where(estimate > truth, lower, upper) - estimate)
    order = np.argsort(distance)
    order = order[np.linspace(0, len(order) - 1, min(len(order), 1000)).astype(int)]
    height, covers = np.linspace(0, 100, len(order)), ((lower <= truth) & (truth <= upper))[order]
    for chosen, colour, label in ((covers, "C0", "covers"), (~covers, "C3", "misses")):
        ax.hlines(height[chosen], lower[order][chosen], upper[order][chosen], color=colour, lw=0.5, label=label)
    ax.axvline(truth, color="black", lw=0.8)
    ax.axhline(100 * level, color="black", lw=0.8, ls="--")
    ax.legend(frameon=False, loc="lower right")
    return ax
