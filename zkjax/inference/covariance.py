"""Covariances and information matrices, by every method."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zkjax.errors import InputError, require_choice
from zkjax.inference.covariance_kernels import covariance_kernel, influence_kernel, variance_kernel
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.resampling import Resampling, bootstrap, failures, jackknife, mean_and_scatter
from zkjax.likelihood import information as kernels
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import INFLATE, MODIFY, Structure

INFORMATION_METHODS = ("hessian", "louis", "expected", "opg")
RESAMPLING_METHODS = ("jackknife", "bootstrap", "nonparametric_bootstrap")
SE_METHODS = (*INFORMATION_METHODS, "sandwich", *RESAMPLING_METHODS)


class Covariance(NamedTuple):
    values: np.ndarray
    """Matrices or their diagonals. NaN for a failed fit. A parameter on its boundary is held, so its row is 0."""
    failed_resamples: Any = 0

    def diagonal(self) -> "Covariance":
        return Covariance(self.values.diagonal(0, 1, 2), self.failed_resamples)


class LouisArrays(NamedTuple):
    complete: Any
    missing: Any
    observed: Any
    fraction_missing: Any
    """The largest eigenvalue of missing over complete information, which is plain EM's rate of convergence."""


def check_se_method(structure: Structure, estimator: str, method: str) -> None:
    require_choice("standard-error method", method, SE_METHODS)
    if method == "louis" and structure.kind != INFLATE:
        raise InputError("Louis's matrices need a latent mixture, and a model with modify has none: use 'hessian'")
    if estimator == "moments" and method not in RESAMPLING_METHODS:
        raise InputError(
            f"{method!r} describes likelihood estimates; for method='moments' use {', '.join(RESAMPLING_METHODS)}"
        )


def default_method(fitted: Fitted) -> str:
    return "jackknife" if fitted.method == "moments" else "hessian"


def covariance_at(
    problem: Problem, method: str, params: np.ndarray, held: np.ndarray, kernel: Any = covariance_kernel
) -> np.ndarray:
    bins = problem.bins if method == "expected" else None
    return problem.run(kernel, (method,), params, held, bins)


def _with_free_masses(fitted: Fitted) -> Fitted:
    """The conditional estimate is the maximum of the model whose masses may be negative."""
    problem = fitted.problem
    if fitted.method != "conditional" or not problem.structure.mass_parts:
        return fitted
    free = replace(problem, structure=replace(problem.structure, kind=MODIFY))
    return fitted.cached("free masses", lambda: Fitted.of(free))


def influence(fitted: Fitted, problem: Problem | None = None) -> np.ndarray:
    """Datasets by parameters by rows: how far one more observation of each row moves the estimate."""
    at = _with_free_masses(fitted)
    rows = (problem or at.problem).rows
    return at.problem.with_rows(rows).run_by_row(influence_kernel, (), at.params, at.on_boundary)


def clustered(fitted: Fitted, observed: Problem, clusters: np.ndarray) -> np.ndarray:
    """The sandwich over clusters, with the factor G / (G - 1). `clusters` numbers the rows of `observed`."""
    moves = influence(fitted, observed) * observed.rows.weight[:, None, :]
    weights, matrices = np.broadcast_to(observed.rows.weight, moves[:, 0].shape), []
    for move, weight, labels in zip(moves, weights, np.broadcast_to(clusters, weights.shape)):
        totals = np.stack([np.bincount(labels[weight > 0], row[weight > 0]) for row in move])
        count = len(np.unique(labels[weight > 0]))
        matrices.append(totals @ totals.T * (count / (count - 1) if count > 1 else np.nan))
    return np.stack(matrices)


def _from_information(fitted: Fitted, method: str, kernel: Any) -> np.ndarray:
    def compute() -> np.ndarray:
        at = _with_free_masses(fitted)
        values = covariance_at(at.problem, method, at.params, at.on_boundary, kernel)
        values[~fitted.ok] = np.nan
        return values

    return fitted.cached((kernel, method), compute)


def covariance(fitted: Fitted, method: str, plan: Resampling) -> Covariance:
    check_se_method(fitted.problem.structure, fitted.method, method)
    if method == "jackknife":
        return Covariance(*jackknife(fitted))
    if method in RESAMPLING_METHODS:
        estimates = bootstrap(fitted, replace(plan, parametric=method == "bootstrap"))
        count, _, scatter = mean_and_scatter(estimates)
        return Covariance(np.where(count > 1, ratio(scatter, count - 1), np.nan), failures(estimates) * fitted.ok)
    return Covariance(_from_information(fitted, method, covariance_kernel))


def variances(fitted: Fitted, method: str, plan: Resampling) -> Covariance:
    """The diagonal of `covariance`. A batch is spared the memory of the rest, unless it has that already."""
    if len(fitted) == 1 or method in RESAMPLING_METHODS or (covariance_kernel, method) in fitted.memo:
        return covariance(fitted, method, plan).diagonal()
    check_se_method(fitted.problem.structure, fitted.method, method)
    return Covariance(_from_information(fitted, method, variance_kernel))


def standard_errors(fitted: Fitted, variance: Covariance) -> np.ndarray:
    errors = np.sqrt(np.maximum(variance.values, 0))
    errors[fitted.on_boundary] = np.nan
    return errors


def information(fitted: Fitted, method: str) -> np.ndarray:
    require_choice("information method", method, INFORMATION_METHODS)
    check_se_method(fitted.problem.structure, "auto", method)
    bins = fitted.problem.bins if method == "expected" else None
    return fitted.problem.run(kernels.information, (method,), fitted.params, bins)


def louis_matrices(fitted: Fitted) -> LouisArrays:
    check_se_method(fitted.problem.structure, "auto", "louis")
    complete, missing, shared = fitted.problem.run(kernels.louis_matrices, (), fitted.params)
    observed, identity = complete - missing, np.eye(shared.shape[1], dtype=bool)
    complete, missing = (matrix + np.where(identity, shared[:, :, None], 0) for matrix in (complete, missing))
    free = ~fitted.on_boundary & fitted.ok[:, None]
    both = free[:, :, None] & free[:, None, :]
    rates = np.linalg.eigvals(np.linalg.solve(np.where(both, complete, identity), np.where(both, missing, 0)))
    return LouisArrays(complete, missing, observed, np.where(fitted.ok, rates.real.max(1), np.nan))
