"""Legends that stand beside the data, and inside the figure."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from zkjax.errors import warn_at_callers_line
from zkjax.report.figures import literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

Entry = tuple["Artist", str]
"""A symbol and its words."""

_FONT_SIZES = (8.5, 7, 6, 5)
_LONGEST_LINE = 36
# In inches: the most that a legend may add to a figure that was made for it, and its distance from the axes.
_MOST_ADDED = 6.0
_GAP = 0.15
# The most that a legend may take of the width of a caller's axes.
_MOST_SHARE = 0.45


def blank(words: str) -> Entry:
    """Return an entry that has no symbol."""
    from matplotlib.lines import Line2D

    return Line2D([], [], linestyle="none"), words


def _shortenings(entries: Sequence[Entry]) -> Iterator[tuple[Sequence[Entry], float]]:
    """Yield the entries in ever smaller type, and then ever fewer of them."""
    for size in _FONT_SIZES:
        yield entries, size
    kept = len(entries)
    while kept := kept * 3 // 4:
        yield [*entries[:kept], blank(f"and {len(entries) - kept} more")], _FONT_SIZES[-1]


def _add_fitting_legend(
    make: Callable[..., "Legend"], figure: "Figure", entries: Sequence[Entry], width: float, height: float
) -> float:
    """Add the largest legend that keeps within so many inches, and return its width; 0 if none does."""

    def made(shown: Sequence[Entry], size: float, columns: int) -> tuple["Legend", float, float]:
        labels = [literal(textwrap.fill(words, _LONGEST_LINE)) for _, words in shown]
        legend = make([symbol for symbol, _ in shown], labels, frameon=False, fontsize=size, ncols=columns)
        box = legend.get_window_extent()
        return legend, box.width / figure.dpi, box.height / figure.dpi

    for shown, size in _shortenings(entries):
        legend, its_width, its_height = made(shown, size, 1)
        columns = math.ceil(its_height / height)
        while its_height > height and columns <= len(shown) and its_width <= width:
            legend.remove()
            legend, its_width, its_height = made(shown, size, columns)
            columns += 1
        if its_width <= width and its_height <= height:
            return its_width + _GAP
        legend.remove()
    warn_at_callers_line("the axes are too small for a legend beside them, so it is left out", UserWarning)
    return 0


def _widen(figure: "Figure", inches: float) -> None:
    """Make a figure so much wider."""
    figure.set_figwidth(figure.get_figwidth() + inches)


def beside_axes(ax: "Axes", entries: Sequence[Entry], may_widen: bool) -> None:
    """Put a legend to the right of the axes. Unless it `may_widen` their figure, they give up the room for it."""
    if not entries:
        return
    figure = ax.figure.figure
    is_first = ax.get_legend() is None
    box = ax.get_window_extent()
    width, height = box.width / figure.dpi, box.height / figure.dpi
    make = partial(ax.legend, loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0.3)
    taken = _add_fitting_legend(make, figure, entries, _MOST_ADDED if may_widen else _MOST_SHARE * width, height)
    if may_widen:
        _widen(figure, taken)
    elif is_first and (figure.get_layout_engine() is None or ax.get_subplotspec() is None):
        left, bottom, share_of_width, share_of_height = ax.get_position().bounds
        ax.set_position((left, bottom, share_of_width * (1 - taken / width), share_of_height))
        ax.set_in_layout(True)  # so that a later `tight_layout` still places them


def beside_figure(figure: "Figure", entries: Sequence[Entry]) -> None:
    """Put a legend to the right of all the axes of a figure with a constrained layout, and widen it for that."""
    if entries:
        make = partial(figure.legend, loc="outside right upper")
        _widen(figure, _add_fitting_legend(make, figure, entries, _MOST_ADDED, figure.get_figheight() - 2 * _GAP))
