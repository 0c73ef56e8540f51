"""`Fit` and `BatchFit`: the members in which they differ. `base` has those that they share."""

import numbers
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import overload

import numpy as np
import pandas as pd

from zkjax.data.arguments import Labels
from zkjax.fitting.results import picking, prediction, summaries
from zkjax.fitting.results.base import FitBase
from zkjax.fitting.results.explanation import explain
from zkjax.fitting.results.picking import ByLabel, Several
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
        exp: bool = False,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> Report:
        """Return the table of `tidy`, rounded, with each part under a heading that names its link and its event.

        Args:
            se: A method of `se`.
            level: The level of the limits.
            exp: Whether to show coefficients as rate or odds ratios, as in `tidy`.
            cluster: As in `se`.
            strata: As in `se`.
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
                  estimate      se   lower   upper
            Base (poisson): lam, its mean
            lam     0.9444  0.1282  0.6931  1.1957
            <BLANKLINE>
            Mass: pi_0, the probability of an extra 0
            pi_0    0.2800  0.0822  0.1189  0.4410
            <BLANKLINE>
            Standard errors: louis. Limits: 95% Wald.
        """
        return summaries.fit_summary(
            self._state, self.message, level, exp, SeOptions(se, cluster, strata, resamples, seed)
        )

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
    """Many fitted datasets, from `fit_batch` or `fit_columns`. It has the methods of a `Fit`, across all at once.

    A `Number` below is an array with a value for each dataset, `ByParameter` a frame with a row for each, and
    `ParameterMatrix` an array of matrices. Any other frame gains a first index level of datasets.

    `batch[i]` is the `Fit` of the i-th dataset, and `batch.loc[label]` that of the dataset with this label. A label
    that is not an integer needs no `loc`. A slice, a list or a mask, as in `batch[:10]` or `batch[batch.ok]`, gives a
    smaller batch, and a mask that is a Series is matched by label. A batch has a length, and iterates over its fits.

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
        self,
        se: str | None = None,
        *,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the main results of every fit in one table.

        Args:
            se: A method of `se`.
            cluster: As in `se`.
            strata: As in `se`.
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
        return summaries.batch_summary(self._state, SeOptions(se, cluster, strata, resamples, seed))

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

    @property
    def loc(self) -> "ByLabel[Fit, BatchFit]":
        """The fits by label: `batch.loc[3]` is that of the group 3, wherever it stands. A list gives a batch.

        Examples:
            >>> import zkjax as zk
            >>> frame = {"site": [1, 1, 2, 2], "y": [1, 3, 4, 6]}
            >>> zk.fit_batch(zk.Model("poisson"), frame, formula="y", by="site").loc[1].params.round(4).to_dict()
            {'lam': 2.0}
        """
        return ByLabel(self._state.dataset.labels, self._fit_at, self._batch_at)

    def _fit_at(self, position: int) -> Fit:
        """Return the fit of the dataset at this position."""
        return Fit(self.model, self._state.dataset.take([position]), self._state.fitted.take([position], alone=True))

    def _batch_at(self, positions: np.ndarray) -> "BatchFit":
        """Return the batch of the datasets at these positions, whose work is planned as a job of its own."""
        fitted = self._state.fitted.take(positions, alone=True)
        return BatchFit(self.model, self._state.dataset.take(positions), fitted)

    @overload
    def __getitem__(self, key: Several) -> "BatchFit": ...

    @overload
    def __getitem__(self, key: Hashable) -> Fit: ...

    def __getitem__(self, key: Several | Hashable) -> "Fit | BatchFit":
        """Return the fit of one dataset, or the batch of several: by position for integers, and otherwise by label."""
        if picking.is_several(key):
            return self._batch_at(picking.by_positions(self._state.dataset.labels, key))
        if not isinstance(key, numbers.Integral):
            return self.loc[key]
        return self._fit_at(picking.by_position(self._state.dataset.labels, int(key)))

    def __iter__(self) -> Iterator[Fit]:
        return map(self._fit_at, range(len(self)))

    def __repr__(self) -> str:
        return summaries.batch_report(self._state)

    def _repr_html_(self) -> str:
        return summaries.batch_report(self._state)._repr_html_()
