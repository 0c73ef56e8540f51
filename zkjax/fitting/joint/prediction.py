"""What a joint fit says about rows: probabilities, moments, the correlation of the counts, tables and new counts."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax import limits
from zkjax.data.arguments import Frame
from zkjax.data.counts import checked_ranges, label
from zkjax.data.inputs.new_rows import rows_to_predict
from zkjax.data.rows import placeholder_rows
from zkjax.errors import InputError, require_choice, warn_of_fit, whole_number
from zkjax.fitting.joint.state import JointState, joint_problem_of
from zkjax.fitting.joint.uncertainty import covariance_of
from zkjax.fitting.results.prediction import without_missing
from zkjax.fitting.results.uncertainty import SeOptions
from zkjax.inference.fitted import Purpose
from zkjax.inference.intervals import CORRELATION_RANGE, wald
from zkjax.inference.joint.cells import two_way
from zkjax.inference.joint.correlation import count_correlation
from zkjax.inference.joint.derived import Derived, derived_errors, derived_values
from zkjax.inference.joint.probabilities import Event, conditional_probability
from zkjax.inference.joint.resampling import draw_like
from zkjax.likelihood.joint.problem import JointProblem

Counts: TypeAlias = Mapping[str, int | str]
"""By response, a count, or a range of counts such as "1+" or "2-4"."""
ByRow: TypeAlias = float | pd.Series | pd.DataFrame

_Params = Float[np.ndarray, "datasets parameters"]


class _Rows:
    """The rows to predict: new ones, or the fitted ones; without covariates, one that stands for all."""

    def __init__(self, state: JointState, new: Frame | None) -> None:
        self._state = state
        self._is_one = new is None and state.fitted.structure.is_table
        for response, dataset in state.datasets.items():
            for name in ("offset", "exposure"):
                if new is not None and name in dataset.sources and dataset.sources[name] is None:
                    raise InputError(f"the {name} of {response} was an array, which new rows lack: fit with a column")
        datasets = {name: rows_to_predict(own, new, None, None, None, None) for name, own in state.datasets.items()}
        self._dataset = next(iter(datasets.values()))
        margins = []
        self._if_complete = np.ones((1, 1))
        for margin in joint_problem_of(state.models, datasets).margins:
            margin = margin.with_rows(placeholder_rows()) if self._is_one else margin.at_counts(0, 0)
            margin, if_complete = without_missing(margin)
            margins.append(margin)
            self._if_complete = self._if_complete * if_complete
        self.problem = JointProblem(tuple(margins))

    def frame(self, columns: Mapping[str, Float[np.ndarray, "datasets rows"]]) -> pd.DataFrame:
        """Return values with a row for each row, or if one stands for all, for each dataset."""
        state = self._state
        if self._is_one:
            return pd.DataFrame({name: values[:, 0] for name, values in columns.items()}, state.labels)
        weight = self._dataset.given_rows.weight
        used = np.broadcast_to(weight > 0, (len(state.fitted), weight.shape[1]))
        labels = [self._dataset.row_labels(position)[is_used] for position, is_used in enumerate(used)]
        return state.stacked(labels, {name: (values * self._if_complete)[used] for name, values in columns.items()})

    def result(
        self, name: str, function: Derived, ends: tuple[float, float], level: float | None, options: SeOptions
    ) -> ByRow:
        """Return a function of the parameters in each row; with a `level`, also its error and limits within `ends`."""
        state = self._state
        values = derived_values(state.fitted, function)
        if level is None:
            if options.method is not None or options.has_design:
                warn_of_fit(f"a {name} has standard errors only if you give level=, such as 0.95")
            return values.item() if self._is_one and state.is_single else self.frame({name: values})[name]
        covariance = covariance_of(state, options)
        errors = np.where(np.isnan(values), np.nan, derived_errors(state.fitted, function, covariance.values))
        lower, upper, _ = wald(values, errors, level, *ends)
        table = self.frame({"estimate": values, "se": errors, "lower": lower, "upper": upper})
        return state.noting_failures(table, covariance.failed_resamples)


def _event_of(state: JointState, what: str, counts: Counts) -> Event:
    """Return the range of each named response, or raise `InputError`."""
    if not isinstance(counts, Mapping):
        example = dict(zip(state.models, (0, "1+")))
        raise InputError(f"{what} must be a dict from responses to counts, such as {example}, not {counts!r}")
    event = {}
    for response, count in counts.items():
        if np.ndim(count):
            raise InputError(f"{what} takes one count, or a range such as '2-4', for {response}, not {count!r}")
        lower, upper = checked_ranges([count])
        event[state.position(response)] = (float(lower[0]), float((lower if upper is None else upper)[0]))
    return event


def probability(
    state: JointState, counts: Counts, given: Counts | None, new: Frame | None, level: float | None, options: SeOptions
) -> ByRow:
    """Return the probability of some counts, perhaps given others."""
    event = _event_of(state, "counts", counts)
    condition = {} if given is None else _event_of(state, "given", given)
    rows = _Rows(state, new)

    def at(params: _Params) -> Float[np.ndarray, "datasets rows"]:
        return conditional_probability(rows.problem, params, event, condition)

    return rows.result("probability", at, (0, 1), level, options)


def correlation(
    state: JointState, responses: Sequence[str] | None, new: Frame | None, level: float | None, options: SeOptions
) -> ByRow:
    """Return the correlation of two counts."""
    pair = state.pair(responses)
    rows = _Rows(state, new)
    return rows.result(
        "correlation", lambda params: count_correlation(rows.problem, pair, params), CORRELATION_RANGE, level, options
    )


def predict(state: JointState, new: Frame | None, which: str) -> pd.DataFrame:
    """Return a moment of each response."""
    require_choice("prediction of a joint model", which, ("mean", "variance"))
    rows = _Rows(state, new)

    def moments(params: _Params) -> Float[np.ndarray, "datasets responses rows"]:
        by_margin = zip(rows.problem.margins, rows.problem.structure.slices)
        return np.stack([margin.quantity(which, params[:, where]) for margin, where in by_margin], axis=1)

    return rows.frame(dict(zip(state.models, derived_values(state.fitted, moments).swapaxes(0, 1))))


def _require_estimates(state: JointState, purpose: str) -> None:
    """Raise `InputError` if a single fit failed."""
    if not state.fitted.has_estimates[0]:
        raise InputError(f"a fit with the status {state.statuses[0]} has no estimates to {purpose}")


def frequencies(
    state: JointState, responses: Sequence[str] | None, last: int | Mapping[str, int] | None
) -> pd.DataFrame:
    """Return a single fit's observed and expected frequency of each cell of a two-way table."""
    _require_estimates(state, "expect frequencies from")
    pair = state.pair(responses)
    names = [list(state.models)[position] for position in pair]
    by_name = last if isinstance(last, Mapping) else dict.fromkeys(names, last)
    lasts = {state.position(name): whole_number("last", count) for name, count in by_name.items() if count is not None}
    table = two_way(state.fitted, pair, (lasts.get(pair[0]), lasts.get(pair[1])))
    index = pd.MultiIndex.from_product([[label(*cell) for cell in cells] for cells in table.cells], names=names)
    return pd.DataFrame({"observed": table.observed.ravel(), "expected": table.expected.ravel()}, index)


def simulate(state: JointState, size: int | None, seed: int) -> list[pd.DataFrame | None]:
    """Return new counts for each dataset, with a row for each observation; None where the fit failed."""
    fitted = state.fitted
    sets = 1 if size is None else whole_number("size", size, 1)
    counts = sets * len(state.models) * fitted.problem.sizes.sum()
    limits.require_within("the number of counts to draw", counts, limits.ARRAY_CELLS)
    weights = np.broadcast_to(state.dataset.given_rows.weight, (len(fitted), state.dataset.given_rows.length))
    draws: list[pd.DataFrame | None] = [None] * len(fitted)
    for position in np.flatnonzero(fitted.has_estimates).tolist():
        generator = fitted.generator(position, whole_number("seed", seed), Purpose.SIMULATION)
        drawn = draw_like(fitted, position, sets, generator).rows.margins
        repeats = weights[position] > 0 if state.dataset.is_sampled else weights[position]
        index = state.dataset.row_labels(position).repeat(repeats.astype(int))
        if fitted.structure.is_table and repeats.max() > 1:
            index = pd.RangeIndex(len(index))
        if size is not None:
            rows = np.tile(index.to_flat_index(), sets)
            index = pd.MultiIndex.from_arrays([np.repeat(np.arange(sets), len(index)), rows], names=["set", None])
        columns = {response: rows.count.ravel().astype(np.int64) for response, rows in zip(state.models, drawn)}
        draws[position] = pd.DataFrame(columns, index)
    return draws


def simulate_single(state: JointState, size: int | None, seed: int) -> pd.DataFrame:
    """Return `simulate` for a single fit, or raise `InputError` if it failed."""
    _require_estimates(state, "simulate from")
    return simulate(state, size, seed)[0]
