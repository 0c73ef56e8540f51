"""The calls in a factor's code, and what they learn from the fitted rows: knots, centres, bins and summaries."""

import copy
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from zkjax.data.formulas.scope import built_in


class _Summary(NamedTuple):
    """The result of a call that reduces the rows, such as `x.mean()`."""

    value: object


class _Bins(NamedTuple):
    """The bins that `pd.cut` or `pd.qcut` chose from the rows."""

    edges: np.ndarray
    labels: pd.Index | bool
    """False if the bins are only numbered."""
    right: bool


Memory = dict[int, _Summary | _Bins | dict[str, object]]
"""What each call of a factor has learned, by the call's number. A dict is the state of one of formulaic's functions."""


def without_summaries(memory: Memory) -> Memory:
    """Return the memory with which summaries are computed anew."""
    return {number: learned for number, learned in memory.items() if not isinstance(learned, _Summary)}


def _is_summary(value: object, rows: int) -> bool:
    """Return whether the value is a number or an array, and does not have an entry for each row."""
    if isinstance(value, np.ndarray | pd.Series | list | tuple):
        return np.shape(value)[:1] != (rows,) if isinstance(value, np.ndarray) else len(value) != rows
    return np.isscalar(value)


def _chooses_bins(function: object, arguments: tuple[object, ...], keywords: dict[str, object]) -> bool:
    """Return whether the call takes its bins from the rows."""
    bins = arguments[1] if len(arguments) > 1 else keywords.get("bins")
    return function is pd.qcut or (function is pd.cut and np.isscalar(bins))


class Calls:
    """One run of a factor's code. On the fitted rows its calls learn, and on other rows they use what was learned.

    Attributes:
        memory: What the calls have learned.
        summaries: Those that this run has computed, whether or not it learns.
        extrapolated: The range of a spline that had to be continued beyond it, if any.
    """

    def __init__(self, rows: int, memory: Memory | None) -> None:
        """Start a run on so many rows. They are the fitted ones if there is no `memory` yet."""
        self.memory: Memory = copy.deepcopy(memory or {})
        self.summaries: Memory = {}
        self.extrapolated: tuple[float, float] | None = None
        self._rows = rows
        self._is_learning = memory is None

    def make(self, number: int, function: Callable[..., object], /, *arguments: object, **keywords: object) -> object:
        """Return the result of the call with this number."""
        learned = self.memory.get(number)
        if isinstance(learned, _Summary):
            return learned.value
        if isinstance(learned, _Bins):
            values = arguments[0] if arguments else keywords["x"]
            return pd.cut(values, learned.edges, learned.right, learned.labels, include_lowest=True)
        if getattr(function, "__is_stateful_transform__", False):
            return self._with_state(number, function, arguments, keywords)
        if _chooses_bins(function, arguments, keywords):
            return self._in_new_bins(number, function, arguments, keywords)
        result = function(*arguments, **keywords)
        if _is_summary(result, self._rows):
            self.summaries[number] = _Summary(copy.deepcopy(result))
            if self._is_learning:
                self.memory[number] = self.summaries[number]
        return result

    def _with_state(
        self, number: int, function: Callable[..., object], arguments: tuple[object, ...], keywords: dict[str, object]
    ) -> object:
        """Return the result of a function such as `scale` or `bs`. A B-spline goes on past its range."""
        state = cast("dict[str, float]", self.memory.setdefault(number, {}))
        if function is built_in()["bs"] and state and "extrapolation" not in keywords:
            values = np.asarray(arguments[0], float)
            ends = state["lower_bound"], state["upper_bound"]
            if ((values < ends[0]) | (values > ends[1])).any():
                self.extrapolated = ends
                keywords = {**keywords, "extrapolation": "extend"}
        return function(*arguments, **keywords, _state=state)

    def _in_new_bins(
        self, number: int, function: Callable[..., object], arguments: tuple[object, ...], keywords: dict[str, object]
    ) -> object:
        """Return the result of `pd.cut` or `pd.qcut`, and keep its bins."""
        binned, edges = cast("tuple[pd.Series, np.ndarray]", function(*arguments, **keywords, retbins=True))
        labels = binned.dtype.categories if isinstance(binned.dtype, pd.CategoricalDtype) else False
        right = arguments[2] if function is pd.cut and len(arguments) > 2 else keywords.get("right", True)
        self.memory[number] = _Bins(edges, labels, bool(right))
        return binned
