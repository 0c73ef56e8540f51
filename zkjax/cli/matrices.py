"""From the flags of `fit-columns` to a batch of a matrix's columns."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from zkjax.cli.flags import DataFlags, MatrixFlags
from zkjax.cli.inputs import factor_names, file_options, formula_names, group_names, has_dot, without_design
from zkjax.data.dataset import Dataset
from zkjax.data.files.formats.opening import open_source
from zkjax.data.files.formats.unpacking import content_of
from zkjax.data.files.layout.grid import sheet_of
from zkjax.data.files.options import FileOptions
from zkjax.data.files.sheet import Sheet
from zkjax.data.files.text.decoding import decode
from zkjax.data.files.variables import Roles, frame_of
from zkjax.data.matrices.containers import CountMatrix, matrix_in
from zkjax.data.matrices.entry import columns_dataset
from zkjax.errors import InputError, require_choice


def _variables(flags: DataFlags) -> list[str]:
    """Return the covariates that the flags name."""
    vectors = (flags.exposure, flags.offset, flags.trials, flags.sampling_weights, *flags.design)
    return list(dict.fromkeys([*formula_names(flags), *filter(None, vectors)]))


def _under_users_names(sheet: Sheet, names: list[str]) -> Sheet:
    """Return the sheet with these columns under the user's spelling of their names."""
    spellings = {sheet.find(name): name for name in names}
    columns = {spellings.get(name, name): column for name, column in sheet.columns.items()}
    labelled = {spellings.get(name, name): codes for name, codes in sheet.labelled.items()}
    return replace(sheet, columns=columns, labelled=labelled)


def _frame_with_row_numbers(sheet: Sheet, roles: Roles) -> pd.DataFrame:
    """Return all the columns. The index is never line numbers, which could pass for the names of rows."""
    frame = frame_of(sheet, True, roles)
    if frame.index.name is not None:
        return frame
    first = 1 if any(sheet.sample(name)[0] == "1" for name in sheet.row_names) else 0
    frame.index = pd.RangeIndex(first, first + len(frame))
    return frame


def _covariates(file: str, flags: DataFlags) -> pd.DataFrame:
    """Return the covariates that the flags name, and as text the other columns, one of which may name the rows."""
    options = FileOptions(encoding=flags.encoding, decimal=flags.decimal, replace=file_options(flags).replace)
    variables = _variables(flags)
    sheet = _under_users_names(sheet_of(open_source(file, options), options, wants_rows=True), variables)
    others = [name for name in sheet.columns if name not in variables and name not in sheet.row_names]
    if any(map(has_dot, flags.formulas)):
        others = []
    keys = [name for name in others if len(set(sheet.sample(name))) == len(sheet.sample(name))]
    sheet.columns = {name: column for name, column in sheet.columns.items() if name in keys or name not in others}
    return _frame_with_row_numbers(sheet, Roles([*keys, *group_names(flags)], factor_names(flags), counts=()))


def _matrix(flags: DataFlags, matrix_flags: MatrixFlags, covariates: pd.DataFrame | None) -> CountMatrix:
    """Return the matrix in the command's file, as it lies there."""
    options = file_options(flags)
    source = open_source(flags.file, options)
    if source.matrix is not None:
        matrix = source.matrix
        for name in matrix_flags.exclude:
            require_choice("column", name, matrix.names)
        kept = np.flatnonzero(~matrix.names.isin(matrix_flags.exclude))
        if len(kept) < len(matrix.names):
            matrix = matrix._replace(by_column=matrix.by_column[kept], names=matrix.names[kept])
        return matrix._replace(origin="; ".join([f"{source.name} ({source.kind})", *source.notes]))

    variables = _variables(flags) if covariates is None and not matrix_flags.transpose else []
    sheet = _under_users_names(sheet_of(source, options, wants_rows=True), variables)
    shared = [] if covariates is None else [name for name in covariates if name in sheet.columns]
    first = next(iter(sheet.columns))
    for name in list(map(sheet.find, matrix_flags.exclude)):
        # It holds no counts, but it may still name the rows.
        if name == first or not sheet.is_numeric(name):
            shared.append(name)
        elif name not in (*shared, *variables):
            sheet.columns.pop(name, None)
    counts = {name for name in sheet.columns if name not in (*variables, *shared, *sheet.row_names)}
    groups = [name for name in group_names(flags) if name in variables]
    frame = _frame_with_row_numbers(sheet, Roles([*shared, *groups], factor_names(flags), counts))
    return matrix_in(frame, variables, shared)


def _names_in(path: Path, encoding: str | None) -> list[str]:
    """Return the first field of each line of a file."""
    text, _ = decode(content_of(path).raw, encoding)
    return [re.split("[\t,]", line)[0].strip().strip('"') for line in text.decode().splitlines() if line.strip()]


def columns_from(flags: DataFlags, matrix_flags: MatrixFlags) -> Dataset:
    """Return the batch that the flags describe."""
    covariates = _covariates(matrix_flags.covariates, flags) if matrix_flags.covariates else None
    matrix = _matrix(flags, matrix_flags, covariates)
    if matrix_flags.transpose:
        matrix = matrix.transposed()
    if covariates is None and matrix.covariates is None and _variables(flags):
        raise InputError(f"{flags.file} has no covariates: give their file with --covariates")
    if matrix_flags.total_exposure and flags.exposure:
        raise InputError("give --exposure or --total-exposure, not both")
    return columns_dataset(
        matrix,
        without_design(flags.formula, flags),
        covariates=covariates,
        names=_names_in(matrix_flags.names, flags.encoding) if matrix_flags.names else None,
        inflation=without_design(flags.inflation, flags),
        dispersion=without_design(flags.dispersion, flags),
        offset=flags.offset,
        trials=flags.trials,
        exposure=flags.exposure,
        sampling_weights=flags.sampling_weights,
        quadrature=flags.quadrature,
        totals_are_exposure=matrix_flags.total_exposure,
    )
