"""`Derived`: quantities that are a JAX function of the parameters and the covariates, with their derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.inference.delta import with_jacobian
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure
from zkjax.runtime.host_arrays import DatasetIndex

DerivedFunction = Callable[..., Float[Array, " values"]]
"""A JAX function `(structure, rows, points, params, *other_rows)` of one dataset. Equal ones share compiled code."""


def _linearised(
    structure: Structure,
    function: DerivedFunction,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    *other_rows: Rows[Array],
) -> tuple[Float[Array, "values parameters"], Float[Array, " values"]]:
    """Return the function's Jacobian in the parameters, and its values."""
    return with_jacobian(lambda point: function(structure, rows, points, point, *other_rows))(params)


def _hessians(
    structure: Structure,
    function: DerivedFunction,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    *other_rows: Rows[Array],
) -> Float[Array, "values parameters parameters"]:
    """Return the function's second derivatives in the parameters."""
    return jax.jacfwd(lambda point: _linearised(structure, function, rows, points, point, *other_rows)[0])(params)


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

    def linearised(
        self, params: Float[np.ndarray, "#datasets parameters"]
    ) -> tuple[Float[np.ndarray, "datasets values"], Float[np.ndarray, "datasets values parameters"]]:
        """Return the values at these parameters, with NaN for one that is not finite, and their Jacobian."""
        jacobian, values = self.problem.run_unmerged(_linearised, params, *self.other_rows, static=(self.function,))
        return _finite_or_nan(values, ~np.isnan(params).any(-1)), jacobian

    def hessians(
        self, params: Float[np.ndarray, "#datasets parameters"]
    ) -> Float[np.ndarray, "datasets values parameters parameters"]:
        """Return the second derivatives at these parameters."""
        return self.problem.run_unmerged(_hessians, params, *self.other_rows, static=(self.function,))

    def values_at_each(
        self, many_params: Float[np.ndarray, "datasets resamples parameters"]
    ) -> Float[np.ndarray, "datasets resamples values"]:
        """Return the values at the estimates of each resample. The covariates stay those of the dataset itself."""
        values = self.problem.run_unmerged(_values_at_each, many_params, *self.other_rows, static=(self.function,))
        return _finite_or_nan(values, ~np.isnan(many_params).any(-1))
