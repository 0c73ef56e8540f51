"""`Recipe`: a kernel for a chunk of given shapes. Its code is made once in a process, or found on disk."""

import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from zkjax.runtime.planning import Plan

ArrayType = tuple[tuple[int, ...], np.dtype]
"""A shape and a dtype."""
Code = TypeVar("Code")

_MOST_IN_MEMORY = 512


class Recipe(NamedTuple):
    """All that decides a kernel's code."""

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    tree: PyTreeDef
    """The structure of the other arguments."""
    shared: tuple[bool, ...]
    """For each of their arrays, whether it lacks the axis of datasets."""
    types: tuple[ArrayType, ...]
    plan: Plan
    devices: tuple[jax.Device, ...] = ()
    """Those that run the executable; none for the interpreter."""

    def on_dataset(self, *arrays: Array) -> PyTree:
        """Return the kernel's results for the arrays of one dataset."""
        return self.function(*self.static, *jax.tree.unflatten(self.tree, arrays))

    def on_lanes(self, *arrays: Array) -> PyTree:
        """Return the kernel's results for the datasets that run side by side."""
        if all(self.shared):
            return self.on_dataset(*arrays)
        if self.plan.lanes == 1:
            results = self.on_dataset(*(array if shared else array[0] for array, shared in zip(arrays, self.shared)))
            return jax.tree.map(lambda result: result[None], results)
        return jax.vmap(self.on_dataset, [None if shared else 0 for shared in self.shared])(*arrays)

    def abstract_arrays(self) -> list[jax.ShapeDtypeStruct]:
        """Return stand-ins for the arrays of a chunk."""
        return [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in self.types]


@contextmanager
def without_collecting() -> Iterator[None]:
    """Yield to a trace with the garbage collector paused. A trace makes many objects that stay, so it finds little."""
    if not gc.isenabled():
        # Another thread may be about to end its pause, and one begun here would then never end.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@dataclass
class _Slot(Generic[Code]):
    """The place of one recipe's code, with the lock that lets only one thread make it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    code: list[Code] = field(default_factory=list)


def once_for_each(make: Callable[[Recipe], Code]) -> Callable[[Recipe], Code]:
    """Return `make` with a memory of its results. Threads that want the same recipe share one call."""
    slots_lock = threading.Lock()

    @lru_cache(maxsize=_MOST_IN_MEMORY)
    def slot_for(recipe: Recipe) -> _Slot[Code]:
        return _Slot()

    def code_for(recipe: Recipe) -> Code:
        with slots_lock:
            slot = slot_for(recipe)
        with slot.lock:
            if not slot.code:
                slot.code.append(make(recipe))
            return slot.code[0]

    return code_for
