"""Labels that group a dataset's rows: clusters and strata, and the groups over which results are averaged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, Real, Shaped

from zkjax.data.arguments import Labels
from zkjax.data.columns import require_aligned
from zkjax.data.dataset import Dataset
from zkjax.data.frames import column
from zkjax.errors import InputError
from zkjax.runtime.host_arrays import take


class Units(NamedTuple):
    """What was sampled independently in one dataset: its clusters, or else its rows."""

    of_row: Int[np.ndarray, " rows"]
    """The unit of each of the `given_rows`. It means nothing for a row without weight."""
    stratum: Int[np.ndarray, " units"]
    repeats: Real[np.ndarray, " units"]
    """How many equal units each stands for: the frequency of a row, and otherwise 1."""


class Groups(NamedTuple):
    """The groups of a dataset's rows."""

    of_row: Int[np.ndarray, "#datasets rows"]
    labels: list[tuple[object, ...]]
    names: list[str]
    """Of the variables that make up each label."""


def _positions(dataset: Dataset, what: str) -> Int[np.ndarray, "#datasets rows"]:
    """Return the dataset's positions, or raise `InputError` if it was given as a table."""
    if dataset.positions is None:
        raise InputError(f"{what} needs the rows, which a frequency table no longer has: fit rows with a formula or X")
    return dataset.positions


def _input_labels(dataset: Dataset, what: str, given: Labels) -> pd.Series:
    """Return a label for each row of the input, from a column's name or from the labels themselves."""
    positions = _positions(dataset, what)
    if isinstance(given, str):
        if dataset.frame is None:
            raise InputError(f"{what}={given!r} names a column, which needs a frame and a formula: pass the labels")
        return column(dataset.frame, given)
    require_aligned(dataset.index, **{what: given})
    last_row = max(positions.max(), dataset.left_out[1].max(initial=0))
    rows = last_row + 1 if dataset.index is None else len(dataset.index)
    shape = np.shape(np.asarray(given, object))
    if shape != (rows,):
        raise InputError(
            f"{what} needs one label for each of the {rows} rows as given, not the shape {shape}; "
            "a fit from a batch needs those of the whole frame"
        )
    return pd.Series(given if isinstance(given, pd.Series | pd.Categorical | list) else np.asarray(given))


def _numbered(dataset: Dataset, what: str, given: Labels) -> tuple[Int[np.ndarray, " input_rows"], pd.Index]:
    """Return the number of each input row's label and the labels, or raise `InputError` if a fitted row has none."""
    numbers, labels = pd.factorize(_input_labels(dataset, what, given))
    is_lacking = (numbers[_positions(dataset, what)] < 0) & (dataset.given_rows.weight > 0)
    if is_lacking.any():
        position, row = np.argwhere(is_lacking)[0]
        noun = "stratum" if what == "strata" else what
        raise InputError(f"a row that was fitted has no {noun}: row {dataset.row_labels(position)[row]}")
    return numbers, labels


def sampling_units(dataset: Dataset, cluster: Labels | None, strata: Labels | None) -> Iterator[Units]:
    """Yield the units of each dataset, or raise `InputError` if a lone dataset has a stratum of one unit.

    A cluster lies within its stratum, so its label may recur in others. In a survey, a row that was sampled and then
    left out of the fit still counts, as in the domain estimates of R's survey package.
    """
    all_positions = _positions(dataset, "strata" if cluster is None else "cluster")
    clusters = None if cluster is None else _numbered(dataset, "cluster", cluster)[0]
    stratum_numbers, stratum_labels = (None, pd.Index([])) if strata is None else _numbered(dataset, "strata", strata)
    has_frequencies = not dataset.is_sampled and bool((dataset.given_rows.weight > 1).any())
    counts_left_out = dataset.is_sampled or (strata is not None and not has_frequencies)
    for number in range(len(dataset.labels)):
        positions = take(all_positions, [number])[0]
        weight = take(dataset.given_rows.weight, [number])[0]
        members = np.concatenate([positions, dataset.left_out_of(number)])
        stratum = np.zeros(len(members), int) if stratum_numbers is None else stratum_numbers[members]
        within = members if clusters is None else clusters[members]
        is_fitted = np.pad(weight > 0, (0, len(members) - len(weight)))
        counts = (is_fitted | counts_left_out) & (stratum >= 0) & (within >= 0)

        keys = stratum * (within.max() + 1) + within
        _, firsts, numbers = np.unique(keys[counts], return_index=True, return_inverse=True)
        of_member = np.zeros(len(members), int)
        of_member[counts] = numbers
        is_by_frequency = has_frequencies and clusters is None
        units = Units(of_member[: len(weight)], stratum[counts][firsts], np.ones(len(firsts)))
        if is_by_frequency:
            units = units._replace(repeats=np.bincount(units.of_row, weight, len(firsts)))
        if strata is not None and len(dataset.labels) == 1:
            _require_two_units(units, stratum[is_fitted], stratum_labels, "row" if clusters is None else "cluster")
        yield units


def _require_two_units(units: Units, fitted_strata: Int[np.ndarray, " fitted"], labels: pd.Index, noun: str) -> None:
    """Raise `InputError` if a stratum with fitted rows has a single unit, and so no variance."""
    is_lonely = np.bincount(units.stratum, units.repeats)[fitted_strata] <= 1
    if is_lonely.any():
        label = labels[fitted_strata[is_lonely.argmax()]]
        raise InputError(
            f"the stratum {label} has a single {noun}, which gives no variance: merge it with a similar one"
        )


def _labels_by_row(dataset: Dataset, given: Labels) -> pd.Series:
    """Return the labels of the dataset's rows, one dataset after another. A name may be a column of its arrays."""
    shape = np.broadcast_shapes(_positions(dataset, "by").shape, (len(dataset.labels), 1))
    if isinstance(given, str) and dataset.frame is None:
        for design in dataset.designs.values():
            if given in design.names:
                values: Shaped[np.ndarray, ...] = design.values[:, design.names.index(given)]
                return pd.Series(np.broadcast_to(values, shape).ravel())
    return _input_labels(dataset, "by", given).iloc[np.broadcast_to(_positions(dataset, "by"), shape).ravel()]


def groups_of(dataset: Dataset, by: Labels | list[str] | None) -> Groups:
    """Return the groups that one or more columns make, in sorted order; without `by`, one group of all the rows."""
    length = dataset.rows.length
    if by is None:
        return Groups(np.zeros((1, length), int), [()], [])
    are_names = isinstance(by, list) and all(isinstance(name, str) for name in by) and 0 < len(by) < length
    columns: list[Labels] = list(by) if are_names and isinstance(by, list) else [by]
    keys = pd.DataFrame({number: _labels_by_row(dataset, given).array for number, given in enumerate(columns)})
    grouped = keys.groupby(list(keys.columns), observed=True, dropna=False)
    numbers = grouped.ngroup().to_numpy()
    firsts = np.unique(numbers, return_index=True)[1]
    labels = list(keys.iloc[firsts].itertuples(index=False, name=None))
    names = [given if isinstance(given, str) else str(getattr(given, "name", None) or "by") for given in columns]
    return Groups(numbers.reshape(-1, length), labels, names)
