"""Draw joint counts: correlated normals, each of which its margin's quantile function turns into a count."""

import numpy as np
from jaxtyping import Float

from zkjax.errors import InputError
from zkjax.likelihood.drawing.host import probability_table
from zkjax.likelihood.joint.problem import JointProblem
from zkjax.likelihood.problem import Problem
from zkjax.runtime.choice import always_compiled


@always_compiled()
def _counts_at(
    margin: Problem, params: Float[np.ndarray, "1 parameters"], uniforms: Float[np.ndarray, "sets rows"]
) -> Float[np.ndarray, "sets rows"]:
    """Return the quantile of each row's distribution. A margin's own sampler would not keep the order."""
    if margin.structure.is_table:
        counts, (chance,) = probability_table(margin, params)
        return counts[np.searchsorted(np.cumsum(chance)[:-1], uniforms)]
    counts = margin.quantity("quantile", params, np.minimum(uniforms, np.nextafter(1, 0)))
    if not np.isfinite(counts).all():
        raise InputError("a count cannot be drawn: in some row a parameter overflows, or gives no distribution")
    return counts


def draw_joint(
    problem: JointProblem, params: Float[np.ndarray, "1 parameters"], normals: Float[np.ndarray, "sets responses rows"]
) -> list[Float[np.ndarray, "sets rows"]]:
    """Return each response's counts at the problem's covariates, given independent standard normals."""
    from scipy.special import ndtr

    uniforms = ndtr(np.linalg.cholesky(problem.structure.correlation_matrices(params)) @ normals)
    by_margin = enumerate(zip(problem.margins, problem.structure.slices))
    return [_counts_at(margin, params[:, where], uniforms[:, response]) for response, (margin, where) in by_margin]
