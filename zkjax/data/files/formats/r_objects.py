"""R's `.rds` and `.RData` files: data frames, vectors, tables and matrices."""

import re
import warnings
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from zkjax.data.files.formats.extra import package_for
from zkjax.data.files.formats.statistical import without_codes
from zkjax.data.files.formats.unpacking import Content
from zkjax.data.files.source import Source, ValueLabels
from zkjax.data.matrices.containers import matrix_in
from zkjax.errors import InputError, require_choice

if TYPE_CHECKING:
    from rdata.parser import RObject

SIGNATURE = re.compile(rb"(?P<workspace>RD[XA][23]\n)?(?:X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n\d{6}\n)")
_SECONDS_IN = {"Date": 86400, "POSIXct": 1}

_Attributes = Mapping[str, np.ndarray]


class _Classed(NamedTuple):
    """An R object whose class gives its values their meaning."""

    kind: str
    values: object
    attributes: _Attributes


def _plain(values: object) -> pd.Series:
    """Return an R vector as a column, with NaN for NA."""
    if isinstance(values, pd.Categorical | pd.Series):
        return pd.Series(values).reset_index(drop=True)
    array = (
        values if isinstance(values, np.ndarray) else np.asarray(values, object if isinstance(values, list) else None)
    )
    if np.ma.is_masked(array):
        return pd.Series(np.ma.filled(array.astype(float), np.nan))
    if array.dtype.kind == "f":
        # R's NA is a signalling NaN, of which NumPy would warn.
        return pd.Series(np.where(np.isnan(array), np.nan, array))
    return pd.Series(np.asarray(array).tolist() if array.dtype.kind in "UO" else np.asarray(array))


def _names_of(vector: object) -> list[object]:
    """Return the names of a vector's elements."""
    (names,) = vector.coords.values()  # type: ignore[attr-defined]
    return list(names.values.tolist())


def _column(name: str, values: object, source: Source) -> pd.Series:
    """Return a column of a data frame. Its value labels and notes go to the source."""
    if not isinstance(values, _Classed):
        return _plain(values)
    if values.kind == "integer64":
        integers = np.asarray(values.values).view(np.int64)
        return pd.Series(integers).mask(integers == np.iinfo(np.int64).min)
    series = _plain(values.values).rename(name)
    if values.kind in _SECONDS_IN:
        return pd.to_datetime(series * _SECONDS_IN[values.kind], unit="s")
    attributes = values.attributes
    if hasattr(attributes.get("labels"), "coords"):
        labels = dict(zip(_plain(attributes["labels"]).tolist(), map(str, _names_of(attributes["labels"]))))
        source.value_labels = {**source.value_labels, name: cast(ValueLabels, labels)}
    ranges = [(code, code) for code in np.asarray(attributes.get("na_values", [])).tolist()]
    if "na_range" in attributes:
        ranges.append(tuple(attributes["na_range"].tolist()))
    return without_codes(series, ranges, source.notes)


def _data_frame(data: _Classed, source: Source) -> pd.DataFrame:
    """Return a data frame, with its row names as the index."""
    columns = cast(Mapping[str, object], data.values)
    if len(columns) < len(data.attributes["names"]):
        raise InputError(f"{source.name} has several columns of one name: rename them in R")
    frame = pd.DataFrame({str(name): _column(str(name), values, source) for name, values in columns.items()})
    row_names = data.attributes["row.names"]
    # R stores 1, 2, 3 and so on as NA and their number.
    return frame if np.ma.is_masked(row_names) else frame.set_axis(_plain(row_names).tolist())


def _dimension_names(array: object, axis: int) -> pd.Index | None:
    """Return the names along one axis of an array, or None if it has none."""
    name = getattr(array, "dims", [None] * (axis + 1))[axis]
    coordinates = getattr(array, "coords", {})
    return pd.Index(coordinates[name].values.tolist()) if name in coordinates else None


def _table(data: _Classed, source: Source) -> pd.DataFrame:
    """Return a table with a row for each cell, as R's `as.data.frame` does, without margins that add up."""
    cells = np.asarray(data.values)
    dimensions = enumerate(map(str, getattr(data.values, "dims", ())), 1)
    names = [name if name and not name.startswith("dim_") else f"Var{axis}" for axis, name in dimensions]
    levels = [_dimension_names(data.values, axis) for axis in range(cells.ndim)]
    for axis, labels in enumerate(levels):
        inner, last = np.split(cells, [-1], axis)
        if labels is not None and labels[-1] == "Sum" and np.allclose(inner.sum(axis, keepdims=True), last):
            cells, levels[axis] = inner, labels[:-1]
            source.notes.append("the margins left out")
    return pd.DataFrame({"Freq": cells.ravel()}, pd.MultiIndex.from_product(levels, names=names))


def _sparse_matrix(data: SimpleNamespace, source: Source) -> Source:
    """Return the source with the matrix of a dgCMatrix."""
    from scipy.sparse import csc_array

    if list(getattr(data, "class", ())) != ["dgCMatrix"]:
        raise InputError(f"{source.name} holds an R object that is no data frame, matrix or dgCMatrix")
    matrix = matrix_in(csc_array((data.x, data.i, data.p), shape=tuple(data.Dim)))
    both = data.Dimnames.values() if isinstance(data.Dimnames, Mapping) else data.Dimnames
    rows, columns = (None if names is None else pd.Index(names.tolist()) for names in both)
    names = pd.RangeIndex(1, len(matrix.names) + 1) if columns is None else columns
    source.matrix = matrix._replace(names=names, row_labels=rows)
    return source


def _frame_of(data: object, source: Source) -> pd.DataFrame:
    """Return any other object as a frame, or raise `InputError`."""
    if isinstance(data, _Classed) and data.kind in ("data.frame", "table"):
        return _data_frame(data, source) if data.kind == "data.frame" else _table(data, source)
    if isinstance(data, Mapping):
        columns = {str(name): _column(str(name), values, source) for name, values in data.items()}
        if len(set(map(len, columns.values()))) == 1:
            return pd.DataFrame(columns)
    elif isinstance(data, _Classed) or getattr(data, "ndim", 0) == 1:
        frame = pd.DataFrame({"x": _column("x", data, source)})
        row_names = _dimension_names(data, 0)
        return frame if row_names is None else frame.set_axis(row_names)
    elif getattr(data, "ndim", 0) == 2:
        cells = _plain((data if isinstance(data, np.ndarray) else np.asarray(data)).ravel()).to_numpy()
        frame = pd.DataFrame(cells.reshape(np.shape(cast(np.ndarray, data))), _dimension_names(data, 0))
        names = _dimension_names(data, 1)
        return frame.set_axis([f"V{column + 1}" for column in frame] if names is None else names, axis=1)
    raise InputError(f"{source.name} holds an R object that is no data frame, vector, table or matrix")


def _entries(pairs: "RObject | None") -> Iterator["RObject"]:
    """Yield the values of a parsed pairlist."""
    while pairs is not None and pairs.info.type.name == "LIST":
        value, pairs = pairs.value
        yield value


def _unname_dimensions(parsed: "RObject", is_workspace: bool) -> None:
    """Drop the names of a table's dimensions if they repeat, as "" does, since rdata would take them for one."""
    for data in _entries(parsed) if is_workspace else [parsed]:
        for attribute in _entries(data.attributes):
            names = next(_entries(attribute.attributes), None) if attribute.info.type.name == "VEC" else None
            if names and names.info.type.name == "STR" and len({name.value for name in names.value}) < len(names.value):
                attribute.attributes = None


def _converted(content: Content, is_workspace: bool, encoding: str | None) -> object:
    """Return the file's object, or for a workspace the dict of its objects."""
    rdata = package_for(content.name, "R", "rdata")
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    for kind in ("data.frame", "table", "haven_labelled", "labelled", "integer64", *_SECONDS_IN):
        constructors[kind] = lambda values, attributes, kind=kind: _Classed(kind, values, attributes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class that it does not know, such as a tibble's
        parsed = rdata.parser.parse_data(content.raw, extension=".rda" if is_workspace else ".rds")
        _unname_dimensions(parsed.object, is_workspace)
        return rdata.conversion.convert(parsed, constructors, default_encoding=encoding)


def r_object(content: Content, wanted: str | None, encoding: str | None) -> Source:
    """Return the object in an R file; of a workspace, the `wanted` one or else the only one."""
    is_workspace = content.raw.startswith(b"RD")
    data = _converted(content, is_workspace, encoding)
    source = Source(content.name, "R")
    if is_workspace:
        objects = {str(name): value for name, value in cast(Mapping[str, object], data).items() if name[0] != "."}
        if wanted is None and len(objects) != 1:
            raise InputError(f"{content.name} has the objects {', '.join(map(repr, objects))}: choose one with --sheet")
        wanted = wanted or next(iter(objects))
        require_choice("object", wanted, objects)
        data = objects[wanted]
        source.kind = f"R object {wanted!r}"
    if isinstance(data, SimpleNamespace):
        return _sparse_matrix(data, source)
    source.frame = _frame_of(data, source)
    return source
