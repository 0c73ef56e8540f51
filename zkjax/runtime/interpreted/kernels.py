"""Trace a JAX function for NumPy, and run the program that comes of it."""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from zkjax.runtime import cache
from zkjax.runtime.hints import for_numpy
from zkjax.runtime.interpreted.program import Meter, Program, Unsupported
from zkjax.runtime.recipes import Recipe, once_for_each, without_collecting
from zkjax.runtime.settings import in_float64
from zkjax.runtime.threads import serially

# What a rule raises if a newer JAX has changed a primitive's parameters, or if NumPy refuses a case that XLA takes.
_REFUSALS = (LookupError, AttributeError, TypeError, ValueError, OverflowError)
# Threads that trace, or make many short NumPy calls, only pass Python's lock back and forth, which doubles their time.
_one_at_a_time = threading.RLock()


@lru_cache(maxsize=1)
def _blas() -> ThreadpoolController:
    """Return the control of NumPy's threads. Products this small can take twenty times as long on several."""
    return ThreadpoolController().select(user_api="blas")


class Interpretation(NamedTuple):
    """A JAX function of arrays of fixed shapes, as a program."""

    program: Program
    size: int
    """The number of its steps, with those inside loops."""
    tree: PyTreeDef
    """The structure of its results."""

    def run(self, meter: Meter, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the flat results, which may share memory with the arguments, the program or each other."""
        with _one_at_a_time, _blas().limit(limits=1), np.errstate(all="ignore"):
            try:
                results = self.program.run(meter, [meter, *(array[()] for array in arrays)])
            except _REFUSALS as error:
                raise Unsupported(error) from error
        return [np.asarray(result) for result in results]


def interpretation_of(
    function: Callable[..., PyTree], arrays: Sequence[jax.ShapeDtypeStruct | np.ndarray]
) -> Interpretation | None:
    """Return the function as a program in float64, or None if it does anything that only XLA can run."""
    with _one_at_a_time, without_collecting(), in_float64(), for_numpy(True):
        # A user's function may run a fit of its own, whose threads would wait for the lock.
        traced = serially(lambda given: jax.jit(function).trace(*given), arrays)
        try:
            from zkjax.runtime.interpreted.translation import translated

            # In this form, the primitives that JAX defines by others are written out.
            return Interpretation(*translated(traced.lojax.jaxpr), traced.out_tree)
        except Exception:  # `Unsupported`, or anything at all if JAX has changed its jaxprs
            return None


def _as_it_is(code: Interpretation | None) -> Interpretation | None:
    """Return the code, which can be pickled."""
    return code


@once_for_each
def interpretation(recipe: Recipe) -> Interpretation | None:
    """Return `interpretation_of` a recipe's kernel. That of a user's code is not kept on disk."""
    make = partial(interpretation_of, recipe.on_lanes, recipe.abstract_arrays())
    key = cache.key_of(recipe)
    return cache.stored_or_made(f"interpreted {key}", make, _as_it_is, _as_it_is) if key else make()
