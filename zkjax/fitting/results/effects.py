"""Averages over the fitted rows: of the change that a variable makes, and of predictions along one."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from zkjax.data.arguments import Labels
from zkjax.data.dataset import Dataset
from zkjax.data.inputs.contrasts import Contrast, contrasts_of
from zkjax.data.inputs.fitted_rows import FittedRows, Settings
from zkjax.data.inputs.grouping import groups_of
from zkjax.errors import InputError, warn_of_fit
from zkjax.fitting.binding import problem_of
from zkjax.fitting.results.quantities import single_quantity_of
from zkjax.fitting.results.random_effects import chosen_group
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.uncertainty import SeOptions, delta_table
from zkjax.inference.intervals import wald
from zkjax.inference.predictions.mixed import POPULATION, MixedPredictor
from zkjax.inference.predictions.over_groups import Change
from zkjax.inference.predictions.values import Averages, event_averages, group_averages, range_of

Values = Mapping[str, object]
"""One value, or a list of them, for each of some variables."""
By = Labels | list[str]
"""One or more columns' names, or a label for each row."""


class Request(NamedTuple):
    """What to average, at which values of the variables, and within which groups of rows."""

    which: str
    at: Values | None
    by: By | None
    group: str | None = None
    """With random effects, whose they are."""


class _Averager:
    """Averages one quantity within the groups of a fit's rows."""

    def __init__(self, state: FitState, request: Request) -> None:
        self.state = state
        self.quantity = single_quantity_of(state, request.which)
        self.group = chosen_group(state, request.group, default=POPULATION)
        self.rows = FittedRows.of(state.dataset)
        self.grid = self.rows.grid(request.at)
        for settings in self.grid:
            # A variable's own contrasts would otherwise pass over a value that it cannot have.
            self.rows.at(settings)
        for name in self.grid[0]:
            self.rows.warn_of_fixed_offset(name)
        self.groups = groups_of(state.dataset, request.by)
        self.level_names = [*self.grid[0], *self.groups.names]
        if len(set(self.level_names)) < len(self.level_names):
            raise InputError("a variable is set by at or groups the rows by by, and cannot do both")

    def average(self, dataset: Dataset, other: Dataset | None = None, is_slope: bool = False) -> Averages:
        """Return `group_averages` of the quantity on these rows."""
        kind, mass, event = self.quantity
        problem = problem_of(self.state.model, dataset)
        changed = None if other is None else problem_of(self.state.model, other)
        if self.group is not None:
            change = Change.NONE if changed is None else Change.SLOPE if is_slope else Change.DIFFERENCE
            at_event = problem.at_counts(*(event or (0, 0)))
            predictor = MixedPredictor(self.state.fitted, at_event, kind, self.group, changed, change)
            return predictor.averages(self.groups.of_row, mass)
        arguments = (self.state.fitted.point, self.groups.of_row, changed, is_slope)
        if event is not None:
            return event_averages(problem, event, *arguments)
        result = group_averages(problem.at_counts(0, 0), kind, *arguments)
        return result if mass is None else Averages(result.value[:, mass], result.gradient[:, mass])

    def effect(self, contrast: Contrast, settings: Settings) -> Averages:
        """Return the average effect of one contrast under the settings."""
        name = contrast.variable
        if not contrast.has_value:
            shaped = self.average(self.rows.at(settings))
            return shaped._replace(value=np.nan * shaped.value, gradient=np.nan * shaped.gradient)
        if contrast.values is not None:
            reference, other = (self.rows.at({**settings, name: value}) for value in contrast.values)
            return self.average(reference, other)
        slopes = self.rows.slopes(name, settings)
        is_fitted = slopes.rows.weight[:, None] > 0
        if any((np.isnan(design.values) & is_fitted).any() for design in slopes.pieces):
            warn_of_fit(f"the effect of {name} is NaN: in some rows a term has no finite slope in it, or is rounded")
        return self.average(self.rows.at(settings), slopes, is_slope=True)

    def table(
        self, first_level: str, results: Sequence[tuple[Hashable, Settings, Averages]], level: float, options: SeOptions
    ) -> pd.DataFrame:
        """Return `delta_table` of some averages, labelled by their name, their settings and their group."""
        labels = [(name, *settings.values(), *group) for name, settings, _ in results for group in self.groups.labels]
        index = pd.Index([name for name, *_ in labels])
        if self.level_names:
            index = pd.MultiIndex.from_tuples(labels, names=[first_level, *self.level_names])
        values = np.concatenate([averages.value for _, _, averages in results], 1)
        gradients = np.concatenate([averages.gradient for _, _, averages in results], 1)
        own_variance = None
        if self.group is not None:
            own_variance = np.concatenate([averages.own_variance for _, _, averages in results], 1)
        return delta_table(self.state, index, values, gradients, level, options, own_variance)


def marginal_effects(
    state: FitState,
    request: Request,
    variables: str | Sequence[str] | None,
    discrete: bool,
    level: float,
    options: SeOptions,
) -> pd.DataFrame:
    """Return each variable's average effects, with delta-method errors, limits and tests."""
    averager = _Averager(state, request)
    rows = averager.rows
    names = rows.variables if variables is None else [variables] if isinstance(variables, str) else list(variables)
    if not names:
        raise InputError("the fit has no covariates, so there are no marginal effects")
    for name in names:
        rows.require_variable(name)
        rows.warn_of_fixed_offset(name)
    contrasts = [contrast for name in dict.fromkeys(names) for contrast in contrasts_of(rows, name, discrete)]
    if not contrasts:
        raise InputError(f"there are no marginal effects, because {names[0]} has a single level")
    results = [
        (contrast.label, settings, averager.effect(contrast, settings))
        for contrast in contrasts
        for settings in averager.grid
    ]
    return averager.table("effect", results, level, options)


def average_predictions(
    state: FitState, request: Request, name: str, values: Sequence[object], level: float, options: SeOptions
) -> pd.DataFrame:
    """Return the average prediction with a variable set to each value, and limits on the log or logit scale."""
    averager = _Averager(state, request)
    if name in averager.level_names:
        raise InputError(f"{name} runs along the axis, so it cannot be in at or by as well")
    averager.rows.warn_of_fixed_offset(name)
    results = [
        (value, settings, averager.average(averager.rows.at({**settings, name: value})))
        for settings in averager.grid
        for value in values
    ]
    table = averager.table(name, results, level, options)
    ends = range_of(state.fitted.problem, averager.quantity.kind)
    limits = wald(table["estimate"].to_numpy(), table["se"].to_numpy(), level, *ends)
    return table.assign(lower=limits.lower, upper=limits.upper)
