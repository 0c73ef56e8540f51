"""A titled table with notes, for a terminal or a notebook."""

import html
import re
from collections.abc import Iterable
from typing import Any, Self

import pandas as pd

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def number(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return ""
    return f"{value:.3f}" if 1000 <= abs(value) < 1e12 else f"{value:.6g}"


def printable(text: str) -> str:
    """Users' text must not send commands to a terminal."""
    return _CONTROL.sub("?", text)


def as_text(table: pd.DataFrame, index: bool = True, most: int | None = None) -> str:
    return printable(table.map(number).to_string(index=index, max_rows=most, na_rep=""))


class Report(str):
    """Plain text that shows as a table in Jupyter."""

    _html: str

    @classmethod
    def of(
        cls,
        title: str,
        table: pd.DataFrame,
        notes: Iterable[str] = (),
        index: bool = True,
        most: int | None = None,
    ) -> Self:
        notes = list(notes)
        body = as_text(table, index, most) if len(table) else ""
        report = cls(printable("\n\n".join(filter(None, [title, body, "\n".join(notes)]))))
        paragraphs = [f"<p>{html.escape(text).replace(chr(10), '<br>')}</p>" for text in (title, *notes)]
        shown = table.map(number).to_html(index=index, max_rows=most, escape=True)
        report._html = "".join([paragraphs[0], shown, *paragraphs[1:]])
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
