"""The methods that `JointFit` and `JointBatchFit` share. Each hands its work to a plain function of the fit's state."""

from collections.abc import Sequence
from typing import Generic, cast

import pandas as pd

from zkjax.data.arguments import Frame, Labels
from zkjax.distributions.model import Model
from zkjax.fitting.joint import hypotheses, prediction, uncertainty
from zkjax.fitting.joint.prediction import ByRow, Counts
from zkjax.fitting.joint.state import JointState
from zkjax.fitting.results.base import ByParameter, Number, ParameterMatrix
from zkjax.fitting.results.outcomes import TestResult
from zkjax.fitting.results.uncertainty import ParameterFunction, SeOptions


class JointFitBase(Generic[Number, ByParameter, ParameterMatrix]):
    """What `JointFit` and `JointBatchFit` have in common. Their results differ only in shape."""

    def __init__(self, state: JointState) -> None:
        self._state = state

    @property
    def models(self) -> dict[str, Model]:
        """The model of each response.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.models
            {'a': Model('poisson'), 'b': Model('poisson')}
        """
        return dict(self._state.models)

    @property
    def params(self) -> ByParameter:
        """The estimates, under names such as `visits:lam` and `rho:visits:stays`; NaN unless `identified`.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.params.round(3).to_dict()
            {'a:lam': 0.7, 'b:lam': 0.573, 'rho:a:b': 0.637}
        """
        return cast(ByParameter, self._state.vector(self._state.fitted.params))

    @property
    def identified(self) -> ByParameter:
        """Which parameters have an estimate: all if the fit is `ok`, and under separation those with a finite limit.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> bool(fit.identified.all())
            True
        """
        return cast(ByParameter, self._state.vector(self._state.fitted.identified))

    @property
    def loglik(self) -> Number:
        """The log-likelihood, or for more than two responses its sum over all pairs; NaN without estimates.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> round(fit.loglik, 2)
            -290.95
        """
        return cast(Number, self._state.scalar(self._state.fitted.loglik))

    @property
    def aic(self) -> Number:
        """Akaike's criterion. A pairwise likelihood has none, and raises `InputError`.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> round(fit.aic, 2)
            587.89
        """
        return cast(Number, self._state.scalar(self._state.fitted.criterion("aic")))

    @property
    def bic(self) -> Number:
        """The Bayesian criterion. A pairwise likelihood has none, and raises `InputError`.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> round(fit.bic, 2)
            596.93
        """
        return cast(Number, self._state.scalar(self._state.fitted.criterion("bic")))

    @property
    def n(self) -> Number:
        """The number of observations, each of which has all the responses.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.n
            150
        """
        return cast(Number, self._state.scalar(self._state.sizes))

    @property
    def dropped(self) -> Number:
        """The number of rows left out for a missing value in any response or covariate.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.dropped
            0
        """
        return cast(Number, self._state.scalar(self._state.dropped))

    def tidy(
        self,
        se: str | None = None,
        level: float = 0.95,
        exp: bool = False,
        *,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the table of parameters, with their standard errors, Wald tests and Wald limits.

        Args:
            se: A method of `se`.
            level: The level of the limits.
            exp: Whether to show coefficients as rate or odds ratios.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            The columns `estimate`, `se`, `z`, `p`, `lower` and `upper`. Coefficients and correlations have tests, and a
            correlation's test and limits are on Fisher's scale.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.tidy().loc["rho:a:b", ["estimate", "lower", "upper"]].round(3).tolist()
            [0.637, 0.492, 0.747]
        """
        return uncertainty.tidy(self._state, level, exp, SeOptions(se, cluster, strata, resamples, seed))

    def se(
        self,
        method: str | None = None,
        *,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> ByParameter:
        """Return the standard errors.

        Args:
            method: "hessian", "opg", "sandwich", "bootstrap" or "nonparametric_bootstrap". The default is "hessian"
                for two responses. More, or a survey design, have "sandwich", and refuse the first two.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            The errors by parameter; NaN for one on its boundary.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.se().round(3).to_dict()
            {'a:lam': 0.068, 'b:lam': 0.062, 'rho:a:b': 0.065}
        """
        options = SeOptions(method, cluster, strata, resamples, seed)
        return cast(ByParameter, uncertainty.standard_errors(self._state, options))

    def cov(
        self,
        method: str | None = None,
        *,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> ParameterMatrix:
        """Return the covariance matrix of the estimates.

        Args:
            method: As in `se`.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            The matrix, with NaN for a parameter that has no standard error.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> round(float(fit.cov().loc["a:lam", "b:lam"]), 4)
            0.0023
        """
        options = SeOptions(method, cluster, strata, resamples, seed)
        return cast(ParameterMatrix, uncertainty.covariance_matrix(self._state, options))

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return confidence limits.

        Args:
            level: The confidence level.
            method: "wald", "wald_link", "profile", "percentile" or "nonparametric_percentile", as in `Fit.confint`. A
                profile needs two responses, and is NaN for a signed mass.
            se: A method of `se`, for the Wald limits.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            The columns `lower` and `upper`.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.confint().loc["rho:a:b"].round(3).tolist()
            [0.492, 0.747]
        """
        options = SeOptions(se, cluster, strata, resamples, seed)
        return uncertainty.confidence_limits(self._state, level, method, options)

    def delta(
        self,
        function: ParameterFunction,
        level: float = 0.95,
        *,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return a function of the parameters, with its standard error by the delta method.

        Args:
            function: As in `Fit.delta`.
            level: The level of the limits.
            se: A method of `se`.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            The columns `estimate`, `se`, `lower`, `upper`, `z` and `p`.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.delta(lambda p: p["a:lam"] / p["b:lam"])[["estimate", "se"]].round(3)
               estimate     se
            0     1.221  0.121
        """
        return uncertainty.delta_method(self._state, function, level, SeOptions(se, cluster, strata, resamples, seed))

    def test(
        self,
        hypothesis: str | Sequence[str],
        method: str = "wald",
        *,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> TestResult:
        """Return the test that a term has no effect, or that linear equations in the parameters hold.

        Args:
            hypothesis: A term in every response, such as "age"; one in a single response, such as "visits:age"; a
                parameter; an equation, such as "visits:age = stays:age"; or a list of these.
            method: "wald", or for two responses "lr", which needs a value for each parameter in the hypothesis.
            se: A method of `se`.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            The result of the test.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> round(fit.test("a:lam = b:lam").pvalue, 4)
            0.0443
        """
        return hypotheses.test_of(self._state, hypothesis, method, SeOptions(se, cluster, strata, resamples, seed))

    def independence_test(
        self,
        method: str | None = None,
        *,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> TestResult:
        """Return the test that the responses are independent, given the covariates.

        Args:
            method: "lr" or "wald". The default is "lr", unless there are sampling weights, `se`, `cluster` or `strata`.
            se: A method of `se`.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            The result of the test, with a degree of freedom for each pair of responses.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> round(fit.independence_test().statistic, 2)
            42.78
        """
        return hypotheses.independence_test(self._state, method, SeOptions(se, cluster, strata, resamples, seed))

    def probability(
        self,
        counts: Counts,
        given: Counts | None = None,
        new: Frame | None = None,
        *,
        level: float | None = None,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> ByRow:
        """Return the probability of some counts together, perhaps given others.

        It is exact if the arguments name at most two responses between them, and otherwise has about three digits.

        Args:
            counts: By response, a count or a range such as "1+" or "2-4". One that is left out may have any count.
            given: The condition, in the same form.
            new: A frame of new rows; by default, the rows that were fitted.
            level: If given, the level of limits by the delta method.
            se: A method of `se`.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            A Series with a value for each row. Without covariates and `new` it is one number, or one for each dataset
            of a batch. With `level` it is a frame of `estimate`, `se`, `lower` and `upper`.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> round(fit.probability({"a": 0, "b": 0}), 3), round(fit.probability({"b": "1+"}, given={"a": 2}), 3)
            (0.388, 0.812)
        """
        options = SeOptions(se, cluster, strata, resamples, seed)
        return prediction.probability(self._state, counts, given, new, level, options)

    def correlation(
        self,
        responses: Sequence[str] | None = None,
        new: Frame | None = None,
        *,
        level: float | None = None,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> ByRow:
        """Return Pearson's correlation of two counts under the model, given each row's covariates.

        It is nearer 0 than the copula's `rho`, the more so the fewer values the counts take.

        Args:
            responses: The names of the two. With only two in the model, it may be left out.
            new: A frame of new rows; by default, the rows that were fitted.
            level: If given, the level of limits by the delta method.
            se: A method of `se`.
            cluster: As in `Fit.se`.
            strata: As in `Fit.se`.
            resamples: As in `Fit.se`.
            seed: As in `Fit.se`.

        Returns:
            A Series with a value for each row. Without covariates and `new` it is one number, or one for each dataset
            of a batch. With `level` it is a frame of `estimate`, `se`, `lower` and `upper`.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> round(fit.correlation(), 3)
            0.535
        """
        options = SeOptions(se, cluster, strata, resamples, seed)
        return prediction.correlation(self._state, responses, new, level, options)

    def predict(self, new: Frame | None = None, which: str = "mean") -> pd.DataFrame:
        """Return each response's mean or variance, at the joint estimates.

        Args:
            new: A frame of new rows; by default, the rows that were fitted.
            which: "mean" or "variance".

        Returns:
            A column for each response. Without covariates and `new`, there is one row for each dataset.

        Examples:
            >>> import zkjax as zk
            >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
            >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
            >>> fit.predict().round(3)
                 a      b
            0  0.7  0.573
        """
        return prediction.predict(self._state, new, which)
