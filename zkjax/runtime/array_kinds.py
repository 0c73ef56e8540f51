"""For code that serves both NumPy's arrays on the host and JAX's inside a kernel."""

from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

EitherArray = TypeVar("EitherArray", np.ndarray, Array)


def namespace(array: object) -> ModuleType:
    """Return `jax.numpy` for an array of JAX, and otherwise NumPy."""
    return jnp if isinstance(array, Array) else np
