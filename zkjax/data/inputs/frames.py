"""Rows from a frame and formulas."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from zkjax.data.arguments import Column, Covariates
from zkjax.data.columns import numbers, one_column, require_aligned
from zkjax.data.counts import as_array
from zkjax.data.dataset import BASE, SINGLE_LABEL, Dataset, Design, Role
from zkjax.data.formulas.columns import Columns, Formula, with_callers_columns
from zkjax.data.formulas.random_terms import split_random_terms
from zkjax.data.formulas.scope import Scope
from zkjax.data.formulas.text import require_no_cbind, split, split_offsets, with_every_column, words_of
from zkjax.data.frames import as_frame, column
from zkjax.data.inputs import random_effects
from zkjax.data.inputs.stacked import StackedRows
from zkjax.errors import InputError, warn_of_fit

_LOOKS_FOR_MISSING = re.compile(r"\b(?:fillna|isna|isnull|notna|notnull|isnan|nan_to_num|[bf]fill|interpolate)\(")


def vector_of(name: str, vector: Column | float, frame: pd.DataFrame | None) -> Float[np.ndarray, "..."]:
    """Return the values of an argument such as `weights`, which may name a column of the frame."""
    if isinstance(vector, str):
        if frame is None:
            raise InputError(f"{name}={vector!r} names a column, which needs a frame and a formula")
        vector = column(frame, vector)
    require_aligned(frame, **{name: vector})
    return numbers(name, vector)


def complete_rows(frame: pd.DataFrame, names: list[str]) -> Bool[np.ndarray, " rows"]:
    """Return which rows have a value in each of these columns, or raise `InputError` if the frame lacks one."""
    is_complete = np.ones(len(frame), bool)
    for name in names:
        is_complete &= column(frame, name).notna().to_numpy()
    return is_complete


class _Response(NamedTuple):
    """The left side of a formula."""

    counts: Shaped[np.ndarray, " rows"]
    name: str | None
    columns: Columns | None = None
    """The formula that computes the counts, unless they are a column."""


def _response_of(text: str, frame: pd.DataFrame, scope: Scope) -> _Response:
    """Return the counts that a formula's left side names, or computes from other columns."""
    if text not in frame.columns:
        require_no_cbind(text)
    if text not in frame.columns and len(words_of(text)) == 1:
        frame = with_callers_columns(frame, [text], scope)
    name = text[1:-1] if text.startswith("`") and text.count("`") == 2 and text.endswith("`") else text
    if name in frame.columns or name != text or not any(bracket in text for bracket in "({["):
        return _Response(as_array(column(frame, name)), name)
    formula = Formula.of(f"0 + {text}", frame, scope)
    is_complete = complete_rows(frame, formula.variables)
    if not is_complete.any():
        raise InputError("there are no data: every row has a missing value")
    columns, values = formula.fitted_to(frame[is_complete])
    if values.shape[1] != 1:
        raise InputError(f"the response {text!r} must be a single column of counts")
    counts = np.full(len(frame), np.nan)
    counts[is_complete] = values[:, 0]
    return _Response(counts, text, columns)


def _names_in(by: str | list[str] | None) -> list[str | None]:
    """Return the columns that `by` names, as a list, or raise `InputError` if it holds values instead."""
    names: list[str | None] = list(by) if isinstance(by, list) else [by]
    if not all(isinstance(name, Hashable) for name in names):
        raise InputError("by takes a column's name, or a list of names: put the groups' labels into the frame")
    return names


def _groups(frame: pd.DataFrame, by: str | list[str] | None) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    """Return the number of each row's dataset, and the datasets' labels."""
    if by is None:
        return np.zeros(len(frame), int), SINGLE_LABEL
    keys = [column(frame, name) for name in _names_in(by)]
    for key in keys:
        if key.isna().any():
            row = key.index[key.isna()][0]
            raise InputError(f"the column {key.name!r} is missing at row {row}, so that row belongs to no dataset")
    grouped = frame.groupby(by, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def _terms_of(formula: Covariates) -> str:
    """Return the right side of a formula that has no response."""
    left, right = split(formula)
    if right is not None and left:
        raise InputError(f"the formula {formula!r} takes no response: write it as '~ {right}'")
    return left if right is None else right


def _warn_of_dropping_first(columns: Columns, frame: pd.DataFrame) -> None:
    """Warn of each factor that would have had other values, had it seen the rows that were left out."""
    for factor in columns.factors.values():
        fills_gaps = _LOOKS_FOR_MISSING.search(factor.label) and not complete_rows(frame, factor.variables).all()
        if fills_gaps or not factor.is_rowwise:
            warn_of_fit(
                f"{factor.label} is computed after the rows with a missing value or no weight are left out; "
                "if it should see them, make it a column of the frame"
            )


def _design_of(formula: Formula, kept_frame: pd.DataFrame, frame: pd.DataFrame) -> Design:
    """Return a formula's design on the rows that are kept of the frame."""
    columns, matrix = formula.fitted_to(kept_frame)
    if len(kept_frame) < len(frame):
        _warn_of_dropping_first(columns, frame)
    return Design(columns.names, matrix.T[None], columns)


def _offset_design_of(formula: Formula, kept_frame: pd.DataFrame, frame: pd.DataFrame) -> Design:
    """Return `_design_of` a formula's offsets, or raise `InputError` unless each is one number for each row."""
    design = _design_of(formula, kept_frame, frame)
    assert design.columns is not None
    for factor in design.columns.factors.values():
        if factor.levels is not None or factor.fitted.shape[1] != 1:
            raise InputError(f"offset({factor.label}) must be one number for each row")
    return replace(design, names=[f"offset({name})" for name in design.names])


def from_frame(
    data: object,
    formula: str,
    other_formulas: Mapping[Role, Covariates],
    by: str | list[str] | None,
    vectors: Mapping[str, Column],
    scope: Scope,
    beside: Sequence[str] = (),
) -> Dataset:
    """Return the dataset of a frame, or with `by` one for each group. `formula` has the counts and the base.

    The columns `beside` belong to other responses: a row needs their values too, and "." leaves them out.
    """
    frame = as_frame(data)
    # A column's own name is a formula without covariates, even if it holds a "~".
    left, base_terms = (formula, None) if isinstance(formula, str) and formula in frame.columns else split(formula)
    if not left:
        raise InputError(f"the formula {formula!r} names no response: write it as 'y ~ x'")
    formulas = other_formulas if base_terms is None else {BASE: base_terms, **other_formulas}
    return _with_response(frame, _response_of(left, frame, scope), formulas, by, vectors, scope, beside)


def without_counts(
    frame: pd.DataFrame, formulas: Mapping[Role, Covariates], vectors: Mapping[str, Column], scope: Scope
) -> Dataset:
    """Return the dataset of a frame with 0 for each count: the rows that the columns of a matrix share."""
    return _with_response(frame, _Response(np.zeros(len(frame)), None), formulas, None, vectors, scope)


def _with_response(
    frame: pd.DataFrame,
    response: _Response,
    given: Mapping[Role, Covariates],
    by: str | list[str] | None,
    vectors: Mapping[str, Column],
    scope: Scope,
    beside: Sequence[str] = (),
) -> Dataset:
    """Return the dataset of these counts, with the covariates that the `given` formulas find in the frame."""
    sources = {name: vector if isinstance(vector, str) else None for name, vector in vectors.items()}

    separated = {role: split_random_terms(_terms_of(text)) for role, text in given.items()}
    random_terms = {role: of_groups for role, (_, of_groups) in separated.items()}
    factor = random_effects.factor_of(random_terms)

    response_variables = response.columns.variables if response.columns else [response.name]
    taken = [*response_variables, *_names_in(by), *sources.values(), *factor, *beside]
    unused_columns = [name for name in frame.columns if name not in taken]
    terms = {role: with_every_column(fixed, unused_columns) for role, (fixed, _) in separated.items()}
    offset_terms = {}
    for role, text in terms.items():
        terms[role], of_offsets = split_offsets(text)
        if of_offsets:
            offset_terms[role] = of_offsets
    terms |= random_effects.formulas_of(random_terms)
    of_factor = [f"`{name}`" for name in factor]
    frame = with_callers_columns(frame, [*terms.values(), *offset_terms.values(), *of_factor], scope)
    formulas = {role: Formula.of(text, frame, scope) for role, text in terms.items()}
    offsets = {role: Formula.of(text, frame, scope) for role, text in offset_terms.items()}
    variables = [name for parsed in (*formulas.values(), *offsets.values()) for name in parsed.variables]

    values = {name: one_column(vector_of(name, vector, frame)) for name, vector in vectors.items()}
    groups, labels = _groups(frame, by)
    stacked = StackedRows(response.counts, values, groups, labels, frame.index)
    kept = stacked.drop_incomplete(~complete_rows(frame, [*variables, *factor, *beside]))
    kept_frame = frame.iloc[kept] if terms and len(kept) < len(frame) else frame
    designs = {role: _design_of(parsed, kept_frame, frame) for role, parsed in formulas.items()}
    for role, parsed in offsets.items():
        designs[role] = replace(designs[role], offset=_offset_design_of(parsed, kept_frame, frame))
    return replace(
        random_effects.with_groups(stacked.dataset(kept, designs), random_terms, frame, kept),
        frame=frame.copy(),
        origin=frame.attrs.get("source", ""),
        sources={**sources, "response": response.name},
        response=response.columns,
    )
