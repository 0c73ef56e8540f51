"""What is kept of a block: the moments of each quantity over its replicates.

Each performance measure is a smooth function of the means of a few quantities, so blocks are merged through their
moments and memory does not grow with the number of replicates.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zkjax.inference.fitted import critical_value
from zkjax.solvers.status import BOUNDARY, Status
from zkjax.studies.blocks import Block, Column, Key, Layout, Truths

# A bootstrap's p-value can equal 1 - level but for rounding, and then rejects.
_PVALUE_SLACK = 1e-12


class Measured(NamedTuple):
    """A measure's value, its Monte Carlo standard error, and the number of replicates behind them."""

    value: float
    mcse: float
    used: int


class Moments(NamedTuple):
    """The first two moments of up to three columns, over the replicates in which every column has a value."""

    used: int
    mean: Float[np.ndarray, " columns"]
    scatter: Float[np.ndarray, "columns columns"]
    """The sums of squares and products about the means."""

    @classmethod
    def of(cls, *columns: Column) -> "Moments":
        """Return the moments of some columns."""
        table = np.array(columns, float)
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isnan(table.sum()):
                table = table[:, ~np.isnan(table).any(0)]
            used = table.shape[1]
            mean = table.sum(1) / max(used, 1)
            table -= mean[:, None]
            scatter = np.array([[np.einsum("i,i", left, right) for right in table] for left in table])
        return cls(used, mean, scatter)

    @classmethod
    def of_rate(cls, hits: int, used: int) -> "Moments":
        """Return the moments of a column that is 1 in `hits` of `used` replicates, and 0 in the others."""
        rate = hits / max(used, 1)
        return cls(int(used), np.array([rate]), np.array([[hits * (1 - rate)]]))

    def merged(self, other: "Moments") -> "Moments":
        """Return the moments over the replicates of both."""
        used = self.used + other.used
        gap = other.mean - self.mean
        share = other.used / max(used, 1)
        between = self.used * share * gap * gap[:, None]
        return Moments(used, self.mean + share * gap, self.scatter + other.scatter + between)

    def estimate(self, value: float, *gradient: float) -> Measured:
        """Return a function of the means with its delta-method error. The gradient's last zeros may be left out."""
        if self.used == 0:
            return Measured(math.nan, math.nan, 0)
        if self.used == 1:
            return Measured(value, math.nan, 1)
        slope = np.array([*gradient, 0, 0][: len(self.mean)])
        with np.errstate(invalid="ignore", over="ignore"):
            variance = np.maximum(slope @ self.scatter @ slope, 0) / (self.used * (self.used - 1))
            return Measured(value, float(np.sqrt(variance)), self.used)

    def average(self) -> Measured:
        """Return the mean of the first column."""
        return self.estimate(self.mean[0], 1)

    def rate(self) -> Measured:
        """Return the mean of a column of 0 and 1, with its binomial error."""
        if self.used == 0:
            return Measured(math.nan, math.nan, 0)
        rate = self.mean[0]
        return Measured(rate, math.sqrt(max(rate * (1 - rate), 0) / self.used), self.used)

    def spread(self) -> tuple[float, list[float]]:
        """Return the standard deviation of the first column, whose square is the second, and its gradient."""
        sd = math.sqrt(self.scatter[0, 0] / (self.used - 1)) if self.used > 1 else math.nan
        if sd == 0:
            return sd, [0.0, 0.0]
        return sd, [-self.mean[0] / sd, 0.5 / sd]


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


Tallies = dict[Quantity, Moments]
_Tallied = Iterator[tuple[Quantity, Moments]]


def _count(condition: np.ndarray) -> int:
    """Return the number of replicates in which a condition holds."""
    return int(np.count_nonzero(condition))


def _tally_statuses(model: str, codes: Column) -> _Tallied:
    """Yield the share of a model's fits that failed, and the share of each status."""
    counts = np.bincount(codes, minlength=len(Status))
    yield Quantity("failed", model), Moments.of_rate(counts[BOUNDARY + 1 :].sum(), len(codes))
    for status, count in zip(Status, counts):
        yield Quantity("status", model, method=str(status)), Moments.of_rate(count, len(codes))


def _error_moments(values: Column, truth: float | None) -> Moments:
    """Return the moments of the error and of its square."""
    error = values - (truth or 0)
    return Moments.of(error, error * error)


def _tally_misses(width: Quantity, left: int, right: int, used: int) -> _Tallied:
    """Yield an interval's coverage, and how often the truth lay to its left and to its right."""
    yield width._replace(kind="coverage"), Moments.of_rate(used - left - right, used)
    yield width._replace(kind="miss_left"), Moments.of_rate(left, used)
    yield width._replace(kind="miss_right"), Moments.of_rate(right, used)


def _tally_errors(quantity: Quantity, estimates: Column, se: Column, truth: float | None, layout: Layout) -> _Tallied:
    """Yield the moments of one kind of standard error, and those of the Wald intervals that follow from it."""
    error = estimates - (truth or 0)
    joint = Moments.of(error, error * error, se)
    yield quantity, joint
    if not layout["wald"]:
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        z = error / se
    for level in layout["levels"]:
        critical = critical_value(level)
        width = quantity._replace(kind="width", level=level)
        if truth is not None:
            yield from _tally_misses(width, _count(z > critical), _count(z < -critical), joint.used)
        yield width, Moments(joint.used, 2 * critical * joint.mean[2:], 4 * critical**2 * joint.scatter[2:, 2:])


def _tally_limits(width: Quantity, lower: Column, upper: Column, truth: float | None) -> _Tallied:
    """Yield the moments of an interval whose limits the block holds."""
    widths = upper - lower
    moments = Moments.of(widths)
    if truth is not None:
        has_limits = ~np.isnan(widths)
        left = _count((lower > truth) & has_limits)
        right = _count((upper < truth) & has_limits)
        yield from _tally_misses(width, left, right, moments.used)
    yield width, moments


def _tally_rejections(test: str, pvalues: Column, levels: list[float]) -> _Tallied:
    """Yield how often a test rejects at each level."""
    used = _count(np.isfinite(pvalues))
    for level in levels:
        rejections = _count(pvalues <= 1 - level + _PVALUE_SLACK)
        yield Quantity("rejection", method=test, level=level), Moments.of_rate(rejections, used)


def _tally_choices(criterion: str, positions: Column, models: list[str]) -> _Tallied:
    """Yield how often a criterion picks each model."""
    used = _count(np.isfinite(positions))
    for position, model in enumerate(models):
        yield Quantity("selected", model, method=criterion), Moments.of_rate(_count(positions == position), used)


def _tally_column(block: Block, key: Key, truths: Truths, layout: Layout) -> _Tallied:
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
            yield from _tally_errors(quantity, estimates, column, truths[model][parameter], layout)
        case ("lower", str(model), str(method), level, str(parameter)):
            width = Quantity("width", model, parameter, method, float(level))
            upper = block["upper", model, method, level, parameter]
            yield from _tally_limits(width, column, upper, truths[model][parameter])
        case ("pvalue", str(test)):
            yield from _tally_rejections(test, column, layout["levels"])
        case ("picked", str(criterion)):
            yield from _tally_choices(criterion, column, layout["models"])
        case ("failed_resamples", str(model)):
            yield Quantity("failed_resamples", model), Moments.of(column)
        case ("test_failed_resamples", str(test)):
            yield Quantity("test_failed_resamples", method=test), Moments.of(column)


def tally(block: Block, scenario: int, layout: Layout) -> Tallies:
    """Return the moments of every quantity of a block, in the order of the summary's rows."""
    tallies: Tallies = {}
    for key in block:
        tallies.update(_tally_column(block, key, layout["truths"][scenario], layout))
    return tallies


def merged(earlier: Tallies, later: Tallies) -> Tallies:
    """Return the tallies of two blocks of one cell together."""
    with np.errstate(invalid="ignore", over="ignore"):  # an interval may be infinitely wide
        return {quantity: earlier[quantity].merged(moments) for quantity, moments in later.items()}
