"""How much of an accelerator's memory a kernel needs, and the largest chunk that keeps within a budget."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import jax
import numpy as np
from jax.extend import core

from zkjax.runtime.hints import accelerator_rows
from zkjax.runtime.padding import BLOCK_ROWS
from zkjax.runtime.planning import Plan
from zkjax.runtime.recipes import Recipe, without_collecting

# The compiler has its own order of operations, and may hold values longer than the jaxpr does.
_MARGIN = 1.5
_SHORTER_BLOCKS = 4


def _bytes_of(variables: Iterable[core.Var]) -> int:
    """Return the size of some variables of a jaxpr together."""
    arrays = [variable.aval for variable in variables if isinstance(variable.aval, jax.core.ShapedArray)]
    return sum(math.prod(array.shape) * np.dtype(array.dtype).itemsize for array in arrays)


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


@lru_cache(maxsize=1024)
def need_of(recipe: Recipe) -> int:
    """Return a generous estimate of the bytes that the recipe's executable takes on each device."""
    plan = recipe.plan
    on_one_device = [
        jax.ShapeDtypeStruct(shape if shared else (plan.lanes, *shape[1:]), dtype)
        for (shape, dtype), shared in zip(recipe.types, recipe.shared)
    ]
    with without_collecting(), jax.enable_x64(True), accelerator_rows(plan.accelerator_rows):
        jaxpr = jax.make_jaxpr(recipe.on_lanes)(*on_one_device).jaxpr
    return int(_bytes_of([*jaxpr.invars, *jaxpr.constvars]) + _MARGIN * _peak_bytes(jaxpr))


def smaller(plan: Plan, factor: float = 2) -> Plan | None:
    """Return an accelerator's plan with at least so many times fewer lanes, or else with shorter blocks of rows.

    It is None if neither can shrink.
    """
    if plan.lanes > 1:
        return plan._replace(lanes=max(1, plan.lanes >> math.ceil(math.log2(factor))))
    rows = min(plan.accelerator_rows, plan.length)
    if rows > BLOCK_ROWS:
        return plan._replace(accelerator_rows=max(BLOCK_ROWS, rows // _SHORTER_BLOCKS))
    return None


def within_budget(recipe_for: Callable[[Plan], Recipe], plan: Plan, budget: int) -> Recipe:
    """Return the recipe of an accelerator's plan, which is cut down until it fits the budget or is the smallest."""
    while True:
        recipe = recipe_for(plan)
        excess = need_of(recipe) / max(budget, 1)
        cut_down = smaller(plan, excess) if excess > 1 else None
        if cut_down is None:
            return recipe
        plan = cut_down


def is_out_of_memory(error: Exception) -> bool:
    """Return whether a call failed because a device had too little memory."""
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
