"""`Hardware`: all that a plan needs to know of the devices."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

import jax

from zkjax.runtime.devices.selection import chosen_devices, first_cpu

# What a device is taken to have if it does not say.
_UNREPORTED_MEMORY = 4 * 2**30
CHUNKS_IN_FLIGHT = 2
"""On accelerators, one chunk is on its way while another runs."""
TASKS_IN_FLIGHT = 2 * CHUNKS_IN_FLIGHT
"""The most chunks, or blocks of a study, that threads hold at a time for accelerators."""
# The chunks in flight take at most half the memory, which leaves room for code, workspaces and fragments.
_SHARES_OF_MEMORY = 2 * CHUNKS_IN_FLIGHT
_MOST_GROWTH = 16
HOST_BYTES_FOR_A_DEVICE = 2**28
"""The most data that one of those tasks holds on the host for each accelerator, unless one dataset is larger."""

_planned_for = ContextVar["Hardware | None"]("planned_for", default=None)


class Hardware(NamedTuple):
    """The devices that share a chunk."""

    devices: int
    memory: int | None = None
    """The bytes that JAX may use on each accelerator; None on a CPU."""

    @property
    def is_accelerator(self) -> bool:
        """Whether the devices are other than CPUs."""
        return self.memory is not None

    @property
    def budget(self) -> int:
        """The most bytes that one chunk may take on each accelerator."""
        return (self.memory or 0) // _SHARES_OF_MEMORY

    @property
    def growth(self) -> int:
        """How many times as large as on a CPU a batch should be: once for each gigabyte, up to 16 on each device."""
        if self.memory is None:
            return 1
        return self.devices * min(max(self.memory >> 30, 1), _MOST_GROWTH)


@cache
def _memory_of(device: jax.Device) -> int:
    """Return the bytes that JAX may use on an accelerator."""
    return (device.memory_stats() or {}).get("bytes_limit") or _UNREPORTED_MEMORY


def hardware() -> Hardware:
    """Return the hardware that work started from here is planned for."""
    if planned := _planned_for.get():
        return planned
    devices = chosen_devices()
    memory = None if devices[0].platform == "cpu" else min(map(_memory_of, devices))
    return Hardware(len(devices), memory)


@contextmanager
def planning_for(other: Hardware) -> Iterator[None]:
    """Yield to work that runs on this process's devices, in the plans of other hardware."""
    token = _planned_for.set(other)
    try:
        yield
    finally:
        _planned_for.reset(token)


@contextmanager
def on_one_cpu() -> Iterator[None]:
    """Yield to work that runs as it would on a machine without accelerators, and so gives the same bits."""
    with jax.default_device(first_cpu()), planning_for(Hardware(devices=1)):
        yield
