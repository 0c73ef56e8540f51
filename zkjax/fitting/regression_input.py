"""Rows with covariates, from a frame or from arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data import formulas
from zkjax.data.columns import numbers, require_aligned
from zkjax.data.counts import Cells, as_array, fault, to_cells, unusable
from zkjax.engine.rows import Rows
from zkjax.errors import InputError, whole_number
from zkjax.fitting.copying import all_finite, own_copy
from zkjax.fitting.dataset import BASE, DISPERSION, INFLATION, Dataset, Design, Role
from zkjax.fitting.table_input import ONE, is_ragged, labels_of, rectangle, screened

VECTORS = ("weights", "offset", "exposure", "upper")
_LETTERS = {BASE: "x", DISPERSION: "w"}


def by_role(base: Any, inflation: Any, dispersion: Any) -> dict[Role, Any]:
    given: dict[Role, Any] = {BASE: base, DISPERSION: dispersion}
    if isinstance(inflation, Mapping):
        given |= {whole_number("a point of inflation", k): value for k, value in inflation.items()}
    else:
        given[INFLATION] = inflation
    return {role: value for role, value in given.items() if value is not None}


@dataclass
class Long:
    """The rows of all datasets, one after another."""

    response: np.ndarray
    vectors: dict[str, np.ndarray]
    groups: np.ndarray
    labels: pd.Index
    index: pd.Index | None = None
    faults: dict[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.cells = to_cells(self.response)
        for name, vector in self.vectors.items():
            if vector.shape != self.response.shape:
                raise InputError(f"there are {len(self.response)} rows, but {name} has the shape {vector.shape}")
        if "upper" in self.vectors:
            self.cells = Cells(self.cells.lower, self.vectors["upper"])

    def complete(self, missing: np.ndarray) -> np.ndarray:
        """The positions of the rows to fit. The others are dropped from all parts alike."""
        self.missing = missing | np.isnan(self.cells.lower) | (self.groups < 0)
        for vector in self.vectors.values():
            self.missing |= np.isnan(vector)
        kept = np.flatnonzero(~self.missing & (self.vectors.get("weights", 1) != 0))
        if not len(kept):
            raise InputError(
                "there are no data" + (": every row has a missing value or no weight" if len(missing) else "")
            )
        return kept

    def _flag(self, positions: np.ndarray, words: Any) -> None:
        for i in positions[np.unique(self.groups[positions], return_index=True)[1]]:
            self.faults.setdefault(int(self.groups[i]), words(i, f"row {i if self.index is None else self.index[i]}"))

    def _check(self, kept: np.ndarray, designs: Mapping[Role, Design]) -> None:
        bad = kept[unusable(self.cells)[kept]]
        if "upper" in self.vectors:
            self._flag(bad, lambda i, at: fault((self.cells.lower[i].item(), self.vectors["upper"][i].item()), at))
        self._flag(bad, lambda i, at: fault(self.response[i], at))
        for name, least, need in (
            ("weights", 0, "positive"),
            ("exposure", 0, "positive"),
            ("offset", -np.inf, "finite"),
        ):
            if (values := self.vectors.get(name)) is not None:
                wrong = kept[~((values > least) & (values < np.inf))[kept]]
                self._flag(
                    wrong,
                    lambda i, at, n=name, need=need: f"{n} must be {need}, but is {self.vectors[n][i]:g} at {at}",
                )
        for design in designs.values():
            for name, values in zip(design.names, design.values[0]):
                self._flag(
                    kept[~np.isfinite(values)],
                    lambda _, at, n=name: f"the column {n!r} is not finite at {at}",
                )

    def dataset(self, kept: np.ndarray, designs: Mapping[Role, Design]) -> Dataset:
        """`designs` hold the kept rows."""
        self._check(kept, designs)
        size, groups = len(self.labels), self.groups[kept]
        lengths = np.bincount(groups, minlength=size)
        cells = size * lengths.max() * max(1, sum(len(d.names) for d in designs.values()))
        limits.require_within(
            "datasets x longest dataset x columns", cells, limits.ARRAY_CELLS, "fit the longest apart"
        )
        step, sound = np.arange(lengths.max()), ~np.isin(np.arange(size), list(self.faults))[:, None]
        first = np.minimum(np.cumsum(lengths) - lengths, len(kept) - 1)[:, None]
        slots = np.argsort(groups, kind="stable")[first + np.minimum(step, np.maximum(lengths[:, None] - 1, 0))]
        positions = kept[slots]

        def spread(values: np.ndarray | None) -> Any:
            return None if values is None else np.where(sound, values[positions], 0.0)

        weight = spread(self.vectors.get("weights", np.ones(len(self.groups)))) * (step < lengths[:, None])
        upper = (
            self.cells.upper if self.cells.upper is not None and (self.cells.upper > self.cells.lower).any() else None
        )
        rows = Rows(spread(self.cells.lower), weight, spread(upper), spread(total_offset(self.vectors)))
        if size > 1:
            designs = {
                r: replace(d, values=np.nan_to_num(d.values[0].T[slots].transpose(0, 2, 1), posinf=0, neginf=0))
                for r, d in designs.items()
            }
        dropped = np.bincount(self.groups[self.missing & (self.groups >= 0)], minlength=size)
        return Dataset(
            rows,
            self.labels,
            with_intercept(designs, rows),
            None,
            positions,
            self.index,
            dropped=dropped,
            faults=self.faults,
        )


def total_offset(vectors: Mapping[str, np.ndarray]) -> np.ndarray | None:
    if "exposure" not in vectors:
        return vectors.get("offset")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(vectors["exposure"]) + vectors.get("offset", 0)


def with_intercept(designs: Mapping[Role, Design], rows: Rows) -> Mapping[Role, Design]:
    """An offset moves the base's predictor, so the base needs one."""
    if rows.offset is None or BASE in designs:
        return designs
    return {**designs, BASE: Design(["Intercept"], np.ones((1, 1, rows.length)))}


def vector_of(name: str, given: Any, frame: pd.DataFrame | None) -> np.ndarray:
    if isinstance(given, str):
        if frame is None:
            raise InputError(f"{name}={given!r} names a column, which needs a frame and a formula")
        given = formulas.column(frame, given)
    require_aligned(frame, **{name: given})
    return numbers(name, given)


def response_of(text: str, frame: pd.DataFrame) -> np.ndarray:
    name = text[1:-1] if text.startswith("`") and text.endswith("`") else text
    if name in frame.columns or not formulas.variables(text, frame.columns):
        return as_array(formulas.column(frame, name))
    whole = frame[formulas.variables(text, frame.columns)].notna().all(axis=1).to_numpy()
    values = formulas.build(f"0 + {text}", frame[whole])[1]
    if values.shape[1] != 1:
        raise InputError(f"the response {text!r} must be a single column of counts")
    response = np.full(len(frame), np.nan)
    response[whole] = values[:, 0]
    return response


def _groups(frame: pd.DataFrame, by: Any) -> tuple[np.ndarray, pd.Index]:
    if by is None:
        return np.zeros(len(frame), int), ONE
    keys = [formulas.column(frame, name) for name in (by if isinstance(by, list) else [by])]
    for key in keys:
        for row in key.index[key.isna()][:1]:
            raise InputError(f"the column {key.name!r} is missing at row {row}, so that row belongs to no dataset")
    grouped = frame.groupby(by, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def from_frame(data: Any, formula: str, inflation: Any, dispersion: Any, by: Any, given: dict[str, Any]) -> Dataset:
    frame = formulas.as_frame(data)
    response, terms = (formula, None) if formula in frame.columns else formulas.split(formula)
    if not response:
        raise InputError(f"the formula {formula!r} names no response: write it as 'y ~ x'")
    texts = by_role(terms, inflation, dispersion)
    taken = [*formulas.variables(response, frame.columns), response, *(by if isinstance(by, list) else [by])]
    others = [name for name in frame.columns if name not in taken + [v for v in given.values() if isinstance(v, str)]]
    for role, text in texts.items():
        left, right = formulas.split(text)
        if right is not None and left:
            raise InputError(f"the formula {text!r} takes no response: write it as '~ {right}'")
        texts[role] = formulas.with_every_column(left if right is None else right, others)
    used = [name for text in texts.values() for name in formulas.variables(text, frame.columns)]
    vectors = {name: vector_of(name, value, frame) for name, value in given.items()}
    long = Long(response_of(response, frame), vectors, *_groups(frame, by), frame.index)
    kept = long.complete(frame[used].isna().any(axis=1).to_numpy())
    designs = {}
    for role, text in texts.items():
        columns, values = formulas.build(text, frame.iloc[kept] if len(kept) < len(frame) else frame)
        designs[role] = Design(columns.names, values.T[None], columns)
    return replace(
        long.dataset(kept, designs),
        frame=frame.copy(),
        origin=frame.attrs.get("source", ""),
        sources={**given, "response": response},
    )


def _column_names(role: Role, given: Mapping[Role, Any], width: int) -> list[str]:
    """The same array on two parts is the same variables."""
    matrix = given[role][0] if isinstance(given[role], list | tuple) and len(given[role]) else given[role]
    if hasattr(matrix, "columns"):
        return [str(name) for name in matrix.columns]
    first = next(other for other in given if given[other] is given[role])
    return [f"{_LETTERS.get(str(first), 'z' if first == INFLATION else f'z{first}_')}{j}" for j in range(width)]


def matrix_of(given: Any) -> np.ndarray:
    if isinstance(given, str):
        raise InputError(f"the formula {given!r} needs a frame and formula=")
    matrix = numbers("covariates", given)
    limits.require_within("the design's rows x columns", matrix.size, limits.ARRAY_CELLS)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _design(role: Role, given: Mapping[Role, Any], matrix: np.ndarray) -> Design:
    by_dataset = matrix if matrix.ndim == 3 else matrix[None]
    return Design(_column_names(role, given, matrix.shape[-1]), own_copy(by_dataset.swapaxes(1, 2)))


def _from_long_arrays(long: Long, matrices: Mapping[Role, np.ndarray], given: Mapping[Role, Any]) -> Dataset:
    missing = np.zeros(len(long.response), bool)
    for matrix in matrices.values():
        if matrix.ndim != 2 or len(matrix) != len(missing) or not matrix.shape[1]:
            raise InputError(f"there are {len(missing)} counts, but covariates of shape {matrix.shape}")
        if np.isnan(matrix.min(initial=0)):
            missing |= np.isnan(matrix).any(1)
    kept = long.complete(missing)
    designs = {role: _design(role, given, m[kept] if len(kept) < len(m) else m) for role, m in matrices.items()}
    return replace(long.dataset(kept, designs), sources=dict.fromkeys(long.vectors, True))


def from_arrays(data: Any, given: Mapping[Role, Any], vectors: dict[str, Any]) -> Dataset:
    response = as_array(data)
    if response.ndim != 1:
        raise InputError(
            f"with covariates the counts are one list, a count for each row, not of shape {response.shape}"
        )
    values = {name: vector_of(name, value, None) for name, value in vectors.items()}
    long = Long(
        response,
        values,
        np.zeros(len(response), int),
        ONE,
        data.index if isinstance(data, pd.Series) else None,
    )
    return _from_long_arrays(long, {role: matrix_of(m) for role, m in given.items()}, given)


def _from_lists(
    data: Any, labels: pd.Index, given: Mapping[Role, Any], vectors: dict[str, Any], names: Mapping[Role, Any]
) -> Dataset:
    responses = [as_array(one) for one in data]
    lengths = [len(one) for one in responses]
    for name, parts in [*given.items(), *vectors.items()]:
        if not hasattr(parts, "__len__") or [len(np.atleast_1d(part)) for part in parts] != lengths:
            raise InputError(f"datasets of different lengths need a list for {name}, with one entry of each length")
    values = {name: np.concatenate([vector_of(name, part, None) for part in parts]) for name, parts in vectors.items()}
    index = pd.Index(np.concatenate([np.arange(length) for length in lengths]))
    long = Long(np.concatenate(responses), values, np.repeat(np.arange(len(lengths)), lengths), labels, index)
    return _from_long_arrays(
        long, {role: np.concatenate([matrix_of(m) for m in parts]) for role, parts in given.items()}, names
    )


def from_array_batch(data: Any, given: Mapping[Role, Any], vectors: dict[str, Any]) -> Dataset:
    if is_ragged(data):
        return _from_lists(data, pd.RangeIndex(len(data)), given, vectors, given)
    counts, matrices = rectangle(data), {role: matrix_of(m) for role, m in given.items()}
    values = {name: vector_of(name, value, None) for name, value in vectors.items()}
    shapes = [
        *((m.shape, m.shape[:-1]) for m in matrices.values()),
        *((v.shape, v.shape) for v in values.values()),
    ]
    for shape, rows_shape in shapes:
        if rows_shape not in (counts.shape, counts.shape[1:]):
            raise InputError(f"counts of shape {counts.shape} do not match an array of shape {shape}")
    labels, offset = labels_of(data, len(counts)), total_offset(values)
    arrays = [*matrices.values(), *([] if offset is None else [offset])]
    if counts.dtype.kind == "O" or "upper" in values or not all(map(all_finite, (counts, *arrays, *values.values()))):
        each = {role: np.broadcast_to(m, (*counts.shape, m.shape[-1])) for role, m in matrices.items()}
        return _from_lists(
            counts, labels, each, {n: np.broadcast_to(v, counts.shape) for n, v in values.items()}, given
        )
    rows, faults = screened(own_copy(counts), values.get("weights"))
    rows = rows._replace(offset=None if offset is None else np.array(offset, ndmin=2))
    designs = {role: _design(role, given, m) for role, m in matrices.items()}
    return Dataset(
        rows,
        labels,
        with_intercept(designs, rows),
        kept=np.arange(rows.length)[None],
        sources=dict.fromkeys(values, True),
        faults=faults,
    )
