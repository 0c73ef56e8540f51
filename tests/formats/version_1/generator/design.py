"""The design of the study in `results`, which has a user's generator and statistic.

Never change the source of `draw_counts` or `excess_zeros`, not even by a comment. A hash of it identifies the stored
study, and that of the generator also seeds the data.
"""

import jax
import jax.numpy as jnp

import zkjax as zk


def draw_counts(key, params, n):
    count_key, zero_key = jax.random.split(key)
    counts = jax.random.poisson(count_key, params["lam"], (n,))
    return jnp.where(jax.random.bernoulli(zero_key, params["pi_0"], (n,)), 0, counts)


def excess_zeros(y, weights, fits):
    return (weights * (y == 0)).sum() / weights.sum() - jnp.exp(-fits["zip"]["lam"])


def study(replicates=10):
    """Return the study, by default with the number of replicates that are stored."""
    return zk.Study(
        params={"lam": 2, "pi_0": 0.3},
        n=60,
        replicates=replicates,
        seed=6,
        models={"zip": zk.Model("poisson", inflate=[0])},
        generator=draw_counts,
        statistics={"excess": excess_zeros},
    )
