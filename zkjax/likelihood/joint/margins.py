"""What one margin gives the copula: each row's log-probability, and the ends of its latent normal interval."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.distributions.copula.pairs import latent_ends, smaller_tails
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.second_order import second_order
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.predictors import Predictors, predictors
from zkjax.likelihood.rowwise import distribution, quantity_at
from zkjax.likelihood.structure import HURDLE, Structure
from zkjax.runtime.hints import compute_once, with_shared_trace

Latent = Float[Array, "3 rows"]
"""Each row's log-probability, the lower end of its latent interval, and the upper end."""


def _tails(
    structure: Structure, grid: int | None, rows: Rows[Array], points: Float[Array, " points"], *eta: Array
) -> tuple[Float[Array, "3 rows"], Float[Array, "2 rows"]]:
    """Return the log-probability above the logs of the `smaller_tails`, and their signs: by row, or on the `grid`."""
    if grid:
        split = distribution(structure, points, list(eta), structure.kind == HURDLE).log_splits_from_zero(grid)
    else:
        split = quantity_at(structure, "log_split", rows, points, list(eta))
    log_tails, signs = smaller_tails(split)
    return jnp.concatenate([split[1:2], log_tails]), signs


def _as_latent(tails: Float[Array, "3 rows"], signs: Float[Array, "2 rows"]) -> Latent:
    """Return the result of `_tails` with normal scores in place of the tails."""
    return jnp.concatenate([tails[:1], latent_ends(tails[1:], signs)])


@partial(with_shared_trace, static_count=3)
def _latent(
    structure: Structure,
    derive: bool,
    grid: int | None,
    rows: Rows[Array],
    points: Float[Array, " points"],
    eta: Predictors,
) -> Derivatives:
    """Return each row's `Latent`; if `derive`, with its derivatives in the predictors, by autodiff."""
    of_predictors = partial(_tails, structure, grid, rows, points)
    if not derive:
        return Derivatives(_as_latent(*of_predictors(*eta)), (), {})
    tails, signs = second_order(of_predictors, eta)
    # An empty tail has no derivatives.
    is_empty = tails.value == -jnp.inf
    score, hessian = compute_once(jax.tree.map(lambda array: jnp.where(is_empty, 0, array), tails[1:]))
    ones = jnp.ones_like(tails.value)

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda moved: _as_latent(moved, signs.value), (at,), (ones,))

    (value, slope), (_, curvature) = compute_once(jax.jvp(with_slope, (tails.value,), (ones,)))
    hessian = {(i, j): slope * entry + curvature * score[i] * score[j] for (i, j), entry in hessian.items()}
    return Derivatives(value, tuple(slope * entry for entry in score), hessian)


def latent(
    structure: Structure, grid: int | None, rows: Rows[Array], points: Float[Array, " points"], x: Vector, derive: bool
) -> Derivatives:
    """Return each row's `Latent`, with derivatives in the predictors if `derive`.

    With a `grid`, each of so many counts is evaluated once, and the rows look theirs up.
    """
    eta = predictors(structure, rows, x)
    structure = replace(structure.with_any_columns(), truncated=structure.likelihood_base)
    bare = Rows(rows.count, rows.weight, rows.upper, trials=rows.trials)
    found = _latent(structure, derive, grid, bare, points, eta)
    if grid is None:
        return compute_once(found)
    arrays, layout = jax.tree.flatten(found)
    index = rows.count.astype(jnp.int32)
    looked_up = compute_once(jnp.stack(arrays)).at[:, :, index].get(mode="clip", wrap_negative_indices=False)
    return jax.tree.unflatten(layout, list(compute_once(looked_up)))
