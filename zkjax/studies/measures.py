"""Performance measures with their Monte Carlo standard errors (Morris, White & Crowther 2019).

Each is a smooth function of the means of a few quantities, so blocks are merged through their moments and
memory does not grow with the number of replicates.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from zkjax.inference.fitted import critical_value
from zkjax.solvers.status import BOUNDARY, Status

Key = tuple[Any, ...]
Row = tuple[Any, ...]
"""model, parameter, measure, method, level, value, mcse, used"""


class Moments(NamedTuple):
    used: int
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, *columns: np.ndarray) -> "Moments":
        """Over the replicates in which every column has a value."""
        table = np.array(columns, float)
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isnan(table.sum()):
                table = table[:, ~np.isnan(table).any(0)]
            mean = table.sum(1) / max(table.shape[1], 1)
            table -= mean[:, None]
            return cls(table.shape[1], mean, np.array([[np.einsum("i,i", a, b) for b in table] for a in table]))

    @classmethod
    def of_rate(cls, hits: Any, used: Any) -> "Moments":
        rate = hits / max(used, 1)
        return cls(int(used), np.array([rate]), np.array([[hits * (1 - rate)]]))

    def merged(self, other: "Moments") -> "Moments":
        used = self.used + other.used
        gap, share = other.mean - self.mean, other.used / max(used, 1)
        return Moments(
            used, self.mean + share * gap, self.scatter + other.scatter + self.used * share * gap * gap[:, None]
        )

    def estimate(self, value: float, *gradient: float) -> tuple[float, float, int]:
        """A function of the means, with its delta-method error."""
        if self.used < 2:
            return value if self.used else math.nan, math.nan, self.used
        slope = np.array([*gradient, 0, 0][: len(self.mean)])
        with np.errstate(invalid="ignore", over="ignore"):
            return (
                value,
                float(np.sqrt(np.maximum(slope @ self.scatter @ slope, 0) / (self.used * (self.used - 1)))),
                self.used,
            )

    def rate(self) -> tuple[float, float, int]:
        p = self.mean[0] if self.used else math.nan
        return p, math.sqrt(max(p * (1 - p), 0) / max(self.used, 1)) if self.used else math.nan, self.used

    def spread(self) -> tuple[float, list[float]]:
        """The standard deviation of the first column, whose square is the second, and its gradient."""
        sd = math.sqrt(self.scatter[0, 0] / (self.used - 1)) if self.used > 1 else math.nan
        return sd, [-self.mean[0] / sd, 0.5 / sd] if sd else [0.0, 0.0]


def _interval(key: Key, left: int, right: int, used: int, width: Moments, known: bool) -> Iterator[tuple[Key, Moments]]:
    if known:
        for measure, hits in (("coverage", used - left - right), ("miss_left", left), ("miss_right", right)):
            yield (measure, *key), Moments.of_rate(hits, used)
    yield ("width", *key), width


def _wald(
    block: Mapping[Key, np.ndarray], key: Key, truth: Any, layout: Mapping[str, Any]
) -> Iterator[tuple[Key, Moments]]:
    _, model, method, parameter = key
    se, error = block[key], block["estimate", model, "ml", parameter] - (truth or 0)
    joint = Moments.of(error, error * error, se)
    yield key, joint
    with np.errstate(divide="ignore", invalid="ignore"):
        z = error / se
    for level in layout["levels"] if layout["wald"] else ():
        edge = critical_value(level)
        width = Moments(joint.used, 2 * edge * joint.mean[2:], 4 * edge**2 * joint.scatter[2:, 2:])
        misses = int(np.count_nonzero(z > edge)), int(np.count_nonzero(z < -edge))
        yield from _interval((model, method, level, parameter), *misses, joint.used, width, truth is not None)


def _tallies(
    block: Mapping[Key, np.ndarray], key: Key, truths: Mapping[str, Any], layout: Mapping[str, Any]
) -> Iterator[tuple[Key, Moments]]:
    kind, values = key[0], block[key]
    truth = truths[key[1]][key[-1]] if kind in ("estimate", "se", "lower") else None
    if kind == "status":
        counts = np.bincount(values, minlength=len(Status))
        yield ("failed", key[1], None), Moments.of_rate(counts[BOUNDARY + 1 :].sum(), len(values))
        yield from ((("status", key[1], str(s)), Moments.of_rate(c, len(values))) for s, c in zip(Status, counts))
    elif kind in ("estimate", "user"):
        error = values - (truth or 0)
        yield key, Moments.of(error, error * error)
    elif kind == "se":
        yield from _wald(block, key, truth, layout)
    elif kind == "lower":
        upper = block[("upper", *key[1:])]
        width = Moments.of(upper - values)
        misses = [
            int(np.count_nonzero(miss & ~np.isnan(upper - values)))
            for miss in (values > (truth or 0), upper < (truth or 0))
        ]
        yield from _interval(key[1:], misses[0], misses[1], width.used, width, truth is not None)
    elif kind == "pvalue":
        for level in layout["levels"]:
            yield (
                ("rejection", key[1], level),
                Moments.of_rate(np.count_nonzero(values <= 1 - level + 1e-12), np.isfinite(values).sum()),
            )
    elif kind == "picked":
        for position, model in enumerate(layout["models"]):
            yield (
                ("selected", model, key[1]),
                Moments.of_rate(np.count_nonzero(values == position), np.isfinite(values).sum()),
            )
    elif kind.endswith("failed_resamples"):
        yield key, Moments.of(values)


def tally(block: Mapping[Key, np.ndarray], scenario: int, layout: Mapping[str, Any]) -> dict[Key, Moments]:
    return dict(pair for key in block for pair in _tallies(block, key, layout["truths"][scenario], layout))


def _estimate_rows(key: Key, moments: Moments, truth: float | None) -> Iterator[Row]:
    _, model, estimator, parameter = key
    (bias, mse), (sd, slope) = moments.mean, moments.spread()
    values = {"mean": moments.estimate(bias + (truth or 0), 1)}
    if truth is not None:
        scale = 1 / truth if truth else math.nan
        values |= {
            "bias": moments.estimate(bias, 1),
            "sbias": moments.estimate(bias * scale, scale),
            "mse": moments.estimate(mse, 0, 1),
            "smse": moments.estimate(mse * scale**2, 0, scale**2),
        }
    for measure, value in (values | {"empirical_se": moments.estimate(sd, *slope)}).items():
        yield model, parameter, measure, estimator, None, *value


def rows_of(key: Key, moments: Moments, truths: Mapping[str, Any]) -> Iterator[Row]:
    kind = key[0]
    if kind == "estimate":
        yield from _estimate_rows(key, moments, truths[key[1]][key[3]])
    elif kind == "user":
        yield from (row for row in _estimate_rows((kind, None, None, key[1]), moments, None))
    elif kind == "se":
        (sd, slope), mean = moments.spread(), moments.mean[2]
        sd = sd or math.nan
        yield key[1], key[3], "mean_se", key[2], None, *moments.estimate(mean, 0, 0, 1)
        yield (
            key[1],
            key[3],
            "se_ratio",
            key[2],
            None,
            *moments.estimate(mean / sd, *(-mean / sd**2 * s for s in slope), 1 / sd),
        )
    elif kind in ("coverage", "miss_left", "miss_right", "width"):
        yield (
            key[1],
            key[4],
            kind,
            key[2],
            key[3],
            *(moments.estimate(moments.mean[0], 1) if kind == "width" else moments.rate()),
        )
    elif kind == "rejection":
        yield None, None, kind, key[1], key[2], *moments.rate()
    elif kind == "failed_resamples":
        yield key[1], None, kind, None, None, *moments.estimate(moments.mean[0], 1)
    elif kind == "test_failed_resamples":
        if moments.mean[0]:
            yield None, None, "failed_resamples", key[1], None, *moments.estimate(moments.mean[0], 1)
    elif kind != "status" or moments.mean[0] or key[2] == Status.BOUNDARY:
        yield key[1], None, kind, key[2], None, *moments.rate()
