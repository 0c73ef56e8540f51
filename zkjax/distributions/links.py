"""Maps between a parameter and the unbounded scale on which it is searched and regressed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Link(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slopes: Callable[[Array], tuple[Any, Any]]
    """The inverse's first and second derivatives, as functions of the parameter."""


IDENTITY = Link(lambda x: x, lambda x: x, lambda x: (jnp.ones_like(x), jnp.zeros_like(x)))
LOG = Link(jnp.log, jnp.exp, lambda x: (x, x))
LOG1P = Link(jnp.log1p, jnp.expm1, lambda x: (1 + x, 1 + x))
LOGIT = Link(lambda p: jnp.log(p) - jnp.log1p(-p), jax.nn.sigmoid, lambda p: (p * (1 - p), p * (1 - p) * (1 - 2 * p)))
