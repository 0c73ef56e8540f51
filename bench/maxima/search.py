"""The multi-start, and the cache of its findings."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.maxima import starts
from bench.maxima.climbing import Climber, Ends
from bench.maxima.datasets import SIZE, dataset
from bench.maxima.likelihood import Likelihood

RANDOM_STARTS = 16
STEP_STARTS = 24


class Findings(NamedTuple):
    """The highest finite strict maximum, and the highest other end, which is a lower bound of the supremum.

    Where there is none, the value is minus infinity and the parameters are None.
    """

    finite: float
    finite_params: list[float] | None
    infinite: float
    infinite_params: list[float] | None


def _joined(first, second):
    """Return two sets of ends as one."""
    return Ends(*map(np.concatenate, zip(first, second)))


def _highest(ends, is_candidate):
    """Return the value and the parameters of the highest of some ends."""
    values = np.where(is_candidate, ends.values, -np.inf)
    best = values.argmax()
    if np.isinf(values[best]):
        return -np.inf, None
    return float(values[best]), ends.params[best].tolist()


def _hosts(ends):
    """Return the parameters in which to replace a mass by steps: the highest end, and the highest finite one."""
    found = [_highest(ends, True)[1], _highest(ends, ends.is_finite)[1]]
    return [np.array(params or found[0]) for params in found]


@np.errstate(all="ignore")
def multi_start(data, effort=1, seed=0):
    """Return the findings for one dataset, from `effort` times the usual number of starts.

    The random starts come first. Then each mass in turn is made a step, while the rest stays at the best ends so far.
    The best step of one mass depends on that of the other, so two masses take two turns each.
    """
    rng = np.random.default_rng(seed)
    likelihood = Likelihood(data)
    climber = Climber(likelihood, starts.scale(likelihood))
    ends = climber.climb(starts.random_starts(likelihood, effort * RANDOM_STARTS, rng))
    turns = [0] if len(data.points) == 1 else [0, 1, 0, 1]
    for mass in turns:
        steps = [starts.step_starts(likelihood, host, mass, effort * STEP_STARTS // 2, rng) for host in _hosts(ends)]
        ends = _joined(ends, climber.climb(np.vstack(steps)))
    return Findings(*_highest(ends, ends.is_finite), *_highest(ends, ~ends.is_finite))


def _path(folder, cell, seed):
    """Return the file that holds a cell's findings."""
    return Path(folder) / f"{cell.name}-seed{seed}.json"


def cached(cell, folder, seed=0):
    """Return the findings that a folder holds for a cell, which may be none."""
    path = _path(folder, cell, seed)
    if not path.exists():
        return []
    return [Findings(*stored) for stored in json.loads(path.read_text())]


def _store(found, cell, folder, seed):
    """Write a cell's findings, so that a reader never sees half a file."""
    path = _path(folder, cell, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(found))
    partial.replace(path)


def findings(cell, size=SIZE, seed=0, folder=None):
    """Return the findings for the first `size` datasets of a cell. A folder keeps them for the next call."""
    found = cached(cell, folder, seed) if folder else []
    missing = range(len(found), size)
    found += [multi_start(dataset(cell, index, seed)) for index in missing]
    if folder and missing:
        _store(found, cell, folder, seed)
    return found[:size]
