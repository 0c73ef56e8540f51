"""The plot of a two-way table's observed and expected frequencies."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from zkjax.report.figures import labelled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRONGEST_RESIDUAL = 4
# Beyond this, a cell's colour is too dark for black text.
_DARK_RESIDUAL = 2.6
_MOST_CELLS_WITH_TEXT = 16


def _rounded(frequency: float) -> str:
    """Return a frequency as short text."""
    return f"{frequency:.0f}" if frequency >= 10 or frequency == round(frequency) else f"{frequency:.1f}"


def heatmap(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Return a plot of the columns `observed` and `expected`, whose index has every pair of two responses' cells."""
    down, across = (list(table.index.unique(level)) for level in range(2))
    observed, expected = (table[name].to_numpy().reshape(len(down), len(across)) for name in ("observed", "expected"))
    residuals = (observed - expected) / np.sqrt(np.maximum(expected, np.finfo(float).tiny))
    ax = labelled_axes(ax, table.index.names[1], table.index.names[0])
    colours = {"cmap": "RdBu_r", "vmin": -_STRONGEST_RESIDUAL, "vmax": _STRONGEST_RESIDUAL}
    image = ax.imshow(residuals, origin="lower", aspect="auto", **colours)  # type: ignore[arg-type]
    ax.figure.colorbar(image, ax=ax, extend="both", label="(observed - expected) / sqrt(expected)")
    is_crowded = sum(map(len, across)) > 40
    ax.set_xticks(range(len(across)), across, rotation=45 if is_crowded else 0)
    ax.set_yticks(range(len(down)), down)
    if max(residuals.shape) > _MOST_CELLS_WITH_TEXT:
        return ax
    ax.set_title("in each cell: observed, and below it expected", fontsize="medium")
    size = min(9, 80 / max(residuals.shape))
    for (row, column), residual in np.ndenumerate(residuals):
        text = f"{_rounded(observed[row, column])}\n{_rounded(expected[row, column])}"
        colour = "white" if abs(residual) > _DARK_RESIDUAL else "black"
        ax.text(column, row, text, ha="center", va="center", fontsize=size, color=colour)
    return ax
