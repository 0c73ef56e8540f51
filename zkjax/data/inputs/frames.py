"""Rows from a frame and formulas."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from zkjax.data import formulas
from zkjax.data.arguments import Column, Covariates
from zkjax.data.columns import numbers, require_aligned
from zkjax.data.counts import as_array
from zkjax.data.dataset import BASE, SINGLE_LABEL, Dataset, Design, Role
from zkjax.data.inputs.stacked import StackedRows
from zkjax.errors import InputError


def vector_of(name: str, vector: Column | float, frame: pd.DataFrame | None) -> Float[np.ndarray, "..."]:
    """Return the values of an argument such as `weights`, which may name a column of the frame."""
    if isinstance(vector, str):
        if frame is None:
            raise InputError(f"{name}={vector!r} names a column, which needs a frame and a formula")
        vector = formulas.column(frame, vector)
    require_aligned(frame, **{name: vector})
    return numbers(name, vector)


def response_of(text: str, frame: pd.DataFrame) -> Shaped[np.ndarray, " rows"]:
    """Return the counts that a formula's left side names, or computes from other columns."""
    name = text[1:-1] if text.startswith("`") and text.endswith("`") else text
    variables = formulas.variables(text, frame.columns)
    if name in frame.columns or not variables:
        return as_array(formulas.column(frame, name))
    is_complete = frame[variables].notna().all(axis=1).to_numpy()
    _, values = formulas.build(f"0 + {text}", frame[is_complete])
    if values.shape[1] != 1:
        raise InputError(f"the response {text!r} must be a single column of counts")
    response = np.full(len(frame), np.nan)
    response[is_complete] = values[:, 0]
    return response


def _names_in(by: str | list[str] | None) -> list[str | None]:
    """Return the columns that `by` names, as a list."""
    return list(by) if isinstance(by, list) else [by]


def _groups(frame: pd.DataFrame, by: str | list[str] | None) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    """Return the number of each row's dataset, and the datasets' labels."""
    if by is None:
        return np.zeros(len(frame), int), SINGLE_LABEL
    keys = [formulas.column(frame, name) for name in _names_in(by)]
    for key in keys:
        if key.isna().any():
            row = key.index[key.isna()][0]
            raise InputError(f"the column {key.name!r} is missing at row {row}, so that row belongs to no dataset")
    grouped = frame.groupby(by, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def _terms_of(formula: Covariates, unused_columns: list[str]) -> str:
    """Return the right side of a formula that has no response, with "." written out."""
    left, right = formulas.split(formula)
    if right is not None and left:
        raise InputError(f"the formula {formula!r} takes no response: write it as '~ {right}'")
    return formulas.with_every_column(left if right is None else right, unused_columns)


def from_frame(
    data: object,
    formula: str,
    other_formulas: Mapping[Role, Covariates],
    by: str | list[str] | None,
    vectors: Mapping[str, Column],
) -> Dataset:
    """Return the dataset of a frame, or with `by` one for each group. `formula` has the counts and the base."""
    frame = formulas.as_frame(data)
    # A column's own name is a formula without covariates, even if it holds a "~".
    response, base_terms = (formula, None) if formula in frame.columns else formulas.split(formula)
    if not response:
        raise InputError(f"the formula {formula!r} names no response: write it as 'y ~ x'")
    sources = {name: vector if isinstance(vector, str) else None for name, vector in vectors.items()}

    taken = [response, *formulas.variables(response, frame.columns), *_names_in(by), *sources.values()]
    unused_columns = [name for name in frame.columns if name not in taken]
    given = other_formulas if base_terms is None else {BASE: base_terms, **other_formulas}
    terms = {role: _terms_of(text, unused_columns) for role, text in given.items()}
    variables = [name for text in terms.values() for name in formulas.variables(text, frame.columns)]

    values = {name: vector_of(name, vector, frame) for name, vector in vectors.items()}
    counts = response_of(response, frame)
    groups, labels = _groups(frame, by)
    stacked = StackedRows(counts, values, groups, labels, frame.index)
    kept = stacked.drop_incomplete(frame[variables].isna().any(axis=1).to_numpy())
    kept_frame = frame.iloc[kept] if terms and len(kept) < len(frame) else frame
    designs = {}
    for role, text in terms.items():
        columns, matrix = formulas.build(text, kept_frame)
        designs[role] = Design(columns.names, matrix.T[None], columns)
    return replace(
        stacked.dataset(kept, designs),
        frame=frame.copy(),
        origin=frame.attrs.get("source", ""),
        sources={**sources, "response": response},
    )
