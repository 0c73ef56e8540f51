"""What is kept of a block: the moments of each quantity over its replicates.

Each performance measure is a smooth function of the means of a few quantities. The same code tallies a block in NumPy
and, for a long block of a study on the device, inside a kernel.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from zkjax.inference.fitted import critical_value
from zkjax.runtime import batching
from zkjax.runtime.array_kinds import namespace
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.hints import compute_once
from zkjax.runtime.planning import Cost
from zkjax.solvers.status import BOUNDARY, Status
from zkjax.studies.blocks import Block, Key, Layout, Truths, draws_of
from zkjax.studies.performance.moments import Moments, Values, counts_of, stacked

# A bootstrap's p-value can equal 1 - level but for rounding, and then rejects.
_PVALUE_SLACK = 1e-12
COMPILED_RUN = 2**15
"""A study on the device tallies runs of so many replicates in a kernel. A shorter rest takes NumPy little time."""
LONG_RUN = 4 * COMPILED_RUN
"""The same in the blocks of a very long study, which would otherwise spend a tenth of its time between kernels."""

_Truth = Float[Array, ""] | float | None
_Count = Real[Values, ""] | int


class Quantity(NamedTuple):
    """What some moments are of. The last four fields become those columns of the summary.

    The kinds "estimate" and "user" hold the error and its square; where there is no true value, the error is the value
    itself. "se" holds those two and the standard error. Every other kind holds one column, and gives one measure.
    """

    kind: str
    model: str | None = None
    parameter: str | None = None
    method: str | None = None
    level: float | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tallies(Mapping[Quantity, Moments]):
    """The moments of every quantity, in the order of the summary's rows. They are stacked, to merge in one step."""

    quantities: tuple[Quantity, ...] = field(metadata={"static": True})
    moments: Moments

    @cached_property
    def _positions(self) -> dict[Quantity, int]:
        """Where each quantity lies in the stack."""
        return {quantity: position for position, quantity in enumerate(self.quantities)}

    def __getitem__(self, quantity: Quantity) -> Moments:
        """Return one quantity's moments."""
        used, mean, scatter = (np.asarray(array)[self._positions[quantity]] for array in self.moments)
        return Moments(int(used), mean, scatter)

    def __iter__(self) -> Iterator[Quantity]:
        """Yield the quantities."""
        return iter(self.quantities)

    def __len__(self) -> int:
        """Return the number of quantities."""
        return len(self.quantities)

    def merged(self, later: "Tallies") -> "Tallies":
        """Return the tallies of two blocks of one cell together."""
        earlier = self.moments
        if later.quantities != self.quantities:
            # A resumed design may list the same tests in another order.
            earlier = stacked([self[quantity] for quantity in later])
        with np.errstate(invalid="ignore", over="ignore"):  # an interval may be infinitely wide
            return Tallies(later.quantities, earlier.merged(later.moments))


class _Wanted(NamedTuple):
    """The part of a layout that decides which quantities there are."""

    models: tuple[str, ...]
    wald: bool
    levels: tuple[float, ...]


_Tallied = Iterator[tuple[Quantity, Moments]]


def _tally_statuses(model: str, codes: Values) -> _Tallied:
    """Yield the share of a model's fits that failed, and the share of each status."""
    counts = counts_of(*(codes == code for code in range(len(Status))))
    used = sum(counts)
    yield Quantity("failed", model), Moments.of_rate(sum(counts[BOUNDARY + 1 :]), used)
    for status, count in zip(Status, counts):
        yield Quantity("status", model, method=str(status)), Moments.of_rate(count, used)


def _less_truth(values: Values, truth: _Truth) -> Values:
    """Return the values less the truth, if there is one."""
    return values if truth is None else values - truth


def _error_moments(values: Values, truth: _Truth) -> Moments:
    """Return the moments of the error and of its square."""
    error = _less_truth(values, truth)
    return Moments.of(error, error * error)


def _tally_misses(width: Quantity, is_left: Values, is_right: Values, used: _Count) -> _Tallied:
    """Yield an interval's coverage, and how often the truth lay to its left and to its right."""
    left, right = counts_of(is_left, is_right)
    yield width._replace(kind="coverage"), Moments.of_rate(used - left - right, used)
    yield width._replace(kind="miss_left"), Moments.of_rate(left, used)
    yield width._replace(kind="miss_right"), Moments.of_rate(right, used)


def _tally_errors(quantity: Quantity, estimates: Values, se: Values, truth: _Truth, wanted: _Wanted) -> _Tallied:
    """Yield the moments of one kind of standard error, and those of the Wald intervals that follow from it."""
    error = _less_truth(estimates, truth)
    joint = Moments.of(error, error * error, se)
    yield quantity, joint
    if not wanted.wald:
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        z = compute_once(error / se)
    for level in wanted.levels:
        critical = critical_value(level)
        width = quantity._replace(kind="width", level=level)
        if truth is not None:
            yield from _tally_misses(width, z > critical, z < -critical, joint.used)
        yield width, Moments(joint.used, 2 * critical * joint.mean[2:], 4 * critical**2 * joint.scatter[2:, 2:])


def _tally_limits(width: Quantity, lower: Values, upper: Values, truth: _Truth) -> _Tallied:
    """Yield the moments of an interval whose limits the block holds."""
    widths = upper - lower
    moments = Moments.of(widths)
    if truth is not None:
        has_limits = ~namespace(widths).isnan(widths)
        yield from _tally_misses(width, (lower > truth) & has_limits, (upper < truth) & has_limits, moments.used)
    yield width, moments


def _tally_rejections(test: str, pvalues: Values, levels: tuple[float, ...]) -> _Tallied:
    """Yield how often a test rejects at each level."""
    rejects = [pvalues <= 1 - level + _PVALUE_SLACK for level in levels]
    used, *counts = counts_of(namespace(pvalues).isfinite(pvalues), *rejects)
    for level, rejections in zip(levels, counts):
        yield Quantity("rejection", method=test, level=level), Moments.of_rate(rejections, used)


def _tally_choices(criterion: str, positions: Values, models: tuple[str, ...]) -> _Tallied:
    """Yield how often a criterion picks each model."""
    counts = counts_of(*(positions == position for position in range(len(models))))
    for model, count in zip(models, counts):
        yield Quantity("selected", model, method=criterion), Moments.of_rate(count, sum(counts))


def _tally_column(
    block: Mapping[Key, Values], key: Key, truths: Mapping[str, Mapping[str, _Truth]], wanted: _Wanted
) -> _Tallied:
    """Yield the moments that one column gives. Upper limits go with the lower ones, and tests' statistics give none."""
    column = block[key]
    match key:
        case ("status", str(model)):
            yield from _tally_statuses(model, column)
        case ("estimate", str(model), str(estimator), str(parameter)):
            yield Quantity("estimate", model, parameter, estimator), _error_moments(column, truths[model][parameter])
        case ("user", str(name)):
            yield Quantity("user", parameter=name), _error_moments(column, None)
        case ("se", str(model), str(method), str(parameter)):
            quantity = Quantity("se", model, parameter, method)
            estimates = block["estimate", model, "ml", parameter]
            yield from _tally_errors(quantity, estimates, column, truths[model][parameter], wanted)
        case ("lower", str(model), str(method), level, str(parameter)):
            width = Quantity("width", model, parameter, method, float(level))
            upper = block["upper", model, method, level, parameter]
            yield from _tally_limits(width, column, upper, truths[model][parameter])
        case ("pvalue", str(test)):
            yield from _tally_rejections(test, column, wanted.levels)
        case ("picked", str(criterion)):
            yield from _tally_choices(criterion, column, wanted.models)
        case ("failed_resamples", str(model)):
            yield Quantity("failed_resamples", model), Moments.of(column)
        case ("test_failed_resamples", str(test)):
            yield Quantity("test_failed_resamples", method=test), Moments.of(column)


@lru_cache(maxsize=64)
def _shared(quantities: tuple[Quantity, ...]) -> tuple[Quantity, ...]:
    """Return one object for all equal tuples, so that a pickle of many blocks' tallies holds it once."""
    return quantities


def _tallied(block: Mapping[Key, Values], truths: Mapping[str, Mapping[str, _Truth]], wanted: _Wanted) -> Tallies:
    """Return the tallies of all the columns."""
    by_quantity = dict(pair for key in block for pair in _tally_column(block, key, truths, wanted))
    return Tallies(_shared(tuple(by_quantity)), stacked(list(by_quantity.values())))


def _tally_kernel(
    keys: tuple[Key, ...], wanted: _Wanted, columns: list[Array], truths: Mapping[str, Mapping[str, _Truth]]
) -> Tallies:
    """Return the tallies of a block with these keys and columns."""
    return _tallied(dict(zip(keys, columns)), truths, wanted)


@always_compiled()
def _compiled_tally(run: Block, truths: Truths, wanted: _Wanted) -> Tallies:
    """Return the tallies of a whole run of replicates, from a kernel."""
    length = len(next(iter(run.values())))
    cost = Cost(length, length * len(run), length)
    columns = [column[None] for column in run.values()]
    true_values = jax.tree.map(lambda value: np.array([value], float), truths)
    tallies = batching.run(batching.Kernel(_tally_kernel, (tuple(run), wanted), cost), (columns, true_values))
    return jax.tree.map(lambda array: array[0], tallies)


def tally(block: Block, scenario: int, layout: Layout) -> Tallies:
    """Return the moments of every quantity of a block."""
    truths = layout["truths"][scenario]
    wanted = _Wanted(tuple(truths), layout["wald"], tuple(layout["levels"]))
    if draws_of(layout) != "device":
        return _tallied(block, truths, wanted)
    replicates = len(next(iter(block.values())))
    length = LONG_RUN if replicates >= LONG_RUN else COMPILED_RUN
    parts = []
    for start in range(0, replicates, length):
        run = {key: column[start : start + length] for key, column in block.items()}
        tally_run = _compiled_tally if start + length <= replicates else _tallied
        parts.append(tally_run(run, truths, wanted))
    return reduce(Tallies.merged, parts)
