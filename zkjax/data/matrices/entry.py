"""From the arguments of `fit_columns` to a checked `Dataset`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from zkjax.data.arguments import Column, Covariates, Frame, Labels
from zkjax.data.columns import numbers
from zkjax.data.counts import excess_fault
from zkjax.data.dataset import Dataset, by_role
from zkjax.data.formulas.expressions import mentioned
from zkjax.data.formulas.scope import NO_SCOPE, Scope
from zkjax.data.frames import as_frame
from zkjax.data.inputs.entry import finished, row_vectors
from zkjax.data.inputs.frames import without_counts
from zkjax.data.inputs.random_effects import with_quadrature
from zkjax.data.matrices.alignment import Match, matching_rows, require_length
from zkjax.data.matrices.containers import CountMatrix, matrix_in
from zkjax.data.sparse_counts import with_counts
from zkjax.errors import InputError, listing, warn_of_fit


def _renamed(matrix: CountMatrix, names: Labels | None) -> CountMatrix:
    """Return the matrix with these names for its columns, if any are given."""
    if names is None:
        return matrix
    columns, rows = matrix.by_column.shape
    shape = np.shape(np.asarray(names, object))
    if shape != (columns,):
        hint = "; if the matrix is transposed, pass counts.T (or give --transpose)" if shape == (rows,) else ""
        raise InputError(f"names needs a name for each of the {columns:,} columns, not the shape {shape}{hint}")
    return matrix._replace(
        names=pd.Index(names if isinstance(names, pd.Index | pd.Series) else np.asarray(names).tolist())
    )


def _aligned(
    matrix: CountMatrix, covariates: pd.DataFrame | None, match: Match | None, vectors: Mapping[str, Column]
) -> tuple[pd.DataFrame, dict[str, Column]]:
    """Return the covariates and the vectors in the order of the matrix's rows, and under their labels."""
    length = matrix.by_column.shape[1]
    order = np.arange(length)
    if covariates is not None and match:
        frame, order = covariates, match.rows
    elif matrix.covariates is not None:
        frame = as_frame(matrix.covariates)
    else:
        frame = pd.DataFrame(index=pd.RangeIndex(length))
    is_reordered = len(frame) == length and (order != np.arange(length)).any()

    values = dict(vectors)
    for name, vector in vectors.items():
        if isinstance(vector, pd.Series):
            labelled = matrix if matrix.row_labels is not None else matrix._replace(row_labels=frame.index)
            rows = order if vector.index.equals(frame.index) else matching_rows(labelled, name, vector).rows
            values[name] = numbers(name, vector)[rows]
        elif not isinstance(vector, str):
            require_length(matrix, name, np.size(np.asarray(vector)))
            if is_reordered:
                raise InputError(
                    f"the covariates list the rows in another order than the counts, so that of {name} is in doubt: "
                    "give a column's name or a Series"
                )
            values[name] = np.ravel(np.asarray(vector))
    frame = frame.iloc[order]
    return (frame if matrix.row_labels is None else frame.set_axis(matrix.row_labels)), values


def _totals(matrix: CountMatrix) -> np.ndarray:
    """Return each row's sum; NaN for a row without counts, which says nothing about their shares."""
    totals = np.asarray(matrix.by_column.sum(0, dtype=float))
    return np.where(totals == 0, np.nan, totals)


def _require_counts(dataset: Dataset, matrix: CountMatrix, occupied: int) -> None:
    """Raise `InputError` if most of the `occupied` columns are no counts, since the whole matrix is then at fault."""
    if 2 * len(dataset.faults) > occupied:
        position, words = next(iter(dataset.faults.items()))
        origin = f". This is {matrix.origin}" if matrix.origin else ""
        raise InputError(
            f"the matrix must hold raw counts, not normalised ones: in the column {dataset.labels[position]!r}, "
            f"{words}{origin}"
        )


def _require_only_counts(dataset: Dataset) -> None:
    """Raise `InputError` if a column that went into the rows' totals holds no counts."""
    if dataset.faults:
        names = listing([str(dataset.labels[position]) for position in dataset.faults], most=8)
        raise InputError(
            f"these columns hold no counts, and would enter each sample's total: {names} "
            f"({next(iter(dataset.faults.values()))}). Leave each out with --exclude"
        )


def _require_empty_without_trials(matrix: CountMatrix, frame: pd.DataFrame, trials: str) -> None:
    """Raise `InputError` if a row of 0 trials has counts. Such rows are left out, so no later check sees them."""
    counts = matrix.by_column
    has_no_trials = numbers("trials", frame[trials]) == 0
    in_excess = np.flatnonzero(has_no_trials[counts.indices] & (counts.data > 0))
    if len(in_excess):
        entry = in_excess[0]
        name = matrix.names[np.searchsorted(counts.indptr, entry, "right") - 1]
        place = f"row {frame.index[counts.indices[entry]]} of the column {name}"
        raise InputError(excess_fault(counts.data[entry], 0, place))


def _warn_of_gaps(matrix: CountMatrix) -> None:
    """Warn if the matrix has missing values and no zeros, as a pivot table has."""
    counts = matrix.by_column
    if counts.nnz == counts.shape[0] * counts.shape[1] and np.isnan(counts.data).any():
        warn_of_fit("the matrix has missing values, which are dropped, and no zeros: if they mean 0, fill them in")


def columns_dataset(
    counts: object,
    formula: str | None,
    *,
    covariates: Frame | None = None,
    names: Labels | None = None,
    layer: str | None = None,
    inflation: Covariates | Mapping[int, Covariates] | None = None,
    dispersion: Covariates | None = None,
    weights: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    sampling_weights: Column | None = None,
    trials: str | None = None,
    quadrature: int | None = None,
    scope: Scope = NO_SCOPE,
    totals_are_exposure: bool = False,
) -> Dataset:
    """Return the batch of a matrix's columns."""
    formulas = by_role(formula, inflation, dispersion)
    if not all(isinstance(text, str) for text in formulas.values()):
        raise InputError("the columns of a matrix share formulas such as '~ condition': put the values in covariates=")
    vectors = row_vectors(weights, sampling_weights, offset=offset, exposure=exposure, trials=trials)
    variables = [name for text in formulas.values() for name in mentioned(str(text))]
    variables += [vector for vector in vectors.values() if isinstance(vector, str)]

    known = None if covariates is None else as_frame(covariates)
    matrix = _renamed(matrix_in(counts, variables, () if known is None else list(known), layer), names)
    _warn_of_gaps(matrix)
    match = None if known is None else matching_rows(matrix, "covariates", known)
    frame, vectors = _aligned(matrix, known, match, vectors)
    if totals_are_exposure:
        vectors["exposure"] = _totals(matrix)
    shared = without_counts(frame, formulas, vectors, scope)
    if shared.faults:
        raise InputError(shared.faults[0])
    if trials is not None:
        _require_empty_without_trials(matrix, frame, trials)
    occupied = int(np.count_nonzero(np.diff(matrix.by_column.indptr)))
    dataset = with_counts(shared, matrix.by_column, matrix.names)
    _require_counts(dataset, matrix, occupied)
    facts = [matrix.origin]
    if totals_are_exposure:
        _require_only_counts(dataset)
        facts.append(f"the exposure is the total of all {len(matrix.names):,} columns")
    if match:
        facts += [shared.origin and f"covariates from {shared.origin}", f"covariates matched {match.words}"]
    dataset = replace(dataset, origin="; ".join(filter(None, facts)))
    return with_quadrature(finished(dataset, weights, is_sampled=sampling_weights is not None), quadrature)
