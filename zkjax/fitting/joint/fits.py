"""`JointFit` and `JointBatchFit`: the members in which they differ. `base` has those that they share."""

import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import overload

import numpy as np
import pandas as pd

from zkjax.data.arguments import Labels
from zkjax.fitting.joint import prediction, summaries
from zkjax.fitting.joint.base import JointFitBase
from zkjax.fitting.results import picking
from zkjax.fitting.results.picking import ByLabel, Several
from zkjax.fitting.results.uncertainty import SeOptions
from zkjax.report.text import Report
from zkjax.solvers.status import Status


class JointFit(JointFitBase[float, pd.Series, pd.DataFrame]):
    """The joint fit of one dataset, as `fit_joint` returns it. It prints as its `summary`.

    Examples:
        >>> import zkjax as zk
        >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
        >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
        >>> list(fit.params.index)
        ['a:lam', 'b:lam', 'rho:a:b']
    """

    @property
    def status(self) -> Status:
        """How the fit ended.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.status
            'converged'
        """
        return self._state.statuses[0]

    @property
    def ok(self) -> bool:
        """Whether the status is `converged` or `boundary`. Otherwise only a separated regression has estimates.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.ok
            True
        """
        return bool(self._state.fitted.ok[0])

    @cached_property
    def message(self) -> str:
        """The cause of the status, in words.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.message
            'the optimality conditions hold'
        """
        return summaries.explain(self._state)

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
        """Return the table of `tidy`, rounded, with each part of each response under a heading.

        Args:
            se: A method of `se`.
            level: The level of the limits.
            exp: Whether to show coefficients as rate or odds ratios.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            Text, which shows as a table in a notebook. For a failed fit it gives the cause instead.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.summary().splitlines()[3]
            'n = 150, status: converged'
        """
        options = SeOptions(se, cluster, strata, resamples, seed)
        return summaries.fit_summary(self._state, self.message, level, exp, options)

    def frequencies(
        self, responses: Sequence[str] | None = None, *, last: int | Mapping[str, int] | None = None
    ) -> pd.DataFrame:
        """Return the observed and expected frequencies of a two-way table; in a regression, summed over the rows.

        Args:
            responses: The names of the two responses. With only two in the model, it may be left out.
            last: The last count with a cell of its own, for both or by response. All higher ones share a cell. By
                default there are about a dozen cells at most, and widely spread counts are grouped.

        Returns:
            The columns `observed` and `expected`, with an index level for each response.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.frequencies(last=0).round(1)
                   observed  expected
            a  b
            0  0       60.0      58.2
               1+      15.0      16.3
            1+ 0       26.0      26.3
               1+      49.0      49.1
        """
        return prediction.frequencies(self._state, responses, last)

    def simulate(self, size: int | None = None, *, seed: int = 0) -> pd.DataFrame:
        """Return new counts from the fitted model, for each observation, at the fitted covariates.

        Args:
            size: If given, the number of such sets to draw.
            seed: The seed.

        Returns:
            A column for each response, under the fitted rows' labels. With `size`, a first index level has the sets.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.simulate().shape
            (150, 2)
        """
        return prediction.simulate_single(self._state, size, seed)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class JointBatchFit(JointFitBase[np.ndarray, pd.DataFrame, np.ndarray]):
    """The joint fits of many datasets. Its results have the shapes of a `BatchFit`'s, and it is indexed like one.

    Examples:
        >>> import zkjax as zk
        >>> tables = [[[60, 12, 3], [20, 18, 7], [6, 12, 12]], [[9, 0, 0], [0, 0, 0], [0, 0, 0]]]
        >>> batch = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=tables)
        >>> len(batch), batch[1].status
        (2, 'no_finite_mle')
    """

    @property
    def status(self) -> np.ndarray:
        """How each fit ended, as an array of `Status`.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[[60, 12, 3], [20, 18, 7], [6, 12, 12]], [[9, 0, 0], [0, 0, 0], [0, 0, 0]]]
            >>> batch = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=tables)
            >>> batch.status.tolist()
            ['converged', 'no_finite_mle']
        """
        return self._state.statuses

    @property
    def ok(self) -> np.ndarray:
        """Whether each status is `converged` or `boundary`.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[[60, 12, 3], [20, 18, 7], [6, 12, 12]], [[9, 0, 0], [0, 0, 0], [0, 0, 0]]]
            >>> batch = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=tables)
            >>> batch.ok.tolist()
            [True, False]
        """
        return self._state.fitted.ok.copy()

    @property
    def loc(self) -> "ByLabel[JointFit, JointBatchFit]":
        """The fits by label. A list, a slice or a mask gives a batch.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[[60, 12, 3], [20, 18, 7], [6, 12, 12]], [[9, 0, 0], [0, 0, 0], [0, 0, 0]]]
            >>> batch = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=tables)
            >>> batch.loc[0].n
            150
        """
        return ByLabel(self._state.dataset.labels, self._fit_at, self._batch_at)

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
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            A row for each dataset, with `status`, `n`, `dropped`, `loglik`, the estimates, and errors under `se:`.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[[60, 12, 3], [20, 18, 7], [6, 12, 12]], [[9, 0, 0], [0, 0, 0], [0, 0, 0]]]
            >>> batch = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=tables)
            >>> batch.summary()[["status", "rho:a:b", "se:rho:a:b"]].round(3)
                      status  rho:a:b  se:rho:a:b
            0      converged    0.637       0.065
            1  no_finite_mle      NaN         NaN
        """
        return summaries.batch_summary(self._state, SeOptions(se, cluster, strata, resamples, seed))

    def simulate(self, size: int | None = None, *, seed: int = 0) -> list[pd.DataFrame | None]:
        """Return new counts from each fitted model, as in `JointFit.simulate`.

        Args:
            size: If given, the number of such sets to draw.
            seed: The seed.

        Returns:
            A frame for each dataset; None if its fit failed.

        Examples:
            >>> import zkjax as zk
            >>> tables = [[[60, 12, 3], [20, 18, 7], [6, 12, 12]], [[9, 0, 0], [0, 0, 0], [0, 0, 0]]]
            >>> batch = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=tables)
            >>> [frame is None for frame in batch.simulate()]
            [False, True]
        """
        return prediction.simulate(self._state, size, seed)

    def __len__(self) -> int:
        return len(self._state.fitted)

    def _fit_at(self, position: int) -> JointFit:
        """Return the fit of the dataset at this position."""
        return JointFit(self._state.take([position], is_single=True))

    def _batch_at(self, positions: np.ndarray) -> "JointBatchFit":
        """Return the batch of the datasets at these positions."""
        return JointBatchFit(self._state.take(positions, is_single=False))

    @overload
    def __getitem__(self, key: Several) -> "JointBatchFit": ...

    @overload
    def __getitem__(self, key: Hashable) -> JointFit: ...

    def __getitem__(self, key: Several | Hashable) -> "JointFit | JointBatchFit":
        """Return the fit of one dataset, or the batch of several: by position for integers, and otherwise by label."""
        labels = self._state.dataset.labels
        if picking.is_several(key):
            return self._batch_at(picking.by_positions(labels, key))
        return (
            self._fit_at(picking.by_position(labels, int(key))) if isinstance(key, numbers.Integral) else self.loc[key]
        )

    def __iter__(self) -> Iterator[JointFit]:
        return map(self._fit_at, range(len(self)))

    def __repr__(self) -> str:
        return summaries.batch_report(self._state)

    def _repr_html_(self) -> str:
        return summaries.batch_report(self._state)._repr_html_()
