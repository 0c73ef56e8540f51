"""Covariances, standard errors and information matrices, by every method."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zkjax.errors import InputError, require_choice
from zkjax.inference.covariance_kernels import covariance_kernel, influence_kernel, variance_kernel
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.groups.covariance import check_mixed_se_method, mixed_covariance, mixed_information
from zkjax.inference.jackknife import jackknife
from zkjax.inference.resampling import FailedResamples, Resampling, bootstrap, failures, is_parametric, scatter_of
from zkjax.likelihood import information as information_kernels
from zkjax.likelihood.problem import KernelFunction, Problem
from zkjax.likelihood.structure import INFLATE, Structure
from zkjax.solvers.routes import with_signed_masses

INFORMATION_METHODS = ("hessian", "louis", "expected", "opg")
RESAMPLING_METHODS = ("jackknife", "bootstrap", "nonparametric_bootstrap")
SE_METHODS = (*INFORMATION_METHODS, "sandwich", *RESAMPLING_METHODS)

Matrices = Float[np.ndarray, "datasets parameters parameters"]


class Covariance(NamedTuple):
    """The covariance of each dataset's estimates."""

    values: Float[np.ndarray, "datasets parameters ..."]
    """Matrices or their diagonals. NaN for a failed fit. A parameter on its boundary is held, so its row is 0.

    For a limit it is a generalised inverse, whose rows for the runaway parameters mean nothing by themselves."""
    failed_resamples: FailedResamples = 0

    def diagonal(self) -> "Covariance":
        """Return the variances alone."""
        return Covariance(self.values.diagonal(axis1=1, axis2=2), self.failed_resamples)


class LouisArrays(NamedTuple):
    """Louis's decomposition: the observed information is the complete less the missing."""

    complete: Matrices
    missing: Matrices
    observed: Matrices
    fraction_missing: Float[np.ndarray, " datasets"]
    """The largest eigenvalue of missing over complete information, which is plain EM's rate of convergence."""


def check_se_method(structure: Structure, estimator: str, method: str) -> None:
    """Raise `InputError` unless the standard-error method applies to this model and estimator."""
    require_choice("standard-error method", method, SE_METHODS)
    if structure.random:
        check_mixed_se_method(method)
    if method == "louis" and structure.kind != INFLATE:
        raise InputError("Louis's matrices need a latent mixture, and a model with modify has none: use 'hessian'")
    if estimator == "moments" and method not in RESAMPLING_METHODS:
        raise InputError(
            f"{method!r} describes likelihood estimates; for method='moments' use {', '.join(RESAMPLING_METHODS)}"
        )


def default_method(fitted: Fitted) -> str:
    """Return the standard-error method to use if the user names none."""
    if fitted.problem.is_sampled:
        return "sandwich"
    return "jackknife" if fitted.method == "moments" else "hessian"


def covariance(fitted: Fitted, method: str, resampling: Resampling) -> Covariance:
    """Return the covariance matrices by one of `SE_METHODS`."""
    check_se_method(fitted.problem.structure, fitted.method, method)
    if method == "jackknife":
        matrices, failed = jackknife(fitted)
        return Covariance(_of_identified(fitted, matrices), failed)
    if method in RESAMPLING_METHODS:
        return _from_bootstrap(fitted, replace(resampling, parametric=is_parametric(method)))
    if fitted.integration:
        return Covariance(fitted.cached(_memo_key(covariance_kernel, method), lambda: mixed_covariance(fitted, method)))
    return _from_information(fitted, method, covariance_kernel)


def variances(fitted: Fitted, method: str, resampling: Resampling) -> Covariance:
    """Return the diagonal of `covariance`. A batch is spared the memory of the rest, unless it has that already."""
    is_at_hand = fitted.integration or _memo_key(covariance_kernel, method) in fitted.memo
    if len(fitted) == 1 or method in RESAMPLING_METHODS or is_at_hand:
        return covariance(fitted, method, resampling).diagonal()
    check_se_method(fitted.problem.structure, fitted.method, method)
    return _from_information(fitted, method, variance_kernel)


def standard_errors(fitted: Fitted, variance: Covariance) -> Float[np.ndarray, "datasets parameters"]:
    """Return the square roots of `variances`, with NaN for a parameter on its boundary or without an estimate."""
    errors = np.sqrt(np.maximum(variance.values, 0))
    errors[fitted.on_boundary] = np.nan
    if fitted.has_limits or fitted.integration:
        errors[~fitted.identified] = np.nan
    return errors


def covariance_at(
    problem: Problem,
    method: str,
    params: Float[np.ndarray, "datasets parameters"],
    held: Bool[np.ndarray, "datasets parameters"],
    kernel: KernelFunction = covariance_kernel,
) -> Float[np.ndarray, "datasets parameters ..."]:
    """Return `covariance_kernel`, or `variance_kernel`, of each dataset at these parameters."""
    tally = problem.usable_tally if method == "hessian" else None
    return problem.run(kernel, params, held, _bins_for(problem, method), problem.prior, tally, static=(method,))


def rough_covariance(fitted: Fitted) -> Matrices:
    """Return a covariance that sets the scale of a search. Each parameter has a variance, even on its boundary."""
    problem = fitted.problem
    if fitted.integration:
        matrices = np.nan_to_num(mixed_covariance(fitted, "hessian"))
    else:
        matrices = np.nan_to_num(covariance_at(problem, "hessian", fitted.point, fitted.held))
    matrices += fitted.on_boundary[:, :, None] * np.eye(problem.structure.size) / problem.sizes[:, None, None]
    return matrices + fitted.limits.flat if fitted.has_limits else matrices


def remember_covariance(fitted: Fitted, method: str, matrices: Matrices) -> None:
    """Keep results of `covariance_kernel` that came with the fit, for `covariance` to return."""
    fitted.memo[_memo_key(covariance_kernel, method)] = matrices


def _memo_key(kernel: KernelFunction, method: str) -> Hashable:
    """Return the key under which a fit keeps this kernel's results."""
    return kernel, method


def _bins_for(problem: Problem, method: str) -> Float[np.ndarray, "#datasets 2 bins"] | None:
    """Return the data's bins if the method needs them. The others accept data whose bins overlap."""
    return problem.bins if method == "expected" else None


def _as_maximum(fitted: Fitted) -> Fitted:
    """Return the fit whose likelihood the estimates maximise.

    The conditional estimate is the maximum of the model whose masses may be negative.
    """
    if fitted.method != "conditional" or not fitted.problem.structure.mass_parts:
        return fitted
    return fitted.cached("free masses", lambda: Fitted.of(with_signed_masses(fitted.problem)))


def _from_information(fitted: Fitted, method: str, kernel: KernelFunction) -> Covariance:
    """Return the kernel's matrices or variances at the estimates, which are computed once."""

    # No shape here: an inner function's annotation is built at every call, which a small fit would notice.
    def compute() -> np.ndarray:
        maximum = _as_maximum(fitted)
        values = covariance_at(maximum.problem, method, maximum.point, maximum.held, kernel)
        values[~fitted.has_estimates] = np.nan
        return values

    return Covariance(fitted.cached(_memo_key(kernel, method), compute))


def _of_identified(fitted: Fitted, matrices: Matrices) -> Matrices:
    """Return a covariance of refits, with NaN for the parameters that have no estimate."""
    if not fitted.has_limits:
        return matrices
    return np.where(fitted.identified[:, :, None] & fitted.identified[:, None, :], matrices, np.nan)


def _from_bootstrap(fitted: Fitted, resampling: Resampling) -> Covariance:
    """Return the sample covariance of the estimates from the resamples whose fits did not fail."""
    estimates = bootstrap(fitted, resampling)
    count, scatter = scatter_of(estimates)
    matrices = np.where(count > 1, ratio(scatter, count - 1), np.nan)
    return Covariance(_of_identified(fitted, matrices), failures(estimates) * fitted.has_estimates)


def influence(fitted: Fitted, problem: Problem | None = None) -> Float[np.ndarray, "datasets parameters rows"]:
    """Return how far one more observation of each row moves the estimates; with `problem`, of each of its rows."""
    maximum = _as_maximum(fitted)
    rows = (problem or maximum.problem).rows
    return maximum.problem.with_rows(rows).run_by_row(
        influence_kernel, maximum.point, maximum.held, maximum.problem.prior
    )


def information(fitted: Fitted, method: str) -> Matrices:
    """Return the information matrices at the estimates, by one of `INFORMATION_METHODS`."""
    require_choice("information method", method, INFORMATION_METHODS)
    fitted.require_simple_sample("an information matrix")
    problem = fitted.problem
    check_se_method(problem.structure, "auto", method)
    if fitted.integration:
        return mixed_information(fitted, method)
    return problem.run(information_kernels.information, fitted.point, _bins_for(problem, method), static=(method,))


def louis_matrices(fitted: Fitted) -> LouisArrays:
    """Return Louis's matrices at the estimates."""
    fitted.require_simple_sample("an information matrix")
    check_se_method(fitted.problem.structure, "auto", "louis")
    complete, missing, shared_diagonal = fitted.problem.run(information_kernels.louis_matrices, fitted.point)
    # The diagonal that both have cancels in the difference, so it is added only afterwards.
    observed = complete - missing
    identity = np.eye(shared_diagonal.shape[1], dtype=bool)
    shared = np.where(identity, shared_diagonal[:, :, None], 0)
    complete = complete + shared
    missing = missing + shared
    return LouisArrays(complete, missing, observed, _fraction_missing(fitted, complete, missing))


def _fraction_missing(fitted: Fitted, complete: Matrices, missing: Matrices) -> Float[np.ndarray, " datasets"]:
    """Return the largest eigenvalue of inverse(complete) missing, in the parameters that are off their boundary."""
    free = ~fitted.on_boundary & fitted.ok[:, None]
    both_free = free[:, :, None] & free[:, None, :]
    free_complete = np.where(both_free, complete, np.eye(free.shape[1], dtype=bool))
    free_missing = np.where(both_free, missing, 0)
    rates = np.linalg.eigvals(np.linalg.solve(free_complete, free_missing))
    return np.where(fitted.ok, rates.real.max(1), np.nan)
