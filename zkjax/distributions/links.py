"""Maps between a parameter and the unbounded scale on which it is searched and regressed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.derivatives import Slopes


class Link(NamedTuple):
    """A link function g, for which eta = g(parameter)."""

    forward: Callable[[Elementwise], Elementwise]
    inverse: Callable[[Elementwise], Elementwise]
    slopes: Callable[[Elementwise], Slopes]
    """The inverse's first and second derivatives, as functions of the parameter."""


IDENTITY = Link(forward=lambda x: x, inverse=lambda x: x, slopes=lambda x: (jnp.ones_like(x), jnp.zeros_like(x)))
LOG = Link(forward=jnp.log, inverse=jnp.exp, slopes=lambda x: (x, x))
LOG1P = Link(forward=jnp.log1p, inverse=jnp.expm1, slopes=lambda x: (1 + x, 1 + x))
LOGIT = Link(
    forward=lambda p: jnp.log(p) - jnp.log1p(-p),
    inverse=jax.nn.sigmoid,
    slopes=lambda p: (p * (1 - p), p * (1 - p) * (1 - 2 * p)),
)
