"""How much of an accelerator's memory a kernel needs, and the largest chunk that keeps within a budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import jax
from jax.extend import core

from zkjax.runtime.devices.hardware import HOST_BYTES_FOR_A_DEVICE
from zkjax.runtime.hints import accelerator_rows
from zkjax.runtime.padding import BLOCK_ROWS
from zkjax.runtime.planning import Plan
from zkjax.runtime.recipes import Recipe, without_collecting
from zkjax.runtime.settings import in_float64

# The compiler has its own order of operations, and may hold values longer than the jaxpr does.
_MARGIN = 1.5
_SHORTER_BLOCKS = 4
# Where a jaxpr cannot be read, a kernel is taken to hold so many times its arguments.
_GUESSED_COPIES = 16
# The second is the driver's own, as when it cannot load an executable.
_SIGNS_OF_SHORTAGE = ("RESOURCE_EXHAUSTED", "OUT_OF_MEMORY")


def _size_of(arrays: Iterable[jax.core.ShapedArray | jax.ShapeDtypeStruct]) -> int:
    """Return the bytes of some arrays together. The type of a random key has a size too, but is no NumPy dtype."""
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def _bytes_of(variables: Iterable[core.Var]) -> int:
    """Return the size of some variables of a jaxpr together."""
    return _size_of(variable.aval for variable in variables if isinstance(variable.aval, jax.core.ShapedArray))


def _peak_bytes(jaxpr: core.Jaxpr) -> int:
    """Return the most that the jaxpr holds at a time, beside its arguments, if nothing is fused."""
    last_use = {}
    for position, equation in enumerate(jaxpr.eqns):
        last_use.update(dict.fromkeys(equation.outvars, position))
        last_use.update({atom: position for atom in equation.invars if isinstance(atom, core.Var) and atom in last_use})
    results = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}
    freed_after: dict[int, list[core.Var]] = {}
    for variable, position in last_use.items():
        if variable not in results:
            freed_after.setdefault(position, []).append(variable)

    held = peak = 0
    for position, equation in enumerate(jaxpr.eqns):
        held += _bytes_of(equation.outvars)
        inside = max(map(_peak_bytes, core.jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, held + inside)
        held -= _bytes_of(freed_after.get(position, []))
    return peak


def _on_one_device(recipe: Recipe) -> list[jax.ShapeDtypeStruct]:
    """Return stand-ins for one device's share of a chunk."""
    return [
        jax.ShapeDtypeStruct(shape if shared else (recipe.plan.lanes, *shape[1:]), dtype)
        for (shape, dtype), shared in zip(recipe.types, recipe.shared)
    ]


@lru_cache(maxsize=1024)
def need_of(recipe: Recipe) -> int:
    """Return a generous estimate of the bytes that the recipe's executable takes on each device."""
    arguments = _on_one_device(recipe)
    with without_collecting(), in_float64(), accelerator_rows(recipe.plan.accelerator_rows):
        traced = jax.make_jaxpr(recipe.on_lanes)(*arguments)
    try:
        jaxpr = traced.jaxpr
        return int(_bytes_of([*jaxpr.invars, *jaxpr.constvars]) + _MARGIN * _peak_bytes(jaxpr))
    except Exception:  # JAX may change its jaxprs, and a chunk that proves too large is made smaller
        return _GUESSED_COPIES * _size_of(arguments)


def _with_fewer_lanes(plan: Plan, factor: float) -> Plan:
    """Return the plan with at least so many times fewer lanes, down to one."""
    return plan._replace(lanes=max(1, plan.lanes >> math.ceil(math.log2(factor))))


def smaller(plan: Plan, factor: float = 2) -> Plan | None:
    """Return an accelerator's plan with at least so many times fewer lanes, or else with shorter blocks of rows.

    It is None if neither can shrink.
    """
    if plan.lanes > 1:
        return _with_fewer_lanes(plan, factor)
    rows = min(plan.accelerator_rows, plan.length)
    if rows > BLOCK_ROWS:
        return plan._replace(accelerator_rows=max(BLOCK_ROWS, rows // _SHORTER_BLOCKS))
    return None


def _within_host_memory(recipe: Recipe) -> Plan:
    """Return the recipe's plan, with no more lanes than the host should pack for a device."""
    plan = recipe.plan
    by_dataset = [array for array, shared in zip(_on_one_device(recipe), recipe.shared) if not shared]
    excess = _size_of(by_dataset) / HOST_BYTES_FOR_A_DEVICE
    return _with_fewer_lanes(plan, excess) if excess > 1 else plan


def within_budget(recipe_for: Callable[[Plan], Recipe], plan: Plan, budget: int) -> Recipe:
    """Return the recipe of an accelerator's plan, which is cut down until it fits the budget or is the smallest."""
    plan = _within_host_memory(recipe_for(plan))
    while True:
        recipe = recipe_for(plan)
        excess = need_of(recipe) / max(budget, 1)
        cut_down = smaller(plan, excess) if excess > 1 else None
        if cut_down is None:
            return recipe
        plan = cut_down


def is_out_of_memory(error: Exception) -> bool:
    """Return whether a call failed because a device had too little memory. The error's type differs between calls."""
    return any(sign in str(error) for sign in _SIGNS_OF_SHORTAGE)
