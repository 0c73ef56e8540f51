"""`Hardware`: all that a plan needs to know of the devices."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

import jax

# What a device is taken to have if it does not say.
_UNREPORTED_MEMORY = 4 * 2**30
CHUNKS_IN_FLIGHT = 2
"""On accelerators, one chunk is on its way while another runs."""
TASKS_IN_FLIGHT = 2 * CHUNKS_IN_FLIGHT
"""The most chunks, or blocks of a study, that threads hold at a time for accelerators."""
# The chunks in flight take at most half the memory, which leaves room for code, workspaces and fragments.
_SHARES_OF_MEMORY = 2 * CHUNKS_IN_FLIGHT
_MOST_GROWTH = 16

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
def _least_memory() -> int:
    """Return the bytes that JAX may use on the smallest of the devices."""
    reports = [device.memory_stats() or {} for device in jax.local_devices()]
    return min(report.get("bytes_limit") or _UNREPORTED_MEMORY for report in reports)


def hardware() -> Hardware:
    """Return the hardware that work started from here is planned for."""
    if chosen := _planned_for.get():
        return chosen
    memory = None if jax.default_backend() == "cpu" else _least_memory()
    return Hardware(jax.local_device_count(), memory)


@contextmanager
def planning_for(other: Hardware) -> Iterator[None]:
    """Yield to work that runs on this process's devices, in the plans of other hardware."""
    token = _planned_for.set(other)
    try:
        yield
    finally:
        _planned_for.reset(token)
