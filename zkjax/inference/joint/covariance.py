"""The covariance of a joint fit's estimates, by every method."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.data.inputs.grouping import Units
from zkjax.errors import InputError, require_choice
from zkjax.inference.covariance import Covariance
from zkjax.inference.fitted import ratio
from zkjax.inference.joint.fitted import JointFitted
from zkjax.inference.joint.resampling import bootstrap
from zkjax.inference.matrices import Matrices, free_inverse
from zkjax.inference.resampling import Resampling, failures, is_parametric, scatter_of
from zkjax.inference.survey.sandwich import DesignCovariance, covariance_over_units
from zkjax.likelihood.coordinates import Matrix, Vector
from zkjax.likelihood.joint.coordinates import JointCoordinates
from zkjax.likelihood.joint.loglik import JointPoints, Pairwise
from zkjax.likelihood.joint.problem import Grids
from zkjax.likelihood.joint.structure import JointRows, JointStructure
from zkjax.runtime.blocks import map_over_blocks
from zkjax.runtime.sums import gram

JOINT_SE_METHODS = ("hessian", "opg", "sandwich", "bootstrap", "nonparametric_bootstrap")
_NEED_A_TRUE_LIKELIHOOD = ("hessian", "opg")


def default_method(structure: JointStructure, is_sampled: bool = False) -> str:
    """Return the standard-error method to use if the user names none."""
    return "sandwich" if structure.is_pairwise or is_sampled else "hessian"


def check_se_method(structure: JointStructure, method: str) -> None:
    """Raise `InputError` unless the standard-error method applies to this model."""
    require_choice("standard-error method for a joint model", method, JOINT_SE_METHODS)
    if structure.is_pairwise and method in _NEED_A_TRUE_LIKELIHOOD:
        raise InputError(
            f"{method!r} errors are wrong for more than two responses, since the pairwise likelihood counts each "
            "response several times: use 'sandwich' or a bootstrap"
        )


def _row_scores(
    structure: JointStructure, grids: Grids, rows: JointRows[Array], points: JointPoints, x: Vector
) -> Float[Array, "parameters rows"]:
    """Return the score of one observation of each row, on the working scale."""
    working_rows = JointCoordinates(structure, rows, jnp.zeros(structure.size, bool)).working_rows(rows)
    return map_over_blocks(lambda block: Pairwise(structure, grids, block, points, x).row_scores(), working_rows)


def _score_products(
    structure: JointStructure, grids: Grids, rows: JointRows[Array], points: JointPoints, x: Vector
) -> Matrix:
    """Return the sum over the observations of each one's score times its transpose."""
    scores = _row_scores(structure, grids, rows, points, x)
    return gram(scores, scores, rows.weight)


class _Bread(NamedTuple):
    """The inverse information on the working scale, and the coordinates that it does not hold fixed."""

    inverse: Matrices
    free: Bool[np.ndarray, "datasets parameters"]

    @classmethod
    def of(cls, fitted: JointFitted) -> "_Bread":
        """Return it for each fit."""
        free = ~fitted.on_boundary
        if fitted.is_limit.any():
            free &= ~fitted.limits.pinned
        return cls(free_inverse(fitted.answer.curvature.information, free), free)


def _reported(fitted: JointFitted, working: Matrices) -> Matrices:
    """Return a covariance on the working scale as one of the reported parameters; NaN for a failed fit."""
    jacobian = fitted.answer.jacobian
    return np.where(fitted.has_estimates[:, None, None], jacobian @ working @ jacobian.swapaxes(1, 2), np.nan)


def _from_information(fitted: JointFitted, method: str) -> Matrices:
    """Return the covariance by "hessian", "opg" or "sandwich"."""
    inverse, free = _Bread.of(fitted)
    if method == "hessian":
        return _reported(fitted, inverse)
    products = fitted.merged.run(_score_products, fitted.answer.curvature.x)
    if method == "opg":
        return _reported(fitted, free_inverse(products, free))
    return _reported(fitted, inverse @ np.where(free[:, :, None] & free[:, None, :], products, 0) @ inverse)


def joint_covariance(fitted: JointFitted, method: str, resampling: Resampling) -> Covariance:
    """Return the covariance matrices by one of `JOINT_SE_METHODS`."""
    check_se_method(fitted.structure, method)
    if not method.endswith("bootstrap"):
        return Covariance(fitted.cached(method, lambda: _from_information(fitted, method)))
    estimates = bootstrap(fitted, replace(resampling, parametric=is_parametric(method)))
    count, scatter = scatter_of(estimates)
    has_both = fitted.identified[:, :, None] & fitted.identified[:, None, :]
    matrices = np.where((count > 1) & has_both, ratio(scatter, count - 1), np.nan)
    return Covariance(matrices, failures(estimates) * fitted.has_estimates)


def design_covariance(fitted: JointFitted, units: Iterable[Units]) -> DesignCovariance:
    """Return the sandwich covariance over each dataset's `units`, which group its rows as they were given."""
    problem = fitted.problem
    inverse, free = _Bread.of(fitted)
    per_score = np.where(fitted.has_estimates[:, None, None], fitted.answer.jacobian @ inverse, np.nan)

    def moves_of(some: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some parameters rows"]:
        scores = problem.take(some).run(_row_scores, fitted.answer.curvature.x[some])[..., : problem.rows.length]
        return per_score[some] @ np.where(free[some, :, None], scores, 0)

    return covariance_over_units(moves_of, len(fitted), problem.margins, units)


def standard_errors(fitted: JointFitted, covariance: Covariance) -> Float[np.ndarray, "datasets parameters"]:
    """Return the roots of the variances, with NaN for a parameter on its boundary or without an estimate."""
    errors = np.sqrt(np.maximum(covariance.diagonal().values, 0))
    return np.where(fitted.identified & ~fitted.on_boundary, errors, np.nan)
