"""The estimates, errors and intervals of derived quantities, by each method that the parameters have."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Real

from zkjax.inference import bias, covariance, intervals
from zkjax.inference.delta import delta_errors
from zkjax.inference.derived.profile import profile_limits
from zkjax.inference.derived.quantities import Derived
from zkjax.inference.fitted import Fitted, critical_value, ratio
from zkjax.inference.intervals import Interval
from zkjax.inference.jackknife import leave_one_out
from zkjax.inference.resampling import Resampling, bootstrap, is_parametric

_ByValue = Float[np.ndarray, "datasets values"]
_ByResample = Float[np.ndarray, "datasets resamples values"]


def _moments(
    values: _ByResample, weight: Real[np.ndarray, "datasets resamples 1"] | int = 1
) -> tuple[_ByValue, _ByValue, _ByValue]:
    """Return the total weight of the resamples that have a value, their mean, and their sum of squares about it."""
    weights = np.where(np.isnan(values), 0, weight)
    filled = np.nan_to_num(values)
    count = weights.sum(1)
    mean = ratio((weights * filled).sum(1), count)
    return count, mean, (weights * (filled - mean[:, None]) ** 2).sum(1)


class DerivedEstimates:
    """The derived quantities of a batch of fits.

    A method that resamples evaluates the quantities at each refit, since a wild coefficient can give a tame mean.
    """

    def __init__(self, fitted: Fitted, derived: Derived, resampling: Resampling) -> None:
        """Evaluate the quantities at the estimates."""
        self._fitted = fitted
        self._derived = derived
        self._resampling = resampling
        self._bootstraps: dict[bool, _ByResample] = {}
        # The correlation of an effect that does not vary has no estimate, yet the fit describes a distribution.
        params = np.where(fitted.ok[:, None], fitted.point, fitted.params)
        self.values, self._jacobian = derived.linearised(params)

    def _bootstrap(self, method: str) -> _ByResample:
        """Return the values from each of the resamples that a method rests on."""
        parametric = is_parametric(method)
        if parametric not in self._bootstraps:
            estimates = bootstrap(self._fitted, replace(self._resampling, parametric=parametric))
            self._bootstraps[parametric] = self._derived.values_at_each(estimates)
        return self._bootstraps[parametric]

    def _where_estimated(self, results: _ByValue) -> _ByValue:
        """Return the results, with NaN where the quantity itself has no estimate."""
        return np.where(np.isnan(self.values), np.nan, results)

    def corrected(self, method: str) -> _ByValue:
        """Return the estimates less their bias, by one of `bias.CORRECTIONS`."""
        if method != "cox_snell":
            _, mean, _ = _moments(self._bootstrap(method))
            return 2 * self.values - mean
        # To order 1/n, the bias of g is its gradient times the parameters' bias, plus half of tr(Hessian V).
        fitted = self._fitted
        parameter_bias = fitted.params - bias.corrected(fitted, method, self._resampling).params
        inverse_information = covariance.covariance(fitted, "expected", self._resampling).values
        hessians = self._derived.hessians(fitted.params)
        linear_term = np.einsum("dvp,dp->dv", self._jacobian, parameter_bias)
        return self.values - linear_term - np.einsum("dvpq,dpq->dv", hessians, inverse_information) / 2

    def errors(self, method: str) -> _ByValue:
        """Return the standard errors by one of `covariance.SE_METHODS`."""
        if method == "jackknife":
            estimates, weight = leave_one_out(self._fitted)
            count, _, squares = _moments(self._derived.values_at_each(estimates), weight[:, :, None])
            errors = np.sqrt(squares * ratio(count - 1, count))
        elif method in covariance.RESAMPLING_METHODS:
            count, _, squares = _moments(self._bootstrap(method))
            errors = np.sqrt(ratio(squares, count - 1))
        else:
            matrices = covariance.covariance(self._fitted, method, self._resampling).values
            errors = delta_errors(self._jacobian, matrices, self._fitted.on_boundary)
        return self._where_estimated(errors)

    def interval(self, method: str, level: float) -> Interval[np.ndarray]:
        """Return the "profile" interval, or one of `intervals.BOOTSTRAP_INTERVALS`."""
        if method == "profile":
            lower, upper = profile_limits(
                self._fitted, self._derived, self.values, self._jacobian, critical_value(level)
            )
        else:
            ordered = np.sort(self._bootstrap(method).transpose(0, 2, 1), 2)
            valid = (~np.isnan(ordered)).sum(2)
            acceleration = None
            if method.endswith("bca"):
                influence = self._jacobian @ covariance.influence(self._fitted)
                acceleration = intervals.acceleration_of(self._fitted, influence)
            lower, upper = intervals.bootstrap_limits(self.values, ordered, valid, level, acceleration)
        return Interval(self._where_estimated(lower), self._where_estimated(upper))
