"""The results of tests."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from zkjax.report.text import Report


@dataclass(frozen=True, repr=False)
class TestResult:
    """For a batch, each number is an array with a value for each dataset."""

    __test__ = False

    name: str
    statistic: Any
    pvalue: Any
    law: Any
    """The null law behind the p-value."""
    df: Any = None
    failed_resamples: Any = None
    estimate: Any = None
    lower: Any = None
    upper: Any = None
    labels: Any = None
    """Of a batch's datasets."""

    def to_frame(self) -> pd.DataFrame:
        values = {f.name: getattr(self, f.name) for f in fields(self)[1:-1]}
        return pd.DataFrame(
            {k: v for k, v in values.items() if v is not None}, [0] if self.labels is None else self.labels
        )

    def _report(self) -> Report:
        return Report.of(self.name, self.to_frame(), index=np.ndim(self.statistic) > 0, most=20)

    def __repr__(self) -> str:
        return self._report()

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
