"""A model's results in a block whose data are on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zkjax.inference import bias, covariance, intervals
from zkjax.inference.fitted import Fitted
from zkjax.inference.jackknife import failed_refits
from zkjax.inference.resampling import Resampling
from zkjax.studies.blocks import Column
from zkjax.studies.columns import CORRECTIONS

_ByParameter = Float[np.ndarray, "datasets parameters"]


class FromHost(NamedTuple):
    """The `Inference` of one model in a block whose data are on the host."""

    fitted: Fitted
    resampling: Resampling

    def status(self) -> Column:
        """Return how each fit ended."""
        return self.fitted.solution.status

    def estimates(self, estimator: str) -> _ByParameter:
        """Return the estimates by one of `ESTIMATORS`."""
        if estimator == "ml":
            return self.fitted.params
        if estimator in CORRECTIONS:
            return bias.corrected(self.fitted, CORRECTIONS[estimator], self.resampling)[0]
        return self.fitted.by_estimator(estimator).params

    def errors(self, method: str) -> _ByParameter:
        """Return the standard errors by one method."""
        return covariance.standard_errors(self.fitted, covariance.variances(self.fitted, method, self.resampling))

    def limits(self, method: str, level: float, errors: _ByParameter | None) -> tuple[_ByParameter, _ByParameter]:
        """Return the lower and upper confidence limits."""
        lower, upper, _ = intervals.interval(self.fitted, method, level, self.resampling, errors)
        return lower, upper

    def failed_resamples(self) -> Column | None:
        """Return how many refits have failed so far, or None if there has been none."""
        return failed_refits(self.fitted)
