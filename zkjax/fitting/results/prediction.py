"""What a fit says about rows: predictions, average effects, and new counts."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zkjax import limits
from zkjax.data.arguments import Numbers
from zkjax.data.counts import checked_ranges, label
from zkjax.data.dataset import Dataset
from zkjax.data.inputs.contrasts import contrasts
from zkjax.data.inputs.new_rows import rows_with_counts
from zkjax.data.rows import Rows, placeholder_rows
from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice, whole_number
from zkjax.fitting.binding import mass_names, problem_of
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.uncertainty import SeOptions, covariance_of, delta_table
from zkjax.inference.fitted import Purpose
from zkjax.inference.prediction import Prediction, average_effect, limit_factor, predict_with_limits
from zkjax.likelihood.drawing import draw_like

At = float | str | Numbers | Sequence[float | str]
"""One or more counts, bins or probabilities."""

QUANTITIES = ("mean", "variance", "base_mean", "pmf", "cdf", "quantile", "masses", "posterior")
_OF_A_COUNT = ("pmf", "cdf", "posterior")
_FOR_EACH_MASS = ("masses", "posterior")


def _check_request(model: Model, which: str, at: At | None, with_limits: bool) -> None:
    """Raise `InputError` unless this prediction exists for the model."""
    require_choice("prediction", which, QUANTITIES)
    if which == "posterior" and model.modify:
        raise InputError("a model with modify has no latent mixture, so a count has no posterior of coming from a mass")
    if which == "quantile" and with_limits:
        raise InputError("a quantile moves in jumps, so it has no delta-method interval")
    if which in _FOR_EACH_MASS and not model.points:
        raise InputError(f"{model} has no masses")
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


def predict(
    state: FitState, dataset: Dataset, which: str, at: At | None, level: float | None, options: SeOptions
) -> pd.Series | pd.DataFrame:
    """Return a prediction for each row of `dataset`; with `level`, also its standard error and limits."""
    if dataset.positions is None and (at is not None or which not in _OF_A_COUNT):
        # A table's rows all have the same distribution, so one row says it all.
        dataset = replace(dataset, rows=placeholder_rows(), positions=np.zeros((1, 1), int))
    _check_request(state.model, which, at, with_limits=level is not None)
    covariance = None if level is None else covariance_of(state, options)
    params = state.fitted.point
    masses = mass_names(state.model, bool(dataset.designs))
    at_is_list = at is not None and np.ndim(at) > 0
    whole = problem_of(state.model, dataset)

    columns: dict[Hashable, np.ndarray] = {}
    for value, rows in _rows_for_each_value(dataset, which, at):
        if which == "cdf":
            # The cdf of a bin is that of its upper end.
            rows = rows._replace(count=rows.upper_ends, upper=None)
        problem = whole.with_rows(rows._replace(designs=whole.rows.designs))
        named_value = value if at_is_list else None
        to_limit = limit_factor(problem, which, state.fitted)
        if covariance is None or level is None:
            estimate = to_limit * problem.quantity(which, params)
            columns |= _by_column(masses, which, named_value, estimate)
            continue
        prediction = predict_with_limits(problem, which, params, covariance.values, level)
        parts = [_by_column(masses, which, named_value, to_limit * values) for values in prediction]
        columns |= {(name, field): part[name] for name in parts[0] for field, part in zip(Prediction._fields, parts)}

    used = np.broadcast_to(dataset.given_rows.weight > 0, (len(params), dataset.given_rows.length))
    table = state.stacked(_row_labels(dataset, used), {name: values[used] for name, values in columns.items()})
    is_one_quantity = which not in _FOR_EACH_MASS and not at_is_list
    result = table[which] if is_one_quantity else table
    return result if covariance is None else state.noting_failures(result, covariance.failed_resamples)


def marginal_effects(state: FitState, level: float, options: SeOptions) -> pd.DataFrame:
    """Return each variable's average effect on the overall mean, with delta-method errors and limits."""
    effects = {}
    gradients = {}
    for contrast in contrasts(state.dataset):
        reference = problem_of(state.model, contrast.reference)
        other = problem_of(state.model, contrast.other)
        effect, gradient = average_effect(reference, other, contrast.is_slope, state.fitted.point)
        effects[contrast.label] = effect
        gradients[contrast.label] = gradient
    if not effects:
        raise InputError("the fit has no covariates, so there are no marginal effects")
    values = np.stack(list(effects.values()), 1)
    jacobian = np.stack(list(gradients.values()), 1)
    return delta_table(state, list(effects), values, jacobian, level, options)


def simulate(state: FitState, size: int | None, seed: int) -> list[Int[np.ndarray, "..."] | None]:
    """Return new counts for each dataset, one for each of its observations; None where the fit failed."""
    fitted = state.fitted
    sets = 1 if size is None else whole_number("size", size, 1)
    limits.require_within("the number of counts to draw", sets * fitted.problem.sizes.sum(), limits.ARRAY_CELLS)
    draws: list[np.ndarray | None] = [None] * len(fitted)
    for position in np.flatnonzero(fitted.has_estimates).tolist():
        generator = fitted.generator(position, whole_number("seed", seed), Purpose.SIMULATION)
        rows = draw_like(state.given_problem.take([position]), fitted.point[[position]], sets, generator)
        counts = rows.count.astype(np.int64)
        draws[position] = counts[0] if size is None else counts
    return draws


def simulate_single(state: FitState, size: int | None, seed: int) -> Int[np.ndarray, "..."]:
    """Return `simulate` for a single fit, or raise `InputError` if it failed."""
    (counts,) = simulate(state, size, seed)
    if counts is None:
        raise InputError(f"a fit with the status {state.statuses[0]} has no estimates to simulate from")
    return counts
