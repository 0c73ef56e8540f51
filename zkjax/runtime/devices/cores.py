"""The number of cores that this process may use. No JAX."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def _groups(root: Path, membership: str) -> Iterator[Path]:
    """Yield the folders of the control groups that limit the process's time, and of all the groups above them."""
    for line in membership.splitlines():
        _, controllers, path = line.split(":", 2)
        # Version 2 has one tree, whose line names no controller.
        if not controllers or "cpu" in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (root / controllers / group for group in (own, *own.parents))


def _quota_of(group: Path) -> float:
    """Return how many cores' worth of time a control group allows; infinity if it sets no limit."""
    with suppress(OSError, ValueError):
        quota, period = (group / "cpu.max").read_text().split()
        return int(quota) / int(period)
    with suppress(OSError, ValueError):
        microseconds = int((group / "cpu.cfs_quota_us").read_text())
        if microseconds > 0:
            return microseconds / int((group / "cpu.cfs_period_us").read_text())
    return math.inf


@cache
def quota(root: Path = _CONTROL_GROUPS, membership: Path = _OWN_GROUPS) -> float:
    """Return how many cores' worth of time the process gets, as in a container; infinity if there is no limit."""
    try:
        return min(map(_quota_of, _groups(root, membership.read_text())), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def cores() -> int:
    """Return the number of cores that this process may use, which a job scheduler or a container may have limited."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, quota()))
