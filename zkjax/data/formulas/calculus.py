"""How a factor changes with one numeric variable: its slope in each row, and the places where it jumps.

A factor's code runs in NumPy and may be the user's own, so both are found from its values alone.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data.formulas.factors import Factor, Values

# The first step, as a share of the variable's spread, and how each further one shrinks.
_FIRST_STEP = 1e-4
_SHRINKING = 30
_MOST_STEPS = 10
_SLOPES_AGREE = 1e-4
# A slope is plainly not 0 if it is this share of the factor's range over the variable's.
_PLAIN_SLOPE = 1e-3
_MOST_INTERVALS = 256
_BISECTIONS = 64
# A change over no distance is a jump if it is this share of the factor's range.
_LEAST_JUMP = 1e-4


class Jump(NamedTuple):
    """Two values of a variable, next to each other, between which a factor jumps."""

    before: float
    after: float


def _three_slopes(
    factor: Factor, arguments: pd.DataFrame, name: str, step: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "3 rows columns"]:
    """Return the sorted slopes over an interval around each row's value, the one below it and the one above.

    An interval that leaves the fitted range does not count for a value inside it, and its NaN sorts last.
    """
    x = arguments[name].to_numpy(float)
    lowest, highest = factor.arguments[name].agg(["min", "max"]).astype(float)
    is_inside = (x >= lowest) & (x <= highest) & (lowest < highest)
    ends = x + step * np.array([-2, -1, 1, 2])[:, None]
    ends[is_inside & ((ends < lowest) | (ends > highest))] = np.nan
    values = [factor.values_or_nan(arguments.assign(**{name: np.where(np.isnan(end), x, end)})) for end in ends]
    with np.errstate(all="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(ends, axis=0)[:, :, None]
    return np.sort(np.where(np.isinf(slopes), np.nan, slopes), 0)


def _median(slopes: Float[np.ndarray, "3 rows columns"]) -> Values:
    """Return the median of `_three_slopes`, or if some are missing the least steep.

    A jump spoils at most one of the three, and at a kink the middle interval's is the median.
    """
    least_steep = np.where(np.abs(slopes[1]) < np.abs(slopes[0]), slopes[1], slopes[0])
    return np.where(np.isnan(slopes[2]), least_steep, slopes[1])


def _first_steps(fitted: Float[np.ndarray, " fitted"], x: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Return a first step for each value, from a spread that an outlier among the others does not widen."""
    lower_quartile, median, upper_quartile = np.quantile(np.unique(fitted), [0.25, 0.5, 0.75], method="lower")
    spread = (upper_quartile - lower_quartile) or np.ptp(fitted) or max(abs(median), 1)
    return _FIRST_STEP * np.maximum(spread, np.abs(x - median))


def slopes_of(factor: Factor, arguments: pd.DataFrame, name: str) -> Values:
    """Return the factor's derivative in a variable, leaving out its jumps; NaN where there is no finite one.

    Each row's step shrinks until two steps give the same slope. If a plain slope then turns into 0, the factor is
    rounded, and has no derivative that means anything.
    """
    if factor.is_column:
        return np.full((len(arguments), 1), 1.0 if factor.levels is None else np.nan)
    if not factor.is_rowwise:
        raise factor.not_rowwise()
    fitted_x = factor.arguments[name].to_numpy(float)
    typical = np.nan_to_num(np.fmax.reduce(factor.fitted) - np.fmin.reduce(factor.fitted)) / (np.ptp(fitted_x) or 1)
    step = _first_steps(fitted_x, arguments[name].to_numpy(float))
    slopes = np.full((len(arguments), len(typical)), np.nan)
    coarse = slopes.copy()
    was_plain = np.zeros(slopes.shape, bool)
    pending = np.arange(len(arguments))
    for _ in range(_MOST_STEPS):
        three = _three_slopes(factor, arguments.iloc[pending], name, step[pending])
        fine = _median(three)
        has_one_sign = three[0] * np.fmax.reduce(three) > 0
        least = np.where(has_one_sign, np.fmin.reduce(np.abs(three)), 0)
        was_plain[pending] |= least > _PLAIN_SLOPE * typical
        is_settled = (np.abs(fine - coarse[pending]) <= _SLOPES_AGREE * (np.abs(fine) + 0.1 * typical)).all(1)
        slopes[pending[is_settled]] = fine[is_settled]
        coarse[pending] = fine
        step /= _SHRINKING
        pending = pending[~is_settled & ~np.isnan(fine).all(1)]
        if not len(pending):
            break
    return np.where(was_plain & (slopes == 0), np.nan, slopes)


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
