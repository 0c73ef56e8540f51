"""Gauss-Hermite rules for the standard normal distribution in a few dimensions."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermegauss


class Rule(NamedTuple):
    """The integral of g(z) / (2 pi)^(effects / 2) is about the sum over the nodes of exp(log_weight) g(z)."""

    z: Float[np.ndarray, "effects nodes"]
    log_weight: Float[np.ndarray, " nodes"]


@lru_cache(maxsize=64)
def product_rule(nodes: int, dimension: int) -> Rule:
    """Return the rule with so many nodes in each dimension."""
    z, weight = hermegauss(nodes)
    log_weight = np.log(weight / weight.sum()) + z**2 / 2
    grid = np.indices((nodes,) * dimension).reshape(dimension, -1)
    return Rule(z[grid], log_weight[grid].sum(0))
