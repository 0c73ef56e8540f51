"""How a factor changes with one numeric variable: its slope in each row, and the places where it jumps.

A factor's code runs in NumPy and may be the user's own, so both are found from its values alone.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data.formulas.factors import Factor, Values

# The first step, as a share of the variable's range, and how each further one shrinks.
_FIRST_STEP = 1e-4
_SHRINKING = 30
_MOST_STEPS = 8
_SLOPES_AGREE = 1e-4
_MOST_INTERVALS = 256
_BISECTIONS = 64
# A change over no distance is a jump if it is this share of the factor's range.
_LEAST_JUMP = 1e-4


class Jump(NamedTuple):
    """Two values of a variable, next to each other, between which a factor jumps."""

    before: float
    after: float


def _median_slope(factor: Factor, arguments: pd.DataFrame, name: str, step: float) -> Values:
    """Return the median of the slopes over an interval around each row's value, the one below it and the one above.

    A jump spoils at most one of the three, and at a kink the middle one is the median. An interval that leaves the
    fitted range does not count for a value inside it.
    """
    x = arguments[name].to_numpy(float)
    lowest, highest = factor.arguments[name].agg(["min", "max"]).astype(float)
    is_inside = (x >= lowest) & (x <= highest) & (lowest < highest)
    ends = x + step * np.array([-2, -1, 1, 2])[:, None]
    ends[is_inside & ((ends < lowest) | (ends > highest))] = np.nan
    values = np.stack(
        [factor.values_or_nan(arguments.assign(**{name: np.where(np.isnan(end), x, end)})) for end in ends]
    )
    with np.errstate(all="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(ends, axis=0)[:, :, None]
    slopes[np.isinf(slopes)] = np.nan
    ordered = np.sort(slopes, 0)
    # NaN sorts last. Of fewer than three slopes, the least steep is the one that no jump has spoiled.
    least_steep = np.where(np.abs(ordered[1]) < np.abs(ordered[0]), ordered[1], ordered[0])
    return np.where(np.isnan(ordered[2]), least_steep, ordered[1])


def slopes_of(factor: Factor, arguments: pd.DataFrame, name: str) -> Values:
    """Return the factor's derivative in a variable, leaving out its jumps; NaN where there is no finite one.

    Each row's step shrinks until two steps give the same slope.
    """
    if factor.is_column:
        return np.full((len(arguments), 1), 1.0 if factor.levels is None else np.nan)
    if not factor.is_rowwise:
        raise factor.not_rowwise()
    fitted_x = factor.arguments[name].to_numpy(float)
    span = np.ptp(fitted_x) or max(abs(fitted_x[0]), 1)
    step = _FIRST_STEP * span
    coarse = _median_slope(factor, arguments, name, step)
    typical = np.nan_to_num(np.fmax.reduce(factor.fitted) - np.fmin.reduce(factor.fitted)) / span
    slopes = np.full(coarse.shape, np.nan)
    pending = np.flatnonzero(~np.isnan(coarse).all(1))
    coarse = coarse[pending]
    for _ in range(_MOST_STEPS):
        if not len(pending):
            break
        step /= _SHRINKING
        fine = _median_slope(factor, arguments.iloc[pending], name, step)
        is_settled = (np.abs(fine - coarse) <= _SLOPES_AGREE * (np.abs(fine) + 0.1 * typical)).all(1)
        slopes[pending[is_settled]] = fine[is_settled]
        pending, coarse = pending[~is_settled], fine[~is_settled]
    return slopes


def profiles_of(factor: Factor, name: str, values: np.ndarray) -> Float[np.ndarray, "contexts values columns"]:
    """Return the factor at each of these values of a variable, with the others as in each of its extreme rows."""
    contexts = factor.extreme_rows if len(factor.variables) > 1 else factor.extreme_rows[:1]
    values = np.broadcast_to(values, (len(contexts), values.shape[-1]))
    arguments = factor.arguments.iloc[contexts.repeat(values.shape[1])].assign(**{name: values.ravel()})
    return factor.values_or_nan(arguments).reshape(*values.shape, -1)


def jumps_of(factor: Factor, name: str) -> list[Jump] | None:
    """Return where the factor jumps within a variable's fitted range, or None if that differs from row to row.

    Each interval of a grid is halved again and again, towards the half in which the factor changes more.
    """
    distinct = np.unique(factor.arguments[name].to_numpy(float))
    if factor.is_column or len(distinct) < 2:
        return []
    even = np.linspace(distinct[0], distinct[-1], _MOST_INTERVALS)
    observed = distinct[:: 1 + len(distinct) // _MOST_INTERVALS]
    grid = np.unique(np.concatenate([even, observed, factor.arguments[name].to_numpy(float)[factor.extreme_rows]]))
    on_grid = profiles_of(factor, name, grid)
    spread = np.fmax.reduce(on_grid, 1, keepdims=True) - np.fmin.reduce(on_grid, 1, keepdims=True)
    unit = np.where(spread > 0, spread, 1)

    def change(first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "contexts intervals"]:
        return np.nan_to_num(np.abs(first - second) / unit, posinf=0).max(2)

    low, high = (np.tile(ends, (len(on_grid), 1)) for ends in (grid[:-1], grid[1:]))
    at_low, at_high = on_grid[:, :-1], on_grid[:, 1:]
    for _ in range(_BISECTIONS):
        if not (change(at_low, at_high) > _LEAST_JUMP).any():
            return []
        middle = (low + high) / 2
        at_middle = profiles_of(factor, name, middle)
        goes_down = change(at_low, at_middle) >= change(at_middle, at_high)
        low, high = np.where(goes_down, low, middle), np.where(goes_down, middle, high)
        at_low = np.where(goes_down[..., None], at_low, at_middle)
        at_high = np.where(goes_down[..., None], at_middle, at_high)

    is_jump = change(at_low, at_high) > _LEAST_JUMP
    by_context = {tuple(map(Jump, before[found], after[found])) for before, after, found in zip(low, high, is_jump)}
    places = by_context - {()}
    return None if len(places) > 1 else list(next(iter(places), ()))
