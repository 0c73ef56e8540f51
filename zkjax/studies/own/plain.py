"""A method in plain Python, called once for each replicate."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Protocol

import jax
import numpy as np

from zkjax.runtime.processes.pool import Batch, Processes
from zkjax.studies.blocks import Block, Key
from zkjax.studies.own.definitions import OwnMethod
from zkjax.studies.own.outputs import values_by_key, with_failures
from zkjax.studies.own.travel import Parcel
from zkjax.studies.performance.moments import Values

_LONGEST_MESSAGE = 500

_Outcome = dict[Key, Values] | str
"""One replicate's values, or the message of its exception."""


class _AnyReplicate(Protocol):
    """One replicate's fits by name, which a method gets along with its data."""

    def data(self) -> object:
        """Return the data."""


class AnyReplicates(Batch, Protocol):
    """Some replicates, of a study with one response or with several."""

    def generator(self, position: int) -> np.random.Generator:
        """Return one replicate's source of random numbers."""

    def replicate(self, position: int) -> _AnyReplicate:
        """Return one replicate."""


def _message_of(error: Exception) -> str:
    """Return an exception as one line of limited length, which any file can hold."""
    line = " ".join(f"{type(error).__name__}: {error}".split())
    return line[:_LONGEST_MESSAGE].encode(errors="replace").decode()


def _outcome(method: OwnMethod, levels: Sequence[float], replicates: AnyReplicates, position: int) -> _Outcome:
    """Return a method's outcome in one replicate. An output of the wrong form is no failure, and raises."""
    keywords = {"rng": replicates.generator(position)} if method.takes_rng else {}
    replicate = replicates.replicate(position)
    try:
        # Another process would not inherit the caller's choice of precision.
        with jax.enable_x64(True):
            output = method.function(replicate.data(), replicate, **keywords)
    except Exception as error:  # the code is the user's, and may raise anything
        return _message_of(error)
    return {} if output is None else values_by_key(method, output, levels, np)


def _outcomes(method: OwnMethod, levels: Sequence[float], replicates: AnyReplicates) -> Iterator[_Outcome]:
    """Yield a method's outcome in each replicate."""
    for position in range(len(replicates)):
        yield _outcome(method, levels, replicates, position)


def plain_columns(
    method: OwnMethod, levels: Sequence[float], replicates: AnyReplicates, processes: Processes | None
) -> Block:
    """Return a method's columns of a block. Without `processes`, it runs on this thread alone."""
    work = partial(_outcomes, method, levels)
    if processes:
        outcomes = processes.results(Parcel(work, [method.function]), replicates, method.label)
    else:
        outcomes = list(work(replicates))
    columns: Block = {}
    errors = {}
    for position, outcome in enumerate(outcomes):
        if isinstance(outcome, str):
            errors[position] = outcome
            continue
        for key, value in outcome.items():
            if key not in columns:
                columns[key] = np.full(len(replicates), np.nan)
            columns[key][position] = value
    return with_failures(method, columns, errors, len(replicates))
