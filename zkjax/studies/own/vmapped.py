"""A method in JAX, compiled to run over a block's replicates side by side."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree, UInt32

from zkjax.data.rows import placeholder_rows
from zkjax.errors import InputError
from zkjax.fitting.results.state import FitState
from zkjax.fitting.traceable import Solved
from zkjax.inference.fitted import Purpose
from zkjax.runtime import batching
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.planning import Cost
from zkjax.runtime.settings import in_float64, seeded_key
from zkjax.studies.blocks import Block, Key
from zkjax.studies.own.definitions import OwnMethod
from zkjax.studies.own.outputs import values_by_key, with_failures
from zkjax.studies.own.replicates import Replicates
from zkjax.studies.performance.moments import Values
from zkjax.studies.scenario import Drawn

_LEAST_CELLS = 32
# What a user's function takes is not known. It is planned for as an iterative fit, which keeps so many values a row.
_VALUES_PER_ROW = 8


class _Columns(dict[str, Array]):
    """A replicate's data by name. As in a frame or a `Table`, each entry is an attribute too."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(f"under vmap, the data have only the arrays {', '.join(self)}, and no {name!r}")
        return self[name]


def _on_replicate(
    method: OwnMethod,
    levels: tuple[float, ...],
    data: Mapping[str, Array],
    fits: Mapping[str, PyTree],
    words: UInt32[Array, " words"],
) -> OrderedDict[Key, Values]:
    """Return a method's values for one replicate. The `words` are its number and its stream."""
    keywords = {}
    if method.takes_rng:
        key = seeded_key(int(Purpose.OWN_METHODS))
        for word in words:
            key = jax.random.fold_in(key, word)
        keywords["rng"] = key
    solved = OrderedDict((model, Solved._make(fields)) for model, fields in fits.items())
    output = method.function(_Columns(data), solved, **keywords)
    return OrderedDict(values_by_key(method, output, levels, jnp))


def _as_numbers(column: pd.Series, pilot: pd.DataFrame) -> np.ndarray:
    """Return a covariate as it is, or for labels their positions among the sorted levels of the pilot frame."""
    if column.dtype.kind in "biuf":
        return column.to_numpy()
    return pd.Index(sorted(pilot[column.name].unique())).get_indexer(column)


def _arrays_of(replicates: Replicates, pilot: pd.DataFrame | None) -> dict[str, np.ndarray]:
    """Return the data with a first axis of replicates: the columns of a frame, or the attributes of a `Table`."""
    rows = replicates.drawn.rows
    if replicates.frame is not None:
        columns = {name: _as_numbers(column, pilot) for name, column in replicates.frame.items()}
        return {name: column.reshape(len(replicates), rows.length) for name, column in columns.items()}
    # Tables differ in length from block to block, and each new length would be compiled again.
    rows = rows.padded(rows.padded_length(_LEAST_CELLS))
    counts = rows.count.astype(float)
    frequency = np.broadcast_to(rows.weight, (len(replicates), rows.length)).astype(np.int64)
    return {"lower": counts, "upper": counts, "frequency": frequency, "n": frequency.sum(1)}


def _fields_of_solved(state: FitState) -> PyTree:
    """Return the fields of a `Solved`, in arrays with a first axis of replicates."""
    fitted = state.fitted
    params = OrderedDict(zip(state.names, fitted.params.T))
    return params, fitted.loglik, fitted.solution.status, fitted.ok


def _arguments_of(replicates: Replicates, pilot: pd.DataFrame | None) -> tuple[PyTree, ...]:
    """Return the arrays that `_on_replicate` takes, with a first axis of replicates."""
    fits = OrderedDict((model, _fields_of_solved(state)) for model, state in replicates.states.items())
    stream = np.broadcast_to(replicates.stream, (len(replicates), len(replicates.stream)))
    words = np.column_stack([replicates.numbers, stream]).astype(np.uint32)
    return OrderedDict(_arrays_of(replicates, pilot)), fits, words


def check_traceable(
    method: OwnMethod, levels: Sequence[float], stand_ins: Mapping[str, FitState], pilot: pd.DataFrame | None, n: int
) -> None:
    """Raise `InputError` unless JAX can trace the method on n rows like the pilot's, to a sound output."""
    drawn = Drawn(placeholder_rows(), None)
    if pilot is not None:
        drawn = Drawn(placeholder_rows(n), pilot.iloc[np.arange(n) % len(pilot)])
    replicates = Replicates(drawn, np.zeros(1, int), stand_ins, stream=(0,))
    arguments = jax.tree.map(lambda array: array[0], _arguments_of(replicates, pilot))
    try:
        with in_float64():
            jax.eval_shape(partial(_on_replicate, method, tuple(levels)), *arguments)
    except InputError:
        raise
    except Exception as error:  # the code is the user's, and may raise anything
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(
            f"{method.label} cannot run under vmap ({reason}): write it with jax.numpy, or leave out 'vmap'"
        ) from error


@always_compiled()
def vmapped_columns(
    method: OwnMethod, levels: Sequence[float], replicates: Replicates, pilot: pd.DataFrame | None, workload: int
) -> Block:
    """Return a method's columns of a block, which is part of a job of `workload` replicates."""
    arguments = _arguments_of(replicates, pilot)
    length = max(array.shape[-1] for array in arguments[0].values() if array.ndim == 2)
    cost = Cost(length, length, _VALUES_PER_ROW * length)
    columns = batching.run(batching.Kernel(_on_replicate, (method, tuple(levels)), cost), arguments, workload)
    return with_failures(method, dict(columns), {}, len(replicates))
