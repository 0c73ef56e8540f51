"""Which effects a variable has: a slope, changes between its levels or steps, or jumps beside a slope."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zkjax.data.formulas.calculus import Jump, jumps_of, profiles_of, slopes_of
from zkjax.data.formulas.factors import Factor
from zkjax.data.inputs.fitted_rows import FittedRows
from zkjax.errors import listing, warn_of_fit

# More steps than this are listed only for a category.
_MOST_STEPS = 20
_MOST_RANGES_NAMED = 3
_GRID_POINTS = 50


class Contrast(NamedTuple):
    """One effect of a variable."""

    label: str
    variable: str
    values: tuple[object, object] | None = None
    """The value that the variable changes from, and the one that it changes to. None for a slope."""
    has_value: bool = True


def _change(name: str, reference: object, other: object) -> Contrast:
    """Return the contrast of two values."""
    return Contrast(f"{name}[{other} - {reference}]", name, (reference, other))


def _level_changes(name: str, observed: pd.Series, factors: list[Factor]) -> list[Contrast]:
    """Return the change from a category's first level to each other one that the factors tell from it."""
    first, *others = pd.Categorical(observed).remove_unused_categories().categories
    if all(not factor.is_column and factor.is_rowwise for factor in factors):

        def coded(level: object) -> np.ndarray:
            at_level = pd.Series([level], dtype=observed.dtype).repeat(len(factors[0].arguments)).array
            return np.hstack([factor.values_or_nan(factor.arguments.assign(**{name: at_level})) for factor in factors])

        reference = coded(first)
        others = [level for level in others if not np.array_equal(coded(level), reference)] or others
    return [_change(name, first, level) for level in others]


def _step_label(distinct: np.ndarray, is_member: np.ndarray) -> str:
    """Return the ranges of the sorted values that lie on one step, as in "30 to 49"."""
    edges = np.flatnonzero(np.diff(is_member, prepend=False, append=False))
    ranges = [
        f"{distinct[start]}" if stop - start == 1 else f"{distinct[start]:g} to {distinct[stop - 1]:g}"
        for start, stop in edges.reshape(-1, 2)
    ]
    return listing(ranges, _MOST_RANGES_NAMED)


def _step_changes(name: str, observed: pd.Series, factors: list[Factor], is_offset: bool) -> list[Contrast]:
    """Return the change from a number's lowest step to each other one. The values on one step are coded alike."""
    distinct = np.unique(observed)
    profiles = [profiles_of(factor, name, distinct).transpose(1, 0, 2).reshape(len(distinct), -1) for factor in factors]
    codings = np.nan_to_num(np.hstack([*profiles, distinct[:, None] * is_offset]))
    _, firsts, steps = np.unique(codings, axis=0, return_index=True, return_inverse=True)
    is_category = any(factor.levels is not None and len(factor.variables) == 1 for factor in factors)
    # A threshold that is another variable has a step for each of that variable's values.
    varies_by_row = any(len(factor.variables) > 1 and jumps_of(factor, name) is None for factor in factors)
    terms = " and ".join(factor.label for factor in factors)
    if len(firsts) < 2 and not varies_by_row:
        warn_of_fit(f"the effect of {name} is NaN: no value that it has in the fitted rows changes {terms}")
        return [Contrast(name, name, has_value=False)]
    if varies_by_row or (len(firsts) > _MOST_STEPS and not is_category):
        warn_of_fit(
            f"the effect of {name} is NaN: it enters only through the steps of {terms}, which are many or differ "
            "by row; for that term's own effect, make it a column of the frame"
        )
        return [Contrast(name, name, has_value=False)]
    lowest, *others = np.sort(firsts)
    labels = {first: _step_label(distinct, steps.ravel() == steps.ravel()[first]) for first in firsts}
    joint = "-" if len(firsts) == len(distinct) else "vs"
    return [
        Contrast(f"{name}[{labels[other]} {joint} {labels[lowest]}]", name, (distinct[lowest], distinct[other]))
        for other in others
    ]


def _jump_label(name: str, jump: Jump) -> str:
    """Return a jump's label. Its place is the one of its two values that is the rounder number."""
    before, after = (repr(float(value)) for value in jump)
    return f"{name}[jump after {jump.before:g}]" if len(before) < len(after) else f"{name}[jump at {jump.after:g}]"


def _jump_changes(name: str, factors: list[Factor]) -> list[Contrast]:
    """Return the change across each jump that a slope leaves out, or warn if they cannot be listed."""
    jumps: dict[str, Jump] = {}
    for factor in factors:
        found = jumps_of(factor, name)
        if found is None or len(found) > _MOST_STEPS:
            warn_of_fit(f"the slope in {name} leaves out the jumps of {factor.label}, which are many or differ by row")
        else:
            jumps |= {_jump_label(name, jump): jump for jump in found}
    return [Contrast(label, name, jump) for label, jump in sorted(jumps.items(), key=lambda item: item[1])]


def contrasts_of(rows: FittedRows, name: str, discrete: bool) -> list[Contrast]:
    """Return a variable's effects. If `discrete`, a number that is only 0 or 1 has a change in place of a slope."""
    observed = rows.observed(name)
    factors = rows.factors_of(name)
    if observed.dtype.kind not in "if":
        return _level_changes(name, observed, factors)
    if name == rows.trials_column:
        warn_of_fit(
            f"the effect of {name} is NaN: it is the number of trials, which is whole and so has no slope; "
            "compare predictions at several values of it"
        )
        return [Contrast(name, name, has_value=False)]
    if discrete and observed.isin([0, 1]).all():
        return [_change(name, 0, 1)]
    slopes = [slopes_of(factor, factor.arguments, name) for factor in factors]
    is_offset = name in rows.offset_columns.values()
    has_nothing_between = any(np.isnan(values).all() for values in slopes)
    is_flat = bool(factors) and not is_offset and not any(np.nan_to_num(values).any() for values in slopes)
    if has_nothing_between or is_flat:
        return _step_changes(name, observed, factors, is_offset)
    return [Contrast(name, name), *_jump_changes(name, factors)]


def values_along(rows: FittedRows, name: str) -> tuple[list[object], bool]:
    """Return values of a variable at which to draw predictions, and whether there are others between them."""
    rows.require_variable(name)
    observed = rows.observed(name)
    is_continuous = observed.dtype.kind in "if" and observed.nunique() > 2 and name != rows.trials_column
    factors = rows.factors_of(name)
    if not is_continuous or any(np.isnan(slopes_of(factor, factor.arguments, name)).all() for factor in factors):
        return list(pd.Categorical(observed).remove_unused_categories().categories), False
    at_jumps = [value for factor in factors for jump in (jumps_of(factor, name) or [])[:_MOST_STEPS] for value in jump]
    return np.union1d(np.linspace(observed.min(), observed.max(), _GRID_POINTS), at_jumps).tolist(), True
