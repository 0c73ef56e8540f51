"""Tables as CSV, Markdown and LaTeX, in which users' text stays text."""

import re
from collections.abc import Callable

import pandas as pd

from zkjax.report.text import number

# A spreadsheet runs a cell that begins with one of these characters.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MARKDOWN_SPECIAL = re.compile(r"([\\`*_\[\]<>|&$~])")
_LATEX_SPECIAL = re.compile(r"[\\~^<>|\[*&%$#_{}]")
# The special characters for which a backslash in front does not serve.
_LATEX_SPELLINGS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


def inert(value: object) -> object:
    """Return the value, with an apostrophe in front if a spreadsheet would take it for a formula."""
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def to_csv(table: pd.DataFrame) -> str:
    """Return the table as CSV, with all the digits of its numbers."""
    inert_table = table.map(inert).rename(columns=inert)
    return inert_table.to_csv(index=False, lineterminator="\n")


def _cell(value: object, escape: Callable[[str], str]) -> str:
    """Return a value on one line, escaped if it is text."""
    if value is None:
        return ""
    one_line = " ".join(number(value).split())
    return escape(one_line) if isinstance(value, str) else one_line


def _cells(table: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    """Return the cells of the header, and then of each row."""
    rows = [table.columns, *table.itertuples(index=False)]
    return [[_cell(value, escape) for value in row] for row in rows]


def _escape_markdown(text: str) -> str:
    """Return the text with a backslash before each character that Markdown would act on."""
    return _MARKDOWN_SPECIAL.sub(r"\\\1", text)


def to_markdown(table: pd.DataFrame) -> str:
    """Return the table in Markdown."""
    header, *body = _cells(table, _escape_markdown)
    rule = ["---"] * len(header)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *body])


def escape_latex(text: str) -> str:
    """Return LaTeX that prints the text as it is."""

    def spelling(match: re.Match[str]) -> str:
        character = match[0]
        return _LATEX_SPELLINGS.get(character, "\\" + character)

    return _LATEX_SPECIAL.sub(spelling, text)


def latex_row(cells: list[str]) -> str:
    """Return one line of a tabular."""
    return " & ".join(cells) + r" \\"


def to_latex(table: pd.DataFrame) -> str:
    """Return the table as a booktabs tabular, with its numbers aligned to the right."""
    header, *body = map(latex_row, _cells(table, escape_latex))
    alignment = "".join("r" if pd.api.types.is_numeric_dtype(dtype) else "l" for dtype in table.dtypes)
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


FORMATS: dict[str, Callable[[pd.DataFrame], str]] = {".csv": to_csv, ".md": to_markdown, ".tex": to_latex}
"""The writer for each file ending."""
