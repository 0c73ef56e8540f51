"""What a fit says about its random effects: each group's own, and how well they were integrated out."""

import numpy as np
import pandas as pd

from zkjax.data.dataset import Dataset, Grouping
from zkjax.errors import InputError, require_choice
from zkjax.fitting.binding import effect_names
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.uncertainty import SeOptions, covariance_of
from zkjax.inference.groups.effects import group_effects
from zkjax.inference.intervals import wald
from zkjax.inference.predictions.mixed import GROUP_CHOICES, KNOWN
from zkjax.inference.separation import is_unsettled


def _grouping_of(state: FitState, what: str) -> Grouping:
    """Return the fit's grouping, or raise `InputError`, saying that `what` needs one."""
    if state.dataset.grouping is None:
        raise InputError(f"{what} needs random effects, and no formula of this fit has one, such as (1 | site)")
    return state.dataset.grouping


def chosen_group(state: FitState, group: str | None, default: str) -> str | None:
    """Return which of `GROUP_CHOICES` a prediction is for, or None for a fit without random effects."""
    if group is None:
        return default if state.dataset.grouping else None
    _grouping_of(state, f"group={group!r}")
    require_choice("kind of group", group, GROUP_CHOICES)
    return group


def require_known_groups(state: FitState, rows: Dataset) -> None:
    """Raise `InputError` unless each of the rows to predict names a group that was fitted, or none."""
    grouping = _grouping_of(state, f"group={KNOWN!r}")
    advice = "for rows of no fitted group, pass group='population' or group='typical'"
    if rows.rows.group is None:
        raise InputError(f"the new rows lack the column {grouping.name!r}: {advice}")
    is_unseen = rows.rows.group[0] < 0
    if state.is_single:
        is_unseen |= (group_effects(state.fitted).positions(rows.rows.group)[0] < 0) & (rows.rows.group[0] >= 0)
    is_unseen &= rows.rows.weight[0] > 0
    if is_unseen.any() and rows.frame is not None:
        position = np.asarray(rows.positions)[0, is_unseen.argmax()]
        label = ":".join(str(rows.frame[name].iloc[position]) for name in grouping.factor)
        raise InputError(f"the fit has no {grouping.name} {label}: {advice}")


def predicted_effects(state: FitState, level: float, options: SeOptions) -> pd.DataFrame:
    """Return the mode of each group's effects, with errors that include the uncertainty of the parameters."""
    grouping = _grouping_of(state, "random_effects")
    fitted = state.fitted
    effects = group_effects(fitted)
    covariance = covariance_of(state, options)

    def variances(matrices: np.ndarray) -> np.ndarray:
        return np.einsum("gjp,gpq,gjq->gj", effects.gradient, matrices[effects.dataset], effects.gradient)

    mode = effects.mode
    se = np.sqrt(np.diagonal(effects.covariance, axis1=1, axis2=2) + variances(covariance.values))
    # As for the variance itself, an estimate on the boundary has no error.
    se[fitted.on_boundary[:, fitted.problem.structure.spreads][effects.dataset]] = np.nan
    if fitted.has_limits:
        is_lost = ~fitted.identified[:, fitted.problem.structure.spreads][effects.dataset]
        is_lost |= is_unsettled(mode, variances(fitted.limits.flat))
        mode, se = np.where(is_lost, np.nan, [mode, se])
    lower, upper, _ = wald(mode, se, level)

    names = effect_names(state.model, state.dataset)
    labels = [grouping.labels[effects.group.repeat(len(names))], pd.Index(names * len(mode), name="effect")]
    if not state.is_single:
        labels.insert(0, state.dataset.labels[effects.dataset.repeat(len(names))])
    levels = [index.get_level_values(level) for index in labels for level in range(index.nlevels)]
    columns = {"estimate": mode, "se": se, "lower": lower, "upper": upper}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, pd.MultiIndex.from_arrays(levels))
    return state.noting_failures(table, covariance.failed_resamples)
