"""The JAX settings under which zkjax's code runs, whatever the caller has chosen for their own."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from zkjax.runtime import threads
from zkjax.runtime.devices.selection import default_device

# Kernels mix integers with floats, give NaN for a failed fit, take NumPy's arrays, and must be traced.
_STANDARD = {
    "numpy_dtype_promotion": "standard",
    "debug_nans": False,
    "debug_infs": False,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    "disable_jit": False,
    "default_matmul_precision": None,
}
# This decides which random numbers a key gives.
_FOR_KERNELS = _STANDARD | {"threefry_partitionable": True}

# JAX keeps a default device for each thread, and work must keep to its caller's.
threads.inherited.append(lambda: jax.default_device(default_device()))


def _set(stack: ExitStack, settings: dict[str, object]) -> None:
    """Change those of the settings that differ, in this thread, until the stack closes. JAX may have dropped some."""
    for name, value in settings.items():
        if getattr(jax.config, f"jax_{name}", None) not in (value, None):
            stack.enter_context(getattr(jax, name)(value))


@contextmanager
def standard_jax() -> Iterator[None]:
    """Yield with JAX's strict, debugging and low-precision modes off, to code that a caller may transform."""
    with ExitStack() as stack:
        _set(stack, _STANDARD)
        yield


@contextmanager
def in_float64() -> Iterator[None]:
    """Yield to `standard_jax` in double precision, with the usual random numbers, and outside any mesh of devices."""
    with jax.enable_x64(True), ExitStack() as stack:
        _set(stack, _FOR_KERNELS)
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield


def seeded_key(seed: Int[Array, ""] | int) -> Array:
    """Return `jax.random.key(seed)` as it is by default, whichever generator and offset the caller has set."""
    halves = jnp.stack(jnp.divmod(seed, 2**32)).astype(jnp.uint32)
    return jax.random.wrap_key_data(halves, impl="threefry2x32")
