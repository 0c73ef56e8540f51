"""`Factor`: one factor of a fitted formula, which gives new rows the values that fitted rows like them had."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zkjax import limits
from zkjax.data.formulas.calls import Memory, without_summaries
from zkjax.data.formulas.evaluation import Evaluated, are_close, evaluate
from zkjax.data.formulas.expressions import Expression
from zkjax.data.frames import (
    as_written,
    is_category,
    is_single_precision,
    level_numbers,
    like_fitted,
    plain,
    unseen_level,
)
from zkjax.errors import InputError, warn_of_fit

if TYPE_CHECKING:
    from formulaic.materializers.types.factor_values import FactorValuesMetadata

Values = Float[np.ndarray, "rows columns"]
"""A factor's values. For a category it is one column, with the number of each row's level. NaN is no value."""

_PROBED_ROWS = 64


def _levels_of(label: str, labels: pd.Series) -> pd.Index:
    """Return the levels that occur, in their own order or else sorted, or raise `InputError` if they cannot serve."""
    category = labels.cat.remove_unused_categories() if is_category(labels) else labels.astype("category")
    levels = category.cat.categories
    advice = "is it meant to be a number?"
    limits.require_within(f"the number of levels of {label!r}", len(levels), limits.COLUMNS, advice)
    limits.require_within("the design's rows x columns", len(levels) * len(labels), limits.ARRAY_CELLS)
    spellings = pd.Index(list(map(str, levels)))
    if spellings.has_duplicates:
        raise InputError(f"{label!r} has two levels that both read {spellings[spellings.duplicated()][0]!r}")
    return levels


def _levels_for(
    expression: Expression, result: Evaluated, frame: pd.DataFrame, arguments: pd.DataFrame
) -> pd.Index | None:
    """Return a factor's levels, or None if it is numeric. `arguments` are the frame's columns in plain types."""
    labels = result.values if isinstance(result.values, pd.Series) else None
    if arguments.dtypes.tolist() == [bool]:
        # Booleans that can be missing give the names flag[T.True] as objects, and C(flag)[T.1] in a type of pandas.
        flags = arguments.iloc[:, 0]
        dtype = frame.dtypes[flags.name]
        if dtype == np.dtype(object) and expression.source is None:
            labels = flags
        elif not isinstance(dtype, np.dtype) and labels is not None and labels.equals(flags):
            labels = flags.astype(np.int64)
    return None if labels is None else _levels_of(expression.label, labels)


def _values_of(result: Evaluated, levels: pd.Index | None) -> Values:
    """Return a result's numbers, or if the factor has `levels` the numbers of its labels."""
    if levels is None:
        return np.asarray(result.values, float).reshape(len(result.values), -1)
    labels = result.values if isinstance(result.values, pd.Series) else pd.Series(result.values[:, 0])
    numbers = level_numbers(labels, levels)
    return np.where(numbers < 0, np.nan, numbers)[:, None]


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor, fitted to some rows. Nothing that it does changes it."""

    expression: Expression
    arguments: pd.DataFrame
    """Its variables in the fitted rows, in plain types."""
    fitted: Values
    memory: Memory
    levels: pd.Index | None
    """None unless it is a category."""
    keys: list[Hashable] | None
    metadata: "FactorValuesMetadata | None"
    single_precision: list[str]
    """Its variables that were float32. Code sees their decimals, so that a 7.3 is not above 7.3."""

    @classmethod
    def of(cls, expression: Expression, frame: pd.DataFrame) -> "Factor":
        """Return the factor, fitted to rows in which none of its variables is missing."""
        frame = frame.reset_index(drop=True)
        arguments = pd.DataFrame({name: plain(frame[name]) for name in expression.variables}, frame.index)
        narrow = [name for name in expression.variables if expression.source and is_single_precision(frame[name])]
        arguments = arguments.assign(**{name: as_written(arguments[name]) for name in narrow})
        result = evaluate(expression, arguments)
        levels = _levels_for(expression, result, frame, arguments)
        fitted = _values_of(result, levels)
        return cls(expression, arguments, fitted, result.calls.memory, levels, result.keys, result.metadata, narrow)

    @property
    def label(self) -> str:
        """Its name in the names of coefficients."""
        return self.expression.label

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return self.expression.variables

    @property
    def is_column(self) -> bool:
        """Whether it is a column as it stands."""
        return self.expression.source is None

    def arguments_in(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return its variables in rows that lack none, in their fitted types, or raise `InputError`."""
        frame = frame.reset_index(drop=True)
        arguments = pd.DataFrame(index=frame.index)
        for name in self.variables:
            values = like_fitted(frame[name], self.arguments[name])
            is_narrow = name in self.single_precision or (is_single_precision(frame[name]) and not self.is_column)
            arguments[name] = as_written(values) if is_narrow and values.dtype == float else values
        return arguments

    def values(self, frame: pd.DataFrame) -> Values:
        """Return its values in new rows, or raise `InputError` if they cannot be coded as the fitted rows were."""
        arguments = self.arguments_in(frame)
        if not self.is_rowwise:
            return self._looked_up(arguments)
        return self._coded(evaluate(self.expression, arguments, self.memory), arguments)

    def refitted(self, frame: pd.DataFrame) -> "Factor":
        """Return the factor of another dataset, which has its own ranks and summaries, but these levels and knots."""
        arguments = self.arguments_in(frame)
        result = evaluate(self.expression, arguments, without_summaries(self.memory))
        memory = self.memory | result.calls.summaries
        return replace(self, arguments=arguments, fitted=self._coded(result, arguments), memory=memory)

    def _coded(self, result: Evaluated, arguments: pd.DataFrame) -> Values:
        """Return the values of its result at these arguments, or raise `InputError` if one has no fitted level."""
        if ends := result.calls.extrapolated:
            warn_of_fit(f"{self.label} is continued beyond the range of its fit, {ends[0]:g} to {ends[1]:g}")
        if self.levels is None and isinstance(result.values, pd.Series):
            raise InputError(f"the term {self.label!r} gave numbers in the fit, and gives labels here")
        values = _values_of(result, self.levels)
        if self.levels is not None and np.isnan(values).any():
            raise self._no_level(result, arguments, row=int(np.isnan(values).argmax()))
        return values

    def values_or_nan(self, arguments: pd.DataFrame) -> Values:
        """Return its values at any arguments, quietly, with NaN where it has none. It must be `is_rowwise`."""
        try:
            return _values_of(evaluate(self.expression, arguments.reset_index(drop=True), self.memory), self.levels)
        except ValueError:
            return np.full((len(arguments), self.fitted.shape[1]), np.nan)

    def _no_level(self, result: Evaluated, arguments: pd.DataFrame, row: int) -> InputError:
        """Return the error for a new row that falls in none of the fitted levels."""
        level = np.asarray(result.values, object).ravel()[row]
        if pd.isna(level):
            place = ", ".join(f"{name} = {arguments[name][row]}" for name in self.variables)
            return InputError(f"the term {self.label!r} has no level for {place}")
        is_the_column = len(self.variables) == 1 and str(arguments.iloc[row, 0]) == str(level)
        return unseen_level(self.variables[0] if is_the_column else self.label, level)

    # Whether a row's value depends on the other rows

    @cached_property
    def extreme_rows(self) -> Int[np.ndarray, " chosen"]:
        """The fitted rows in which its first or last column, or a numeric variable, is least or greatest."""
        numbers = np.column_stack([self.fitted[:, [0, -1]], self.arguments.select_dtypes([np.number, bool])])
        numbers = np.nan_to_num(numbers.astype(float))
        return np.unique([numbers.argmin(0), numbers.argmax(0)])

    @cached_property
    def _first_probe(self) -> bool:
        """The result of `_probe`, for code that cannot change."""
        return self._probe()

    def _probe(self) -> bool:
        """Return whether fitted rows keep their values when they stand alone, or among a few others in reverse."""
        stride = max(2, len(self.fitted) // _PROBED_ROWS)
        subsets = [*self.extreme_rows[:, None], np.arange(len(self.fitted))[::-stride]]
        found = np.concatenate([self.values_or_nan(self.arguments.iloc[rows]) for rows in subsets])
        return are_close(self.fitted[np.concatenate(subsets)], found)

    @property
    def is_rowwise(self) -> bool:
        """Whether a row's value depends on that row alone. The caller's functions may change, so are probed anew."""
        return self.is_column or (self._probe() if self.expression.own else self._first_probe)

    def not_rowwise(self) -> InputError:
        """Return the error for a question that only a factor which `is_rowwise` can answer."""
        cause = ", or on something that has changed since the fit" if self.expression.own else ""
        return InputError(
            f"the value of {self.label!r} in one row depends on the other rows{cause}, so it has none for new values: "
            "use scale() or center(), or compute it as a column of the frame"
        )

    def _looked_up(self, arguments: pd.DataFrame) -> Values:
        """Return the values of the fitted rows that have the same arguments, or raise `InputError` if any has none."""
        if not self.variables:
            raise self.not_rowwise()
        if arguments.equals(self.arguments):
            return self.fitted
        both = pd.concat([self.arguments, arguments])
        kinds = both.groupby(self.variables, observed=True, sort=False).ngroup().to_numpy()
        first_of_kind = np.unique(kinds, return_index=True)[1][kinds]
        count = len(self.fitted)
        if (first_of_kind >= count).any() or not are_close(self.fitted, self.fitted[first_of_kind[:count]]):
            raise self.not_rowwise()
        return self.fitted[first_of_kind[count:]]

    def for_formulaic(self, values: Values) -> object:
        """Return values in the form in which formulaic codes them. A row without a level gets the first."""
        from formulaic import FactorValues

        given: object = values[:, 0]
        if self.levels is not None:
            given = pd.Series(pd.Categorical.from_codes(np.nan_to_num(values[:, 0]).astype(int), self.levels))
        elif self.keys is not None:
            given = dict(zip(self.keys, values.T))
        return given if self.metadata is None else FactorValues(given, self.metadata)
