"""A block by method: the estimates, errors, intervals and verdicts of each replicate, beside the true values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zkjax.inference.intervals import NO_ENDS, wald
from zkjax.studies.blocks import Block, Layout, Truths, wald_ranges
from zkjax.studies.performance.tallies import Quantity, estimate_key, rejects, true_value_in

ByReplicate = Float[np.ndarray, " datasets"]


class Series(NamedTuple):
    """What one method gives for one parameter. Each kind of `Quantity` fills the fields that it has.

    "estimate" has the estimate. "se" adds the error, and "interval" the limits. "test" has only `rejects`.
    """

    truth: ByReplicate | float | None = None
    estimate: ByReplicate | None = None
    """Only a user's own method may give an error or limits without one."""
    se: ByReplicate | None = None
    lower: ByReplicate | None = None
    upper: ByReplicate | None = None
    rejects: ByReplicate | None = None

    @property
    def origin(self) -> ByReplicate | float:
        """The true value, or 0 if there is none."""
        return 0.0 if self.truth is None else self.truth

    @property
    def error(self) -> ByReplicate:
        """The estimate less the `origin`."""
        assert self.estimate is not None, "an error needs an estimate"
        return self.estimate - self.origin

    @property
    def width(self) -> ByReplicate:
        """The width of the interval."""
        assert self.lower is not None, "a width needs limits"
        with np.errstate(invalid="ignore"):
            return self.upper - self.lower

    def covers(self, value: ByReplicate | float) -> ByReplicate:
        """Return 1 where the interval holds the value and 0 where it does not; NaN where there is no interval."""
        assert self.lower is not None, "coverage needs limits"
        assert self.upper is not None, "coverage needs limits"
        return np.where(np.isnan(self.width), np.nan, (self.lower <= value) & (value <= self.upper))


def _all_series(block: Block, truths: Truths, layout: Layout) -> Iterator[tuple[Quantity, Series]]:
    """Yield each series of a block, in the order of the summary."""

    def estimated(model: str, parameter: str) -> Series:
        estimates = block.get(estimate_key(truths, model, parameter))
        return Series(true_value_in(block, truths, model, parameter), estimates)  # type: ignore[arg-type]

    for key, column in block.items():
        match key:
            case ("estimate", str(model), str(estimator), str(parameter)):
                series = estimated(model, parameter)._replace(estimate=column)
                yield Quantity("estimate", model, parameter, estimator), series
            case ("se", str(model), str(method), str(parameter)):
                series = estimated(model, parameter)._replace(se=column)
                yield Quantity("se", model, parameter, method), series
                ends = wald_ranges(layout).get(parameter, NO_ENDS)
                for level in layout["levels"] if layout["wald"] and model in truths else []:
                    lower, upper, _ = wald(block["estimate", model, "ml", parameter], column, level, *ends)
                    quantity = Quantity("interval", model, parameter, method, level)
                    yield quantity, series._replace(lower=lower, upper=upper)
            case ("lower", str(model), str(method), level, str(parameter)):
                series = estimated(model, parameter)._replace(lower=column, upper=block["upper", *key[1:]])
                yield Quantity("interval", model, parameter, method, float(level)), series
            case ("pvalue", *_):
                for level in layout["levels"]:
                    verdicts = np.where(np.isnan(column), np.nan, rejects(column, level))
                    yield Quantity.of_test("test", key, level), Series(rejects=verdicts)


def series_of(block: Block, scenario: int, layout: Layout) -> dict[Quantity, Series]:
    """Return each series of a block, under the place that it has in a summary."""
    return dict(_all_series(block, layout["truths"][scenario], layout))
