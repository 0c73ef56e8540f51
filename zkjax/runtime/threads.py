"""Threads over chunks of work. XLA hardly uses a second core on small kernels by itself. No JAX."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack
from contextvars import Context, ContextVar, copy_context
from functools import cache
from itertools import chain, islice
from typing import TypeVar

from zkjax.runtime.devices.cores import cores

Task = TypeVar("Task")
Result = TypeVar("Result")

_SLAB_VALUES = 2**18
_TASKS_IN_FLIGHT_PER_CORE = 4
_this_thread = threading.local()
is_one_of_several = ContextVar("is_one_of_several", default=False)
"""Set inside each of several tasks of `in_parallel`, even if they have one core between them."""
inherited: list[Callable[[], AbstractContextManager[None]]] = []
"""Each gives a context that hands a task some setting of its caller's thread which is no context variable."""


def _is_serial() -> bool:
    """Return whether this thread is inside `serially`."""
    return getattr(_this_thread, "serial", False)


def free_cores() -> int:
    """Return the number of cores that work started from this thread would get."""
    return 1 if _is_serial() else cores()


def serially(function: Callable[[Task], Result], task: Task) -> Result:
    """Return `function(task)` for a task that has its core already, so that nothing inside it starts more threads."""
    before = _is_serial()
    _this_thread.serial = True
    try:
        return function(task)
    finally:
        _this_thread.serial = before


@cache
def _pool(core_count: int, process_id: int) -> ThreadPoolExecutor:
    """Return the process's threads; a fork needs new ones.

    A thread often waits for XLA or the interpreter, so a second one keeps its core busy.
    """
    return ThreadPoolExecutor(2 * core_count, "zkjax")


def _task_context() -> Context:
    """Return the caller's context variables, as one of several tasks gets them."""
    context = copy_context()
    context.run(is_one_of_several.set, True)
    return context


def _in_pool(settings: list[AbstractContextManager[None]], function: Callable[[Task], Result], task: Task) -> Result:
    """Return `function(task)` on a thread of the pool, under its caller's settings."""
    with ExitStack() as stack:
        for setting in settings:
            stack.enter_context(setting)
        return serially(function, task)


def _pop_oldest(pending: deque[Future[Result]]) -> Result:
    """Return the oldest task's result. It stays pending until it ends, so that an interrupt still waits for it."""
    pending[0].result()
    return pending.popleft().result()


def in_parallel(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    most_in_flight: int | None = None,
    cut_short: Callable[[], None] | None = None,
) -> Generator[Result, None, None]:
    """Yield each task's result in order, with only a few tasks in flight, so that memory stays bounded.

    After an error or an interrupt, `cut_short` is called, so that the tasks that have begun need not run to their end.
    """
    remaining = iter(tasks)
    first_two = list(islice(remaining, 2))
    all_tasks = chain(first_two, remaining)
    if len(first_two) < 2:
        yield from map(function, all_tasks)
        return
    core_count = free_cores()
    if core_count == 1:
        yield from (_task_context().run(function, task) for task in all_tasks)
        return
    pool = _pool(core_count, os.getpid())
    most_in_flight = most_in_flight or _TASKS_IN_FLIGHT_PER_CORE * core_count
    pending = deque[Future[Result]]()
    try:
        for task in all_tasks:
            settings = [setting() for setting in inherited]
            pending.append(pool.submit(_task_context().run, _in_pool, settings, function, task))
            if len(pending) >= most_in_flight:
                yield _pop_oldest(pending)
        while pending:
            yield _pop_oldest(pending)
    finally:
        # A task may write to a folder whose lock the caller is about to release.
        begun = [future for future in pending if not future.cancel()]
        if begun and cut_short:
            cut_short()
        wait(begun)


def over_slabs(function: Callable[[slice], Result], length: int, size: int) -> list[Result]:
    """Return `function` of each run of an axis of `length`, in an array of `size` values.

    The function should be NumPy work, which releases the interpreter.
    """
    step = max(1, length * _SLAB_VALUES // max(size, 1))
    slabs = (slice(start, start + step) for start in range(0, length, step))
    return list(in_parallel(function, slabs))
