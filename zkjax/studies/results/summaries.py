"""The summary that a caller asks for: on all replicates or the complete ones, with further and paired measures."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import reduce

import numpy as np
import pandas as pd

from zkjax.errors import InputError, require_choice
from zkjax.studies.blocks import Block, Cell, Task
from zkjax.studies.performance.complete import on_complete_replicates
from zkjax.studies.performance.further import FURTHER_MEASURES, further_moments
from zkjax.studies.performance.measures import SummaryRow, frame_of, summary_of
from zkjax.studies.performance.moments import Moments
from zkjax.studies.performance.paired import PAIRED_MEASURES, Reference, paired_moments
from zkjax.studies.performance.series import Series, series_of
from zkjax.studies.performance.tallies import Quantity, Tallies, tally
from zkjax.studies.results.replicates import Blocks

_MEASURES = FURTHER_MEASURES | PAIRED_MEASURES

_SecondPass = Callable[[Cell, Mapping[Quantity, Series]], Iterable[tuple[Quantity, Moments]]]
"""Given a block's cell and series, it yields moments whose kind is a measure."""


def _checked_reference(reference: object, usual: pd.DataFrame) -> Reference:
    """Return the reference, or raise `InputError` unless it names a model, a method or both of a `usual` summary."""
    rows = usual[usual["measure"] != "status"]
    if isinstance(reference, list | tuple):
        pairs = rows[["model", "method"]].dropna().drop_duplicates().itertuples(index=False, name=None)
        require_choice("reference", tuple(reference), pairs)
        return reference[0], reference[1]
    require_choice("reference", reference, pd.concat([rows["model"], rows["method"]]).dropna().unique())
    return str(reference)


class Summaries:
    """The summaries of one result. Whatever takes a second pass over its blocks is computed once."""

    def __init__(self, blocks: Blocks, tallies: Mapping[Cell, Tallies]) -> None:
        """Keep the blocks, and the `tallies` of all their replicates."""
        self._blocks = blocks
        self._layout = blocks.layout
        self._tallies = {False: tallies}
        self._frames: dict[tuple[Reference | None, bool], pd.DataFrame] = {}

    def _blocks_of(self, tasks: list[Task], complete: bool) -> Iterator[Block]:
        """Yield the blocks of one cell, perhaps with only their complete replicates."""
        # Only a user's own methods can give blocks different columns.
        keys = {key for task in tasks for key in self._blocks[task]} if complete and self._layout.get("methods") else ()
        for task in tasks:
            block = self._blocks[task]
            yield on_complete_replicates(block, keys or block) if complete else block

    def tallies(self, complete: bool) -> Mapping[Cell, Tallies]:
        """Return the tallies of all replicates, or of the complete ones."""
        if complete not in self._tallies:
            by_cell = {}
            for cell, tasks in self._blocks.by_cell().items():
                by_block = (tally(block, cell.scenario, self._layout) for block in self._blocks_of(tasks, complete))
                by_cell[cell] = reduce(Tallies.merged, by_block)
            self._tallies[complete] = by_cell
        return self._tallies[complete]

    def _second_pass(self, moments_of: _SecondPass, complete: bool) -> pd.DataFrame:
        """Return the rows of the measures whose moments the function gives, each with its `reference`."""
        rows = []
        references = []
        for cell, tasks in self._blocks.by_cell().items():
            merged: dict[Quantity, Moments] = {}
            for block in self._blocks_of(tasks, complete):
                with np.errstate(invalid="ignore", over="ignore"):  # an interval may be infinitely wide
                    for quantity, moments in moments_of(cell, series_of(block, cell.scenario, self._layout)):
                        merged[quantity] = merged[quantity].merged(moments) if quantity in merged else moments
            for quantity, moments in merged.items():
                rows.append((cell, SummaryRow.of(quantity, quantity.kind, _MEASURES[quantity.kind](moments))))
                references.append(quantity.reference)
        return frame_of(rows).assign(reference=references)

    def _further(self, complete: bool) -> pd.DataFrame:
        """Return the rows of all further measures."""
        if (None, complete) not in self._frames:
            tallies = self.tallies(complete)
            rows = self._second_pass(lambda cell, series: further_moments(series, tallies[cell]), complete)
            self._frames[None, complete] = rows.drop(columns="reference")
        return self._frames[None, complete]

    def _paired(self, reference: Reference, complete: bool) -> pd.DataFrame:
        """Return the rows of all paired measures."""
        if (reference, complete) not in self._frames:
            rows = self._second_pass(lambda _, series: paired_moments(series, reference), complete)
            self._frames[reference, complete] = rows
        return self._frames[reference, complete]

    def frame(self, measures: Collection[object], reference: object, complete: bool) -> pd.DataFrame:
        """Return the usual measures, the further ones if one is among `measures`, and with a reference the paired."""
        usual = summary_of(self.tallies(complete), self._layout["truths"])
        for measure in measures:
            if measure in PAIRED_MEASURES and reference is None:
                raise InputError(f"{measure} compares two methods: name one as reference=")
            require_choice("measure", measure, [*usual["measure"].unique(), *_MEASURES])
        parts = [usual]
        if any(measure in FURTHER_MEASURES for measure in measures):
            parts.append(self._further(complete))
        if reference is not None:
            parts.append(self._paired(_checked_reference(reference, usual), complete))
        if len(parts) == 1:
            return usual
        rows = pd.concat([part for part in parts if len(part)] or [usual], ignore_index=True)
        cell_number = rows.groupby(list(Cell._fields), sort=False).ngroup()
        return rows.iloc[cell_number.argsort(kind="stable")].reset_index(drop=True)
