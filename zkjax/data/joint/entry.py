"""`joint_datasets`: from the arguments of `fit_joint` to a checked `Dataset` for each response, on the same rows."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from zkjax.data.arguments import Column
from zkjax.data.dataset import Dataset, by_role
from zkjax.data.formulas.scope import Scope
from zkjax.data.formulas.text import split
from zkjax.data.inputs import frames
from zkjax.data.inputs.entry import finished, row_vectors
from zkjax.data.joint.forms import DATASET, FREQUENCY, LongForm
from zkjax.errors import InputError

_COMPLETE = " complete "
# These mean nothing to a user who is shown the columns to choose from.
_OWN_COLUMNS = re.compile(f", (?:{DATASET}|{FREQUENCY}|{_COMPLETE})")


class Response(NamedTuple):
    """The arguments of `fit` that belong to one response."""

    formula: str | None = None
    inflation: str | Mapping[int, str] | None = None
    dispersion: str | None = None
    offset: Column | None = None
    exposure: Column | None = None
    trials: str | None = None


def _whole_formula(name: str, formula: str | None) -> str:
    """Return a formula with its counts on the left. They are the column of the response's name, unless it has some."""
    if formula is None:
        return name
    left, right = split(formula)
    if right is None:
        return name if left == name else f"`{name}` ~ {left}"
    return formula if left else f"`{name}` ~ {right}"


def _kept_rows(dataset: Dataset, length: int) -> Bool[np.ndarray, " length"]:
    """Return which rows of the input a dataset holds."""
    assert dataset.positions is not None, "the dataset came from a frame"
    is_kept = np.zeros(length, bool)
    is_kept[dataset.positions] = True
    return is_kept


def _require_plain_covariates(datasets: Mapping[str, Dataset]) -> None:
    """Raise `InputError` if a response has random effects, or another response among its covariates."""
    counted = {dataset.sources.get("response") for dataset in datasets.values()}
    for name, dataset in datasets.items():
        if dataset.grouping:
            raise InputError(
                f"{name} has random effects, which a joint model does not take; for errors that allow for the groups, "
                f"leave them out and use cluster={dataset.grouping.name!r}"
            )
        variables = {variable for piece in dataset.pieces if piece.columns for variable in piece.columns.variables}
        variables |= {source for role, source in dataset.sources.items() if source and role != "response"}
        if used := sorted(variables.intersection(counted)):
            raise InputError(f"{name} has the response {used[0]!r} among its covariates: the copula alone ties them")


def joint_datasets(
    responses: Mapping[str, Response],
    form: LongForm,
    by: str | list[str] | None,
    weights: Column | None,
    sampling_weights: Column | None,
    scope: Scope,
) -> dict[str, Dataset]:
    """Return each response's dataset. A row that one of them lacks is left out of all."""
    if form.labels is not None and by is not None:
        raise InputError("by splits one frame into datasets, and these are several already")
    if FREQUENCY in form.frame:
        if by is not None or weights is not None or sampling_weights is not None:
            raise InputError("frequencies stands alone: it takes no by and no weights")
        weights = FREQUENCY
    groups = by if form.labels is None else DATASET

    def dataset_of(name: str, frame: pd.DataFrame) -> Dataset:
        own = responses[name]
        vectors = row_vectors(weights, sampling_weights, offset=own.offset, exposure=own.exposure, trials=own.trials)
        formulas = by_role(None, own.inflation, own.dispersion)
        beside = [other for other in (*responses, _COMPLETE) if other != name and other in frame]
        try:
            return frames.from_frame(frame, _whole_formula(name, own.formula), formulas, groups, vectors, scope, beside)
        except InputError as error:
            raise InputError(f"{name}: {_OWN_COLUMNS.sub('', str(error))}") from None

    datasets = {name: dataset_of(name, form.frame) for name in responses}
    _require_plain_covariates(datasets)
    kept = np.stack([_kept_rows(dataset, len(form.frame)) for dataset in datasets.values()])
    if (kept != kept[0]).any():
        # Levels and knots must come from the rows that are fitted, so each design is built again.
        marked = form.frame.assign(**{_COMPLETE: np.where(kept.all(0), 1, np.nan)})
        datasets = {name: dataset_of(name, marked) for name in responses}
    if form.labels is not None:
        datasets = {name: replace(dataset, labels=form.labels) for name, dataset in datasets.items()}
    # Only the first needs to warn of the weights.
    first = next(iter(responses))
    is_sampled = sampling_weights is not None
    return {name: finished(own, weights if name == first else None, is_sampled) for name, own in datasets.items()}
