"""The full model next to a null fit that lies on an edge of its range, or infinitely far out.

A mass or dispersion with covariates *vanishes* if the null fit has it at 0 in every row. Rows with equal covariates
form a *group*. If a part has as many groups as columns, each group has a value of its own, which is at least 0. Next to
the null, small changes of the groups' predictors are then proportional to changes of those values, so the covariance
of the coefficients there gives their correlations.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.inference.covariance import covariance_at
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.nesting import Nesting
from zkjax.likelihood.problem import Problem

# A predictor this far out is next to its limit, and still leaves an information that can be inverted.
_FAR = 8.0


class Groups(NamedTuple):
    """The distinct rows of one part's design."""

    number: Int[np.ndarray, " #datasets"]
    rows: Float[np.ndarray, "#datasets columns parameters"]
    """Each group's predictor as a linear function of all the parameters; NaN unless there is one for each column."""


def groups_of(full: Problem, part: int) -> Groups:
    """Return the groups of a part that has covariates."""
    design = _design(full, part)
    datasets = max(len(design), len(full.rows.weight))
    design = np.broadcast_to(design, (datasets, *design.shape[1:]))
    is_observed = np.broadcast_to(full.rows.weight > 0, (datasets, full.rows.length))
    columns = design.shape[1]
    number = np.empty(datasets, int)
    rows = np.zeros((datasets, columns, full.structure.size))
    for dataset_index in range(datasets):
        distinct = np.unique(design[dataset_index].T[is_observed[dataset_index]], axis=0)
        number[dataset_index] = len(distinct)
        rows[dataset_index, :, full.structure.slices[part]] = distinct if len(distinct) == columns else np.nan
    return Groups(number, rows)


def vanishing_parts(full: Problem, nesting: Nesting) -> dict[int, Bool[np.ndarray, " datasets"]]:
    """Return, for each tested part that vanishes in some dataset, where it does."""
    structure = full.structure
    dispersions = [part for part in structure.base_parts if structure.base.parameters[part].reaches_zero]
    vanishing = {}
    for part in [*dispersions, *structure.mass_parts]:
        place = structure.slices[part]
        if not structure.widths[part] or not nesting.restrictions[:, :, place].any():
            continue
        vanishes = np.isnan(nesting.params[:, place]).any(1)
        limits = np.flatnonzero(nesting.runaway[:, place].any(1))
        if len(limits):
            predictor = _predictor(full.take(limits), part, nesting.params[limits, place])
            vanishes[limits] |= predictor.max(1) < -_FAR
        if vanishes.any():
            vanishing[part] = vanishes
    return vanishing


def covariance_near(full: Problem, nesting: Nesting) -> Float[np.ndarray, "datasets parameters parameters"]:
    """Return the inverse Fisher information, with nothing held, at a finite point next to the null fit."""
    structure = full.structure
    params = nesting.params.copy()
    for part, place in enumerate(structure.slices):
        is_far = np.any(np.isnan(params[:, place]) | nesting.runaway[:, place], axis=1)
        if structure.widths[part] and is_far.any():
            params[is_far, place] = _drawn_in(full.take(np.flatnonzero(is_far)), part, params[is_far, place])
    # At exactly 0, a mass on a count that the base hardly produces has an infinite information.
    is_empty_mass = nesting.held & structure.bounded & structure.mask(structure.mass_parts)
    params[is_empty_mass] = np.exp(-2 * _FAR)
    return covariance_at(full, "expected", params, np.zeros(params.shape, bool))


def edge_rows(
    full: Problem, nesting: Nesting, covariance: Float[np.ndarray, "datasets parameters parameters"]
) -> Float[np.ndarray, "datasets parameters parameters"]:
    """Return the nuisance parameters at an end of their range, as linear functions of all; other rows are 0.

    Where the null's constant is 0 and the full model gives it covariates, an average of its groups stands for it.
    """
    structure = full.structure
    is_single = ~structure.mask(part for part, width in enumerate(structure.widths) if width)
    is_at_edge = nesting.runaway | (nesting.held & is_single)
    rows = is_at_edge[:, :, None] * np.eye(structure.size)
    for part, place in enumerate(structure.slices):
        is_held = nesting.held[:, place.start]
        if structure.widths[part] and is_held.any():
            average = _average_of(groups_of(full, part), covariance)
            rows[is_held, place.start] = average[is_held]
    return rows


def _average_of(
    groups: Groups, covariance: Float[np.ndarray, "datasets parameters parameters"]
) -> Float[np.ndarray, "datasets parameters"]:
    """Return a weighted sum of the groups' predictors, which is correlated as little as it can be with their contrasts.

    The weights are those of generalised least squares, but none is negative, so that the sum has the groups' bound.
    """
    precision = chi_bar.inverse(groups.rows @ covariance @ groups.rows.transpose(0, 2, 1))
    weights = np.maximum(precision.sum(1, keepdims=True), 0)
    return (weights @ groups.rows)[:, 0]


def _design(full: Problem, part: int) -> Float[np.ndarray, "#datasets columns rows"]:
    """Return the covariates of a part that has some."""
    design = full.rows.design(part)
    assert design is not None
    return np.asarray(design, float)


def _offset(full: Problem, part: int) -> Float[np.ndarray, "#datasets rows"] | float:
    """Return a part's offset, which is 0 if it has none."""
    offset = full.rows.offset_of(part)
    return 0.0 if offset is None else offset


def _predictor(
    full: Problem, part: int, coefficients: Float[np.ndarray, "datasets columns"]
) -> Float[np.ndarray, "datasets rows"]:
    """Return a part's linear predictor; minus infinity if its coefficients have no value."""
    predictor = (coefficients[:, None, :] @ _design(full, part))[:, 0] + _offset(full, part)
    return np.where(np.isnan(predictor), -np.inf, predictor)


def _drawn_in(
    full: Problem, part: int, coefficients: Float[np.ndarray, "datasets columns"]
) -> Float[np.ndarray, "datasets columns"]:
    """Return the coefficients that come closest, by least squares, to the part's predictor cut off at `_FAR`."""
    predictor = _predictor(full, part, coefficients)
    highest = np.inf if part == 0 else _FAR
    target = np.clip(predictor, -_FAR, highest) - _offset(full, part)
    is_observed = full.rows.weight > 0
    design = _design(full, part) * is_observed[:, None, :]
    return (target[:, None, :] @ np.linalg.pinv(design))[:, 0]
