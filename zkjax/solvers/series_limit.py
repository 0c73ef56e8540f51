"""How long a series a search may sum at a trial point."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from zkjax.data.rows import Rows
from zkjax.likelihood.structure import Structure


def with_series_limit(structure: Structure, rows: Rows[Array]) -> Structure:
    """Return a structure that refuses trial parameters whose series is far longer than these counts could call for.

    A base with a quadrature gets no limit: its long series cost no more, and a limit could stand before the maximum.
    """
    if structure.base.normalised:
        return structure
    truncated = structure.truncated.for_likelihood()
    if truncated.by_quadrature:
        return replace(structure, truncated=truncated)
    largest_count = jnp.where(rows.weight > 0, rows.count, 0).max()
    max_terms = jnp.minimum(256 + 64 * largest_count, truncated.max_terms)
    return replace(structure, truncated=replace(truncated, max_terms=max_terms))
