"""`WideTable`: a frame of rounded entries that writes itself as a paper's table."""

import html
import os
import re
from itertools import groupby
from pathlib import Path
from typing import TextIO

import pandas as pd

from zkjax.report import export
from zkjax.report.export import latex_row
from zkjax.report.text import named, number

_Target = str | os.PathLike[str] | TextIO | None
_LEADING_MINUS = re.compile(r"^-(?=[\d.]|inf)")


def _written(text: str, target: _Target) -> str | None:
    """Return the text if there is no target, and otherwise write it there, as the writers of pandas do."""
    if target is None:
        return text
    if isinstance(target, str | os.PathLike):
        Path(target).write_text(text, "utf-8")
    else:
        target.write(text)
    return None


def _labels(index: pd.Index) -> list[tuple[object, ...]]:
    """Return each label of an index as a tuple, with an entry for each level."""
    return list(index) if index.nlevels > 1 else [(label,) for label in index]


def _headings(columns: pd.Index) -> list[tuple[str, ...]]:
    """Return each column's heading at each level."""
    return [tuple(map(named, columns.names, label)) for label in _labels(columns)]


def _latex(value: object, escape: bool = True) -> str:
    """Return a label or an entry in LaTeX, with a true minus sign."""
    text = " ".join(number(value).split())
    return _LEADING_MINUS.sub("$-$", export.escape_latex(text) if escape else text)


class WideTable(pd.DataFrame):
    """A frame whose entries are text such as "0.946 (0.005)", as `StudyResult.table` returns it.

    Its `to_latex`, `to_markdown` and `to_csv` need no further package. Each returns the text, or writes it to a file.
    `attrs["notes"]` says if some entries rest on fewer replicates than were drawn.

    Examples:
        >>> import zkjax as zk
        >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
        >>> print(study.run().table("coverage", parameter="lam").to_markdown(), end="")
        | n | model |
        | --- | --- |
        | 100 | 0.93 (0.02) |
    """

    @property
    def _constructor(self) -> type["WideTable"]:
        return WideTable

    @property
    def _notes(self) -> list[str]:
        """The lines that go below the table."""
        return list(self.attrs.get("notes", []))

    def __repr__(self) -> str:
        return "\n".join([self.to_string(), *self._notes])

    def _repr_html_(self) -> str:
        return "".join([self.to_html(), *(f"<p>{html.escape(note)}</p>" for note in self._notes)])

    def _flat(self) -> pd.DataFrame:
        """Return a plain frame with one line of headings, and with the rows' labels as its first columns."""
        headings = [", ".join(filter(None, heading)) for heading in _headings(self.columns)]
        rows = [[*label, *entries] for label, entries in zip(_labels(self.index), self.to_numpy())]
        return pd.DataFrame(rows, columns=[*(name or "" for name in self.index.names), *headings])

    def to_csv(self, path_or_buf: _Target = None, **options: object) -> str | None:
        """Return or write the table as CSV, with one line of headings. Any `options` are those of pandas."""
        flat = self._flat()
        for position in range(self.index.nlevels):
            flat.isetitem(position, flat.iloc[:, position].map(export.inert))
        options = {"index": False, "lineterminator": "\n"} | options
        return flat.rename(columns=export.inert).to_csv(path_or_buf, **options)

    def to_markdown(self, buf: _Target = None) -> str | None:
        """Return or write the table in Markdown."""
        notes = "".join(f"\n{note}\n" for note in self._notes)
        return _written(export.to_markdown(self._flat()) + notes, buf)

    def _latex_head(self, escape: bool) -> list[str]:
        """Return a line of headings for each level of the columns. A heading spans its columns, above a short rule."""
        headings = _headings(self.columns)
        stubs = self.index.nlevels
        lines = []
        for level in range(self.columns.nlevels - 1):
            cells = [""] * stubs
            rules = []
            first = stubs + 1
            for (*_, heading), below in groupby(heading[: level + 1] for heading in headings):
                width = len(list(below))
                cells.append(rf"\multicolumn{{{width}}}{{c}}{{{_latex(heading, escape)}}}")
                rules.append(rf"\cmidrule(lr){{{first}-{first + width - 1}}}")
                first += width
            lines += [latex_row(cells), " ".join(rules)]
        names = [_latex(name or "", escape) for name in self.index.names]
        return [*lines, latex_row(names + [_latex(heading[-1], escape) for heading in headings])]

    def _latex_body(self, escape: bool) -> list[str]:
        """Return a line for each row. A label that repeats the one above is left out, and a new group gets space."""
        lines = []
        above: tuple[object, ...] = ()
        for label, entries in zip(_labels(self.index), self.to_numpy()):
            differs = [mine != theirs for mine, theirs in zip(label, above)]
            repeated = differs.index(True) if any(differs) else 0
            if above and not repeated and len(label) > 1:
                lines.append(r"\addlinespace")
            lines.append(
                latex_row([""] * repeated + [_latex(value, escape) for value in (*label[repeated:], *entries)])
            )
            above = label
        return lines

    def to_latex(
        self, buf: _Target = None, *, caption: str | None = None, label: str | None = None, escape: bool = True
    ) -> str | None:
        """Return or write the table in LaTeX, for the package booktabs. With a caption or a label it is a float.

        Those two are LaTeX as they stand. So are the labels of rows and columns, if `escape` is false.
        """
        width = self.index.nlevels + self.shape[1]
        lines = [
            rf"\begin{{tabular}}{{{'l' * self.index.nlevels}{'r' * self.shape[1]}}}",
            r"\toprule",
            *self._latex_head(escape),
            r"\midrule",
            *self._latex_body(escape),
            r"\bottomrule",
            *(latex_row([rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {_latex(note)}}}"]) for note in self._notes),
            r"\end{tabular}",
        ]
        if caption or label:
            heads = [rf"\{command}{{{text}}}" for command, text in (("caption", caption), ("label", label)) if text]
            lines = [r"\begin{table}", r"\centering", *heads, r"\medskip", *lines, r"\end{table}"]
        return _written("\n".join(lines) + "\n", buf)
