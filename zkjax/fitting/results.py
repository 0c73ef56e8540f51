"""`Fit` and `BatchFit`."""

import math
import numbers
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zkjax.fitting.checking import Checking
from zkjax.fitting.explanation import explain
from zkjax.inference.covariance import default_method
from zkjax.inference.fitted import critical_value
from zkjax.report.text import Report


class Fit(Checking):
    """One fitted dataset."""

    @cached_property
    def message(self) -> str:
        """The cause of the status."""
        return explain(self.model, self._dataset, self._fitted, self._names)

    def summary(self, se: str | None = None, level: float = 0.95, **options: Any) -> Report:
        """Estimates with standard errors and Wald limits, and Wald p-values for coefficients."""
        se, margin = se or default_method(self._fitted), critical_value(level)
        title = f"{self.model}\nn = {self.n:,}, status: {self.status}"
        notes = [] if self.status == "converged" else [f"{self.message[0].upper()}{self.message[1:]}."]
        if self.dropped or (self._dataset.origin and self._dataset.frame is not None):
            notes.append(f"{self.dropped:,} row{'s were' if self.dropped != 1 else ' was'} dropped for missing values.")
        if self._dataset.origin:
            notes.append(f"Data: {self._dataset.origin}.")
        if not self.ok:
            return Report.of(title, pd.DataFrame(), notes)
        estimate, errors = self.params, self.se(se, **options)
        table = pd.DataFrame(
            {
                "estimate": estimate,
                "se": errors,
                "lower": estimate - margin * errors,
                "upper": estimate + margin * errors,
            }
        )
        structure = self._fitted.problem.structure
        if not structure.is_table:
            is_coefficient = np.repeat([bool(w) for w in structure.widths], [w or 1 for w in structure.widths])
            table["p"] = (estimate / errors).map(lambda z: math.erfc(abs(z) / math.sqrt(2))).where(is_coefficient)
        title += f"\nlog-likelihood {self.loglik:.4f}, AIC {self.aic:.3f}, BIC {self.bic:.3f}"
        return Report.of(title, table, [f"Standard errors: {se}. Limits: {100 * level:g}% Wald.", *notes])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class BatchFit(Checking):
    """Many fitted datasets. `batch[i]` is the `Fit` of the i-th; a label that is not an integer works too."""

    _single = False

    def __len__(self) -> int:
        return len(self._fitted)

    def __getitem__(self, key: Any) -> Fit:
        b = range(len(self))[int(key)] if isinstance(key, numbers.Integral) else self._dataset.labels.get_loc(key)
        return Fit(self.model, self._dataset.take(b), self._fitted.take([b], alone=True))

    def __iter__(self) -> Iterator[Fit]:
        return (self[b] for b in range(len(self)))

    def summary(self, se: str | None = None, **options: Any) -> pd.DataFrame:
        """A row for each dataset: status, size, log-likelihood, estimates and standard errors."""
        facts = pd.DataFrame(
            {"status": self.status.astype(str), "n": self.n, "dropped": self.dropped, "loglik": self.loglik},
            self._dataset.labels,
        )
        return pd.concat([facts, self.params, self.se(se, **options).add_prefix("se:")], axis=1)

    def _report(self) -> Report:
        counts = ", ".join(f"{count:,} {status}" for status, count in pd.Series(self.status).value_counts().items())
        return Report.of(f"{self.model}\n{len(self):,} datasets: {counts}", self.params.head(10))

    def __repr__(self) -> str:
        return self._report()

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
