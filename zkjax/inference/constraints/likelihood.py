"""The likelihood-ratio and score tests of constraints that no smaller model expresses, such as a = 2 or a = pi_0:a."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from zkjax.inference.constraints.linear import Constraints
from zkjax.inference.covariance import covariance_at, rough_covariance
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses import chi_bar
from zkjax.inference.hypotheses.outcome import Outcome
from zkjax.inference.profile.values import held_supremum, loglik_of
from zkjax.likelihood.information import score
from zkjax.likelihood.problem import Problem
from zkjax.solvers.constrained import constrained_maximum
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import is_ok


def _standardising(fitted: Fitted, constraints: Constraints) -> Float[np.ndarray, "datasets constraints constraints"]:
    """Return the matrices that turn the constraints into ones with about unit errors that are uncorrelated."""
    restricted = constraints.matrix @ rough_covariance(fitted) @ constraints.matrix.T
    variances = np.diagonal(restricted, axis1=1, axis2=2)
    spread = np.sqrt(np.where(variances > 0, variances, 1))
    values, vectors = np.linalg.eigh(restricted / spread[:, :, None] / spread[:, None, :])
    return vectors.swapaxes(1, 2) / np.sqrt(np.maximum(values, 1e-12))[:, :, None] / spread[:, None, :]


def _among_rivals(
    problem: Problem, constraints: Constraints, start: Float[np.ndarray, "datasets parameters"]
) -> Solution[np.ndarray]:
    """Return the highest maximum under constraints that each lie in one part. Other columns make them fixed values."""
    substitution = constraints.substitution()
    designs = tuple(
        None if design is None else substitution[place, place].T @ design
        for design, place in zip(problem.rows.designs, problem.structure.slices)
    )
    substituted = replace(problem, rows=problem.rows._replace(designs=designs))
    start = start.copy()
    start[:, constraints.leading] = constraints.values
    held = np.broadcast_to(np.isin(np.arange(start.shape[1]), constraints.leading), start.shape)
    solution = held_supremum(substituted, start, held)
    return solution._replace(params=solution.params @ substitution.T)


def _null_solution(fitted: Fitted, constraints: Constraints) -> Solution[np.ndarray]:
    """Return the maximum under the constraints. Unless one spans several parts, other maxima are searched for too."""
    problem = fitted.problem.merged()
    scale = _standardising(fitted, constraints)
    solution = constrained_maximum(problem, fitted.point, scale @ constraints.matrix, scale @ constraints.values)
    if not problem.can_have_several_maxima or constraints.parts(problem.structure) is None:
        return solution
    return _among_rivals(problem, constraints, np.where(np.isnan(solution.params), fitted.point, solution.params))


def _score_statistic(
    fitted: Fitted, constraints: Constraints, null: Solution[np.ndarray]
) -> Float[np.ndarray, " datasets"]:
    """Return (R V s)' inverse(R V R') (R V s), for the score s and inverse Fisher information V under the null."""
    params = np.where(is_ok(null.status)[:, None], null.params, np.nan)
    restricted = constraints.matrix @ covariance_at(fitted.problem, "expected", params, null.on_boundary)
    departure = (restricted @ fitted.problem.run(score, params)[:, :, None])[:, :, 0]
    return chi_bar.quadratic(restricted @ constraints.matrix.T, departure)


def constrained_test(test: str, fitted: Fitted, constraints: Constraints) -> Outcome:
    """Return the "lr" or "score" test of constraints that lie inside the parameters' ranges."""
    statistic = np.full(len(fitted), np.nan)
    chosen = np.flatnonzero(fitted.has_estimates)
    if len(chosen):
        sound = fitted.take(chosen, alone=len(fitted) == 1)
        null = _null_solution(sound, constraints)
        if test == "score":
            statistic[chosen] = _score_statistic(sound, constraints, null)
        else:
            statistic[chosen] = np.maximum(2 * (sound.loglik - loglik_of(null)), 0)
    return Outcome(
        statistic=statistic,
        pvalue=chi_bar.p_value(statistic, constraints.df, np.ones((1, 1))),
        df=constraints.df,
        law=np.full(len(fitted), chi_bar.name(constraints.df, 0), object),
        failed_resamples=np.zeros(len(fitted), int),
    )
