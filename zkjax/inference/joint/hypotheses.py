"""Wald and likelihood-ratio tests on a joint fit."""

import numpy as np
from jaxtyping import Float

from zkjax.errors import InputError
from zkjax.inference.constraints.linear import Constraints
from zkjax.inference.constraints.wald import Estimates, by_limiting_law, wald_test_of
from zkjax.inference.covariance import Covariance
from zkjax.inference.hypotheses.outcome import Outcome
from zkjax.inference.joint.fitted import JointFitted
from zkjax.inference.joint.profile import signed_masses
from zkjax.likelihood.joint.structure import JointStructure
from zkjax.solvers.joint.route import held_maximum
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import has_supremum

# A null maximum that is higher by more than this shows that the fit missed its own.
_ROUNDING = 1e-4


def independence(structure: JointStructure) -> Constraints:
    """Return the constraints that put every correlation at 0."""
    return Constraints(np.eye(structure.size)[structure.correlations], np.zeros(len(structure.pairs)))


def is_independence(structure: JointStructure, constraints: Constraints) -> bool:
    """Return whether the constraints say that, and no more."""
    return constraints.df == len(structure.pairs) and constraints.fixed == independence(structure).fixed


def wald_test(fitted: JointFitted, constraints: Constraints, covariance: Covariance) -> Outcome:
    """Return the Wald test. A correlation that is given a value is tested on Fisher's scale, like its limits."""
    first_rho = fitted.structure.correlations.start
    on_fisher_scale = [position for position in constraints.fixed if position >= first_rho]
    point = fitted.point.copy()
    slopes = np.ones_like(point)
    slopes[:, on_fisher_scale] = 1 / (1 - point[:, on_fisher_scale] ** 2)
    point[:, on_fisher_scale] = np.arctanh(point[:, on_fisher_scale])
    values = constraints.values.copy()
    is_moved = np.isin(constraints.leading, on_fisher_scale)
    values[is_moved] = np.arctanh(values[is_moved])
    scaled = covariance._replace(values=covariance.values * slopes[:, :, None] * slopes[:, None, :])
    estimates = Estimates(point, fitted.on_boundary, fitted.structure.bounded, fitted.flat)
    return wald_test_of(estimates, constraints._replace(values=values), scaled)


def _supremum(solution: Solution[np.ndarray]) -> Float[np.ndarray, " datasets"]:
    """Return the highest log-likelihood, or NaN where the search did not find it."""
    return np.where(has_supremum(solution.status), solution.loglik, np.nan)


def check_lr_test(structure: JointStructure, constraints: Constraints) -> None:
    """Raise `InputError` unless the likelihood ratio can test these constraints."""
    if is_independence(structure, constraints):
        return
    if structure.is_pairwise:
        raise InputError(
            "with more than two responses the likelihood is pairwise, and its ratio has a chi-square law only for "
            "independence: use method='wald'"
        )
    fixed = list(constraints.fixed)
    if len(fixed) < constraints.df or signed_masses(structure)[fixed].any():
        raise InputError(
            "a joint model's likelihood-ratio test gives each parameter in it a value, and takes no signed mass: "
            "use method='wald'"
        )
    if len(constraints.one_sided(structure.bounded)) > 1:
        raise InputError("a joint model's test can put one parameter on its boundary, not several")


def lr_test(fitted: JointFitted, constraints: Constraints) -> Outcome:
    """Return the likelihood-ratio test.

    Under independence, the scores of the correlations are uncorrelated with each other and with the margins' scores.
    So the usual chi-square law holds for that hypothesis even if the likelihood is pairwise.
    """
    structure = fitted.structure
    fitted.require_simple_sample("a likelihood-ratio test")
    check_lr_test(structure, constraints)
    if is_independence(structure, constraints):
        null = (len(structure.margins) - 1) * sum(_supremum(fit.solution) for fit in fitted.separate)
    else:
        start = fitted.answer.searched.copy()
        start[:, list(constraints.fixed)] = list(constraints.fixed.values())
        null = _supremum(held_maximum(fitted.merged, start, np.broadcast_to(constraints.involved, start.shape)))
    gain = fitted.loglik - null
    statistic = np.where(gain < -_ROUNDING, np.nan, 2 * np.maximum(gain, 0))
    one_sided = constraints.one_sided(structure.bounded)
    if len(one_sided) == constraints.df:
        statistic[fitted.on_boundary[:, one_sided[0]] & fitted.has_estimates] = 0
    return by_limiting_law(statistic, constraints.df, len(one_sided))
