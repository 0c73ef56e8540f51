"""Threads over chunks of work. XLA hardly uses a second core on these kernels by itself."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import chain, islice
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_SLAB = 2**18
_local = threading.local()


def cores() -> int:
    """The cores that this process may use, which a job scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_cores() -> int:
    """The cores that work started from this thread would get."""
    return 1 if getattr(_local, "busy", False) else cores()


def serially(function: Callable[[Task], Result], task: Task) -> Result:
    """Run a task that has its core already, so that nothing inside it starts more threads."""
    before, _local.busy = getattr(_local, "busy", False), True
    try:
        return function(task)
    finally:
        _local.busy = before


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """A thread often waits for XLA or the interpreter, so a second one keeps its core busy. A fork needs new ones."""
    return ThreadPoolExecutor(2 * workers, "zkjax")


def _oldest(pending: deque[Future[Result]]) -> Result:
    """It stays pending until it ends, so that an interrupt still waits for it."""
    pending[0].result()
    return pending.popleft().result()


def in_parallel(function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Results in order, with only a few tasks in flight, so that memory stays bounded."""
    first = list(islice(tasks := iter(tasks), 2))
    tasks = chain(first, tasks)
    if len(first) < 2 or (workers := free_cores()) == 1:
        yield from map(function, tasks)
        return
    pool, pending = _pool(workers, os.getpid()), deque[Future[Result]]()
    try:
        for task in tasks:
            pending.append(pool.submit(serially, function, task))
            if len(pending) >= 4 * workers:
                yield _oldest(pending)
        while pending:
            yield _oldest(pending)
    finally:
        # A task may write to a folder whose lock the caller is about to release.
        wait([future for future in pending if not future.cancel()])


def over_slabs(function: Callable[[slice], Result], length: int, size: int) -> list[Result]:
    """Apply NumPy work, which releases the interpreter, to runs of an axis of `length` that holds `size` values."""
    step = max(1, length * _SLAB // max(size, 1))
    return list(in_parallel(function, (slice(start, start + step) for start in range(0, length, step))))
