"""`Fit` and `BatchFit`: the members in which they differ. `base` has those that they share."""

import numbers
from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from zkjax.data.arguments import Clusters
from zkjax.fitting.results import prediction, summaries
from zkjax.fitting.results.base import FitBase
from zkjax.fitting.results.explanation import explain
from zkjax.fitting.results.uncertainty import SeOptions
from zkjax.report.text import Report
from zkjax.solvers.status import Status


class Fit(FitBase[float, pd.Series, pd.DataFrame]):
    """One fitted dataset, as `fit` returns it. It prints as its `summary`.

    A `Number` below is a float, `ByParameter` a Series, and `ParameterMatrix` a frame.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> fit.status, round(fit.loglik, 3)
        ('converged', -223.444)
    """

    _is_single = True

    @property
    def status(self) -> Status:
        """How the fit ended.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.status
            'converged'
        """
        return self._state.statuses[0]

    @property
    def ok(self) -> bool:
        """Whether the status is `converged` or `boundary`. Otherwise only a separated regression has estimates.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.ok
            True
        """
        return bool(self._state.fitted.ok[0])

    @cached_property
    def message(self) -> str:
        """The cause of the status, in words.

        Examples:
            >>> import zkjax as zk
            >>> zk.fit(zk.Model("poisson", inflate=[0]), {0: 10, 1: 40, 2: 30, 3: 20}).message
            'the maximum is on the boundary of pi_0; the other standard errors hold it there'
        """
        return explain(self._state)

    @property
    def dropped(self) -> int:
        """The number of rows left out for a missing value.

        Examples:
            >>> import zkjax as zk
            >>> zk.fit(zk.Model("poisson", inflate=[0]), {"y": [0, 0, 3, None, 2, 4]}, formula="y").dropped
            1
        """
        return int(self._state.dropped[0])

    def summary(
        self,
        se: str | None = None,
        level: float = 0.95,
        *,
        cluster: Clusters | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> Report:
        """Return the estimates with standard errors and Wald limits, and Wald p-values for coefficients.

        Args:
            se: A method of `se`.
            level: The level of the limits.
            cluster: As in `se`.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            Text, which shows as a table in a notebook. For a failed fit it gives the cause instead.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> print(fit.summary("louis"))
            Model('poisson', inflate=[0])
            n = 200, status: converged
            log-likelihood -223.4437, AIC 450.887, BIC 457.484
            <BLANKLINE>
                  estimate         se     lower     upper
            lam   0.944419   0.128212  0.693128   1.19571
            pi_0   0.27998  0.0821624  0.118945  0.441016
            <BLANKLINE>
            Standard errors: louis. Limits: 95% Wald.
        """
        return summaries.fit_summary(self._state, self.message, level, SeOptions(se, cluster, resamples, seed))

    def simulate(self, size: int | None = None, *, seed: int = 0) -> np.ndarray:
        """Return new counts from the fitted model, one for each observation, at the fitted covariates.

        Args:
            size: If given, the number of such sets to draw.
            seed: The seed.

        Returns:
            Integers of shape (n,), or (size, n).

        Raises:
            InputError: If the fit failed.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.simulate(3, seed=1).shape
            (3, 200)
        """
        return prediction.simulate_single(self._state, size, seed)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class BatchFit(FitBase[np.ndarray, pd.DataFrame, np.ndarray]):
    """Many fitted datasets, as `fit_batch` returns them. It has the methods of a `Fit`, across all of them at once.

    A `Number` below is an array with a value for each dataset, `ByParameter` a frame with a row for each, and
    `ParameterMatrix` an array of matrices. Any other frame gains a first index level of datasets.

    `batch[i]` is the `Fit` of the i-th dataset, and a label that is not an integer works too. A batch has a length,
    and iterates over its fits.

    Examples:
        >>> import zkjax as zk
        >>> tables = [[112, 52, 26, 8, 2], [30, 0, 0, 0, 0]]
        >>> batch = zk.fit_batch(zk.Model("poisson", inflate=[0]), frequencies=tables)
        >>> len(batch), batch[1].message
        (2, 'every count is 0, so nothing tells the masses from the base')
    """

    _is_single = False

    @property
    def status(self) -> np.ndarray:
        """How each fit ended, as an array of `Status`.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[112, 52, 26, 8, 2], [30, 0, 0, 0, 0]]
            >>> batch = zk.fit_batch(zk.Model("poisson", inflate=[0]), frequencies=tables)
            >>> batch.status.tolist()
            ['converged', 'not_identified']
        """
        return self._state.statuses

    @property
    def ok(self) -> np.ndarray:
        """Whether each status is `converged` or `boundary`. Of the others, only separated regressions have estimates.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[112, 52, 26, 8, 2], [30, 0, 0, 0, 0]]
            >>> batch = zk.fit_batch(zk.Model("poisson", inflate=[0]), frequencies=tables)
            >>> batch.ok.tolist()
            [True, False]
        """
        return self._state.fitted.ok.copy()

    @property
    def dropped(self) -> np.ndarray:
        """The number of rows that each dataset lost to missing values.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[112, 52, 26, 8, 2], [30, 0, 0, 0, 0]]
            >>> batch = zk.fit_batch(zk.Model("poisson", inflate=[0]), frequencies=tables)
            >>> batch.dropped.tolist()
            [0, 0]
        """
        return self._state.dropped.copy()

    def summary(
        self, se: str | None = None, *, cluster: Clusters | None = None, resamples: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Return the main results of every fit in one table.

        Args:
            se: A method of `se`.
            cluster: As in `se`.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            A row for each dataset: its `status`, `n`, `dropped` and `loglik`, the estimates, and the standard
            errors under names such as `se:lam`.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[112, 52, 26, 8, 2], [30, 0, 0, 0, 0]]
            >>> batch = zk.fit_batch(zk.Model("poisson", inflate=[0]), frequencies=tables)
            >>> batch.summary()[["status", "n", "lam", "se:lam"]].round(4)
                       status    n     lam  se:lam
            0       converged  200  0.9444  0.1282
            1  not_identified   30     NaN     NaN
        """
        return summaries.batch_summary(self._state, SeOptions(se, cluster, resamples, seed))

    def simulate(self, size: int | None = None, *, seed: int = 0) -> list[np.ndarray | None]:
        """Return new counts from each fitted model, one for each observation, at the fitted covariates.

        Args:
            size: If given, the number of such sets to draw.
            seed: The seed.

        Returns:
            For each dataset, integers of shape (n,) or (size, n); None if its fit failed.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[112, 52, 26, 8, 2], [30, 0, 0, 0, 0]]
            >>> batch = zk.fit_batch(zk.Model("poisson", inflate=[0]), frequencies=tables)
            >>> first, second = batch.simulate(seed=1)
            >>> first.shape, second
            ((200,), None)
        """
        return prediction.simulate(self._state, size, seed)

    def __len__(self) -> int:
        return len(self._state.fitted)

    def __getitem__(self, key: Hashable) -> Fit:
        """Return the fit of one dataset: by position for an integer, and otherwise by label."""
        dataset = self._state.dataset
        position = range(len(self))[int(key)] if isinstance(key, numbers.Integral) else dataset.labels.get_loc(key)
        return Fit(self.model, dataset.take(position), self._state.fitted.take([position], alone=True))

    def __iter__(self) -> Iterator[Fit]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return summaries.batch_report(self._state)

    def _repr_html_(self) -> str:
        return summaries.batch_report(self._state)._repr_html_()
