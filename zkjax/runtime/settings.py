"""The JAX settings under which zkjax's code runs, whatever the caller has chosen for their own."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from zkjax.runtime import threads

# JAX keeps a default device for each thread, and work must keep to its caller's.
threads.inherited.append(lambda: jax.default_device(jax.default_device.value))


@contextmanager
def standard_jax() -> Iterator[None]:
    """Yield with JAX's strict and debugging modes off, in this thread alone.

    Kernels mix integers with floats, give NaN for a failed fit, take NumPy's arrays, and must be traced.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield


@contextmanager
def in_float64() -> Iterator[None]:
    """Yield to `standard_jax` in double precision."""
    with standard_jax(), jax.enable_x64(True):
        yield
