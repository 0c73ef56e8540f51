"""Rows of a summary: chosen by its own columns or by true parameters, and labelled with those."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from zkjax.errors import InputError, UnknownKeyword, is_number, require_choice
from zkjax.studies.blocks import Cell
from zkjax.studies.performance.measures import SummaryRow

Filter: TypeAlias = float | str | Iterable[float | str] | None
"""A value to keep, or several. None keeps all."""


class Filters(NamedTuple):
    """What to keep of each column of a summary that says what a row is."""

    scenario: Filter
    n: Filter
    model: Filter
    parameter: Filter
    measure: Filter
    method: Filter
    level: Filter


KEYS = Filters._fields
_TAKEN = (*Cell._fields, *SummaryRow._fields, "truth", "reference")
_PREFIX = "true:"
# So that 0.3 finds the 0.30000000000000004 of a grid.
_SAME_VALUE = 1e-12


def as_list(wanted: object) -> list[object]:
    """Return one value or several as a list, which is empty for None."""
    if wanted is None:
        return []
    return list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]


def settings_of(scenarios: pd.DataFrame, of_groups: Iterable[str] = ()) -> pd.DataFrame:
    """Return the scenarios, with a prefix before each name that a summary uses for a column of its own.

    `of_groups` names the columns that are `group_factors`.
    """
    settings = scenarios.rename(columns=lambda name: _PREFIX + name if name in _TAKEN else name)
    settings.attrs["group_factors"] = list(of_groups)
    return settings


def group_factors(settings: pd.DataFrame) -> list[str]:
    """Return the settings that describe a design's groups, with their number first. They decide n, and stand for it."""
    return list(settings.attrs.get("group_factors", ()))


def column_for(name: str, settings: pd.DataFrame) -> str:
    """Return the column of a labelled summary that a name stands for. The prefix may come before any true parameter."""
    return name if name in settings else name.removeprefix(_PREFIX)


def with_settings(summary: pd.DataFrame, settings: pd.DataFrame) -> pd.DataFrame:
    """Return the summary with each scenario's true parameters after its number."""
    labels = settings.iloc[summary["scenario"].to_numpy(int)].set_axis(summary.index)
    return pd.concat([summary[["scenario"]], labels, summary.drop(columns="scenario")], axis=1)


def _as_offered(value: object, offered: list[object]) -> object:
    """Return the offered number that differs from the value only by rounding, or else the value."""
    if not is_number(value) or value in offered:
        return value
    numbers = [number for number in offered if is_number(number)]
    size = max(map(abs, numbers), default=0) if value == 0 else abs(value)
    return next((number for number in numbers if abs(number - value) <= _SAME_VALUE * size), value)


def require_true_parameters(keywords: Iterable[str], settings: pd.DataFrame) -> None:
    """Raise `UnknownKeyword` unless each keyword names a true parameter."""
    for name in keywords:
        if column_for(name, settings) not in settings:
            known = ", ".join([*KEYS, *settings])
            raise UnknownKeyword(f"got an unexpected keyword argument {name!r}; rows are chosen by: {known}")


def chosen_rows(summary: pd.DataFrame, filters: Mapping[str, Filter], settings: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a labelled summary that have, in each named column, the given value or one of several.

    A value that the column does not hold raises `InputError`, and so do filters that leave no row together.
    """
    rows = summary
    for name, wanted in filters.items():
        column = column_for(name, settings)
        if wanted is None:
            continue
        in_summary = summary[column].dropna().unique().tolist()
        values = [_as_offered(value, in_summary) for value in as_list(wanted)]
        matching = rows[rows[column].isin(values)]
        # A list may name a value that another filter rules out, so that the order of the filters does not matter.
        offered = in_summary if len(matching) else rows[column].dropna().unique().tolist()
        for value in values or [wanted]:
            require_choice(column, value, offered)
        rows = matching
    return rows


def rows_of_each_measure(summary: pd.DataFrame, filters: Mapping[str, Filter], settings: pd.DataFrame) -> pd.DataFrame:
    """Return `chosen_rows` of each measure in turn, so that no filter can silently take one away.

    A measure that has no level, or no parameter, is exempt from that filter.
    """
    parts = []
    for measure in dict.fromkeys(as_list(filters["measure"])):
        rows = summary[summary["measure"] == measure]
        exempt = {key: None for key in ("level", "parameter") if rows[key].isna().all()}
        others = {key: wanted for key, wanted in (dict(filters) | exempt).items() if key != "measure"}
        try:
            parts.append(chosen_rows(summary, {"measure": str(measure), **others}, settings))
        except InputError as error:
            raise InputError(f"for the measure {measure!r}: {error}") from None
    return pd.concat(parts)


def with_named_methods(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows in which a test, which belongs to no one model, has its own name under `model` too."""
    return rows.assign(model=np.where(rows["model"].isna(), rows["method"], rows["model"]))


def varying(rows: pd.DataFrame, columns: Iterable[str]) -> list[str]:
    """Return those of the columns that have several values."""
    return [column for column in columns if rows[column].nunique() > 1]


def telling_apart(rows: pd.DataFrame, known: list[str], candidates: Iterable[str]) -> list[str]:
    """Return those of the candidate columns that tell rows apart which the `known` and the earlier ones do not."""

    def kinds(columns: list[str]) -> int:
        return len(rows[list(dict.fromkeys(columns))].drop_duplicates()) if columns else 1

    needed: list[str] = []
    for column in candidates:
        if kinds([*known, *needed, column]) > kinds([*known, *needed]):
            needed.append(column)
    return needed
