"""The solver as a pure JAX function, for use inside a caller's own `jit` and `vmap`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from zkjax.data.rows import Rows
from zkjax.distributions.bases.binomial import require_fixed_trials
from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice
from zkjax.fitting.binding import names_for_columns
from zkjax.likelihood.structure import Structure
from zkjax.runtime.settings import standard_jax
from zkjax.solvers.closed_masses import has_closed_masses
from zkjax.solvers.rounds import STEP_LIMITS
from zkjax.solvers.routes import MAXIMUM_LIKELIHOOD
from zkjax.solvers.search import FROM_DATA, search_by_em_or_lbfgs, search_by_newton
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import has_supremum, is_ok
from zkjax.solvers.tables import solve_table


class Solved(NamedTuple):
    """The result of `solve`, in JAX arrays.

    Attributes:
        params: The estimates, by name; NaN unless `ok`.
        loglik: The log-likelihood.
        status: A position in `list(zkjax.Status)`.
        ok: Whether the status is `converged` or `boundary`.
    """

    params: dict[str, Float[Array, ""]]
    loglik: Float[Array, ""]
    status: Int[Array, ""]
    ok: Bool[Array, ""]


@standard_jax()
def solve(
    model: Model,
    y: ArrayLike | Sequence[float],
    weights: ArrayLike | Sequence[float] | None = None,
    *,
    X: ArrayLike | Sequence[Sequence[float]] | None = None,
    method: str = "auto",
) -> Solved:
    """Return the maximum-likelihood estimates as a pure JAX function, which works under `jit` and `vmap`.

    It runs from one start, whereas `fit` tries more where a regression is weakly determined. Reverse-mode autodiff
    cannot pass through it.

    Args:
        model: The model.
        y: The counts. An invalid one gives the status `invalid`.
        weights: How often each count was seen; by default, once.
        X: The base's covariates, of shape (n, p), used as given.
        method: "auto", "newton", "em" or "lbfgs".

    Returns:
        The `params`, `loglik`, `status` and `ok`.

    Raises:
        InputError: Unless JAX's 64-bit mode is on.

    Examples:
        >>> import jax
        >>> import zkjax as zk
        >>> with jax.enable_x64(True):
        ...     solved = zk.solve(zk.Model("poisson", inflate=[0]), [0, 1, 2, 3, 4], [112, 52, 26, 8, 2])
        >>> round(float(solved.params["lam"]), 4)
        0.9444
    """
    if jnp.result_type(float) != jnp.float64:
        raise InputError("zkjax.solve needs float64: call it inside `with jax.enable_x64(True):`")
    require_choice("method", method, [name for name in MAXIMUM_LIKELIHOOD if name != "em" or not model.modify])
    require_fixed_trials(model.base, "zkjax.solve")
    counts = jnp.asarray(y, float)
    weight = jnp.ones_like(counts) if weights is None else jnp.asarray(weights, float)
    design = None if X is None else jnp.asarray(X, float).T
    if counts.ndim != 1 or weight.shape != counts.shape or (design is not None and design.shape[1:] != counts.shape):
        raise InputError("y and weights must be vectors of one length, and X must have a row for each count")

    rows = _screened(counts, weight)
    columns: list[list[str] | None] = [None] * len(model.parameter_names)
    if design is not None:
        columns[0] = [f"x{column}" for column in range(len(design))]
        rows = rows._replace(designs=(design, *[None] * len(columns[1:])))
    structure = Structure.of(model, tuple(None if names is None else len(names) for names in columns))
    solution = _solve(structure, method, rows, jnp.array(model.points, float))

    ok = is_ok(solution.status)
    params = dict(zip(names_for_columns(model, columns), jnp.where(ok, solution.params, jnp.nan)))
    loglik = jnp.where(has_supremum(solution.status), solution.loglik, jnp.nan)
    return Solved(params, loglik, solution.status, ok)


def _screened(counts: Float[Array, " rows"], weight: Float[Array, " rows"]) -> Rows[Array]:
    """Return the rows; with no weight at all if a value is invalid, since traced code cannot raise."""
    is_count = (counts >= 0) & (counts == jnp.floor(counts)) & jnp.isfinite(counts)
    is_valid = (is_count | (weight == 0)) & (weight >= 0) & jnp.isfinite(weight)
    return Rows(jnp.where(is_count, counts, 0), jnp.where(is_valid.all(), weight, 0))


@jax.jit(static_argnums=(0, 1))
def _solve(structure: Structure, method: str, rows: Rows[Array], points: Float[Array, " points"]) -> Solution[Array]:
    """Return one dataset's solution by the kernels of `solvers.routes`, without its rounds and rivals."""
    max_steps = STEP_LIMITS["newton"]
    if method == "auto" and has_closed_masses(structure, rows.is_binned):
        return solve_table(structure, rows, points, max_steps)
    start = jnp.full(structure.size, FROM_DATA)
    if method in ("em", "lbfgs"):
        start = search_by_em_or_lbfgs(structure, method, rows, points, STEP_LIMITS[method]).params
    nothing_held = jnp.zeros(structure.size, bool)
    solution, _ = search_by_newton(structure, False, rows, points, start, nothing_held, None, None, max_steps)
    return solution
