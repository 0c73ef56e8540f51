"""Standard errors, intervals and the table of parameters of a joint fit, with their names."""

import numpy as np
import pandas as pd

from zkjax.data.inputs.grouping import sampling_units
from zkjax.errors import InputError, require_choice, warn_of_fit
from zkjax.fitting.joint.state import JointState
from zkjax.fitting.results.coefficients import as_ratios, is_coefficient, is_ratio
from zkjax.fitting.results.uncertainty import (
    ParameterFunction,
    SeOptions,
    delta_columns,
    warned_of_lone_units,
    with_slopes,
)
from zkjax.inference.covariance import Covariance
from zkjax.inference.delta import delta_errors, z_test
from zkjax.inference.joint import covariance
from zkjax.inference.joint.intervals import JOINT_INTERVAL_METHODS, joint_interval
from zkjax.inference.resampling import Resampling


def se_method(state: JointState, options: SeOptions) -> str:
    """Return the method that was asked for, or else the default."""
    is_by_design = options.has_design or state.dataset.is_sampled
    return options.method or covariance.default_method(state.fitted.structure, is_by_design)


def covariance_of(state: JointState, options: SeOptions) -> Covariance:
    """Return each dataset's covariance matrix, and warn if a sound single fit has none."""
    fitted = state.fitted
    method = se_method(state, options)
    covariance.check_se_method(fitted.structure, method)
    options.require_sandwich_for_a_design(method, fitted.separate[0])
    if options.has_design or state.dataset.is_sampled:
        units = sampling_units(state.dataset, options.cluster, options.strata)
        result = warned_of_lone_units(state, fitted.identified, options, covariance.design_covariance(fitted, units))
    else:
        result = covariance.joint_covariance(fitted, method, Resampling(options.resamples, options.seed))
    if state.is_single and fitted.ok[0] and np.isnan(result.values).any():
        warn_of_fit(f"the {method} covariance is singular for these data")
    return result


def standard_errors(state: JointState, options: SeOptions) -> pd.Series | pd.DataFrame:
    """Return the standard errors, by parameter."""
    result = covariance_of(state, options)
    errors = covariance.standard_errors(state.fitted, result)
    return state.noting_failures(state.vector(errors), result.failed_resamples)


def covariance_matrix(state: JointState, options: SeOptions) -> pd.DataFrame | np.ndarray:
    """Return the covariance matrix, with NaN in the row and column of a parameter that has no standard error."""
    result = covariance_of(state, options)
    held = state.fitted.on_boundary | ~state.fitted.identified
    matrix = np.where(held[:, :, None] | held[:, None, :], np.nan, result.values)
    return state.noting_failures(state.matrix(matrix), result.failed_resamples)


def confidence_limits(state: JointState, level: float, method: str, options: SeOptions) -> pd.DataFrame:
    """Return the lower and upper limit of each parameter."""
    fitted = state.fitted
    require_choice("interval method for a joint model", method, JOINT_INTERVAL_METHODS)
    if method.startswith("wald"):
        result = covariance_of(state, options)
        limits = joint_interval(fitted, method, level, Resampling(), covariance.standard_errors(fitted, result))
        limits = limits._replace(failed_resamples=result.failed_resamples)
    elif options.method is not None or options.has_design:
        raise InputError(f"a {method} interval uses no standard error")
    else:
        limits = joint_interval(fitted, method, level, Resampling(options.resamples, options.seed))
        is_lacking = np.isnan(limits.lower) | np.isnan(limits.upper)
        if state.is_single and fitted.ok[0] and is_lacking.any():
            names = ", ".join(np.array(state.names)[is_lacking[0]])
            warn_of_fit(f"a {method} limit could not be found for {names}, and is NaN")
    return state.noting_failures(state.table({"lower": limits.lower, "upper": limits.upper}), limits.failed_resamples)


def tidy(state: JointState, level: float, exp: bool, options: SeOptions) -> pd.DataFrame:
    """Return each parameter's estimate, error and Wald limits, with a test for each coefficient and correlation."""
    fitted = state.fitted
    structure = fitted.structure
    estimate = fitted.params
    result = covariance_of(state, options)
    se = covariance.standard_errors(fitted, result)
    lower, upper, _ = joint_interval(fitted, "wald", level, Resampling(), se)

    tested = np.where(structure.mask_of(list(map(is_coefficient, state.margins.values()))), estimate, np.nan)
    rho = estimate[:, structure.correlations]
    # Over its standard error, this is Fisher's z over that of Fisher's z.
    tested[:, structure.correlations] = np.arctanh(rho) * (1 - rho**2)
    z, p = z_test(tested, se)
    if exp:
        are_ratios = structure.mask_of(list(map(is_ratio, state.margins.values())))
        estimate, se, lower, upper = as_ratios(are_ratios, estimate, se, lower, upper)
    table = state.table({"estimate": estimate, "se": se, "z": z, "p": p, "lower": lower, "upper": upper})
    return state.noting_failures(table, result.failed_resamples)


def delta_method(state: JointState, function: ParameterFunction, level: float, options: SeOptions) -> pd.DataFrame:
    """Return a user's function of the parameters, with its delta-method errors, Wald limits and tests of 0."""
    fitted = state.fitted
    names, values, jacobian = with_slopes(function, state.names, fitted.point)
    result = covariance_of(state, options)
    errors = delta_errors(jacobian, result.values, fitted.on_boundary)
    table = state.table(delta_columns(values, jacobian, errors, fitted.flat, level), names)
    return state.noting_failures(table, result.failed_resamples)
