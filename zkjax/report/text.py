"""A titled table with notes, for a terminal or a notebook."""

import html
import math
import re
from collections.abc import Iterable
from typing import Self

import pandas as pd

# Every control character but the tab and the line feed.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def number(value: object) -> str:
    """Return a value as a table shows it: a float with 6 digits, or from 1000 with 3 decimals, and NaN as nothing."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.3f}" if 1000 <= abs(value) < 1e12 else f"{value:.6g}"


def named(key: object, value: object) -> str:
    """Return a value for a heading or a legend: a name as it is, and a number after its key, as in "n = 50"."""
    return value if isinstance(value, str) else f"{key} = {number(value)}"


def printable(text: str) -> str:
    """Return the text with "?" for each control character, so that users' text sends no command to a terminal."""
    return _CONTROL.sub("?", text)


def as_text(table: pd.DataFrame, index: bool = True, most: int | None = None) -> str:
    """Return the table in aligned columns, perhaps without its `index`, and shortened to `most` rows."""
    return printable(table.map(number).to_string(index=index, max_rows=most, na_rep=""))


def _paragraph(text: str) -> str:
    """Return the text as a paragraph of HTML, with its line breaks."""
    escaped = html.escape(text).replace("\n", "<br>")
    return f"<p>{escaped}</p>"


class Report(str):
    """A title, a table and notes, as `Fit.summary` and `StudyResult.report` return them.

    It is a string, to print, search or write to a file. At a prompt it shows without quotation marks, and in Jupyter
    it shows as a table.

    Examples:
        >>> import zkjax as zk
        >>> report = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}).summary()
        >>> isinstance(report, str)
        True
        >>> [line.split()[0] for line in report.splitlines() if line.startswith(("lam", "pi_"))]
        ['lam', 'pi_0']
    """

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
        """Return the report of a table.

        Args:
            title: The text above the table.
            table: The values. A table without rows is left out of the text.
            notes: The lines below the table.
            index: Whether to show the labels of the rows.
            most: The most rows to show; by default, all.

        Returns:
            The text, with an empty line between the title, the table and the notes.

        Examples:
            >>> import pandas as pd
            >>> from zkjax.report.text import Report
            >>> Report.of("Estimates", pd.DataFrame({"value": [0.25]}, ["pi_0"]), ["A note."])
            Estimates
            <BLANKLINE>
                 value
            pi_0  0.25
            <BLANKLINE>
            A note.
        """
        body = as_text(table, index, most) if len(table) else ""
        return cls._around(title, body, table.map(number).to_html(index=index, max_rows=most, escape=True), list(notes))

    @classmethod
    def _around(cls, title: str, body: str, html_table: str, notes: list[str]) -> Self:
        """Return the report of a table that is already text and HTML."""
        sections = [section for section in (title, body, "\n".join(notes)) if section]
        report = cls(printable("\n\n".join(sections)))
        report._html = "".join([_paragraph(title), html_table, *map(_paragraph, notes)])
        return report

    def __repr__(self) -> str:
        """Return the text itself, so that a prompt shows it as `print` does."""
        return str(self)

    def _repr_html_(self) -> str:
        """Return the HTML that Jupyter shows."""
        return self._html
