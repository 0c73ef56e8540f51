"""The small objects that tests and other methods of a fit return."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from zkjax.fitting.results.shapes import Shapes
from zkjax.inference.hypotheses.outcome import Outcome, benjamini_hochberg
from zkjax.report.text import Report

TEST_TITLES = {"lr": "Likelihood-ratio test", "wald": "Wald test", "score": "Score test", "gradient": "Gradient test"}

_COLUMNS = ("statistic", "pvalue", "law", "df", "failed_resamples", "estimate", "lower", "upper")


@dataclass(frozen=True, repr=False)
class TestResult:
    """The result of a test. For a batch, each number is an array with a value for each dataset.

    Attributes:
        name: The test's name.
        statistic: The test statistic.
        pvalue: Its p-value.
        law: The null law behind the p-value, such as "chi-square(1)" or "bootstrap". After "bound:" stands a law with
            a heavier tail than the statistic's, so the p-value is valid and may be larger than it need be.
        df: The degrees of freedom, if the test has any.
        failed_resamples: For a bootstrap test, the number of resamples whose fits failed.
        estimate: For `theta_test`, the estimate that matches the test.
        lower: For `theta_test`, the lower confidence limit.
        upper: For `theta_test`, the upper confidence limit.
        labels: The labels of a batch's datasets.
        hypothesis: For `Fit.test`, the null hypothesis in the names of the parameters.

    Examples:
        >>> import zkjax as zk
        >>> test = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}).chi_square()
        >>> test.name, test.df
        ('Pearson chi-square', 1)
    """

    # Keeps pytest from collecting the class in a user's tests.
    __test__ = False

    name: str
    statistic: float | np.ndarray
    pvalue: float | np.ndarray
    law: str | np.ndarray
    df: float | np.ndarray | None = None
    failed_resamples: float | np.ndarray | None = None
    estimate: float | np.ndarray | None = None
    lower: float | np.ndarray | None = None
    upper: float | np.ndarray | None = None
    labels: pd.Index | None = None
    hypothesis: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return the result as a frame.

        Returns:
            A row for each dataset, and a column for each attribute that this test has. For `Fit.test` the columns
            begin with `statistic`, `df` and `p`, and a batch adds `p_adjusted` by Benjamini & Hochberg (1995).

        Examples:
            >>> import zkjax as zk
            >>> test = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}).chi_square()
            >>> test.to_frame().round(4)
               statistic  pvalue         law  df
            0     0.0588  0.8084  chi-square   1
        """
        columns = {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}
        if self.hypothesis is not None:
            first = {"statistic": self.statistic, "df": self.df, "p": columns.pop("pvalue")}
            if self.labels is not None:
                first["p_adjusted"] = benjamini_hochberg(np.asarray(self.pvalue))
            columns = first | columns
        return pd.DataFrame(columns, [0] if self.labels is None else self.labels.view())

    def _report(self, most: int | None = 20) -> Report:
        """Return the result as it is printed, shortened to `most` rows."""
        title = self.name if self.hypothesis is None else f"{self.name}\nNull hypothesis: {self.hypothesis}"
        return Report.of(title, self.to_frame(), index=np.ndim(self.statistic) > 0, most=most)

    def __repr__(self) -> str:
        return self._report()

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def result_of(state: Shapes, title: str, outcome: Outcome, hypothesis: str | None = None) -> TestResult:
    """Return a test's outcome in the shape of a fit's results."""
    was_resampled = (outcome.law == "bootstrap").any() or outcome.failed_resamples.any()
    result = TestResult(
        title,
        statistic=state.scalar(outcome.statistic),
        pvalue=state.scalar(outcome.pvalue),
        law=outcome.law[0] if state.is_single else outcome.law,
        df=outcome.df or None,
        failed_resamples=state.scalar(outcome.failed_resamples) if was_resampled else None,
        labels=state.labels,
        hypothesis=hypothesis,
    )
    return state.noting_failures(result, outcome.failed_resamples)


class LouisMatrices(NamedTuple):
    """Louis's (1982) information matrices. Each is a frame, or for a batch an array of matrices.

    Attributes:
        complete: The information that the data would hold if each count's component were known.
        missing: The part of it that is lost because the components are not known.
        observed: Their difference, which equals minus the Hessian.
        fraction_missing: The largest eigenvalue of missing over complete information, which is plain EM's rate of
            convergence.

    Examples:
        >>> import zkjax as zk
        >>> louis = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}).louis()
        >>> louis.missing.round(2)
                 lam    pi_0
        lam    28.00  138.89
        pi_0  138.89  688.99
    """

    complete: pd.DataFrame | np.ndarray
    missing: pd.DataFrame | np.ndarray
    observed: pd.DataFrame | np.ndarray
    fraction_missing: float | np.ndarray
