"""Estimates with their errors, rounded for a reader, in one table or in sections."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from zkjax.report.text import Report

_DECIMALS = 4
_MOST_DECIMALS = 7
_LEAST_P = 1e-4
_ON_THE_SCALE = ("estimate", "se", "lower", "upper")


def _number_format(estimate: float, se: float) -> str:
    """Return the format of a row: 4 decimals, more for a small error so that it keeps 2 digits, fewer for a large."""
    size = se if 0 < se < math.inf else abs(estimate)
    if not 0 < size < math.inf:
        return f".{_DECIMALS}f"
    exponent = math.floor(math.log10(size))
    if exponent < -2:
        decimals = 1 - exponent
        is_tiny = decimals > _MOST_DECIMALS and not abs(estimate) > 10**-_DECIMALS
        return ".3e" if is_tiny else f".{min(decimals, 2 * _MOST_DECIMALS)}f"
    return f".{_DECIMALS if exponent < 1 else max(0, _DECIMALS - 1 - exponent)}f"


def _cell(column: str, value: float, number_format: str) -> str:
    """Return one value as text; nothing if it is missing."""
    if math.isnan(value):
        return ""
    if column == "p":
        return f"<{_LEAST_P:.{_DECIMALS}f}" if value < _LEAST_P else f"{value:.{_DECIMALS}f}"
    if abs(value) >= 1e9:
        return f"{value:.3e}"
    return format(value, number_format if column in _ON_THE_SCALE else ".2f")


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with the columns `estimate` and `se`, and any of `z`, `p`, `lower` and `upper`, as text."""
    formats = list(map(_number_format, table["estimate"], table["se"]))
    return pd.DataFrame(
        {name: [_cell(name, *pair) for pair in zip(values, formats)] for name, values in table.items()}, table.index
    )


def _html_row(label: str, cells: Iterable[str], tag: str = "td") -> str:
    """Return one row of an HTML table."""
    rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr><th>{html.escape(label)}</th>{rest}</tr>"


def in_sections(title: str, table: pd.DataFrame, sections: Mapping[str, Sequence[str]], notes: list[str]) -> Report:
    """Return the report of a `rounded` table, whose rows stand under headings. Its columns line up throughout."""
    cells = rounded(table)
    label_width = max(map(len, cells.index))
    widths = [max(len(name), *map(len, values)) for name, values in cells.items()]

    def line(label: str, values: Iterable[str]) -> str:
        return "  ".join([label.ljust(label_width), *map(str.rjust, values, widths)]).rstrip()

    blocks = []
    html_rows = [f"<thead>{_html_row('', cells.columns, 'th')}</thead><tbody>"]
    for heading, names in sections.items():
        blocks.append("\n".join([heading, *(line(name, cells.loc[name]) for name in names)]))
        html_rows.append(
            f'<tr><td colspan="{len(widths) + 1}" style="text-align: left"><em>{html.escape(heading)}</em></td></tr>'
        )
        html_rows += [_html_row(name, cells.loc[name]) for name in names]
    html_table = f'<table class="dataframe">{"".join(html_rows)}</tbody></table>'
    return Report._around(title, "\n".join([line("", cells.columns), "\n\n".join(blocks)]), html_table, notes)
