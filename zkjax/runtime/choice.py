"""Whether a kernel is interpreted or compiled. No JAX.

A kernel is interpreted until that has taken about as much work as compiling it would. It is compiled at once if so much
work is plainly ahead. Only counted work decides: no timing, and not what the cache holds. So a script that is run again
gives the same bits.
"""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from zkjax.errors import require_choice
from zkjax.runtime.threads import is_in_task

# What compiling costs, in the units of a `Meter`. It grows faster than the steps of a program: 1,000 take two seconds.
_LEAST_PRICE = 1e8
_PRICE_OF_A_STEP = 7e4
_PRICE_GROWTH = 1.5
# Each call also counts for this much, since many calls are the sign of a loop.
_CALL_WORK = 1e6
# A call that counts on no earlier ones may spend this share of the price, however small a part of its job it is.
_LEAST_SHARE = 1 / 8


class Compile(StrEnum):
    """When to compile."""

    AUTO = "auto"
    ALWAYS = "always"
    NEVER = "never"
    """Unless a kernel has no translation, or a seed's data rest on it."""


_CHOICES = [choice.value for choice in Compile]
_must_compile = ContextVar("must_compile", default=False)
_forgets = ContextVar("forgets", default=False)
_watch = ContextVar["Watch | None"]("watch", default=None)
_lock = threading.Lock()


@contextmanager
def _setting(variable: ContextVar[bool]) -> Iterator[None]:
    """Yield with the variable set."""
    token = variable.set(True)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def always_compiled() -> Iterator[None]:
    """Yield to work whose last bits matter, so that all its kernels are compiled."""
    with _setting(_must_compile):
        yield


@contextmanager
def without_history() -> Iterator[None]:
    """Yield to work whose last bits must not depend on what the process has run before."""
    with _setting(_forgets):
        yield


class Watch:
    """Notes whether any kernel is interpreted inside a `with` block."""

    saw_interpreter = False

    def __enter__(self) -> Self:
        self._token = _watch.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _watch.reset(self._token)
        if self.saw_interpreter and (outer := _watch.get()):
            outer.saw_interpreter = True


def when_to_compile() -> Compile:
    """Return the rule that holds here."""
    if _must_compile.get():
        return Compile.ALWAYS
    chosen = os.environ.get("ZKJAX_COMPILE") or Compile.AUTO
    require_choice("ZKJAX_COMPILE", chosen, _CHOICES)
    return Compile(chosen)


def sees_only_a_part() -> bool:
    """Return whether this call is one of many whose work is not added up as they go. Their job's size decides."""
    return _forgets.get() or is_in_task()


@dataclass
class Account:
    """The work that has gone into interpreting what one executable would run, as a share of its price."""

    settled: float = 0.0
    pending: float = 0.0
    """From parallel tasks. It counts only once they have ended, or their order would decide."""

    def spent(self) -> float:
        """Return the share that counts for a call from here."""
        if _forgets.get():
            return 0.0
        if self.pending and not is_in_task():
            with _lock:
                self.settled += self.pending
                self.pending = 0.0
        return self.settled

    def budget(self, steps: int, share_of_job: float) -> float:
        """Return the work that a call may take, for a program of so many steps."""
        if when_to_compile() is Compile.NEVER:
            return math.inf
        share = 1 - self.spent()
        if sees_only_a_part():
            share = min(share, max(share_of_job, _LEAST_SHARE))
        return share * _price(steps)

    def charge(self, work: float, steps: int) -> None:
        """Count the work of a call whose results came from the interpreter."""
        if watch := _watch.get():
            watch.saw_interpreter = True
        if not _forgets.get():
            with _lock:
                self.pending += (work + _CALL_WORK) / _price(steps)

    def close(self) -> None:
        """Note that the executable is there, so that later calls use it."""
        if self.settled < 1 and not _forgets.get():
            with _lock:
                self.pending += 1


def _price(steps: int) -> float:
    """Return the work of compiling a kernel whose program has so many steps."""
    return _LEAST_PRICE + _PRICE_OF_A_STEP * steps**_PRICE_GROWTH
