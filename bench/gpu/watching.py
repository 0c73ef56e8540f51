"""See which executables a job calls, and when."""

import time
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import jax

from zkjax.runtime import batching
from zkjax.runtime.compiled.executables import is_bundled
from zkjax.runtime.recipes import Recipe


class Call(NamedTuple):
    """One call to an executable that has ended well."""

    recipe: Recipe
    datasets: int
    began: float
    ended: float


@contextmanager
def watching_calls():
    """Yield a list that gains each `Call`. A call lasts until its results are ready on the device."""
    calls = []

    def watched(recipe, executable=batching.executable):
        compiled = executable(recipe)

        def call(*arrays):
            began = time.perf_counter()
            results = jax.block_until_ready(compiled(*arrays))
            datasets = 1 if is_bundled(recipe) else int(arrays[0])
            calls.append(Call(recipe, datasets, began, time.perf_counter()))
            return results

        return call

    with mock.patch.object(batching, "executable", watched):
        yield calls


def seconds_covered(intervals):
    """Return the length of the union of some pairs of a beginning and an end."""
    total = 0
    covered_until = -float("inf")
    for began, ended in sorted(intervals):
        total += max(ended - max(began, covered_until), 0)
        covered_until = max(covered_until, ended)
    return total
