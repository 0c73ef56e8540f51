"""`Mixture.log_split` of all the first counts at once, from running sums of the terms and a single tail."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax.distributions.derivatives import Params
from zkjax.distributions.series import among
from zkjax.distributions.special import log_sum
from zkjax.distributions.tails.ranges import log_shares
from zkjax.distributions.truncation import Holes, TruncatedBase
from zkjax.runtime.hints import compute_once


def _log_sums(logs: Float[Array, " terms"], chosen: Bool[np.ndarray, "terms sums"]) -> Float[Array, " sums"]:
    """Return the log of each sum of chosen terms. The terms' own scale is constant, so only one vector is derived."""
    constant = lax.stop_gradient(logs)
    by_sum = jnp.where(chosen, constant[:, None], -jnp.inf)
    largest = compute_once(by_sum.max(0))
    is_empty = largest == -jnp.inf
    weights = compute_once(jnp.exp(by_sum - jnp.where(is_empty, 0, largest)[None]))
    ones = compute_once(jnp.exp(jnp.where(constant == -jnp.inf, 0, logs - constant)))
    return largest + jnp.log(jnp.where(is_empty, 1, (weights * ones[:, None]).sum(0)))


def log_shares_from_zero(
    truncated: TruncatedBase, length: int, params: Params, holes: Holes | None
) -> Float[Array, "3 length"]:
    """Return the base's log-probabilities below, at and above each count from 0, for `params` of length 1."""
    counts = jnp.arange(length, dtype=params[0].dtype)
    terms = truncated.log_pmf(counts, params, jnp.zeros(1))
    if holes is not None:
        terms = jnp.where(among(counts, holes).any(0), -jnp.inf, terms)
    head, tail = log_shares(truncated, counts[None, -1:], params, holes)
    at_counts = compute_once(terms + (head - log_sum(terms, axis=0)))
    position, count = np.indices((length + 1, length))
    sums = _log_sums(jnp.concatenate([at_counts, tail]), np.hstack([position < count, position > count]))
    return jnp.stack([sums[:length], at_counts, sums[length:]])
