"""The solver as a pure JAX function, for use inside a caller's own `jit` and `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.distributions.model import Model
from zkjax.engine.profile import has_closed_masses, solve_table
from zkjax.engine.rows import Rows
from zkjax.engine.search import approach, search
from zkjax.engine.solving import MAXIMUM_LIKELIHOOD, STEPS
from zkjax.engine.status import has_supremum, is_ok
from zkjax.engine.structure import Structure
from zkjax.errors import InputError, require_choice
from zkjax.fitting.dataset import parameter_names


class Solved(NamedTuple):
    params: dict[str, Array]
    loglik: Array
    status: Array
    """A position in `list(zkjax.Status)`."""
    ok: Array


def solve(model: Model, y: Any, weights: Any = None, *, X: Any = None, method: str = "auto") -> Solved:
    """Fit counts `y`, each seen `weights` times, with covariates `X` (n by p) on the base. It needs x64.

    It runs from one start, whereas `fit` tries more where a regression is weakly determined.
    """
    if jnp.result_type(float) != jnp.float64:
        raise InputError("zkjax.solve needs float64: call it inside `with jax.enable_x64(True):`")
    require_choice("method", method, [m for m in MAXIMUM_LIKELIHOOD if m != "em" or not model.modify])
    y = jnp.asarray(y, float)
    weights = jnp.ones_like(y) if weights is None else jnp.asarray(weights, float)
    design = None if X is None else jnp.asarray(X, float).T
    if y.ndim != 1 or weights.shape != y.shape or (design is not None and design.shape[1:] != y.shape):
        raise InputError("y and weights must be vectors of one length, and X must have a row for each count")
    is_count = (y >= 0) & (y == jnp.floor(y)) & jnp.isfinite(y)
    sound = ((is_count | (weights == 0)) & (weights >= 0) & jnp.isfinite(weights)).all()
    rest = (None,) * (len(model.parameter_names) - 1)
    rows = Rows(
        jnp.where(is_count, y, 0),
        jnp.where(sound, weights, 0),
        designs=() if design is None else (design, *rest),
    )
    structure = Structure.of(model, (None if design is None else len(design), *rest))
    found = _solve(structure, method, rows, jnp.array(model.points, float))
    names = parameter_names(model, [None if design is None else [f"x{j}" for j in range(len(design))], *rest])
    ok, loglik = is_ok(found.status), jnp.where(has_supremum(found.status), found.loglik, jnp.nan)
    return Solved(dict(zip(names, jnp.where(ok, found.params, jnp.nan))), loglik, found.status, ok)


@jax.jit(static_argnums=(0, 1))
def _solve(structure: Structure, method: str, rows: Rows, points: Array) -> Any:
    if method == "auto" and has_closed_masses(structure, rows):
        return solve_table(structure, rows, points, STEPS["newton"])
    zeros = jnp.zeros(structure.size)
    given = (
        approach(structure, method, rows, points, STEPS[method])[0] if method in ("em", "lbfgs") else zeros * jnp.nan
    )
    return search(structure, False, rows, points, given, zeros > 0, zeros, STEPS["newton"])
