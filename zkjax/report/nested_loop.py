"""The nested-loop plot of Rücker & Schwarzer (2014): all of a study's cells in one row, with a line for each method."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.errors import listing
from zkjax.report.figures import colour, labelled_axes, literal
from zkjax.report.legends import beside_axes
from zkjax.report.study_figures import DASHES
from zkjax.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In inches: the width of a new figure, the height of its data, and that which each factor adds.
_WIDTH = 9
_DATA_HEIGHT = 3.6
_FACTOR_HEIGHT = 0.45
_MOST_LEVELS_NAMED = 8
_LONGEST_TITLE = 110


def _draw_factor(ax: "Axes", name: str, levels: pd.Series, bottom: float, height: float) -> None:
    """Draw the steps of one factor in a band of the axes, under its name and levels."""
    ranks, distinct = pd.factorize(levels, sort=True)
    steps = bottom + height * (0.1 + 0.4 * ranks / max(len(distinct) - 1, 1))
    ax.stairs(steps, baseline=None, color="0.4", lw=0.9)
    title = f"{name}: {listing([number(level) for level in distinct], _MOST_LEVELS_NAMED)}"
    ax.text(0.3, bottom + 0.58 * height, literal(title[:_LONGEST_TITLE]), size="small", color="0.25", clip_on=True)


def nested_loop(
    values: Mapping[str, Float[np.ndarray, " cells"]],
    factors: pd.DataFrame,
    ylabel: str,
    ideals: Iterable[float],
    ax: "Axes | None",
) -> "Axes":
    """Return a step for each method's value in each cell, above the steps of the `factors` that make up the cells."""
    is_new = ax is None
    ax = labelled_axes(ax, f"{len(factors)} settings, in nested loops", ylabel)
    if is_new:
        ax.figure.figure.set_size_inches(_WIDTH, _DATA_HEIGHT + _FACTOR_HEIGHT * factors.shape[1] + 0.6)
    edges = np.arange(len(factors) + 1)
    lines = []
    for series, (label, heights) in enumerate(values.items()):
        (line,) = ax.step(edges, np.append(heights, heights[-1]), where="post", label=literal(label))
        line.set(color=colour(series), linestyle=DASHES[series // 10 % len(DASHES)], linewidth=1.2)
        lines.append(line)
    for height in ideals:
        ax.axhline(height, color="black", lw=0.8, ls="--")

    lowest, highest = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if lowest <= tick <= highest]
    band = (highest - lowest) * _FACTOR_HEIGHT / _DATA_HEIGHT
    for position, (name, levels) in enumerate(factors.items(), 1):
        _draw_factor(ax, name, levels, lowest - position * band, band)
    ax.set(xlim=(0, len(factors)), ylim=(lowest - factors.shape[1] * band, highest), xticks=[], yticks=ticks)
    ax.spines["left"].set_bounds(lowest, highest)
    beside_axes(ax, [(line, label) for line, label in zip(lines, values) if label], may_widen=is_new)
    return ax
