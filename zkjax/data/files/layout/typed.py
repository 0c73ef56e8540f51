"""The sheet of a format whose columns have names and types."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from zkjax.data.files import fields
from zkjax.data.files.layout.names import ROW_NAMES, row_name_columns, unique
from zkjax.data.files.sheet import Sheet
from zkjax.data.files.source import Source
from zkjax.data.files.value_labels import Labelled


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with the named levels of its index as its first columns, and row names as its last."""
    index = frame.index
    if any(index.names):
        return frame.reset_index(allow_duplicates=True)
    if index.nlevels > 1 or any(index.equals(pd.RangeIndex(first, first + len(index))) for first in (0, 1)):
        return frame
    return frame.assign(**{ROW_NAMES: index})


def _without_empty_text(series: pd.Series) -> pd.Series:
    """Return a column in which empty text is missing, as Stata, SPSS and SAS mean it."""
    if series.dtype.kind != "O" or pd.api.types.infer_dtype(series) not in ("string", "categorical"):
        return series
    empty = [value for value in series.dropna().unique() if isinstance(value, str) and not value.strip()]
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_categories(empty) if empty else series
    return series.mask(series.isin(empty)) if empty else series


def _replaced(series: pd.Series, replace: Mapping[str, str]) -> pd.Series:
    """Return a column with the user's replacements made. Only if there are any do numbers become text."""
    codes, distinct = pd.factorize(series)
    old = list(map(fields.as_text, distinct))
    new = [fields.replaced(text, replace) for text in old]
    if new == old:
        return series
    values = [
        np.nan if text != before and text.lower() in fields.MISSING_TEXT else text for text, before in zip(new, old)
    ]
    replaced = pd.Series(np.array([*values, np.nan], object)[codes], series.index, object)
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return replaced
    levels = dict.fromkeys(fields.replaced(fields.as_text(level), replace) for level in series.cat.categories)
    return replaced.astype(pd.CategoricalDtype([level for level in levels if level in values], series.cat.ordered))


def typed_sheet(source: Source, frame: pd.DataFrame, replace: Mapping[str, str]) -> Sheet:
    """Return the sheet of a frame. Labels that name categories are applied, and others wait for the column's role."""
    frame = _with_index_as_columns(frame)
    index = pd.RangeIndex(1, len(frame) + 1)
    given_names = [fields.tidy(str(name)) for name in frame]
    names = unique([name or f"column {position}" for position, name in enumerate(given_names, 1)])
    sheet = Sheet(source.name, source.kind, {}, index, "row", notes=list(source.notes))
    for name, (stored_name, series) in zip(names, frame.set_axis(index).items()):
        series = _without_empty_text(series).rename(name)
        if source.value_labels.get(stored_name):
            labelled = Labelled(series, source.value_labels[stored_name], replace)
            if labelled.names_categories:
                series = labelled.categories(sheet.notes)
            else:
                sheet.labelled[name] = labelled
        elif replace:
            series = _replaced(series, replace)
        sheet.columns[name] = series
    if sheet.columns:
        sheet.row_names = row_name_columns(sheet, dict(zip(names, given_names)))
    return sheet
