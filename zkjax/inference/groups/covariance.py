"""The covariance of the estimates of a model with random effects, from the information at the end of its search."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.errors import InputError
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.matrices import Matrices, free_inverse
from zkjax.likelihood.coordinates import Matrix, Vector
from zkjax.likelihood.mixed.blocks import Block
from zkjax.likelihood.mixed.integral import Integral
from zkjax.likelihood.mixed.layout import Layout
from zkjax.likelihood.mixed.marginal import Marginal
from zkjax.likelihood.mixed.running import run_with_own_nodes
from zkjax.likelihood.structure import Structure
from zkjax.solvers.solution import Curvature

MIXED_SE_METHODS = ("hessian", "opg", "sandwich", "bootstrap")
_WHY_NOT = {
    "louis": "Louis's matrices are derived for a count's component as the only missing datum",
    "expected": "the expected information would be a sum over all the counts that a whole group could have",
    "jackknife": "the jackknife leaves out single rows, which are not independent",
    "nonparametric_bootstrap": "the nonparametric bootstrap draws single rows, which are not independent",
}


def check_mixed_se_method(method: str) -> None:
    """Raise `InputError`, with the reason, unless the standard-error method applies with random effects."""
    if method in _WHY_NOT:
        raise InputError(
            f"{method!r} does not apply with random effects: {_WHY_NOT[method]}. Use {', '.join(MIXED_SE_METHODS)}"
        )


def _score_products(
    structure: Structure,
    nodes: int,
    rows: Rows[Array],
    points: Float[Array, " points"],
    layout: Layout[Array],
    x: Vector,
) -> tuple[Matrix, Float[Array, ""]]:
    """Return the sum over the groups of each one's score times its transpose, and the number of groups."""

    def in_block(block: Block) -> tuple[Matrix, Array]:
        scores = Integral(block, x, nodes).scores()
        return scores @ scores.T, (block.sums(jnp.ones(1)) > 0).sum()

    products, groups = Marginal(structure, rows, points, layout).by_block(in_block, x)
    return products.sum(0), groups.sum().astype(float)


def curvature_of(fitted: Fitted) -> Curvature[np.ndarray]:
    """Return the curvature at the end of each search."""
    assert fitted.integration is not None, "the model has no random effects"
    return fitted.integration.curvature


def mixed_covariance(fitted: Fitted, method: str) -> Matrices:
    """Return the covariance by "hessian", or with the groups as independent units by "opg" or "sandwich"."""
    curvature = curvature_of(fitted)
    structure = fitted.problem.structure
    # An entry of the root needs no holding: at 0 it moves no parameter, and has no covariance with the rest.
    free = ~(fitted.on_boundary & structure.mask(range(len(structure.widths))))
    if fitted.has_limits:
        free &= ~fitted.limits.pinned
    working = free_inverse(curvature.information, free)
    if method != "hessian":
        products, groups = run_with_own_nodes(fitted.problem, _score_products, curvature.x)
        if method == "opg":
            working = free_inverse(products, free & (np.diagonal(products, axis1=1, axis2=2) != 0))
        else:
            working = ratio(groups, groups - 1)[:, None, None] * (working @ products @ working)
    jacobian = np.where(fitted.on_boundary, 0, curvature.link_slopes)[:, :, None] * curvature.unwhitening
    return np.where(fitted.has_estimates[:, None, None], jacobian @ working @ jacobian.swapaxes(1, 2), np.nan)


def mixed_information(fitted: Fitted, method: str) -> Matrices:
    """Return the information in the reported parameters; NaN for those without an error, where it has no value."""
    free = fitted.identified & ~fitted.on_boundary
    return np.where(free[:, :, None] & free[:, None, :], free_inverse(mixed_covariance(fitted, method), free), np.nan)


def drift(fitted: Fitted) -> Float[np.ndarray, " parameters"]:
    """Return how far the flattest direction of a single fit's likelihood moves each parameter's term."""
    curvature = curvature_of(fitted)
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature.information[0]))
    return np.abs(curvature.unwhitening[0] @ vectors[:, np.abs(values).argmin()]) * curvature.reach[0]
