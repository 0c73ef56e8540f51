"""Tables as CSV, Markdown and LaTeX, in which users' text stays text."""

import re
from typing import Any

import pandas as pd

from zkjax.report.text import number

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(number(value).split())


def _inert(value: Any) -> Any:
    """A spreadsheet runs a cell that begins with one of these characters."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def to_csv(table: pd.DataFrame) -> str:
    return table.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _rows(table: pd.DataFrame, escape: Any) -> list[list[str]]:
    return [
        [escape(_cell(value)) if isinstance(value, str) else _cell(value) for value in row]
        for row in [table.columns, *table.itertuples(index=False)]
    ]


def to_markdown(table: pd.DataFrame) -> str:
    head, *body = _rows(table, lambda text: re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text))
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *body])


def to_latex(table: pd.DataFrame) -> str:
    """A booktabs tabular."""
    head, *body = _rows(
        table, lambda text: re.sub(r"[\\~^<>|\[*&%$#_{}]", lambda m: _LATEX.get(m[0], "\\" + m[0]), text)
    )
    align = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    lines = [" & ".join(row) + r" \\" for row in [head, *body]]
    parts = [rf"\begin{{tabular}}{{{align}}}", r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule"]
    return "\n".join([*parts, r"\end{tabular}", ""])


FORMATS = {".csv": to_csv, ".md": to_markdown, ".tex": to_latex}
