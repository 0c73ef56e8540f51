"""Plots of a study, from its summary or its replicates."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from zkjax.report.figures import MARKERS, colour, labelled_axes, literal, marker
from zkjax.report.legends import Entry, beside_axes, beside_figure, blank

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

DASHES = ("-", "--", ":", "-.")
# So many settings can be told apart beside the methods' colours, and so many if they have the colours to themselves.
_MOST_BY_SHAPE = 16
_MOST_BY_COLOUR = 40
# More lines than this are drawn thin.
_FEW_LINES = 12
_PANELS_IN_A_ROW = 4
_PANEL_INCHES = (2.7, 2.3)
_LONGEST_TITLE = 30
_MOST_INTERVALS = 1000


class Curve(NamedTuple):
    """One method's values of a measure, in one setting of all that is not on the horizontal axis."""

    label: str
    method: str
    setting: str
    x: Shaped[np.ndarray, " points"]
    value: Float[np.ndarray, " points"]
    mcse: Float[np.ndarray, " points"]


class Panel(NamedTuple):
    """The curves of one facet."""

    titles: tuple[str, ...]
    """One, or that of its row and that of its column."""
    curves: list[Curve]


class AxesSpec(NamedTuple):
    """What all panels share."""

    xlabel: str
    ylabel: str
    ideals: Sequence[float]
    """Heights that get a dashed line."""


class _Styles:
    """A colour for each method and a shape for each setting. If only one of the two varies, it gets both."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        self._methods = list(dict.fromkeys(curve.method for curve in curves))
        self._settings = list(dict.fromkeys(curve.setting for curve in curves))
        self._has_methods = len(self._methods) > 1
        most = _MOST_BY_SHAPE if self._has_methods else _MOST_BY_COLOUR
        self._has_settings = 1 < len(self._settings) <= most

    def _line(self, method: int | None, setting: int | None) -> "Line2D":
        """Return an empty line in the style of a method and a setting, by their numbers, or of just one of them."""
        from matplotlib.lines import Line2D

        if not (self._has_methods and self._has_settings):
            series = (setting if self._has_settings else method) or 0
            return Line2D([], [], color=colour(series), marker=marker(series), ms=4)
        line = Line2D([], [], color="0.3" if method is None else colour(method), ms=4)
        if setting is not None:
            line.set(marker=marker(setting), linestyle=DASHES[(setting + setting // len(MARKERS)) % len(DASHES)])
        return line

    def of(self, curve: Curve) -> "Line2D":
        """Return an empty line in the style of a curve."""
        return self._line(self._methods.index(curve.method), self._settings.index(curve.setting))

    def entries(self) -> list[Entry]:
        """Return the legend: the methods and then the settings, rather than every pair of them."""
        entries: list[Entry] = []
        if self._has_methods:
            entries += [(self._line(number, None), words) for number, words in enumerate(self._methods)]
        if self._has_settings:
            entries += [(self._line(None, number), words) for number, words in enumerate(self._settings)]
        elif len(self._settings) > 1:
            entries.append(blank(f"a line for each of {len(self._settings)} settings: see facet= and plot_nested"))
        return entries


def _draw(ax: "Axes", curves: Sequence[Curve], spec: AxesSpec, styles: _Styles) -> None:
    """Draw curves with bands of 1.96 Monte Carlo SEs."""
    is_crowded = len(curves) > _FEW_LINES
    for curve in curves:
        style = styles.of(curve)
        (line,) = ax.plot(curve.x, curve.value, label=literal(curve.label), color=style.get_color(), ms=4)
        line.set(marker=style.get_marker(), linestyle=style.get_linestyle())
        if is_crowded:
            line.set(linewidth=0.8, markersize=3)
        lower, upper = curve.value - 1.96 * curve.mcse, curve.value + 1.96 * curve.mcse
        ax.fill_between(curve.x, lower, upper, color=style.get_color(), alpha=0.05 if is_crowded else 0.2, lw=0)
    for height in spec.ideals:
        ax.axhline(height, color="black", lw=0.8, ls="--")


def _mark_sample_sizes(ax: "Axes", curves: Sequence[Curve]) -> None:
    """Give axes against n a log scale, with a tick at each of these curves' sizes."""
    sizes = sorted({n for curve in curves for n in curve.x})
    ax.set_xscale("log")
    ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
    ax.minorticks_off()


def curves(lines: Sequence[Curve], spec: AxesSpec, ax: "Axes | None") -> "Axes":
    """Return a plot of the curves, with a legend beside it."""
    is_new = ax is None
    ax = labelled_axes(ax, spec.xlabel, spec.ylabel)
    earlier = list(zip(*ax.get_legend_handles_labels()))
    styles = _Styles(lines)
    _draw(ax, lines, spec, styles)
    if spec.xlabel == "n":
        _mark_sample_sizes(ax, lines)
    if entries := styles.entries():
        beside_axes(ax, earlier + entries, may_widen=is_new)
    return ax


def _places(panels: Sequence[Panel]) -> list[tuple[int, int]]:
    """Return the row and the column of each panel. Panels with one title wrap into rows of equal length."""
    if len(panels[0].titles) == 1:
        rows = math.ceil(len(panels) / _PANELS_IN_A_ROW)
        return [divmod(position, math.ceil(len(panels) / rows)) for position in range(len(panels))]
    of_rows, of_columns = (list(dict.fromkeys(titles)) for titles in zip(*(panel.titles for panel in panels)))
    return [(of_rows.index(panel.titles[0]), of_columns.index(panel.titles[1])) for panel in panels]


def facets(panels: Sequence[Panel], spec: AxesSpec, shares_y: bool) -> "Figure":
    """Return a figure with axes for each panel, and one legend beside them all."""
    import matplotlib.pyplot as plt

    places = _places(panels)
    rows, columns = (int(last) + 1 for last in np.max(places, 0))
    size = (_PANEL_INCHES[0] * columns + 0.6, _PANEL_INCHES[1] * rows + 0.5)
    figure, grid = plt.subplots(
        rows, columns, sharex=True, sharey=shares_y, squeeze=False, figsize=size, layout="constrained"
    )
    all_curves = [curve for panel in panels for curve in panel.curves]
    styles = _Styles(all_curves)
    for panel, (row, column) in zip(panels, places):
        has_one_below = (row + 1, column) in places
        has_one_before = (row, column - 1) in places
        ax = labelled_axes(
            grid[row, column], "" if has_one_below else spec.xlabel, "" if has_one_before else spec.ylabel
        )
        ax.tick_params(labelbottom=not has_one_below, labelleft=not (has_one_before and shares_y))
        ax.set_title(literal(textwrap.fill(", ".join(panel.titles), _LONGEST_TITLE)), size="medium")
        _draw(ax, panel.curves, spec, styles)
        if spec.xlabel == "n":
            _mark_sample_sizes(ax, all_curves)
    for place, ax in np.ndenumerate(grid):
        if place not in places:
            ax.remove()
    beside_figure(figure, styles.entries())
    return figure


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
    is_new = ax is None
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
    beside_axes(ax, list(zip(*ax.get_legend_handles_labels())), may_widen=is_new)
    return ax
