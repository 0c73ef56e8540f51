"""From the long rows of a summary to a paper's table."""

import pandas as pd

from zkjax.errors import InputError, require_choice
from zkjax.report.rounding import with_errors
from zkjax.report.wide_table import WideTable
from zkjax.studies.results.choosing import (
    KEYS,
    as_list,
    column_for,
    group_factors,
    telling_apart,
    varying,
    with_named_methods,
)


def _index_of(keys: pd.DataFrame) -> pd.Index:
    """Return an index with a level for each column. A key that a row lacks is empty."""
    keys = keys.astype(object).where(keys.notna(), "").infer_objects()
    return pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])


def _numbered(rows: pd.DataFrame, keys: list[str]) -> pd.Series:
    """Return for each row the number of its combination of these keys, in the order in which they first occur."""
    return rows.groupby(keys, sort=False, dropna=False).ngroup()


def _nested(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return each combination of the keys once, with each key's values together within those of the one before."""
    ranks = pd.DataFrame({key: _numbered(rows, [key]) for key in keys})
    return rows.loc[ranks.drop_duplicates().sort_values(keys).index, keys]


def _note_on_failures(rows: pd.DataFrame, replicates: int) -> list[str]:
    """Return a sentence if some entries rest on fewer replicates than were drawn."""
    least, most = rows["used"].min(), rows["used"].max()
    if least >= replicates:
        return []
    span = f"{least:,} to {most:,}" if least < most else f"{least:,}"
    return [f"The entries rest on {span} of {replicates:,} replicates."]


def wide_table(rows: pd.DataFrame, columns: object, settings: pd.DataFrame, replicates: int) -> WideTable:
    """Return labelled rows with the keys in `columns` across the page, and the scenarios and n down it.

    Any further key that tells entries apart is added: the parameter down the page, and the others across it.
    """
    across = [column_for(str(name), settings) for name in as_list(columns)]
    for name in across:
        require_choice("entry of columns:", name, [*KEYS, *settings])
    if not across or len(set(across)) < len(across):
        raise InputError(f"columns must name one or more keys, each once, not {columns!r}")
    rows = with_named_methods(rows)
    across = [key for key in varying(rows, ["measure"]) if key not in across] + across
    sizes = group_factors(settings) or ["n"]
    others = varying(rows, [key for key in ("parameter", *settings) if key not in sizes])
    down = [key for key in [*others, *sizes] if key not in across]
    down = telling_apart(rows, down + across, ["scenario"]) + down
    across += telling_apart(rows, down + across, ["model", "method", "level", "parameter"])
    down = down or [next(key for key in ("parameter", "measure", "scenario", "level") if key not in across)]
    if {"model", "method"} <= set(across):
        rows = rows.assign(method=rows["method"].where(rows["method"] != rows["model"]))

    by_group = rows.groupby(["measure", "parameter"], dropna=False, sort=False)
    entries = pd.concat([pd.Series(with_errors(group["value"], group["mcse"]), group.index) for _, group in by_group])
    row_keys, column_keys = _nested(rows, down), _nested(rows, across)
    row_numbers, column_numbers = _numbered(rows, down), _numbered(rows, across)
    grid = entries[rows.index].set_axis([row_numbers, column_numbers]).unstack(fill_value="")
    cells = grid.loc[row_numbers[row_keys.index], column_numbers[column_keys.index]].to_numpy()
    table = WideTable(cells, _index_of(row_keys), _index_of(column_keys))
    table.attrs["notes"] = _note_on_failures(rows, replicates)
    return table
