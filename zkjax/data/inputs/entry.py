"""`dataset_of`: the one way from a user's arguments to a checked `Dataset`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from zkjax.data.arguments import Column, Covariates, Matrix
from zkjax.data.columns import require_aligned
from zkjax.data.dataset import Dataset, by_role
from zkjax.data.formulas.scope import NO_SCOPE, Scope
from zkjax.data.inputs import arrays, frames, tables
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
    scope: Scope = NO_SCOPE,
) -> Dataset:
    """Return the checked dataset for the arguments of `fit` or, if `batch`, of `fit_batch`.

    Input that cannot be used at all raises `InputError`. A fault in one dataset of several is kept in `faults`.
    Formulas see the names in `scope`.
    """
    is_sampled = sampling_weights is not None
    if is_sampled and weights is not None:
        raise InputError("give weights, which are frequencies, or sampling_weights, not both")
    if not batch or formula is not None:
        require_aligned(data, sampling_weights=sampling_weights)
    row_weights = sampling_weights if is_sampled else weights
    optional = {"weights": row_weights, "offset": offset, "exposure": exposure, "upper": upper}
    vectors = {name: vector for name, vector in optional.items() if vector is not None}
    if frequencies is not None:
        if vectors or any(argument is not None for argument in (data, by, formula, X, inflation, dispersion)):
            raise InputError("frequencies stands alone: it takes no counts, covariates or weights")
        return tables.from_frequencies(frequencies)

    covariates = by_role(X, inflation, dispersion)
    if formula is not None and X is not None:
        raise InputError("give formula or X, not both")
    if formula is None and by is not None:
        raise InputError("by needs a formula to name the counts: 'y ~ x', or 'y' for no covariates")
    if formula is None and not batch:
        require_aligned(data, **arrays.named_arguments(covariates, vectors))

    if formula is not None:
        dataset = frames.from_frame(data, formula, covariates, by, vectors, scope)
    elif covariates or is_sampled or vectors.keys() - {"weights"}:
        dataset = (arrays.from_array_batch if batch else arrays.from_arrays)(data, covariates, vectors)
    else:
        dataset = tables.many_tables(data, weights) if batch else tables.counts_or_frame(data, weights)
        _warn_of_fractions(dataset, weights)
        return dataset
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
    return replace(dataset, rows=tabulated(dataset.rows), raw=dataset.rows)
