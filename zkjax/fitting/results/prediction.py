"""What a fit says about rows: predictions and new counts."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zkjax import limits
from zkjax.data.arguments import Numbers
from zkjax.data.counts import checked_ranges, label
from zkjax.data.dataset import Dataset
from zkjax.data.inputs.new_rows import rows_with_counts
from zkjax.data.rows import Rows, placeholder_rows
from zkjax.distributions.model import Model
from zkjax.errors import InputError, warn_of_fit, whole_number
from zkjax.fitting.binding import mass_names, problem_of
from zkjax.fitting.results.quantities import quantity_of
from zkjax.fitting.results.random_effects import chosen_group, require_known_groups
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.uncertainty import SeOptions, covariance_of
from zkjax.inference.covariance import Covariance
from zkjax.inference.fitted import Purpose
from zkjax.inference.predictions.mixed import KNOWN, MixedPredictor
from zkjax.inference.predictions.values import Prediction, RowPredictor
from zkjax.likelihood.drawing.host import draw_like
from zkjax.likelihood.problem import Problem

At = float | str | Numbers | Sequence[float | str]
"""One or more counts, bins or probabilities."""

_OF_A_COUNT = ("pmf", "cdf", "posterior")
_FOR_EACH_MASS = ("masses", "posterior")


def _check_request(model: Model, which: str, at: At | None, with_limits: bool) -> None:
    """Raise `InputError` unless this prediction exists for the model."""
    if which == "posterior" and model.modify:
        raise InputError("a model with modify has no latent mixture, so a count has no posterior of coming from a mass")
    if which == "quantile" and with_limits:
        raise InputError("a quantile moves in jumps, so it has no delta-method interval")
    if which == "quantile" and (at is None or not all(0 <= q <= 1 for q in np.atleast_1d(at))):
        raise InputError("which='quantile' needs at=, one or more probabilities")
    if at is not None and which not in (*_OF_A_COUNT, "quantile"):
        raise InputError(f"which={which!r} takes no at=")


def _rows_for_each_value(
    dataset: Dataset, which: str, at: At | None
) -> Iterator[tuple[float | str | None, Rows[np.ndarray]]]:
    """Yield each value of `at`, or None, with the rows that hold the prediction's argument as their count."""
    rows = dataset.given_rows

    def all_at(lower: float, upper: float) -> Rows[np.ndarray]:
        upper_ends = np.full((1, rows.length), upper, float) if upper > lower else None
        return rows._replace(count=np.full((1, rows.length), lower, float), upper=upper_ends)

    if at is None:
        yield None, rows_with_counts(dataset, which) if which in _OF_A_COUNT else all_at(0, 0)
    elif which == "quantile":
        for probability in np.atleast_1d(at).tolist():
            yield probability, all_at(probability, probability)
    else:
        lowers, uppers = checked_ranges(np.atleast_1d(at))
        for lower, upper in zip(lowers.tolist(), (lowers if uppers is None else uppers).tolist()):
            yield label(lower, upper) if upper > lower else lower, all_at(lower, upper)


def _by_column(
    masses: list[str], which: str, value: float | str | None, values: Float[np.ndarray, "datasets *points rows"]
) -> dict[Hashable, Float[np.ndarray, "datasets rows"]]:
    """Return predicted values under their columns' names. `value` is the entry of `at`, if that was a list."""
    if which not in _FOR_EACH_MASS:
        return {which if value is None else value: values}
    suffix = "" if value is None else f" at {value}"
    return {f"{mass}{suffix}": values[:, k] for k, mass in enumerate(masses)}


def _row_labels(dataset: Dataset, used: Bool[np.ndarray, "datasets rows"]) -> list[pd.Index]:
    """Return the labels of each dataset's used rows; for a frequency table, its counts."""
    if dataset.positions is not None:
        return [dataset.row_labels(position)[is_used] for position, is_used in enumerate(used)]
    rows = dataset.given_rows
    return [
        pd.Index(list(map(label, lower[is_used], upper[is_used])), name="count")
        for lower, upper, is_used in zip(*np.broadcast_arrays(rows.count, rows.upper_ends, used))
    ]


def _zeroed(array: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Return the array with 0 for each missing value, and in a design for the rest of that row too."""
    is_missing = np.isnan(array)
    if array.ndim == 3:
        # What is left of the row could give an extreme predictor.
        is_missing = is_missing.any(1, keepdims=True)
    return np.where(is_missing, 0, array)


def without_missing(problem: Problem) -> tuple[Problem, Float[np.ndarray, "#datasets rows"]]:
    """Return the problem with 0 for each missing value, and a factor that is NaN in those rows and otherwise 1."""
    rows = problem.rows
    is_missing = np.zeros((1, rows.length), bool)
    for array in rows.value_arrays():
        is_missing = is_missing | (np.isnan(array).any(1) if array.ndim == 3 else np.isnan(array))
    if is_missing.any():
        problem = problem.with_rows(rows.map(_zeroed))
    return problem, np.where(is_missing, np.nan, 1)


def _predicted_columns(
    state: FitState,
    dataset: Dataset,
    which: str,
    at: At | None,
    level: float | None,
    covariance: Covariance | None,
    group: str | None,
) -> dict[Hashable, Float[np.ndarray, "datasets rows"]]:
    """Return the columns of `predict`, for one of `QUANTITIES`."""
    masses = mass_names(state.model, bool(dataset.designs))
    at_is_list = at is not None and np.ndim(at) > 0
    whole = problem_of(state.model, dataset)
    columns: dict[Hashable, np.ndarray] = {}
    for value, rows in _rows_for_each_value(dataset, which, at):
        if which == "cdf":
            # The cdf of a bin is that of its upper end.
            rows = rows._replace(count=rows.upper_ends, upper=None)
        rows = rows.with_covariates_of(whole.rows)
        problem, if_complete = without_missing(whole.with_rows(rows if group == KNOWN else rows._replace(group=None)))
        subject = (state.fitted, problem, which)
        predictor = MixedPredictor(*subject, group) if group else RowPredictor(*subject)
        factor = predictor.limit_factor() * (if_complete[:, None] if which in _FOR_EACH_MASS else if_complete)
        named_value = value if at_is_list else None
        if covariance is None or level is None:
            columns |= _by_column(masses, which, named_value, factor * predictor.values())
            continue
        prediction = predictor.with_limits(covariance.values, level)
        parts = [_by_column(masses, which, named_value, factor * values) for values in prediction]
        columns |= {(name, field): part[name] for name in parts[0] for field, part in zip(Prediction._fields, parts)}
    return columns


def predict(
    state: FitState,
    dataset: Dataset,
    which: str,
    at: At | None,
    level: float | None,
    options: SeOptions,
    group: str | None = None,
) -> pd.Series | pd.DataFrame:
    """Return a prediction for each row of `dataset`; with `level`, also its standard error and limits."""
    kind, mass, event = quantity_of(state, which)
    if event is not None:
        if at is not None:
            raise InputError(f"which={which!r} takes no at=")
        at = label(*event)
    if dataset.positions is None and (at is not None or kind not in _OF_A_COUNT):
        # A table's rows all have the same distribution, so one row says it all.
        dataset = replace(dataset, rows=placeholder_rows(), positions=np.zeros((1, 1), int))
    _check_request(state.model, kind, at, with_limits=level is not None)
    group = chosen_group(state, group, default=KNOWN)
    if group == KNOWN:
        require_known_groups(state, dataset)
    if level is None and (options.method is not None or options.has_design):
        warn_of_fit("a prediction has standard errors only if you give level=, such as 0.95")
    covariance = None if level is None else covariance_of(state, options)
    columns = _predicted_columns(state, dataset, kind, at, level, covariance, group)

    used = np.broadcast_to(dataset.given_rows.weight > 0, (len(state.fitted), dataset.given_rows.length))
    result = state.stacked(_row_labels(dataset, used), {name: values[used] for name, values in columns.items()})
    if mass is not None:
        result = result[which]
    elif kind not in _FOR_EACH_MASS and np.ndim(at) == 0:  # type: ignore[arg-type]
        result = result[kind]
    if isinstance(result, pd.Series):
        result = result.rename(which)
    return result if covariance is None else state.noting_failures(result, covariance.failed_resamples)


def simulate(state: FitState, size: int | None, seed: int) -> list[Int[np.ndarray, "..."] | None]:
    """Return new counts for each dataset, one for each of its observations; None where the fit failed."""
    fitted = state.fitted
    sets = 1 if size is None else whole_number("size", size, 1)
    limits.require_within("the number of counts to draw", sets * fitted.problem.sizes.sum(), limits.ARRAY_CELLS)
    draws: list[np.ndarray | None] = [None] * len(fitted)
    for position in np.flatnonzero(fitted.has_estimates).tolist():
        generator = fitted.generator(position, whole_number("seed", seed), Purpose.SIMULATION)
        rows = draw_like(state.observations.take([position]), fitted.point_for_draws[[position]], sets, generator)
        counts = rows.count.astype(np.int64)
        draws[position] = counts[0] if size is None else counts
    return draws


def simulate_single(state: FitState, size: int | None, seed: int) -> Int[np.ndarray, "..."]:
    """Return `simulate` for a single fit, or raise `InputError` if it failed."""
    (counts,) = simulate(state, size, seed)
    if counts is None:
        raise InputError(f"a fit with the status {state.statuses[0]} has no estimates to simulate from")
    return counts
