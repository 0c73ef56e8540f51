"""`dataset_of`: the one way from a user's arguments to a checked `Dataset`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from zkjax.data.arguments import Column, Covariates, Matrix
from zkjax.data.columns import is_sparse, require_aligned
from zkjax.data.dataset import Dataset, by_role
from zkjax.data.formulas.scope import NO_SCOPE, Scope
from zkjax.data.inputs import arrays, frames, tables
from zkjax.data.inputs.random_effects import with_quadrature
from zkjax.data.inputs.tables import BatchData, Data
from zkjax.data.merging import tabulated
from zkjax.errors import InputError, warn_of_fit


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
    sampling_weights: Column | None = None,
    trials: str | None = None,
    quadrature: int | None = None,
    scope: Scope = NO_SCOPE,
) -> Dataset:
    """Return the checked dataset for the arguments of `fit` or, if `batch`, of `fit_batch`.

    Input that cannot be used at all raises `InputError`. A fault in one dataset of several is kept in `faults`.
    `trials` is the column that a binomial base names. Formulas see the names in `scope`.
    """
    if trials is not None and formula is None:
        raise InputError(f"Binomial({trials!r}) names a column, which needs a frame and a formula such as 'y ~ 1'")
    is_sampled = sampling_weights is not None
    vectors = row_vectors(weights, sampling_weights, offset=offset, exposure=exposure, upper=upper, trials=trials)
    if not batch or formula is not None:
        require_aligned(data, sampling_weights=sampling_weights)
    if frequencies is not None:
        if vectors or any(argument is not None for argument in (data, by, formula, X, inflation, dispersion)):
            raise InputError("frequencies stands alone: it takes no counts, covariates or weights")
        return with_quadrature(tables.from_frequencies(frequencies), quadrature)

    covariates = by_role(X, inflation, dispersion)
    if formula is not None and X is not None:
        raise InputError("give formula or X, not both")
    if formula is None and by is not None:
        raise InputError("by needs a formula to name the counts: 'y ~ x', or 'y' for no covariates")
    if formula is None and not batch:
        require_aligned(data, **arrays.named_arguments(covariates, vectors))

    if formula is not None:
        dataset = frames.from_frame(data, formula, covariates, by, vectors, scope)
    elif batch and is_sparse(data) and arrays.are_shared(covariates, vectors):
        dataset = arrays.from_sparse_batch(data, covariates, vectors)
    elif covariates or is_sampled or vectors.keys() - {"weights"}:
        dataset = (arrays.from_array_batch if batch else arrays.from_arrays)(data, covariates, vectors)
    else:
        dataset = tables.many_tables(data, weights) if batch else tables.counts_or_frame(data, weights)
        _warn_of_fractions(dataset, weights)
        return with_quadrature(dataset, quadrature)
    return with_quadrature(finished(dataset, weights, is_sampled), quadrature)


def row_vectors(weights: Column | None, sampling_weights: Column | None, **others: Column | None) -> dict[str, Column]:
    """Return the arguments that give a number for each row, with either kind of weights under "weights"."""
    if weights is not None and sampling_weights is not None:
        raise InputError("give weights, which are frequencies, or sampling_weights, not both")
    optional = {"weights": weights if sampling_weights is None else sampling_weights, **others}
    return {name: vector for name, vector in optional.items() if vector is not None}


def finished(dataset: Dataset, weights: Column | None, is_sampled: bool) -> Dataset:
    """Return a dataset of rows as it is fitted: with sampling weights scaled, and without covariates as tables."""
    _warn_of_fractions(dataset, weights)
    return _tabulated_if_possible(_as_sample(dataset) if is_sampled else dataset)


def _warn_of_fractions(dataset: Dataset, weights: Column | None) -> None:
    """Warn if weights were given that cannot be frequencies."""
    if weights is not None and (dataset.given_rows.weight % 1).any():
        warn_of_fit(
            "weights count how often each row occurs, and these are not whole numbers; "
            "if they are survey weights, pass them as sampling_weights=, or the standard errors will be wrong"
        )


def _as_sample(dataset: Dataset) -> Dataset:
    """Return the dataset with its weights marked as sampling weights, and scaled to add up to the number of rows."""
    weight = dataset.rows.weight
    total = weight.sum(1, keepdims=True)
    scaled = weight / np.where(total > 0, total, 1) * (weight > 0).sum(1, keepdims=True)
    sources = {"sampling_weights" if name == "weights" else name: source for name, source in dataset.sources.items()}
    return replace(dataset, rows=dataset.rows._replace(weight=scaled), sources=sources)


def _tabulated_if_possible(dataset: Dataset) -> Dataset:
    """Return the dataset with its rows reduced to frequency tables, unless they have covariates."""
    if dataset.designs:
        return dataset
    rows = dataset.rows
    if dataset.faults and isinstance(rows.count, np.ndarray):
        # A lone dataset of a sparse matrix is dense, and still has the negative count that marks its fault.
        rows = rows._replace(count=np.maximum(rows.count, 0))
    tables = tabulated(rows)
    if dataset.faults:
        is_sound = ~np.isin(np.arange(len(dataset.labels)), list(dataset.faults))
        tables = tables._replace(weight=tables.weight * is_sound[:, None])
    return replace(dataset, rows=tables, raw=dataset.rows)
