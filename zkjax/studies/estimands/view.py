"""`ModelView`: the truth or a fitted model, as an estimand sees it."""

from collections.abc import Callable, Mapping

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from zkjax.errors import InputError

CovariateValue = float | str
Settings = tuple[tuple[str, CovariateValue], ...]
"""Some covariates in the order of their names, each with the value that it takes in every row."""
Average = Callable[[str, ArrayLike, Settings], Float[Array, "..."]]
"""Given the name of a quantity of `rowwise.quantity`, counts and settings, it returns the average over the rows."""


class LacksParameter(KeyError):
    """An estimand asks for a parameter that this model does not have."""


class _Params(dict[str, Array]):
    """A model's parameters by name."""

    def __missing__(self, name: str) -> Array:
        raise LacksParameter(name)


def _settings_of(covariates: Mapping[str, object]) -> Settings:
    """Return the keywords of a call, or raise `InputError` unless each is one plain value."""
    settings = []
    for name, given in sorted(covariates.items()):
        value = given.item() if isinstance(given, np.generic) else given
        if not isinstance(value, int | float | str) or (isinstance(value, float) and not np.isfinite(value)):
            raise InputError(f"{name} must be set to one finite number or label of Python or NumPy, not to {given!r}")
        settings.append((name, value))
    return tuple(settings)


class ModelView:
    """The argument of an estimand: the truth or a fitted model, on the covariates of one dataset.

    Each method takes covariates as keywords, sets them to those values in every row, and averages over the rows.
    With random effects, a row's distribution is that of the population of groups: it is averaged over the effects.

    Attributes:
        params: The parameters, by name.

    Examples:
        >>> import zkjax as zk
        >>> estimands = {"zeros": lambda m: m.pmf(0)}
        >>> study = zk.Study(zk.Model("poisson"), {"lam": 2}, n=100, replicates=20, estimands=estimands)
        >>> float(study.run().estimates()["truth:zeros"][0].round(4))
        0.1353
    """

    def __init__(self, params: Mapping[str, Array], average: Average) -> None:
        self.params: Mapping[str, Array] = _Params(params)
        self._average = average

    def mean(self, /, **covariates: CovariateValue) -> Float[Array, ""]:
        """Return the average of the rows' means."""
        return self._average("mean", 0, _settings_of(covariates))

    def variance(self, /, **covariates: CovariateValue) -> Float[Array, ""]:
        """Return the average of the rows' variances, which leaves out the spread of their means."""
        return self._average("variance", 0, _settings_of(covariates))

    def pmf(self, y: ArrayLike, /, **covariates: CovariateValue) -> Float[Array, "..."]:
        """Return the average of P(Y = y), for a count or an array of counts."""
        return self._average("pmf", y, _settings_of(covariates))

    def cdf(self, y: ArrayLike, /, **covariates: CovariateValue) -> Float[Array, "..."]:
        """Return the average of P(Y <= y), for a count or an array of counts."""
        return self._average("cdf", y, _settings_of(covariates))
