"""The rows at which a fit predicts, coded as the fitted rows were. A row that lacks a value has NaN for it."""

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zkjax.data.arguments import Column, Frame, Matrix
from zkjax.data.columns import one_column, require_aligned
from zkjax.data.counts import are_trials, checked_ranges, trials_fault
from zkjax.data.dataset import BASE, DISPERSION, INFLATION, Dataset, Design, Role, by_role
from zkjax.data.frames import as_frame
from zkjax.data.inputs.arrays import matrix_of
from zkjax.data.inputs.frames import complete_rows, vector_of
from zkjax.data.inputs.random_effects import groups_of_new_rows
from zkjax.data.inputs.stacked import total_offset
from zkjax.data.rows import Rows
from zkjax.errors import InputError

_ARGUMENT_OF: dict[Role, str] = {BASE: "the first argument", DISPERSION: "dispersion="}


def _from_formula(
    design: Design, frame: pd.DataFrame, is_complete: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows columns"]:
    """Return a fitted formula's columns on the complete rows, or raise `InputError` where one is not finite."""
    assert design.columns is not None
    matrix = np.full((len(frame), len(design.names)), np.nan)
    if is_complete.any():
        matrix[is_complete] = design.columns.values(frame[is_complete])
    is_lost = ~np.isfinite(matrix) & is_complete[:, None]
    if is_lost.any():
        row, position = np.argwhere(is_lost)[0]
        raise InputError(f"the column {design.names[position]!r} is not finite at new row {frame.index[row]}")
    return matrix


def _from_array(design: Design, given: Frame | Matrix) -> Float[np.ndarray, "rows columns"]:
    """Return a design's columns on new rows: by name if both have names, and otherwise by position."""
    if hasattr(given, "columns") or isinstance(given, Mapping):
        frame = as_frame(given).rename(columns=str)
        lacking = [name for name in design.names if name not in frame.columns]
        if lacking and design.is_named:
            raise InputError(
                f"the new rows lack the column {lacking[0]!r}: they have {list(frame.columns)}, and the fit had "
                f"{design.names}. Rename them, or pass a plain array in the fit's order"
            )
        given = frame if lacking else frame[design.names]
    matrix = matrix_of(given)
    if matrix.ndim != 2 or matrix.shape[1] != len(design.names) or np.isinf(matrix).any():
        raise InputError(f"the new rows need finite values of the columns {design.names}")
    return matrix


def _complete_new_rows(dataset: Dataset, frame: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
    """Return which new rows have every variable of the fit's formulas."""
    return complete_rows(frame, [name for piece in dataset.pieces if piece.columns for name in piece.columns.variables])


def _new_matrices(
    dataset: Dataset, frame: pd.DataFrame | None, arrays: Mapping[Role, Frame | Matrix]
) -> dict[Role, Float[np.ndarray, "_rows _columns"]]:
    """Return the new rows' covariates for each design, except for a lone intercept that was not given."""
    formulas = {role: design for role, design in dataset.designs.items() if design.columns}
    for role in arrays.keys() - {BASE}:
        if role in formulas or role not in dataset.designs:
            argument = _ARGUMENT_OF.get(role, "inflation=")
            raise InputError(f"the fit was given no such array as {argument}, so the new rows take none")
    matrices = {}
    if frame is not None:
        is_complete = _complete_new_rows(dataset, frame)
        matrices = {role: _from_formula(design, frame, is_complete) for role, design in formulas.items()}
    for role, design in dataset.designs.items():
        if role in arrays and frame is None:
            matrices[role] = _from_array(design, arrays[role])
        elif role not in matrices and design.names != ["Intercept"]:
            part = role if isinstance(role, str) else INFLATION
            raise InputError(f"the new rows need covariates for the {part}, as {_ARGUMENT_OF.get(role, 'inflation=')}")
    return matrices


def _new_vectors(
    dataset: Dataset, frame: pd.DataFrame | None, given: Mapping[str, Column | float | None]
) -> dict[str, Float[np.ndarray, "..."]]:
    """Return the new rows' offset and exposure, where the fit has them: as given, or from the fit's own column."""
    vectors = {}
    for name, vector in given.items():
        if name not in dataset.sources:
            if vector is not None:
                raise InputError(f"the fit has no {name}")
            continue
        if vector is None:
            column = dataset.sources[name]
            if column is None or frame is None or column not in frame.columns:
                alternative = "" if column is None else f" or the column {column!r}"
                raise InputError(f"the fit has an {name}, so the new rows need theirs: pass {name}={alternative}")
            vector = column
        vectors[name] = one_column(vector_of(name, vector, frame))
    return vectors


def _common_length(
    frame: pd.DataFrame | None, matrices: Mapping[Role, np.ndarray], vectors: Mapping[str, np.ndarray]
) -> int:
    """Return the number of new rows, or raise `InputError` if the arguments disagree. Scalars alone make one row."""
    lengths = {len(matrix) for matrix in matrices.values()}
    lengths |= {vector.size for vector in vectors.values() if vector.ndim}
    if frame is not None:
        lengths.add(len(frame))
    if len(lengths) > 1 or 0 in lengths:
        raise InputError(f"the new rows' arrays have the lengths {sorted(lengths)}")
    return lengths.pop() if lengths else 1


def _new_offset(vectors: Mapping[str, np.ndarray], labels: pd.Index) -> Float[np.ndarray, "1 rows"] | None:
    """Return the new rows' total offset, or raise `InputError` where it is given and not finite."""
    offset = total_offset(vectors)
    if offset is None:
        return None
    is_given = ~np.any(np.broadcast_arrays(*map(np.isnan, vectors.values())), axis=0)
    is_invalid = np.broadcast_to(~np.isfinite(offset) & is_given, len(labels))
    if is_invalid.any():
        row = labels[is_invalid.argmax()]
        raise InputError(f"exposure must be positive and the offset finite, which fails at new row {row}")
    return np.broadcast_to(offset, (1, len(labels)))


def _new_trials(dataset: Dataset, frame: pd.DataFrame | None) -> Float[np.ndarray, "1 rows"] | None:
    """Return the new rows' trials, if the fit took its own from a column; or raise `InputError`."""
    name = dataset.sources.get("trials")
    if name is None:
        return None
    if frame is None or name not in frame.columns:
        raise InputError(f"the fit has trials that vary by row, so the new rows need the column {name!r}")
    trials = vector_of("trials", name, frame)
    is_invalid = ~are_trials(trials) & ~np.isnan(trials)
    if is_invalid.any():
        row = is_invalid.argmax()
        raise InputError(trials_fault(trials[row], f"new row {frame.index[row]}"))
    return trials[None]


def _new_design(
    dataset: Dataset, role: Role, matrix: Float[np.ndarray, "rows columns"], frame: pd.DataFrame | None
) -> Design:
    """Return a role's design with these covariates, and with its formula's offsets on the new rows."""
    design = replace(dataset.designs[role], values=matrix.T[None])
    if design.offset is None or frame is None:
        return design
    offsets = _from_formula(design.offset, frame, _complete_new_rows(dataset, frame))
    return replace(design, offset=replace(design.offset, values=offsets.T[None]))


def rows_to_predict(
    dataset: Dataset,
    new: Frame | Matrix | None,
    inflation: Matrix | Mapping[int, Matrix] | None,
    dispersion: Matrix | None,
    offset: Column | float | None,
    exposure: Column | float | None,
) -> Dataset:
    """Return the fit's formulas, or its columns, on new rows, whose counts are NaN; if none are given, its own rows."""
    if all(argument is None for argument in (new, inflation, dispersion, offset, exposure)):
        return dataset
    frame = None
    if dataset.frame is not None:
        if new is None:
            raise InputError("pass the new rows as a frame")
        if isinstance(new, pd.Series) and new.index.inferred_type == "string":  # a row, as from frame.iloc[0]
            new = pd.DataFrame([new])
        frame = as_frame(new)
    if new is not None and not len(cast(Sized, new) if frame is None else frame):
        raise InputError("there are no new rows")
    require_aligned(new, inflation=inflation, dispersion=dispersion, offset=offset, exposure=exposure)
    matrices = _new_matrices(dataset, frame, by_role(new, inflation, dispersion))
    vectors = _new_vectors(dataset, frame, {"offset": offset, "exposure": exposure})
    length = _common_length(frame, matrices, vectors)
    labels = pd.RangeIndex(length) if frame is None else frame.index
    intercept = np.ones((length, 1))
    rows = Rows(np.full((1, length), np.nan), np.ones((1, length)))
    if dataset.grouping and frame is not None:
        rows = rows._replace(group=groups_of_new_rows(dataset.grouping, frame))
    return Dataset(
        rows._replace(offset=_new_offset(vectors, labels), trials=_new_trials(dataset, frame)),
        dataset.labels,
        {role: _new_design(dataset, role, matrices.get(role, intercept), frame) for role in dataset.designs},
        positions=np.arange(length)[None],
        index=None if frame is None else frame.index,
        frame=frame,
        sources=dataset.sources,
        response=dataset.response,
        grouping=dataset.grouping,
    )


def rows_with_counts(dataset: Dataset, which: str) -> Rows[np.ndarray]:
    """Return the rows with their own counts, which the prediction `which` needs; for new rows, from their frame."""
    rows = dataset.given_rows
    if not np.isnan(rows.count).any():
        return rows
    frame = dataset.frame
    variables = dataset.response.variables if dataset.response else [dataset.sources.get("response") or ""]
    if frame is None or not set(variables) <= set(frame.columns):
        raise InputError(f"which={which!r} needs counts: pass at=, or new rows that hold the response")
    has_count = complete_rows(frame, variables)
    if not has_count.any():
        return rows
    counted = frame[has_count]
    lower, upper = checked_ranges(dataset.response.values(counted) if dataset.response else counted[variables[0]])
    ends = np.full((2, 1, rows.length), np.nan)
    ends[:, 0, has_count] = lower, lower if upper is None else upper
    return rows._replace(count=ends[0], upper=None if upper is None else ends[1])
