"""`Derived`: quantities that are a JAX function of the parameters and the covariates, with their derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure
from zkjax.runtime.host_arrays import DatasetIndex

DerivedFunction = Callable[..., Float[Array, " values"]]
"""A JAX function `(structure, rows, points, params, *other_rows)` of one dataset. Equal ones share compiled code."""


def _values(
    structure: Structure,
    function: DerivedFunction,
    order: int,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    *other_rows: Rows[Array],
) -> Float[Array, " values *parameters"]:
    """Return the function's values, or its derivatives of this order in the parameters."""

    def of_params(point: Vector) -> Array:
        return function(structure, rows, points, point, *other_rows)

    derivative = of_params
    for _ in range(order):
        derivative = jax.jacfwd(derivative)
    return derivative(params)


def _values_at_each(
    structure: Structure,
    function: DerivedFunction,
    rows: Rows[Array],
    points: Float[Array, " points"],
    many_params: Float[Array, "resamples parameters"],
    *other_rows: Rows[Array],
) -> Float[Array, "resamples values"]:
    """Return the function's values at each of several parameter vectors."""
    return lax.map(lambda params: function(structure, rows, points, params, *other_rows), many_params)


def _finite_or_nan(values: Float[np.ndarray, "*shape"], has_params: np.ndarray) -> Float[np.ndarray, "*shape"]:
    """Return the values, with NaN for one that is infinite, or whose parameters are missing."""
    return np.where(np.isfinite(values) & has_params[..., None], values, np.nan)


class Derived(NamedTuple):
    """Some quantities, for each dataset of a problem."""

    problem: Problem
    function: DerivedFunction
    other_rows: tuple[Rows[np.ndarray], ...]
    """The problem's rows, each time with some covariates set to other values."""

    def take(self, index: DatasetIndex) -> "Derived":
        """Return the quantities of some of the datasets."""
        return Derived(self.problem.take(index), self.function, tuple(rows.take(index) for rows in self.other_rows))

    def derivatives(
        self, params: Float[np.ndarray, "#datasets parameters"], order: int
    ) -> Float[np.ndarray, "datasets values *parameters"]:
        """Return the Jacobians at these parameters, or with the `order` 2 the Hessians."""
        return self.problem.run_unmerged(_values, params, *self.other_rows, static=(self.function, order))

    def values(self, params: Float[np.ndarray, "#datasets parameters"]) -> Float[np.ndarray, "datasets values"]:
        """Return the values at these parameters; NaN in place of one that is not finite."""
        return _finite_or_nan(self.derivatives(params, 0), ~np.isnan(params).any(-1))

    def values_at_each(
        self, many_params: Float[np.ndarray, "datasets resamples parameters"]
    ) -> Float[np.ndarray, "datasets resamples values"]:
        """Return `values` at the estimates of each resample. The covariates stay those of the dataset itself."""
        values = self.problem.run_unmerged(_values_at_each, many_params, *self.other_rows, static=(self.function,))
        return _finite_or_nan(values, ~np.isnan(many_params).any(-1))
