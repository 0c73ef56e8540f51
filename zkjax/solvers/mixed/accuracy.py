"""How far a quadrature is from the integral, judged by a much finer one."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.mixed.blocks import Block
from zkjax.likelihood.mixed.integral import log_total, node_terms, root_of
from zkjax.likelihood.mixed.layout import Layout
from zkjax.likelihood.mixed.marginal import Marginal
from zkjax.likelihood.mixed.modes import modes_of
from zkjax.likelihood.structure import Structure

TOLERANCE = 1e-3
"""The error in the log-likelihood that the default quadrature stays within, or else reports."""
LADDERS = {1: (7, 15, 31, 63, 127), 2: (7, 13, 23, 41), 3: (5, 9, 15, 21)}
"""By the number of effects, the numbers of nodes that the default tries in turn. Each is checked by the next."""
AIMS = {1: 8e-5, 2: 8e-5, 3: 5e-4}
"""The error at which it stops. That leaves room for the finer rule's own, and is smaller where nodes are cheap."""


def quadrature_error(
    structure: Structure,
    nodes: int,
    finer: int,
    rows: Rows[Array],
    points: Float[Array, " points"],
    layout: Layout[Array],
    x: Vector,
) -> Float[Array, ""]:
    """Return the sum over the groups of the distance between their log-likelihoods by two rules."""

    def in_block(block: Block) -> Float[Array, ""]:
        root = root_of(block.effects, x)
        modes = modes_of(block, root)
        coarse, fine = (log_total(node_terms(block, root, modes, count)[1]) for count in (nodes, finer))
        return jnp.abs(coarse - fine).sum()

    return Marginal(structure, rows, points, layout).by_block(in_block, x).sum()
