"""The rows at which a fit predicts, coded as the fitted rows were."""

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data import formulas
from zkjax.data.arguments import Column, Frame, Matrix
from zkjax.data.counts import checked_ranges
from zkjax.data.dataset import BASE, DISPERSION, INFLATION, Dataset, Design, Role, by_role
from zkjax.data.formulas import Columns
from zkjax.data.inputs.arrays import matrix_of
from zkjax.data.inputs.frames import response_of, vector_of
from zkjax.data.inputs.stacked import total_offset
from zkjax.data.rows import Rows
from zkjax.errors import InputError

_ARGUMENT_OF: dict[Role, str] = {BASE: "the first argument", DISPERSION: "dispersion="}


def _from_formula(columns: Columns, frame: pd.DataFrame) -> Float[np.ndarray, "rows columns"]:
    """Return a fitted formula's columns on new rows, or raise `InputError` if one of its variables is missing."""
    variables = [formulas.column(frame, name) for name in columns.variables]
    for variable in variables:
        if variable.isna().any():
            row = variable.index[variable.isna()][0]
            raise InputError(f"the column {variable.name!r} is missing at row {row} of the new rows")
    return columns.values(frame)


def _from_array(design: Design, given: Frame | Matrix) -> Float[np.ndarray, "..."]:
    """Return a design's columns on new rows: by name if they have all the names, and otherwise by position."""
    has_the_names = set(design.names) <= set(getattr(given, "columns", ()))
    return matrix_of(cast(pd.DataFrame, given)[design.names] if has_the_names else given)


def _new_matrices(
    dataset: Dataset, frame: pd.DataFrame | None, arrays: Mapping[Role, Frame | Matrix]
) -> dict[Role, Float[np.ndarray, "_rows _columns"]]:
    """Return the new rows' covariates for each design, except for a lone intercept that was not given."""
    matrices = {}
    for role, design in dataset.designs.items():
        if design.columns and frame is not None:
            matrices[role] = _from_formula(design.columns, frame)
        elif role in arrays:
            matrices[role] = _from_array(design, arrays[role])
        elif design.names != ["Intercept"]:
            part = role if isinstance(role, str) else INFLATION
            raise InputError(f"the new rows need covariates for the {part}, as {_ARGUMENT_OF.get(role, 'inflation=')}")
    for role, matrix in matrices.items():
        names = dataset.designs[role].names
        if matrix.ndim != 2 or matrix.shape[1] != len(names) or not np.isfinite(matrix).all():
            raise InputError(f"the new rows need finite values of the columns {names}")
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
        vectors[name] = vector_of(name, vector, frame)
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


def _new_offset(vectors: Mapping[str, np.ndarray], length: int) -> Float[np.ndarray, "1 rows"] | None:
    """Return the new rows' total offset, or raise `InputError` where it is not finite."""
    offset = total_offset(vectors)
    if offset is None:
        return None
    offset = np.broadcast_to(offset, (1, length))
    if not np.isfinite(offset).all():
        row = np.argmin(np.isfinite(offset))
        raise InputError(f"exposure must be positive and the offset finite, which fails at new row {row}")
    return offset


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
        frame = formulas.as_frame(new)
    if new is not None and not len(cast(Sized, new) if frame is None else frame):
        raise InputError("there are no new rows")
    matrices = _new_matrices(dataset, frame, by_role(new, inflation, dispersion))
    vectors = _new_vectors(dataset, frame, {"offset": offset, "exposure": exposure})
    length = _common_length(frame, matrices, vectors)
    intercept = np.ones((length, 1))
    return Dataset(
        Rows(np.full((1, length), np.nan), np.ones((1, length)), offset=_new_offset(vectors, length)),
        dataset.labels,
        {
            role: replace(design, values=matrices.get(role, intercept).T[None])
            for role, design in dataset.designs.items()
        },
        positions=np.arange(length)[None],
        index=None if frame is None else frame.index,
        frame=frame,
        sources=dataset.sources,
    )


def rows_with_counts(dataset: Dataset, which: str) -> Rows[np.ndarray]:
    """Return the rows with their own counts, which the prediction `which` needs; for new rows, from their frame."""
    rows = dataset.given_rows
    if not np.isnan(rows.count).any():
        return rows
    frame = dataset.frame
    response = dataset.sources.get("response") or ""
    if frame is None or not (response in frame or formulas.variables(response, frame.columns)):
        raise InputError(f"which={which!r} needs counts: pass at=, or new rows that hold the response")
    lower, upper = checked_ranges(response_of(response, frame))
    return rows._replace(count=lower[None], upper=None if upper is None else upper[None])
