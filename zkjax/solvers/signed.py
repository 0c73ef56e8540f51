"""The maximum of a table with `modify`, with one of its reported parameters at a given value.

The search runs in the hurdle's form, where every point within simple bounds is a distribution. A signed mass is a
function of that form's parameters, so it cannot be held. It is pulled towards its value instead. The maximum under a
pull is also the maximum with the mass held where it comes to rest.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.hurdle import hurdle_from_signed, signed_from_hurdle
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.structure import Structure
from zkjax.solvers.rounds import STEP_LIMITS
from zkjax.solvers.search import Search
from zkjax.solvers.solution import Solution, solution_at
from zkjax.solvers.steps.newton import newton


def search_towards(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    start: Vector,
    chosen: Bool[Array, " parameters"],
    value: Float[Array, ""],
    slack: Float[Array, ""],
) -> Solution[Array]:
    """Return the maximum with the `chosen` parameter held at `value`, or if it is a mass, pulled towards it.

    The pull is that of a normal prior with the spread `slack`. `start` must be a distribution.
    """
    is_mass = structure.mask(structure.mass_parts)
    held = chosen & ~is_mass
    search = Search(structure.as_hurdle(), rows, points, held)

    def signed(x: Vector) -> Vector:
        return signed_from_hurdle(structure, points, search.coordinates.natural(x))

    def pull(x: Vector) -> Float[Array, ""]:
        gap = jnp.where(chosen & is_mass, signed(x) - value, 0).sum()
        return -((gap / slack) ** 2) / 2

    def with_derivatives(x: Vector) -> Evaluation:
        return Evaluation(pull(x), jax.jacfwd(pull)(x), -jax.jacfwd(jax.jacfwd(pull))(x))

    first_x = search.coordinates.working(jnp.where(held, value, hurdle_from_signed(structure, points, start)))
    maximum = newton(search.objective("newton").plus(with_derivatives), first_x, search.status, STEP_LIMITS["newton"])
    maximum = maximum._replace(value=maximum.value - pull(maximum.x))
    params = jnp.where(held, value, signed(maximum.x))
    return solution_at(maximum, params, on_boundary=search.structure.bounded & (maximum.x <= 0))
