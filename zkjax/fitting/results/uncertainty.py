"""Standard errors, intervals and resamples of a fit, with their names."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from zkjax.data.arguments import Labels
from zkjax.data.inputs.grouping import sampling_units
from zkjax.errors import InputError, listing, require_choice, warn_of_fit
from zkjax.fitting.results.outcomes import LouisMatrices
from zkjax.fitting.results.shapes import Shapes
from zkjax.fitting.results.state import FitState
from zkjax.inference import bias, covariance, delta, intervals, resampling
from zkjax.inference.covariance import Covariance
from zkjax.inference.fitted import Fitted
from zkjax.inference.groups.covariance import MIXED_SE_METHODS
from zkjax.inference.resampling import Resampling
from zkjax.inference.separation import is_unsettled, vanishes
from zkjax.inference.survey.sandwich import DesignCovariance, design_covariance
from zkjax.likelihood.structure import INFLATE

ParameterFunction = Callable[[dict[str, Array]], ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]]
"""A JAX function from the parameters, by name, to a scalar, a vector or a dict."""

_MOST_NAMED = 5


class SeOptions(NamedTuple):
    """The arguments of `Fit.se`, which every method that uses standard errors takes too."""

    method: str | None
    cluster: Labels | None
    strata: Labels | None
    resamples: int
    seed: int

    @property
    def has_design(self) -> bool:
        """Whether clusters or strata were given."""
        return self.cluster is not None or self.strata is not None

    def require_sandwich_for_a_design(self, method: str, fitted: Fitted) -> None:
        """Raise `InputError` if there are sampling weights, clusters or strata, and the method ignores them."""
        if method != "sandwich":
            fitted.require_simple_sample(f"the standard-error method {method!r}")
            if self.has_design:
                raise InputError(f"cluster= and strata= go with the 'sandwich' method, not with {method!r}")

    def method_for(self, state: FitState) -> str:
        """Return the method that was asked for, or else the default."""
        return self.method or ("sandwich" if self.has_design else covariance.default_method(state.fitted))


def warned_of_lone_units(
    state: Shapes, identified: Bool[np.ndarray, "datasets parameters"], options: SeOptions, by_design: DesignCovariance
) -> Covariance:
    """Return the design-based covariance matrices, and warn of coefficients whose errors leave out a unit."""
    matrices, rests_on_one_unit = by_design
    is_understated = rests_on_one_unit & identified & (matrices.diagonal(axis1=1, axis2=2) > 0)
    if is_understated.any():
        names = [name for name, is_named in zip(state.names, is_understated.any(0)) if is_named]
        listed = listing(names, _MOST_NAMED)
        place = "" if state.is_single else f"in {is_understated.any(1).sum()} of the datasets, "
        noun = "row" if options.cluster is None else "cluster"
        warn_of_fit(
            f"{place}the coefficients of {listed} would have no estimate if a certain {noun} were left out; "
            f"the sandwich misses that {noun}'s variance, so every error that depends on them is too small"
        )
    return Covariance(matrices)


def covariance_of(state: FitState, options: SeOptions, diagonal_only: bool = False) -> Covariance:
    """Return each dataset's covariance matrix or its diagonal, and warn if a sound single fit has none."""
    fitted = state.fitted
    method = options.method_for(state)
    covariance.check_se_method(fitted.problem.structure, fitted.method, method)
    if options.has_design and state.dataset.grouping:
        raise InputError(
            f"with random effects the groups of {state.dataset.grouping.name} are the independent units, so there is "
            "no cluster= or strata=: the method 'sandwich' gives errors that are clustered by them"
        )
    options.require_sandwich_for_a_design(method, fitted)
    if options.has_design or state.dataset.is_sampled:
        units = sampling_units(state.dataset, options.cluster, options.strata)
        by_design = design_covariance(fitted, state.given_problem, units)
        result = warned_of_lone_units(state, fitted.identified, options, by_design)
        if diagonal_only:
            result = result.diagonal()
    else:
        compute = covariance.variances if diagonal_only else covariance.covariance
        result = compute(fitted, method, Resampling(options.resamples, options.seed))
    if state.is_single_and_ok and np.isnan(result.values).any():
        warn_of_fit(f"the {method} covariance is singular for these data")
    return result


def standard_errors(state: FitState, options: SeOptions) -> pd.Series | pd.DataFrame:
    """Return the standard errors, by parameter."""
    variances = covariance_of(state, options, diagonal_only=True)
    errors = covariance.standard_errors(state.fitted, variances)
    return state.noting_failures(state.vector(errors), variances.failed_resamples)


def _applicable_methods(state: FitState) -> list[str]:
    """Return every standard-error method that applies to this model and estimator."""
    if state.dataset.is_sampled:
        return ["sandwich"]
    if state.dataset.grouping:
        return list(MIXED_SE_METHODS)
    if state.fitted.method == "moments":
        return list(covariance.RESAMPLING_METHODS)
    has_latent_mixture = state.fitted.problem.structure.kind == INFLATE
    return [method for method in covariance.SE_METHODS if method != "louis" or has_latent_mixture]


def se_table(state: FitState, methods: Iterable[str] | None, options: SeOptions) -> pd.DataFrame:
    """Return the estimates beside their standard errors by each method. Only the sandwich uses clusters and strata."""
    if methods is None:
        methods = _applicable_methods(state)
    columns = {"estimate": state.fitted.params}
    for method in [methods] if isinstance(methods, str) else methods:
        own_options = options if method == "sandwich" else options._replace(cluster=None, strata=None)
        columns[method] = standard_errors(state, own_options._replace(method=method)).to_numpy()
    return state.table(columns)


def covariance_matrix(state: FitState, options: SeOptions) -> pd.DataFrame | np.ndarray:
    """Return the covariance matrix, with NaN in the row and column of a parameter that has no standard error."""
    result = covariance_of(state, options)
    held = state.fitted.on_boundary | ~state.fitted.identified
    matrix = np.where(held[:, :, None] | held[:, None, :], np.nan, result.values)
    return state.noting_failures(state.matrix(matrix), result.failed_resamples)


def information(state: FitState, method: str) -> pd.DataFrame | np.ndarray:
    """Return the information matrix."""
    return state.matrix(covariance.information(state.fitted, method))


def louis_matrices(state: FitState) -> LouisMatrices:
    """Return Louis's matrices, and the largest fraction of missing information."""
    complete, missing, observed, fraction = covariance.louis_matrices(state.fitted)
    return LouisMatrices(state.matrix(complete), state.matrix(missing), state.matrix(observed), state.scalar(fraction))


def confidence_limits(state: FitState, level: float, method: str, options: SeOptions) -> pd.DataFrame:
    """Return the lower and upper limit of each parameter."""
    require_choice("interval method", method, intervals.INTERVAL_METHODS)
    if method.startswith("wald"):
        variances = covariance_of(state, options, diagonal_only=True)
        errors = covariance.standard_errors(state.fitted, variances)
        limits = intervals.interval(state.fitted, method, level, Resampling(), errors)
        failed = variances.failed_resamples
    elif options.method is not None or options.has_design:
        raise InputError(f"a {method} interval uses no standard error")
    else:
        limits = intervals.interval(state.fitted, method, level, Resampling(options.resamples, options.seed))
        failed = limits.failed_resamples
        if state.is_single_and_ok and np.isnan([limits.lower, limits.upper]).any():
            warn_of_fit(f"a {method} limit could not be found, and is NaN")
    return state.noting_failures(state.table({"lower": limits.lower, "upper": limits.upper}), failed)


def bootstrap_estimates(state: FitState, resamples: int, seed: int, parametric: bool) -> pd.DataFrame:
    """Return the estimates from each resample."""
    estimates = resampling.bootstrap(state.fitted, Resampling(resamples, seed, parametric))
    estimates = np.where(state.fitted.identified[:, None], estimates, np.nan)
    by_parameter = dict(zip(state.names, np.moveaxis(estimates, 2, 0)))
    return state.table(by_parameter, range(estimates.shape[1]))


def bias_corrected(state: FitState, method: str, resamples: int, seed: int) -> pd.Series | pd.DataFrame:
    """Return the estimates less their bias."""
    require_choice("bias correction", method, bias.CORRECTIONS)
    if method == "cox_snell" and state.is_single and state.fitted.on_boundary.any():
        raise InputError("the Cox-Snell expansion needs an interior maximum, and this one is on a boundary")
    if method == "cox_snell" and state.is_single and state.fitted.has_limits:
        raise InputError("the Cox-Snell expansion needs a finite maximum, and this fit is separated")
    estimates, failed = bias.corrected(state.fitted, method, Resampling(resamples, seed))
    return state.noting_failures(state.vector(estimates), failed)


def delta_table(
    state: FitState,
    names: Sequence[Hashable],
    values: Float[np.ndarray, "datasets values"],
    jacobian: Float[np.ndarray, "datasets values parameters"],
    level: float,
    options: SeOptions,
    own_variance: Float[np.ndarray, "datasets values"] | None = None,
) -> pd.DataFrame:
    """Return functions of the parameters with their delta-method standard errors, Wald limits and tests of 0."""
    parameter_covariance = covariance_of(state, options)
    errors = delta.delta_errors(jacobian, parameter_covariance.values, state.fitted.on_boundary)
    if own_variance is not None:
        errors = np.sqrt(errors**2 + own_variance)
    flat = state.fitted.limits.flat if state.fitted.has_limits else None
    table = state.table(delta_columns(values, jacobian, errors, flat, level), names)
    return state.noting_failures(table, parameter_covariance.failed_resamples)


def delta_columns(
    values: Float[np.ndarray, "datasets values"],
    jacobian: Float[np.ndarray, "datasets values parameters"],
    errors: Float[np.ndarray, "datasets values"],
    flat: Float[np.ndarray, "datasets parameters parameters"] | None,
    level: float,
) -> dict[str, Float[np.ndarray, "datasets values"]]:
    """Return the columns of `delta_table`, with NaN for a value that the `flat` directions of a limit move."""
    if flat is not None:
        flat_variance = ((jacobian @ flat) * jacobian).sum(2)
        is_unknown = is_unsettled(values, flat_variance)
        is_zero = vanishes(values, flat_variance)
        values = np.where(is_unknown, np.nan, np.where(is_zero, 0, values))
        errors = np.where(is_unknown | is_zero, np.nan, errors)
    limits = intervals.wald(values, errors, level)
    z, p = delta.z_test(values, errors)
    return {"estimate": values, "se": errors, "lower": limits.lower, "upper": limits.upper, "z": z, "p": p}


def with_slopes(
    function: ParameterFunction, parameters: list[str], point: Float[np.ndarray, "datasets parameters"]
) -> tuple[Sequence[Hashable], Float[np.ndarray, "datasets values"], Float[np.ndarray, "datasets values parameters"]]:
    """Return the names, values and Jacobian of a user's function. A dict of scalars names them; others are numbered."""
    keys: list[Hashable] = []

    def as_vector(params: Float[Array, " parameters"]) -> Float[Array, " values"]:
        result = function(dict(zip(parameters, params)))
        if not isinstance(result, Mapping):
            return jnp.ravel(jnp.asarray(result))
        # The function is called only while it is traced, so its keys are noted here.
        keys[:] = result
        return jnp.hstack([jnp.ravel(value) for value in result.values()])

    try:
        values, jacobian = delta.evaluate(as_vector, point)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "delta differentiates the function with JAX, so write it with jax.numpy: jnp.exp(p['x']) in place of "
            "np.exp or math.exp, and jnp.where in place of if"
        ) from error
    except KeyError as error:
        require_choice("parameter", error.args[0], parameters)
        raise
    names = keys if len(keys) == values.shape[1] else list(range(values.shape[1]))
    return names, values, jacobian


def delta_method(state: FitState, function: ParameterFunction, level: float, options: SeOptions) -> pd.DataFrame:
    """Return `delta_table` for a user's function."""
    return delta_table(state, *with_slopes(function, state.names, state.fitted.point), level, options)


def log_odds(state: FitState, level: float, options: SeOptions) -> pd.DataFrame:
    """Return `delta_table` for the log-odds of each mass against the base."""
    if not state.model.inflate or state.fitted.problem.structure.varying_masses:
        raise InputError("log-odds need constant masses from inflate; masses with covariates are log-odds already")
    values, jacobian = delta.log_odds(state.fitted)
    names = [f"gamma_{point}" for point in state.model.inflate]
    # Log-odds of 0 are no hypothesis of interest.
    return delta_table(state, names, values, jacobian, level, options).drop(columns=["z", "p"])
