"""Where a search starts."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.structure import Structure
from zkjax.runtime.linear import total
from zkjax.runtime.sums import gram
from zkjax.solvers.overview import Overview

# The first guess at the odds that an observation at a point came from the base.
_BASE_ODDS_AT_POINT = 0.35


def base_start(structure: Structure, overview: Overview) -> list[Float[Array, ""]]:
    """Return a predictor for each of the base's parameters, from the moments of the counts off the points."""
    mean = overview.mean if overview.trials is None else overview.mean / overview.trials
    params = structure.base.start(mean, overview.variance)
    return [structure.link(part).forward(jnp.asarray(params[part], float)) for part in structure.base_parts]


def _mass_start(structure: Structure, overview: Overview) -> list[Float[Array, ""]]:
    """Return a predictor for each mass, from its point's share of the observations."""
    # The small additions keep every share, and the base's, away from 0.
    shares = (overview.frequencies + 0.01) / (overview.n + 0.02 * len(overview.frequencies) + 0.01)
    if structure.is_inflated:
        shares = shares / (1 + _BASE_ODDS_AT_POINT)
    base_share = 1 - total(shares)
    return [
        jnp.log(share / base_share) if structure.widths[part] else share
        for part, share in zip(structure.mass_parts, shares)
    ]


def flat_start(structure: Structure, rows: Rows[Array], overview: Overview) -> Vector:
    """Return the `x` at which every part's predictor is the same in all rows, as nearly as its columns allow.

    `rows` must have the working columns.
    """
    if rows.offset is not None and not structure.base.normalised:
        # Unequal exposures would pass for a CMP's small nu, whose mean is a high power of the exposure.
        overview = overview._replace(variance=overview.mean)
    levels = base_start(structure, overview) + _mass_start(structure, overview)
    row_shares = rows.weight / overview.n
    if rows.offset is not None:
        # Less the log of the mean exposure, computed about its centre so that it cannot overflow.
        centre = total(row_shares * rows.offset)
        levels[0] = levels[0] - centre - jnp.log(total(row_shares * jnp.exp(rows.offset - centre)))
    pieces = []
    for part, level in enumerate(levels):
        design = rows.design(part)
        if design is None:
            pieces.append(level[None])
            continue
        # The columns are orthonormal, so their means are the least-squares coefficients of a constant.
        coefficients = gram(design, None, row_shares)[:, 0] * level
        if part and (offset := rows.offset_of(part)) is not None:
            coefficients -= gram(design, None, row_shares * offset)[:, 0]
        pieces.append(coefficients)
    return jnp.concatenate(pieces)
