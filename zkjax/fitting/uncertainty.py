"""The methods of a fit that measure uncertainty."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from zkjax.data.columns import require_aligned
from zkjax.engine.structure import INFLATE
from zkjax.errors import FitWarning, InputError, require_choice
from zkjax.fitting.labelled import Labelled
from zkjax.inference import bias, covariance, delta, intervals
from zkjax.inference.covariance import Covariance, LouisMatrices
from zkjax.inference.resampling import Resampling, bootstrap


class Uncertainty(Labelled):
    """Methods that take `se` also take the `options` of `se`: `cluster`, `resamples` and `seed`."""

    def _clusters(self, cluster: Any) -> np.ndarray:
        dataset = self._dataset
        if dataset.kept is None:
            raise InputError(
                "clusters need the rows, which a frequency table no longer has: fit rows with a formula or X"
            )
        if isinstance(cluster, str):
            require_choice("column", cluster, [] if dataset.frame is None else dataset.frame.columns)
            cluster = dataset.frame[cluster]  # type: ignore[index]
        require_aligned(dataset.index, cluster=cluster)
        labels = np.asarray(cluster, object)
        given = len(dataset.index) if dataset.index is not None else dataset.kept.max() + 1
        if labels.ndim != 1 or len(labels) < given or len(labels) > given + np.sum(dataset.dropped):
            raise InputError(
                f"cluster needs one label for each of the {given} rows as given, not the shape {labels.shape}"
            )
        codes = pd.factorize(labels)[0][dataset.kept]
        if ((codes < 0) & (self._observed.rows.weight > 0)).any():
            raise InputError("a row that was fitted has no cluster")
        return codes

    def _covariance(
        self, method: str | None, whole: bool = True, /, cluster: Any = None, resamples: int = 1000, seed: int = 0
    ) -> Covariance:
        """The `whole` matrices, or only their diagonals."""
        fitted, method = self._fitted, method or covariance.default_method(self._fitted)
        if cluster is None:
            compute = covariance.covariance if whole else covariance.variances
            found = compute(fitted, method, Resampling(resamples, seed))
        elif method == "sandwich":
            covariance.check_se_method(fitted.problem.structure, fitted.method, method)
            found = Covariance(covariance.clustered(fitted, self._observed, self._clusters(cluster)))
            found = found if whole else found.diagonal()
        else:
            raise InputError(f"cluster= goes with the 'sandwich' method, not with {method!r}")
        if self._single and np.isnan(found.values).any() and self.ok:
            warnings.warn(f"the {method} covariance is singular for these data", FitWarning, stacklevel=3)
        return found

    def se(self, method: str | None = None, *, cluster: Any = None, resamples: int = 1000, seed: int = 0) -> Any:
        """Standard errors; NaN for a parameter on its boundary.

        `method` is "hessian" (the default), "louis", "expected", "opg", "sandwich" (which takes `cluster`, a column
        or labels), "jackknife" (the default for moment estimates), "bootstrap" or "nonparametric_bootstrap".
        """
        found = self._covariance(method, False, cluster, resamples, seed)
        return self._noting(self._vector(covariance.standard_errors(self._fitted, found)), found.failed_resamples)

    def se_table(self, methods: Iterable[str] | None = None, **options: Any) -> pd.DataFrame:
        """The estimates, and their standard errors by each method side by side; by default all that apply."""
        fitted, cluster = self._fitted, options.pop("cluster", None)
        if methods is None:
            methods = covariance.RESAMPLING_METHODS if fitted.method == "moments" else covariance.SE_METHODS
            methods = [m for m in methods if m != "louis" or fitted.problem.structure.kind == INFLATE]
        errors = {m: self.se(m, cluster=cluster if m == "sandwich" else None, **options) for m in methods}
        return self._table({"estimate": fitted.params, **{m: values.to_numpy() for m, values in errors.items()}})

    def cov(self, method: str | None = None, **options: Any) -> Any:
        """The covariance matrix, by the methods of `se`. A batch gives an array of matrices."""
        found, held = self._covariance(method, **options), self._fitted.on_boundary
        matrix = np.where(held[:, :, None] | held[:, None, :], np.nan, found.values)
        return self._noting(self._matrix(matrix), found.failed_resamples)

    def information(self, method: str = "hessian") -> Any:
        """The information matrix: "hessian", "louis", "expected" or "opg"."""
        return self._matrix(covariance.information(self._fitted, method))

    def louis(self) -> LouisMatrices:
        """The `complete`, `missing` and `observed` information, and the largest `fraction_missing`."""
        *matrices, fraction = covariance.louis_matrices(self._fitted)
        return LouisMatrices._make([*map(self._matrix, matrices), self._scalar(fraction)])

    def confint(
        self, level: float = 0.95, method: str = "wald", *, se: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Confidence limits.

        `method` is "wald" or "wald_link" (log or logit scale), which use `se`; "profile"; or "percentile" or "bca",
        which resample the fitted model, or the rows if their name begins with "nonparametric_".
        """
        require_choice("interval method", method, intervals.INTERVAL_METHODS)
        errors, failed = None, 0
        if method.startswith("wald"):
            variance = self._covariance(se, False, **options)
            errors, failed, options = covariance.standard_errors(self._fitted, variance), variance.failed_resamples, {}
        elif se is not None or "cluster" in options:
            raise InputError(f"a {method} interval uses no standard error")
        found = intervals.interval(self._fitted, method, level, Resampling(**options), errors)
        if errors is None and self._single and self.ok and np.isnan([found.lower, found.upper]).any():
            warnings.warn(f"a {method} limit could not be found, and is NaN", FitWarning, stacklevel=2)
        return self._noting(self._table({"lower": found.lower, "upper": found.upper}), failed + found.failed_resamples)

    def bootstrap(self, resamples: int = 1000, *, seed: int = 0, parametric: bool = True) -> pd.DataFrame:
        """The estimates from each resample; a row of NaN where its fit failed."""
        estimates = bootstrap(self._fitted, Resampling(resamples, seed, parametric))
        return self._table(dict(zip(self._names, np.moveaxis(estimates, 2, 0))), range(estimates.shape[1]))

    def bias_corrected(self, method: str = "bootstrap", *, resamples: int = 1000, seed: int = 0) -> Any:
        """The estimates less their bias by "bootstrap", "nonparametric_bootstrap" or "cox_snell"."""
        require_choice("bias correction", method, bias.CORRECTIONS)
        if method == "cox_snell" and self._single and self._fitted.on_boundary.any():
            raise InputError("the Cox-Snell expansion needs an interior maximum, and this one is on a boundary")
        estimates, failed = bias.corrected(self._fitted, method, Resampling(resamples, seed))
        return self._noting(self._vector(estimates), failed)

    def _by_delta(
        self, names: Any, values: np.ndarray, jacobian: np.ndarray, level: float, se: str | None, options: Any
    ) -> pd.DataFrame:
        matrix, failed = self._covariance(se, **options)
        errors = delta.delta_errors(jacobian, matrix, self._fitted.on_boundary)
        lower, upper, _ = intervals.wald(values, errors, level)
        return self._noting(
            self._table({"estimate": values, "se": errors, "lower": lower, "upper": upper}, names), failed
        )

    def delta(
        self,
        function: Callable[[dict[str, Any]], Any],
        level: float = 0.95,
        *,
        se: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The delta method for a JAX function of the dict of parameters. It may return a scalar, a vector or a dict."""
        names: list[Any] = []

        def flat(vector: Any) -> Any:
            value = function(dict(zip(self._names, vector)))
            result = (
                jnp.hstack([jnp.ravel(v) for v in value.values()])
                if isinstance(value, Mapping)
                else jnp.ravel(jnp.asarray(value))
            )
            names[:] = value if isinstance(value, Mapping) and len(value) == len(result) else range(len(result))
            return result

        values, jacobian = delta.evaluate(flat, self._fitted.params)
        return self._by_delta(names, values, jacobian, level, se, options)

    def log_odds(self, level: float = 0.95, *, se: str | None = None, **options: Any) -> pd.DataFrame:
        """Each mass as log(pi_k / (1 - sum of masses)), the scale on which the papers search."""
        structure = self._fitted.problem.structure
        if not self.model.inflate or structure.varying_masses:
            raise InputError("log-odds need constant masses from inflate; masses with covariates are log-odds already")
        where = structure.positions(structure.constant_masses)
        masses = self._fitted.params[:, where]
        share = 1 - masses.sum(1, keepdims=True)
        jacobian = np.zeros((*masses.shape, structure.size))
        jacobian[:, :, where] = (
            1 / share[:, :, None] + np.eye(len(where)) / np.where(masses > 0, masses, np.nan)[:, :, None]
        )
        with np.errstate(divide="ignore"):
            values = np.log(masses / share)
        return self._by_delta([f"gamma_{k}" for k in self.model.inflate], values, jacobian, level, se, options)
