"""Whether a kernel is interpreted or compiled. No JAX.

A kernel is interpreted until that has taken about as much work as compiling it would. It is compiled at once if so much
work is plainly ahead. Only counted work decides: no timing, and not what the cache holds. So a script that is run again
gives the same bits.
"""

import math
import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from typing import Self, TypeVar

from zkjax.errors import require_choice
from zkjax.runtime.threads import is_one_of_several

_Value = TypeVar("_Value")

# What compiling costs, in the units of a `Meter`. It grows faster than the steps of a program: 1,000 take two seconds.
_LEAST_PRICE = 1e8
_PRICE_OF_A_STEP = 7e4
_PRICE_GROWTH = 1.5
# Each call also counts for this much, since many calls are the sign of a loop.
_CALL_WORK = 1e6
# The share of the price that one part of a job may spend, as it does not know what the others do.
_SHARE_OF_A_PART = 0.25


class Compile(StrEnum):
    """When to compile."""

    AUTO = "auto"
    ALWAYS = "always"
    NEVER = "never"
    """Unless a kernel has no translation, or a seed's data rest on it."""


_CHOICES = [choice.value for choice in Compile]
_must_compile = ContextVar("must_compile", default=False)
_own_accounts = ContextVar["dict[Hashable, Account] | None"]("own_accounts", default=None)
_watch = ContextVar["Watch | None"]("watch", default=None)
_lock = threading.Lock()


@contextmanager
def _setting(variable: ContextVar[_Value], value: _Value) -> Iterator[None]:
    """Yield with the variable set."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def always_compiled() -> Iterator[None]:
    """Yield to work whose last bits matter, so that all its kernels are compiled."""
    with _setting(_must_compile, True):
        yield


@contextmanager
def without_history() -> Iterator[None]:
    """Yield to a part of a job whose last bits must not depend on what else the process runs, or has run."""
    with _setting(_own_accounts, {}), _setting(is_one_of_several, False):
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
    """Return whether this call belongs to one of many parts of a job, whose work is not added up as they go."""
    return is_one_of_several.get() or _own_accounts.get() is not None


@dataclass
class Account:
    """What is left to spend on interpreting a kernel in place of one executable, as a share of that one's price."""

    left: float = 1.0
    pending: float = 0.0
    """Spent by parallel tasks. It counts only once they have ended, or their order would decide."""

    def allowance(self) -> float:
        """Return the share that a call from here may spend."""
        if is_one_of_several.get():
            return min(self.left, _SHARE_OF_A_PART)
        if self.pending:
            with _lock:
                self.left -= self.pending
                self.pending = 0.0
        return self.left

    def budget(self, steps: int) -> float:
        """Return the work that a call may take, for a program of so many steps."""
        return math.inf if when_to_compile() is Compile.NEVER else self.allowance() * _price(steps)

    def charge(self, work: float, steps: int) -> None:
        """Count the work of a call whose results came from the interpreter."""
        if watch := _watch.get():
            watch.saw_interpreter = True
        with _lock:
            self.pending += (work + _CALL_WORK) / _price(steps)

    def close(self) -> None:
        """Note that the executable is there, so that later calls use it."""
        if self.left > 0:
            with _lock:
                self.pending += 1


def account_here(recipe: Hashable, of_process: Account) -> Account:
    """Return the account that counts for an executable's recipe: the process's, except under `without_history`."""
    own_accounts = _own_accounts.get()
    return of_process if own_accounts is None else own_accounts.setdefault(recipe, Account(_SHARE_OF_A_PART))


def _price(steps: int) -> float:
    """Return the work of compiling a kernel whose program has so many steps."""
    return _LEAST_PRICE + _PRICE_OF_A_STEP * steps**_PRICE_GROWTH
