"""`dataset_of`: the one way from a user's arguments to a checked `Dataset`."""

from collections.abc import Mapping
from dataclasses import replace

from zkjax.data.arguments import Column, Covariates, Matrix
from zkjax.data.columns import require_aligned
from zkjax.data.dataset import Dataset, by_role
from zkjax.data.inputs import arrays, frames, tables
from zkjax.data.inputs.tables import BatchData, Data
from zkjax.data.merging import tabulated
from zkjax.errors import InputError


def dataset_of(
    data: Data | BatchData | None,
    *,
    batch: bool = False,
    frequencies: Matrix | None = None,
    by: str | list[str] | None = None,
    formula: str | None = None,
    X: Matrix | None = None,
    inflation: Covariates | Mapping[int, Covariates] | None = None,
    dispersion: Covariates | None = None,
    weights: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    upper: Column | None = None,
) -> Dataset:
    """Return the checked dataset for the arguments of `fit` or, if `batch`, of `fit_batch`.

    Input that cannot be used at all raises `InputError`. A fault in one dataset of several is kept in `faults`.
    """
    optional = {"weights": weights, "offset": offset, "exposure": exposure, "upper": upper}
    vectors = {name: vector for name, vector in optional.items() if vector is not None}
    if frequencies is not None:
        if vectors or any(argument is not None for argument in (data, by, formula, X, inflation, dispersion)):
            raise InputError("frequencies stands alone: it takes no counts, covariates or weights")
        return tables.from_frequencies(frequencies)

    covariates = by_role(X, inflation, dispersion)
    if formula is not None:
        if X is not None:
            raise InputError("give formula or X, not both")
        return _tabulated_if_possible(frames.from_frame(data, formula, covariates, by, vectors))

    if not batch:
        require_aligned(data, **vectors, **{f"the covariates ({role})": given for role, given in covariates.items()})
    if by is not None:
        raise InputError("by needs a formula to name the counts: 'y ~ x', or 'y' for no covariates")
    if covariates or vectors.keys() - {"weights"}:
        from_arrays = arrays.from_array_batch if batch else arrays.from_arrays
        return _tabulated_if_possible(from_arrays(data, covariates, vectors))
    return tables.many_tables(data, weights) if batch else tables.counts_or_frame(data, weights)


def _tabulated_if_possible(dataset: Dataset) -> Dataset:
    """Return the dataset with its rows reduced to frequency tables, unless they have covariates."""
    if dataset.designs:
        return dataset
    return replace(dataset, rows=tabulated(dataset.rows), raw=dataset.rows)
