"""The methods of a fit that predict, simulate and check it against its data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data.counts import label
from zkjax.engine.drawing import draw_like
from zkjax.engine.rows import Rows, whole_weights
from zkjax.errors import InputError, whole_number
from zkjax.fitting import prediction
from zkjax.fitting.dataset import Dataset
from zkjax.fitting.outcomes import TestResult
from zkjax.fitting.uncertainty import Uncertainty
from zkjax.inference import diagnostics


class Checking(Uncertainty):
    def _rows_to_predict(self, new: Any, inflation: Any, dispersion: Any, vectors: dict[str, Any]) -> Dataset:
        dataset = self._dataset
        if any(value is not None for value in (new, inflation, dispersion, *vectors.values())):
            if new is None and dataset.frame is not None:
                raise InputError("pass the new rows as a frame")
            return prediction.new_rows(dataset, new, inflation, dispersion, vectors)
        return dataset

    def predict(
        self,
        new: Any = None,
        which: str = "mean",
        *,
        at: Any = None,
        level: float | None = None,
        se: str | None = None,
        inflation: Any = None,
        dispersion: Any = None,
        offset: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> Any:
        """A value for each row of `new` (a frame, or X), or for each row that was fitted.

        `which` is "mean", "variance", "base_mean", "masses", "quantile" (`at` probabilities), or "pmf", "cdf" or
        "posterior" (of each mass), which are taken `at` given counts or else at each row's own. With `level`,
        the result also has delta-method standard errors and limits.
        """
        dataset = self._rows_to_predict(new, inflation, dispersion, {"offset": offset, "exposure": exposure})
        if dataset.kept is None and (at is not None or which not in ("pmf", "cdf", "posterior")):
            dataset = replace(dataset, rows=Rows(np.zeros((1, 1)), np.ones((1, 1))), kept=np.zeros((1, 1), int))
        matrix, failed = (None, 0) if level is None else self._covariance(se, **options)
        found = prediction.predictions(
            self.model,
            dataset,
            self._fitted,
            which,
            at,
            None if level is None else (np.asarray(matrix), level),
        )
        rows = dataset.raw or dataset.rows
        used = np.broadcast_to(rows.weight > 0, (len(self._fitted), rows.length))
        if dataset.kept is None:
            ends = zip(*np.broadcast_arrays(rows.count, rows.count if rows.upper is None else rows.upper, used))
            indexes = [pd.Index([label(*cell) for cell in zip(low[u], high[u])], name="count") for low, high, u in ends]
        else:
            indexes = [dataset.row_labels(b)[u] for b, u in enumerate(used)]
        if level is None:
            table = self._stacked(indexes, {key: arrays[0][used] for key, arrays in found.items()})
            return table[which] if list(found) == [which] else table
        parts = ("estimate", "se", "lower", "upper")
        table = self._stacked(
            indexes, {(key, part): a[used] for key, arrays in found.items() for part, a in zip(parts, arrays)}
        )
        return self._noting(table[which] if list(found) == [which] else table, failed)

    def marginal_effects(self, level: float = 0.95, *, se: str | None = None, **options: Any) -> pd.DataFrame:
        """The average slope of the overall mean in each numeric variable, or its change from the first category."""
        return self._by_delta(*prediction.marginal_effects(self.model, self._dataset, self._fitted), level, se, options)

    def simulate(self, size: int | None = None, *, seed: int = 0) -> Any:
        """New counts, one for each observation; `size` sets of them along a first axis. A batch gives a list."""
        sets = 1 if size is None else whole_number("size", size, 1)
        limits.require_within(
            "the number of counts to draw", sets * self._fitted.problem.sizes.sum(), limits.ARRAY_CELLS
        )
        if self._single and not self.ok:
            raise InputError(f"a fit with the status {self.status} has no estimates to simulate from")
        draws: list[np.ndarray | None] = [None] * len(self._fitted)
        for b in np.flatnonzero(self._fitted.ok).tolist():
            generator = self._fitted.generator(b, whole_number("seed", seed), purpose=2)
            counts = draw_like(self._observed.take([b]), self._fitted.params[[b]], sets, generator).count.astype(
                np.int64
            )
            draws[b] = counts[0] if size is None else counts
        return draws[0] if self._single else draws

    def _frequencies(self, tail: bool = True, last: int | None = None) -> list[diagnostics.Frequencies]:
        last = None if last is None else whole_number("last", last, 1)
        return self._fitted.remembered(
            ("frequencies", tail, last), lambda: diagnostics.frequencies(self._fitted, tail, last)
        )

    def frequencies(self, *, tail: bool = True, last: int | None = None) -> pd.DataFrame:
        """Observed and expected frequencies; in a regression, summed over the rows.

        The last cell begins at `last`, or at the largest count, and takes the whole tail unless `tail` is false.
        """
        tables = self._frequencies(tail, last)
        indexes = [pd.Index([label(*cell) for cell in zip(t.lower, t.upper)], name="count") for t in tables]
        return self._stacked(
            indexes,
            {key: np.concatenate([getattr(t, key) for t in tables]) for key in ("observed", "expected")},
        )

    def abe(self, *, tail: bool = True, last: int | None = None) -> Any:
        """The sum of the absolute differences between observed and expected `frequencies`."""
        return self._scalar(diagnostics.absolute_error(self._frequencies(tail, last)))

    def chi_square(self, *, min_expected: float = 5, tail: bool = True, last: int | None = None) -> TestResult:
        """Pearson's test on the `frequencies`, with neighbours pooled until each cell expects `min_expected`."""
        found = diagnostics.pearson(self._fitted, self._frequencies(tail, last), min_expected)
        return TestResult(
            "Pearson chi-square",
            self._scalar(found.statistic),
            self._scalar(found.pvalue),
            "chi-square",
            self._scalar(found.df),
            labels=self._labels,
        )

    def residuals(self, kind: str = "quantile", *, seed: int = 0) -> pd.Series:
        """Randomised "quantile" residuals (Dunn & Smyth 1996) or "pearson" residuals, one for each observation."""
        weights, seed = whole_weights(self._observed.rows), whole_number("seed", seed)
        values = [diagnostics.residuals(self._fitted, self._observed, b, kind, seed) for b in range(len(self._fitted))]
        indexes = [
            pd.RangeIndex(len(own))
            if self._dataset.kept is None
            else self._dataset.row_labels(b).repeat(weights[b % len(weights)])
            for b, own in enumerate(values)
        ]
        return self._stacked(indexes, {kind: np.concatenate(values)})[kind]
