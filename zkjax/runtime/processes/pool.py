"""Plain Python on all cores. It holds the interpreter, so it needs processes, and those start only if they pay."""

import math
import multiprocessing
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import lru_cache
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Protocol, Self, TypeVar, cast

from zkjax.errors import warn_at_callers_line
from zkjax.runtime.processes.modules import is_users_module
from zkjax.runtime.threads import free_cores, serially

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

# Work is watched for so long, and then moves if so much more is ahead. A process takes about two seconds to start.
_SECONDS_TO_WATCH = 0.5
_SECONDS_THAT_PAY = 4.0
_SECONDS_OF_A_PART = 0.5
# Each process has one core, and must leave an accelerator's memory to the first.
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"),
}


class Batch(Protocol):
    """Items that can travel in parts."""

    def __len__(self) -> int:
        """Return the number of items."""

    def part(self, start: int, stop: int) -> Self:
        """Return the items from `start` up to `stop`."""


_Batch = TypeVar("_Batch", bound=Batch)
_Result = TypeVar("_Result")
_Work = TypeVar("_Work", covariant=True)


class Packed(Protocol[_Work]):
    """Work in a form that can travel. It is unpickled as its `value`."""

    @property
    def value(self) -> _Work:
        """The work itself."""

    def modules(self) -> Iterable[str]:
        """Return the names of the modules that define it."""


class _CannotTravel(Exception):
    """Work cannot be pickled here, or unpickled in another process."""


@dataclass
class _Pace:
    """What is known of one kind of work, from the items that this process has done."""

    items_left: int
    timed_items: int = -1
    """The first item is not timed, since it may import or compile."""
    seconds: float = 0.0
    pickled: bytes | None = None
    """Set once the work has moved to other processes."""
    can_travel: bool = True

    def count(self, seconds: float) -> None:
        """Note that an item took so long."""
        self.items_left -= 1
        self.timed_items += 1
        self.seconds += seconds if self.timed_items else 0

    @property
    def seconds_per_item(self) -> float:
        """The mean time of an item."""
        return self.seconds / max(self.timed_items, 1)

    @property
    def should_move(self) -> bool:
        """Whether other processes would pay."""
        seconds_ahead = self.seconds_per_item * self.items_left
        return self.can_travel and self.seconds > _SECONDS_TO_WATCH and seconds_ahead > _SECONDS_THAT_PAY


def _pickled(value: object, modules: Iterable[str] = ()) -> bytes:
    """Return a value's pickle. A user's code from these modules travels whole, with its globals as they are now."""
    import cloudpickle

    with ExitStack() as stack:
        for name in set(modules) - cloudpickle.list_registry_pickle_by_value():
            if name in sys.modules and is_users_module(name):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            return cloudpickle.dumps(value)
        except Exception as error:  # a user's object may raise anything
            raise _CannotTravel(repr(error)) from None


@lru_cache(maxsize=32)
def _work_of(pickled: bytes) -> Callable[[Batch], Iterator[object]]:
    """Return the work. All its parts share one copy, and so whatever that has compiled."""
    return pickle.loads(pickled)


def _results_in_process(pickled_work: bytes, pickled_part: bytes) -> list[object]:
    """Return the results for a part of a batch."""
    try:
        work = _work_of(pickled_work)
        part = pickle.loads(pickled_part)
    except Exception as error:  # as in `_pickled`
        raise _CannotTravel(repr(error)) from None
    return serially(list, work(part))


def _end_with_parent(lifeline: Connection) -> None:
    """Make this process end once its parent has, which cannot stop it if it is killed itself.

    The parent holds the other end of the pipe and never writes to it, and every system closes that with the process.
    """

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Processes:
    """Runs each kind of work in this process, one call at a time, until it proves long enough for all cores."""

    def __init__(self, items: int) -> None:
        """Prepare for a job in which each kind of work has so many items. No process starts yet."""
        self._items = items
        # A daemon, such as a worker of another pool, may have no children.
        self._cores = 1 if multiprocessing.current_process().daemon else free_cores()
        self._paces: dict[str, _Pace] = {}
        self._one_call_at_a_time = threading.Lock()
        self._pool_lock = threading.Lock()
        self._pool: ProcessPoolExecutor | None = None
        self._is_closed = False

    def close(self) -> None:
        """End the processes, and with them all calls of `results` that are under way."""
        with self._pool_lock:
            self._is_closed = True
            if self._pool:
                self._pool.shutdown(kill_workers=True)

    def _started_pool(self) -> "ProcessPoolExecutor":
        """Return the job's processes. They are new ones, since old ones may hold an outdated import."""
        from loky import ProcessPoolExecutor

        with self._pool_lock:
            if self._is_closed:
                raise CancelledError
            if self._pool is None:
                their_end, self._lifeline = multiprocessing.Pipe(duplex=False)
                self._pool = ProcessPoolExecutor(
                    self._cores, initializer=_end_with_parent, initargs=(their_end,), env=_ENVIRONMENT
                )
            return self._pool

    def _here(self, results: Iterator[_Result], pace: _Pace) -> list[_Result]:
        """Return the first of the results: all of them, or those before the work should move."""
        done: list[_Result] = []
        while self._cores == 1 or not pace.should_move:
            if self._is_closed:
                raise CancelledError
            began = time.perf_counter()
            try:
                done.append(next(results))
            except StopIteration:
                break
            pace.count(time.perf_counter() - began)
        return done

    def _elsewhere(self, batch: Batch, start: int, pace: _Pace) -> list[object]:
        """Return the results from `start` on, computed in parts that keep every process busy."""
        even_share = math.ceil((len(batch) - start) / self._cores)
        length = min(even_share, math.ceil(_SECONDS_OF_A_PART / pace.seconds_per_item))
        parts = [batch.part(first, first + length) for first in range(start, len(batch), length)]
        pool = self._started_pool()
        futures = [pool.submit(_results_in_process, pace.pickled, _pickled(part)) for part in parts]
        return [result for future in futures for result in future.result()]

    def results(self, packed: Packed[Callable[[_Batch], Iterator[_Result]]], batch: _Batch, name: str) -> list[_Result]:
        """Return all that the work yields, which is a result for each item of the batch.

        `name` tells the kinds of work apart, also in a warning.
        """
        work = packed.value
        pace = self._paces.setdefault(name, _Pace(self._items))
        with self._one_call_at_a_time:
            done = self._here(work(batch), pace)
        if len(done) == len(batch):
            return done
        try:
            with self._pool_lock:
                pace.pickled = pace.pickled or _pickled(packed, packed.modules())
            return done + cast("list[_Result]", self._elsewhere(batch, len(done), pace))
        except _CannotTravel as cause:
            with self._one_call_at_a_time:
                if pace.can_travel:
                    warn_at_callers_line(f"{name} runs on one core, since it cannot be pickled: {cause}", UserWarning)
                pace.can_travel = False
                return done + self._here(work(batch.part(len(done), len(batch))), pace)
