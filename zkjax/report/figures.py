"""Plots of one fit or a few, from plain arrays. Each draws on `ax`, or on a new figure, and returns its axes."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Real

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS_PER_INCH = 4
# Tick labels that are denser than this are slanted.
_LEVEL_CHARACTERS_PER_INCH = 9
# The share of a cell's width that its markers or bars take up.
_GROUP_WIDTH = 0.8
# More points than this are drawn as an image, which keeps a PDF small.
_MOST_VECTOR_POINTS = 5000
_BAND_RANKS = 200
_REGION_LEVELS = (0.5, 0.9, 0.95, 0.99)
MARKERS = "osD^v<>p"
_GREY = "0.85"

_ByCell = Float[np.ndarray, " cells"]


def labelled_axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """Return the axes, or those of a new figure, with these labels and without their top and right edges."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object) -> str:
    """Return a label that Matplotlib shows as it is.

    It reads dollars as mathematics, and hides labels that begin with an underscore.
    """
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def colour(series: int) -> str:
    """Return the colour of the series with this number."""
    return f"C{series % 10}"


def marker(series: int) -> str:
    """Return the marker of the series with this number."""
    return MARKERS[series % len(MARKERS)]


def _axes_of_cells(ax: "Axes | None", labels: Sequence[str], ylabel: str) -> tuple["Axes", Int[np.ndarray, " cells"]]:
    """Return axes with a table's cells along the bottom, and the position of each cell."""
    ax = labelled_axes(ax, "count", ylabel)
    positions = np.arange(len(labels))
    inches = ax.bbox.width / ax.figure.dpi
    most_ticks = math.ceil(_TICKS_PER_INCH * inches)
    step = math.ceil(len(labels) / most_ticks)
    # The last cell is the tail, so it always has its label.
    ticks = [*positions[: len(labels) - step : step], positions[-1]]
    shown = [labels[tick] for tick in ticks]
    is_crowded = sum(map(len, shown)) > math.ceil(_LEVEL_CHARACTERS_PER_INCH * inches)
    ax.set_xticks(ticks, shown, rotation=45 if is_crowded else 0)
    return ax, positions


def _side_by_side(positions: Int[np.ndarray, " cells"], series: int, series_count: int) -> _ByCell:
    """Return where one of several series stands in each cell."""
    return positions + _GROUP_WIDTH * ((series + 0.5) / series_count - 0.5)


def frequencies(labels: Sequence[str], observed: _ByCell, expected: Mapping[str, _ByCell], ax: "Axes | None") -> "Axes":
    """Return a plot of the observed frequencies as bars, with markers for those that each model expects."""
    ax, positions = _axes_of_cells(ax, labels, "frequency")
    ax.bar(positions, observed, color=_GREY, label="observed")
    for series, (name, values) in enumerate(expected.items()):
        x = _side_by_side(positions, series, len(expected))
        ax.plot(x, values, ls="", ms=5, label=literal(name), color=colour(series), marker=marker(series))
    ax.legend(frameon=False)
    return ax


def rootogram(labels: Sequence[str], observed: _ByCell, expected: _ByCell, ax: "Axes | None") -> "Axes":
    """Return a plot in which the roots of the observed frequencies hang from those of the expected ones."""
    ax, positions = _axes_of_cells(ax, labels, "square root of frequency")
    ax.use_sticky_edges = False
    root_observed = np.sqrt(observed)
    root_expected = np.sqrt(expected)
    ax.bar(positions, root_observed, bottom=root_expected - root_observed, color=_GREY, label="observed, hanging")
    ax.plot(positions, root_expected, label="expected", color=colour(3), marker=marker(3))
    ax.axhline(0, color="black", lw=0.8)
    ax.legend(frameon=False)
    return ax


def differences(labels: Sequence[str], gaps: Mapping[str, _ByCell], ax: "Axes | None") -> "Axes":
    """Return a plot of each model's standardised differences, as bars side by side."""
    ax, positions = _axes_of_cells(ax, labels, "standardised difference")
    for series, (name, values) in enumerate(gaps.items()):
        x = _side_by_side(positions, series, len(gaps))
        ax.bar(x, values, width=_GROUP_WIDTH / len(gaps), label=literal(name))
    ax.axhline(0, color="black", lw=0.8)
    ax.set_ylim(-1.05, 1.05)
    ax.legend(frameon=False)
    return ax


def residuals(
    x: Real[np.ndarray, " observations"], values: Float[np.ndarray, " observations"], xlabel: str, ax: "Axes | None"
) -> "Axes":
    """Return a plot of quantile residuals against x, with the lines between which 95% of them should lie."""
    ax = labelled_axes(ax, xlabel, "quantile residual")
    ax.plot(x, values, ".", ms=3, alpha=0.5, rasterized=len(x) > _MOST_VECTOR_POINTS)
    for height, line_style in ((-1.96, "--"), (0, "-"), (1.96, "--")):
        ax.axhline(height, color="black", lw=0.8, ls=line_style)
    return ax


def qq(values: Float[np.ndarray, " observations"], level: float, ax: "Axes | None") -> "Axes":
    """Return a normal Q-Q plot with a pointwise band, in which the uniform of rank r is Beta(r, n + 1 - r)."""
    from scipy.special import betaincinv, ndtri

    ax = labelled_axes(ax, "normal quantile", "quantile residual")
    n = len(values)
    # The band bends most at its ends, so the ranks at which it is computed crowd there.
    from_an_end = np.geomspace(1, n, _BAND_RANKS)
    ranks = np.unique(np.round(np.concatenate([from_an_end, n + 1 - from_an_end])))
    lower = ndtri(betaincinv(ranks, n + 1 - ranks, (1 - level) / 2))
    upper = ndtri(betaincinv(ranks, n + 1 - ranks, (1 + level) / 2))
    ax.fill_between(ndtri((ranks - 0.5) / n), lower, upper, color=_GREY, label=f"{level:.0%} pointwise band")
    normal_quantiles = ndtri((np.arange(n) + 0.5) / n)
    ends = normal_quantiles[[0, -1]]
    ax.plot(ends, ends, color="black", lw=0.8)
    ax.plot(normal_quantiles, np.sort(values), ".", ms=3, rasterized=n > _MOST_VECTOR_POINTS)
    ax.legend(frameon=False)
    return ax


def predictions(table: pd.DataFrame, xlabel: str, ylabel: str, is_continuous: bool, ax: "Axes | None") -> "Axes":
    """Return a plot of `estimate` with `lower` and `upper` against the first index level, in a series for the others.

    Along a continuous variable a series is a curve with a band, and otherwise points with bars.
    """
    ax = labelled_axes(ax, xlabel, ylabel)
    index = table.index.to_frame(index=False)
    names = [", ".join(map(str, row[1:])) for row in index.itertuples(index=False)]
    series_names = list(dict.fromkeys(names))
    for series, name in enumerate(series_names):
        is_member = np.array(names) == name
        x = index.iloc[:, 0][is_member]
        estimate, lower, upper = table.loc[is_member, ["estimate", "lower", "upper"]].to_numpy().T
        if is_continuous:
            ax.fill_between(x, lower, upper, color=colour(series), alpha=0.2, lw=0)
            ax.plot(x, estimate, color=colour(series), label=literal(name))
            continue
        positions = np.arange(len(x))
        dodged = (positions + _side_by_side(positions, series, len(series_names))) / 2
        ax.vlines(dodged, lower, upper, color=colour(series))
        ax.plot(dodged, estimate, ls="", color=colour(series), marker=marker(series), label=literal(name))
        ax.set_xticks(positions, list(map(literal, x)))
        ax.set_xlim(-0.5, len(x) - 0.5)
    if table.index.nlevels > 1:
        title = literal(", ".join(table.index.names[1:]))
        ax.legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def profile(
    name: str,
    grid: Float[np.ndarray, " grid"],
    drop: Float[np.ndarray, " grid"],
    cutoff: float,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """Return a plot of a profile log-likelihood's `drop` from its maximum, with the `cutoff` of the interval."""
    ax = labelled_axes(ax, name, "profile log-likelihood less its maximum")
    ax.plot(grid, -drop)
    ax.axhline(-cutoff, color="black", lw=0.8, ls="--", label=f"{level:.0%} interval")
    ax.legend(frameon=False)
    return ax


def surface(
    names: Sequence[str],
    grids: Sequence[Float[np.ndarray, " grid"]],
    drop: Float[np.ndarray, "grid grid"],
    estimates: Sequence[float],
    ax: "Axes | None",
) -> "Axes":
    """Return a plot of two parameters' confidence regions, from the log-likelihood's `drop` from its maximum."""
    x_name, y_name = names
    ax = labelled_axes(ax, x_name, y_name)
    # Twice the drop is chi-square(2), so the region of level p ends at a drop of -log(1 - p).
    heights = -np.log1p(-np.array(_REGION_LEVELS))
    ax.contourf(*grids, drop, [-1e-6, *heights], cmap="Blues_r", alpha=0.5)
    lines = ax.contour(*grids, drop, heights, colors="black", linewidths=0.6)
    line_labels = {height: f"{level:.0%}" for height, level in zip(heights, _REGION_LEVELS)}
    ax.clabel(lines, fmt=line_labels, fontsize=8)
    ax.plot(*estimates, "k+", ms=9, clip_on=False)
    return ax
