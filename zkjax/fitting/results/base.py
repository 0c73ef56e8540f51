"""The methods that `Fit` and `BatchFit` share. Each hands its work to a plain function of the fit's state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, Generic, TypeVar, cast

import pandas as pd

from zkjax.data.arguments import Column, Frame, Labels, Matrix
from zkjax.data.dataset import Dataset
from zkjax.data.inputs.new_rows import rows_to_predict
from zkjax.distributions.model import Model
from zkjax.fitting.binding import parameter_names
from zkjax.fitting.results import coefficients, diagnostics, effects, prediction, random_effects, uncertainty
from zkjax.fitting.results.outcomes import LouisMatrices, TestResult
from zkjax.fitting.results.quantities import refusing_type
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.term_tests.testing import inflation_test, test_of
from zkjax.fitting.results.uncertainty import ParameterFunction, SeOptions
from zkjax.inference.fitted import Fitted
from zkjax.inference.resampling import Resampling

Number = TypeVar("Number")
ByParameter = TypeVar("ByParameter")
ParameterMatrix = TypeVar("ParameterMatrix")


class FitBase(Generic[Number, ByParameter, ParameterMatrix]):
    """What `Fit` and `BatchFit` have in common. Their results differ only in shape.

    | Result | In a `Fit` | In a `BatchFit` |
    |---|---|---|
    | `Number` | a float | an array with a value for each dataset |
    | `ByParameter` | a Series | a frame with a row for each dataset |
    | `ParameterMatrix` | a frame | an array of matrices |
    | Any other frame or Series | | has a first index level of datasets |
    """

    _is_single: ClassVar[bool]

    def __init__(self, model: Model, dataset: Dataset, fitted: Fitted) -> None:
        self._state = FitState(model, dataset, fitted, parameter_names(model, dataset), self._is_single)

    # Estimates

    @property
    def model(self) -> Model:
        """The model that was fitted.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.model
            Model('poisson', inflate=[0])
        """
        return self._state.model

    @property
    def params(self) -> ByParameter:
        """The estimates, by name; NaN for a parameter that is not `identified`.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.params.round(4).to_dict()
            {'lam': 0.9444, 'pi_0': 0.28}
        """
        return cast(ByParameter, self._state.vector(self._state.fitted.params))

    @property
    def identified(self) -> ByParameter:
        """Which parameters have an estimate: all if the fit is `ok`, and under separation those with a finite limit.

        Examples:
            >>> import zkjax as zk
            >>> design = [[1, 0], [1, 0], [1, 1], [1, 1]]
            >>> zk.fit_batch(zk.Model("poisson"), [[1, 2, 3, 0], [1, 2, 0, 0]], X=[design, design]).identified
                 x0     x1
            0  True   True
            1  True  False
        """
        return cast(ByParameter, self._state.vector(self._state.fitted.identified))

    @property
    def loglik(self) -> Number:
        """The log-likelihood, with all constants. Under `no_finite_mle` it is the supremum, if the search ran.

        In a penalised fit it is the value at the estimates, without the penalty. With sampling weights it is the
        weighted sum, at a mean weight of 1.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> round(fit.loglik, 3)
            -223.444
        """
        return cast(Number, self._state.scalar(self._state.suprema))

    @property
    def aic(self) -> Number:
        """Akaike's criterion, 2 p - 2 `loglik`, for p parameters; NaN if the fit failed.

        A fit with a prior or with sampling weights has none, and raises `InputError`.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> round(fit.aic, 3)
            450.887
        """
        return cast(Number, self._state.scalar(self._state.fitted.criterion("aic")))

    @property
    def bic(self) -> Number:
        """The Bayesian criterion, p log(n) - 2 `loglik`, for p parameters; NaN if the fit failed.

        A fit with a prior or with sampling weights has none, and raises `InputError`.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> round(fit.bic, 3)
            457.484
        """
        return cast(Number, self._state.scalar(self._state.fitted.criterion("bic")))

    @property
    def n(self) -> Number:
        """The number of observations, which is the sum of the `weights`, or in a survey the number of rows.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.n
            200
        """
        return cast(Number, self._state.scalar(self._state.sizes))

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
            exp: Whether to show coefficients as rate or odds ratios. Their estimates and limits are then
                exponentiated, and `se` is the ratio's own. A parameter without covariates stays as it is.
            cluster: As in `se`.
            strata: As in `se`.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            A row for each parameter, with the columns `estimate`, `se`, `z`, `p`, `lower` and `upper`. Only a
            coefficient has `z` and `p`, for the hypothesis that it is 0.

        Examples:
            >>> import zkjax as zk
            >>> frame = {"dose": [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [0, 1, 2, 0, 2, 3, 0, 3, 5, 0, 6, 7]}
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), frame, formula="y ~ dose")
            >>> fit.tidy(exp=True).round(3)
                       estimate     se      z      p  lower  upper
            Intercept     1.284  0.589  0.545  0.586  0.522  3.157
            dose          1.722  0.333  2.813  0.005  1.179  2.515
            pi_0          0.274  0.147    NaN    NaN -0.013  0.562
        """
        return coefficients.tidy(self._state, level, exp, SeOptions(se, cluster, strata, resamples, seed))

    # Uncertainty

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
            method: "hessian", "louis", "expected", "opg", "sandwich", "jackknife", "bootstrap" or
                "nonparametric_bootstrap". The default is "hessian"; or "sandwich" with sampling weights, clusters or
                strata, where it is the only one; or "jackknife" for moment estimates.
            cluster: A column's name or a label for each row. Scores are summed within clusters.
            strata: The same for the strata of a survey. Each has its own variance, and its own clusters.
            resamples: The number of resamples of a bootstrap.
            seed: The seed of a bootstrap.

        Returns:
            A standard error for each parameter. It is NaN for one on its boundary, where the others' errors hold it.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.se("louis").round(4).to_dict()
            {'lam': 0.1282, 'pi_0': 0.0822}
        """
        options = SeOptions(method, cluster, strata, resamples, seed)
        return cast(ByParameter, uncertainty.standard_errors(self._state, options))

    def se_table(
        self,
        methods: Iterable[str] | None = None,
        *,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the estimates beside their standard errors by several methods.

        Args:
            methods: Methods of `se`; by default, all that apply.
            cluster: The clusters of the "sandwich" column, as in `se`.
            strata: Its strata.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            A row for each parameter, with the column `estimate` and one for each method.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.se_table(["hessian", "louis", "sandwich"]).round(4)
                  estimate  hessian   louis  sandwich
            lam     0.9444   0.1282  0.1282    0.1229
            pi_0    0.2800   0.0822  0.0822    0.0804
        """
        return uncertainty.se_table(self._state, methods, SeOptions(None, cluster, strata, resamples, seed))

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
            method: A method of `se`.
            cluster: As in `se`.
            strata: As in `se`.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            The matrix, with NaN in the row and column of a parameter on its boundary.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.cov().round(4)
                     lam    pi_0
            lam   0.0164  0.0075
            pi_0  0.0075  0.0068
        """
        options = SeOptions(method, cluster, strata, resamples, seed)
        return cast(ParameterMatrix, uncertainty.covariance_matrix(self._state, options))

    def information(self, method: str = "hessian") -> ParameterMatrix:
        """Return the information matrix at the estimates.

        Args:
            method: "hessian" for minus the Hessian by autodiff, "louis" for the same derived by hand, "expected" for
                the Fisher information, or "opg" for the outer product of the scores.

        Returns:
            The matrix, in the reported parameters.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.information().round(2)
                     lam    pi_0
            lam   124.48 -138.89
            pi_0 -138.89  303.11
        """
        return cast(ParameterMatrix, uncertainty.information(self._state, method))

    def louis(self) -> LouisMatrices:
        """Return Louis's (1982) split of the observed information into complete less missing information.

        Returns:
            The `complete`, `missing` and `observed` matrices, and the largest `fraction_missing`.

        Raises:
            InputError: If the model has `modify`, and so no latent mixture.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> round(fit.louis().fraction_missing, 4)
            0.8781
        """
        return uncertainty.louis_matrices(self._state)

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
            method: "wald"; "wald_link", on the log or logit scale; "profile"; or "percentile" or "bca", which
                resample the fitted model, or the rows if the name begins with "nonparametric_". For the standard
                deviations and correlations of random effects, "wald" is "wald_link".
            se: For the two Wald methods, a method of `se`.
            cluster: As in `se`.
            strata: As in `se`.
            resamples: The number of resamples of a bootstrap, for the errors or for the limits.
            seed: Its seed.

        Returns:
            A row for each parameter, with the columns `lower` and `upper`.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.confint(0.95).round(4)
                   lower   upper
            lam   0.6931  1.1957
            pi_0  0.1189  0.4410
        """
        return uncertainty.confidence_limits(
            self._state, level, method, SeOptions(se, cluster, strata, resamples, seed)
        )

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
        """Return a function g of the parameters, with the delta method's standard error sqrt(g' V g).

        Args:
            function: A function of the dict of parameters, written with `jax.numpy` so that JAX can differentiate it.
                It may return a scalar, a vector or a dict.
            level: The level of the Wald limits.
            se: The method of `se` that gives the covariance V.
            cluster: As in `se`.
            strata: As in `se`.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            A row for each value, with the columns `estimate`, `se`, `lower` and `upper`, and `z` and `p` for the
            hypothesis that it is 0.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.delta(lambda p: {"mean": (1 - p["pi_0"]) * p["lam"]}).round(4)
                  estimate      se   lower   upper        z    p
            mean      0.68  0.0656  0.5515  0.8085  10.3711  0.0
        """
        return uncertainty.delta_method(self._state, function, level, SeOptions(se, cluster, strata, resamples, seed))

    def log_odds(
        self,
        level: float = 0.95,
        *,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return each mass as gamma_k = log(pi_k / (1 - sum of masses)), the scale on which the papers search.

        Args:
            level: The level of the Wald limits.
            se: A method of `se`.
            cluster: As in `se`.
            strata: As in `se`.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            A row for each mass, with the columns `estimate`, `se`, `lower` and `upper`.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.log_odds().round(4)
                     estimate      se   lower   upper
            gamma_0   -0.9446  0.4076 -1.7434 -0.1457
        """
        return uncertainty.log_odds(self._state, level, SeOptions(se, cluster, strata, resamples, seed))

    def bootstrap(self, resamples: int = 1000, *, seed: int = 0, parametric: bool = True) -> pd.DataFrame:
        """Return the estimates from each resample.

        Args:
            resamples: The number of resamples.
            seed: Their seed.
            parametric: Whether to draw from the fitted model, rather than from the rows.

        Returns:
            A row for each resample and a column for each parameter. A row is NaN where its fit failed.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.bootstrap(1000, seed=1).std().round(2).to_dict()
            {'lam': 0.13, 'pi_0': 0.09}
        """
        return uncertainty.bootstrap_estimates(self._state, resamples, seed, parametric)

    def bias_corrected(self, method: str = "bootstrap", *, resamples: int = 1000, seed: int = 0) -> ByParameter:
        """Return the estimates less their bias.

        Args:
            method: "bootstrap" or "nonparametric_bootstrap", for twice the estimate less the resamples' mean; or
                "cox_snell", for the analytic bias of order 1/n, which needs an interior maximum.
            resamples: The number of resamples of a bootstrap.
            seed: Its seed.

        Returns:
            A corrected value for each parameter. It can lie outside the parameter's range.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.bias_corrected().round(2).to_dict()
            {'lam': 0.95, 'pi_0': 0.29}
        """
        return cast(ByParameter, uncertainty.bias_corrected(self._state, method, resamples, seed))

    def test(
        self,
        hypothesis: str | Sequence[str],
        method: str = "wald",
        *,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int | None = None,
        seed: int = 0,
    ) -> TestResult:
        """Return the test that a term has no effect, or that linear equations in the parameters hold.

        Args:
            hypothesis: A term in all parts, as "education"; in one, as "pi_0:education" or "base:education"; a whole
                mass or `alpha`; or an equation in parameters, as "a = 2 * b". A list, or commas, join several.
            method: "wald"; or "lr" or "score", which fit the null model. The hypothesis that a random effect does
                not vary, as "sd:site", always gets "lr".
            se: For "wald", the method of `se` that gives the covariance.
            cluster: For "wald", as in `se`.
            strata: For "wald", as in `se`.
            resamples: As in `se` for "wald", and otherwise as in `lr_test`; by default, as many as there.
            seed: Their seed.

        Returns:
            The `statistic`, its `df`, `pvalue` and `law`, and the `hypothesis` in the names of the parameters.

        Raises:
            InputError: If the hypothesis cannot be read, or the method does not apply to it.

        Examples:
            >>> import zkjax as zk
            >>> frame = {"dose": [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [0, 1, 2, 0, 2, 3, 0, 3, 5, 0, 6, 7]}
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), frame, formula="y ~ dose")
            >>> round(fit.test("dose", method="lr").pvalue, 4), round(fit.test("dose = 0.5").pvalue, 4)
            (0.0033, 0.8217)
        """
        if resamples is None:
            resamples = 1000 if method == "wald" else 999
        return test_of(self._state, hypothesis, method, SeOptions(se, cluster, strata, resamples, seed))

    def inflation_test(self, point: int = 0, *, resamples: int = 999, seed: int = 0) -> TestResult:
        """Return the likelihood-ratio test that a count has no mass of its own.

        If the model has no mass there, the model with one is fitted first.

        Args:
            point: The count.
            resamples: As in `lr_test`.
            seed: As in `lr_test`.

        Returns:
            The same fields as `test`.

        Examples:
            >>> import zkjax as zk
            >>> batch = zk.fit_batch(zk.Model("poisson"), frequencies=[[112, 52, 26, 8, 2], [37, 37, 18, 6, 2]])
            >>> batch.inflation_test().to_frame()[["p", "p_adjusted"]].round(4)
                    p  p_adjusted
            0  0.0032      0.0064
            1  1.0000      1.0000
        """
        return inflation_test(self._state, point, Resampling(resamples, seed))

    # Prediction

    @refusing_type
    def predict(
        self,
        new: Frame | Matrix | None = None,
        which: str = "mean",
        *,
        at: prediction.At | None = None,
        group: str | None = None,
        level: float | None = None,
        se: str | None = None,
        inflation: Matrix | Mapping[int, Matrix] | None = None,
        dispersion: Matrix | None = None,
        offset: Column | float | None = None,
        exposure: Column | float | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> pd.Series | pd.DataFrame:
        """Return what the fitted model says about each new row, or each row that was fitted.

        Args:
            new: The new rows: a frame if the fit has a formula, and otherwise their `X`.
            which: "mean", "variance", "base_mean", "positive_mean" for that of the counts above 0, "masses" or one
                mass's name, an event such as "P(Y > 0)", "quantile", "pmf", "cdf", or "posterior" for the probability
                that a count came from each mass.
            at: The probabilities of "quantile"; or the counts or bins of the last three, by default each row's own.
            group: With random effects, whose prediction it is: "known", the default, for each row's own group at its
                predicted effects; "typical" for a group whose effects are 0; or "population" for all groups together.
            level: If given, the result also has delta-method errors, and limits on the log or logit scale.
            se: The method of `se` behind them.
            inflation: The new rows' covariates of the masses, if the fit got them as arrays.
            dispersion: The same for `alpha` or `nu`.
            offset: The new rows' offset, if the fit has one; by default, the fit's column of `new`.
            exposure: The same for the exposure.
            cluster: As in `se`.
            strata: As in `se`.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            A Series by row, or a frame with a column for each mass or each entry of `at`. With `level`, each
            becomes the four columns `estimate`, `se`, `lower` and `upper`. A new row that lacks a value has NaN.

        Examples:
            >>> import zkjax as zk
            >>> frame = {"dose": [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [0, 1, 2, 0, 2, 3, 0, 3, 5, 0, 6, 7]}
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), frame, formula="y ~ dose")
            >>> fit.predict({"dose": [0, 3]}, level=0.95).round(3)
               estimate     se  lower  upper
            0     0.932  0.433  0.375  2.315
            1     4.758  1.549  2.513  9.008
        """
        rows = rows_to_predict(self._state.dataset, new, inflation, dispersion, offset, exposure)
        options = SeOptions(se, cluster, strata, resamples, seed)
        return prediction.predict(self._state, rows, which, at, level, options, group)

    def random_effects(
        self, level: float = 0.95, *, se: str | None = None, resamples: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Return each group's predicted effects, which are their most likely values given its counts.

        Args:
            level: The level of the Wald limits.
            se: The method of `se` behind the uncertainty of the parameters, which the errors include.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            A row for each group and effect, with the columns `estimate`, `se`, `lower` and `upper`.

        Raises:
            InputError: If no formula has a random effect.

        Examples:
            >>> import zkjax as zk
            >>> frame = {"site": list("aaabbbccc"), "y": [0, 1, 1, 3, 2, 4, 9, 7, 8]}
            >>> fit = zk.fit(zk.Model("poisson"), frame, formula="y ~ 1 + (1 | site)", quadrature=1)
            >>> fit.random_effects()[["estimate", "se"]].round(2)
                            estimate    se
            site effect
            a    Intercept     -0.95  0.66
            b    Intercept      0.08  0.60
            c    Intercept      1.02  0.59
        """
        return random_effects.predicted_effects(self._state, level, SeOptions(se, None, None, resamples, seed))

    def marginal_effects(
        self,
        level: float = 0.95,
        *,
        which: str = "mean",
        at: effects.Values | None = None,
        by: effects.By | None = None,
        group: str | None = None,
        variables: str | Sequence[str] | None = None,
        discrete: bool = False,
        se: str | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
        resamples: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return each variable's effect on a prediction, through all parts, averaged over the rows with their weights.

        The effect is the slope for a number, and the change from the first level for a category. A number that enters
        only through steps, as in `I(age >= 50)`, has the change from its lowest step. One that has both has the slope
        and the change at each jump.

        Args:
            level: The level of the Wald limits.
            which: "mean", "variance", "base_mean", "positive_mean", a mass's name, or an event such as "P(Y = 0)".
            at: Values to which some variables are set in every row, as in {"age": [30, 60]}. Each combination has
                its own effects.
            by: A column's name, a list of names, or a label for each row. Effects are averaged within each group.
            group: With random effects, as in `predict`, but by default "population".
            variables: The variables whose effects are wanted; by default, all.
            discrete: Whether a number that is only 0 or 1 has the change from 0 to 1, in place of a slope.
            se: A method of `se`.
            cluster: As in `se`.
            strata: As in `se`.
            resamples: As in `se`.
            seed: As in `se`.

        Returns:
            A row for each effect, with the columns `estimate`, `se`, `lower`, `upper`, `z` and `p`. Each variable of
            `at` and `by` adds a level to the index, after the first, `effect`.

        Examples:
            >>> import zkjax as zk
            >>> frame = {"dose": [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [0, 1, 2, 0, 2, 3, 0, 3, 5, 0, 6, 7]}
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), frame, formula="y ~ dose")
            >>> fit.marginal_effects().round(3)
                  estimate     se  lower  upper      z      p
            dose     1.367  0.632  0.127  2.606  2.161  0.031
            >>> fit.marginal_effects(which="P(Y = 0)", at={"dose": [0, 3]})["estimate"].round(3).tolist()
            [-0.14, -0.004]
        """
        options = SeOptions(se, cluster, strata, resamples, seed)
        request = effects.Request(which, at, by, group)
        return effects.marginal_effects(self._state, request, variables, discrete, level, options)

    # Diagnostics

    def frequencies(self, *, tail: bool = True, last: int | None = None) -> pd.DataFrame:
        """Return observed and expected frequencies; in a regression, summed over the rows.

        Args:
            tail: Whether the last cell takes the whole upper tail.
            last: The count at which the last cell begins; by default, the largest one seen.

        Returns:
            A row for each cell, with the columns `observed` and `expected`.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.frequencies(last=3).round(2)
                   observed  expected
            count
            0         112.0    112.00
            1          52.0     52.89
            2          26.0     24.98
            3+         10.0     10.13
        """
        return diagnostics.frequencies(self._state, tail, last)

    def abe(self, *, tail: bool = True, last: int | None = None) -> Number:
        """Return the absolute error: the sum over cells of |observed - expected|.

        Args:
            tail: As in `frequencies`.
            last: As in `frequencies`.

        Returns:
            The sum, in observations.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> round(fit.abe(), 3)
            2.324
        """
        return cast(Number, self._state.scalar(diagnostics.absolute_error(self._state, tail, last)))

    def chi_square(
        self,
        *,
        min_expected: float = 5,
        tail: bool = True,
        last: int | None = None,
        cluster: Labels | None = None,
        strata: Labels | None = None,
    ) -> TestResult:
        """Return Pearson's test of fit: the sum over cells of (observed - expected)^2 / expected.

        Args:
            min_expected: Neighbouring cells are pooled until each expects this many observations.
            tail: As in `frequencies`.
            last: As in `frequencies`.
            cluster: As in `se`.
            strata: As in `se`.

        Returns:
            The `statistic`, its `df` and its `pvalue`. Each part that is off its boundary uses one degree of
            freedom, which is approximate in a regression. With sampling weights, clusters or strata, the statistic
            and `df` have the second-order correction of Rao & Scott (1984).

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> round(fit.chi_square().pvalue, 3)
            0.808
        """
        return diagnostics.chi_square(self._state, min_expected, tail, last, cluster, strata)

    def residuals(self, kind: str = "quantile", *, seed: int = 0) -> pd.Series:
        """Return a residual for each observation.

        Args:
            kind: "quantile" for randomised quantile residuals (Dunn & Smyth 1996), which are standard normal if
                the model is right; or "pearson" for (count - mean) / standard deviation.
            seed: The seed of the randomisation.

        Returns:
            The residuals, under their rows' labels. A row of frequency w has w of them.

        Examples:
            >>> import zkjax as zk
            >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
            >>> fit.residuals("pearson").round(3).unique().tolist()
            [-0.733, 0.345, 1.424, 2.502, 3.58]
        """
        return diagnostics.residuals(self._state, kind, seed)
