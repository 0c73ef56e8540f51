"""What is kept of a block: the moments of each quantity over its replicates.

Each performance measure is a smooth function of the means of a few quantities. The same code tallies a block in NumPy
and, for a long block of a study on the device, inside a kernel.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Real

from zkjax.inference.fitted import critical_value
from zkjax.inference.intervals import wald
from zkjax.runtime import batching
from zkjax.runtime.array_kinds import namespace
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.hints import compute_once
from zkjax.runtime.planning import Cost
from zkjax.solvers.mixed.accuracy import TOLERANCE
from zkjax.solvers.status import BOUNDARY, Status
from zkjax.studies.blocks import Block, Key, Layout, Truths, draws_of, wald_ranges
from zkjax.studies.performance.moments import Moments, Values, counts_of, stacked

# A bootstrap's p-value can equal 1 - level but for rounding, and then rejects.
_PVALUE_SLACK = 1e-12
COMPILED_RUN = 2**15
"""A study on the device tallies runs of so many replicates in a kernel. A shorter rest takes NumPy little time."""
LONG_RUN = 4 * COMPILED_RUN
"""The same in the blocks of a very long study, which would otherwise spend a tenth of its time between kernels."""

_Truth = Values | float | None
_Truths = Mapping[str, Mapping[str, _Truth]]
_Count = Real[Values, ""] | int
_NOTHING = Moments(0, np.zeros(1), np.zeros((1, 1)))


class Quantity(NamedTuple):
    """What some moments are of. The other fields become those columns of the summary.

    The kinds "estimate" and "user" hold the error and its square; where there is no true value, the error is the value
    itself. "scored" holds those two and the true value, where the block has a column of them, and "se" those two and
    the standard error. Every other kind holds one column, and all but "truth" give one measure.
    """

    kind: str
    model: str | None = None
    parameter: str | None = None
    method: str | None = None
    level: float | None = None
    reference: str | None = None

    @classmethod
    def of_test(cls, kind: str, key: Key, level: float) -> "Quantity":
        """Return the quantity for the p-values under this key: of a test, or of an own method for one parameter."""
        _, name, *parameter = map(str, key)
        return cls(kind, name, parameter[0], name, level) if parameter else cls(kind, method=name, level=level)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tallies(Mapping[Quantity, Moments]):
    """The moments of every quantity, in the order of the summary's rows. They are stacked, to merge in one step."""

    quantities: tuple[Quantity, ...] = field(metadata={"static": True})
    moments: Moments
    first_failures: tuple[tuple[str, int, str], ...] = field(default=(), metadata={"static": True})
    """Of one block: each own method that failed in it, with the position and the message of its first failure."""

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
        quantities = later.quantities
        first, second = self.moments, later.moments
        if quantities != self.quantities:
            # A resumed design may list its tests in another order, and an own method may fail in a whole block.
            quantities = tuple(dict.fromkeys((*later, *self)))
            first, second = (stacked([part.get(key, _NOTHING) for key in quantities]) for part in (self, later))
        with np.errstate(invalid="ignore", over="ignore"):  # an interval may be infinitely wide
            return Tallies(quantities, first.merged(second))


class _Wanted(NamedTuple):
    """The part of a layout that decides which quantities there are."""

    models: tuple[str, ...]
    wald: bool
    levels: tuple[float, ...]
    ranges: tuple[tuple[str, tuple[float, float]], ...] = ()
    """The items of `wald_ranges`."""


_Tallied = Iterator[tuple[Quantity, Moments]]


def true_value_in(block: Mapping[Key, Values], truths: _Truths, model: str, parameter: str) -> _Truth:
    """Return a parameter's true value, or None. For an estimand or an own method, it is a column of the block."""
    of_model = truths.get(model, {})
    return of_model[parameter] if parameter in of_model else block.get(("truth", parameter))


def estimate_key(truths: _Truths, model: str, parameter: str) -> Key:
    """Return the key of the estimates that a model's or an own method's errors and limits belong to."""
    return "estimate", model, "ml" if model in truths else model, parameter


def rejects(pvalues: Values, level: float) -> Values:
    """Return whether a test at this confidence level rejects."""
    return pvalues <= 1 - level + _PVALUE_SLACK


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


def _tally_estimates(quantity: Quantity, estimates: Values, truth: _Truth) -> _Tallied:
    """Yield the moments of one estimator."""
    if truth is None or np.ndim(truth) == 0:
        yield quantity, _error_moments(estimates, truth)
    else:
        error = estimates - truth
        yield quantity._replace(kind="scored"), Moments.of(error, error * error, cast(Values, truth))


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
    # An own method's limits are in the block, whether or not they are Wald's.
    if not wanted.wald or quantity.model not in wanted.models:
        return
    if quantity.parameter and (ends := dict(wanted.ranges).get(quantity.parameter)):
        for level in wanted.levels:
            lower, upper, _ = wald(np.asarray(estimates), np.asarray(se), level, *ends)
            yield from _tally_limits(quantity._replace(kind="width", level=level), lower, upper, truth)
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
    """Yield the moments of an interval, given its limits."""
    with np.errstate(invalid="ignore"):
        widths = upper - lower
    moments = Moments.of(widths)
    if truth is not None:
        has_limits = ~namespace(widths).isnan(widths)
        yield from _tally_misses(width, (lower > truth) & has_limits, (upper < truth) & has_limits, moments.used)
    yield width, moments


def _tally_rejections(key: Key, pvalues: Values, levels: tuple[float, ...]) -> _Tallied:
    """Yield how often a test rejects at each level."""
    used, *counts = counts_of(namespace(pvalues).isfinite(pvalues), *(rejects(pvalues, level) for level in levels))
    for level, rejections in zip(levels, counts):
        yield Quantity.of_test("rejection", key, level), Moments.of_rate(rejections, used)


def _tally_choices(criterion: str, positions: Values, models: tuple[str, ...]) -> _Tallied:
    """Yield how often a criterion picks each model."""
    counts = counts_of(*(positions == position for position in range(len(models))))
    for model, count in zip(models, counts):
        yield Quantity("selected", model, method=criterion), Moments.of_rate(count, sum(counts))


def _tally_column(block: Mapping[Key, Values], key: Key, truths: _Truths, wanted: _Wanted) -> _Tallied:
    """Yield the moments that one column gives. Upper limits go with the lower ones, and tests' statistics give none."""
    column = block[key]
    match key:
        case ("status", str(model)):
            yield from _tally_statuses(model, column)
        case ("estimate", str(model), str(estimator), str(parameter)):
            truth = true_value_in(block, truths, model, parameter)
            yield from _tally_estimates(Quantity("estimate", model, parameter, estimator), column, truth)
        case ("truth", str(parameter)):
            yield Quantity("truth", parameter=parameter), Moments.of(column)
        case ("failed", str(own)):
            yield Quantity("failed", own), Moments.of_rate(counts_of(column)[0], len(column))
        case ("user", str(name)):
            yield Quantity("user", parameter=name), _error_moments(column, None)
        case ("se", str(model), str(method), str(parameter)):
            quantity = Quantity("se", model, parameter, method)
            estimates = block.get(estimate_key(truths, model, parameter))
            if estimates is None:
                yield quantity._replace(kind="mean_se"), Moments.of(column)
            else:
                truth = true_value_in(block, truths, model, parameter)
                yield from _tally_errors(quantity, estimates, column, truth, wanted)
        case ("lower", str(model), str(method), level, str(parameter)):
            width = Quantity("width", model, parameter, method, float(level))
            upper = block["upper", model, method, level, parameter]
            yield from _tally_limits(width, column, upper, true_value_in(block, truths, model, parameter))
        case ("pvalue", *_):
            yield from _tally_rejections(key, column, wanted.levels)
        case ("picked", str(criterion)):
            yield from _tally_choices(criterion, column, wanted.models)
        case ("failed_resamples", str(model)):
            yield Quantity("failed_resamples", model), Moments.of(column)
        case ("quadrature_error", str(model)):
            yield Quantity("inaccurate", model), Moments.of_rate(counts_of(column > TOLERANCE)[0], len(column))
        case ("test_failed_resamples", str(test)):
            yield Quantity("test_failed_resamples", method=test), Moments.of(column)


@lru_cache(maxsize=64)
def _shared(quantities: tuple[Quantity, ...]) -> tuple[Quantity, ...]:
    """Return one object for all equal tuples, so that a pickle of many blocks' tallies holds it once."""
    return quantities


def _tallied(block: Mapping[Key, Values], truths: _Truths, wanted: _Wanted) -> Tallies:
    """Return the tallies of all the columns."""
    by_quantity = dict(pair for key in block for pair in _tally_column(block, key, truths, wanted))
    return Tallies(_shared(tuple(by_quantity)), stacked(list(by_quantity.values())))


def _tally_kernel(keys: tuple[Key, ...], wanted: _Wanted, columns: list[Array], truths: _Truths) -> Tallies:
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


def _first_failures(block: Block) -> Iterator[tuple[str, int, str]]:
    """Yield the entries of `Tallies.first_failures`."""
    for (kind, own, *_), column in block.items():
        if kind == "failed" and column.any():
            yield str(own), int(column.argmax()), block["message", own][column.argmax()]


def tally(block: Block, scenario: int, layout: Layout) -> Tallies:
    """Return the moments of every quantity of a block."""
    truths = layout["truths"][scenario]
    wanted = _Wanted(tuple(truths), layout["wald"], tuple(layout["levels"]), tuple(wald_ranges(layout).items()))
    if layout.get("methods") or layout.get("estimands"):
        return replace(_tallied(block, truths, wanted), first_failures=tuple(_first_failures(block)))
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
