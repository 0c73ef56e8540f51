"""What a kernel must do: its launches, from the compiled code, and its bytes and operations, from its jaxpr."""

import math
import re

import jax
from jax.extend import core

from zkjax.runtime.hints import accelerator_rows
from zkjax.runtime.settings import in_float64

_LAUNCH = re.compile(r" (?:fusion|custom-call|copy|sort|scatter|dot|reduce|transpose)\(")
# These only move or relabel values, which a fused kernel need not do.
_FREE = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "iota", "empty", "copy", "stop_gradient"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "pad"),
    *("concatenate", "split", "stack", "unstack", "convert_element_type", "bitcast_convert_type", "select_n"),
}


def launches_in_a_step(text):
    """Return the launches in one turn of the longest loop in XLA's text. An inner loop of unknown length turns once."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def launches(name):
        total = 0
        for line in bodies[name].splitlines():
            if " while(" in line:
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += int(turns[1] if turns else 1) * sum(
                    map(launches, re.findall(r"(?:body|condition)=%([\w.-]+)", line))
                )
            elif " call(" in line:
                total += launches(re.search(r"to_apply=%([\w.-]+)", line)[1])
            else:
                total += bool(_LAUNCH.search(line))
        return total

    searches = [line for line in text.splitlines() if " while(" in line and "known_trip_count" not in line]
    return max((launches(re.search(r"body=%([\w.-]+)", line)[1]) for line in searches), default=0)


def _operations_of(equation):
    name = equation.primitive.name
    if inner := list(map(operations_in, core.jaxprs_in_params(equation.params))):
        if name == "cond":
            return min(inner)
        return sum(inner) * (equation.params["length"] if name == "scan" else 1)
    if name in _FREE:
        return 0
    if name == "dot_general":
        (summed_axes, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed_axes)
        return 2 * terms * equation.outvars[0].aval.size
    return max(variable.aval.size for variable in [*equation.invars, *equation.outvars])


def operations_in(jaxpr):
    """Return a jaxpr's arithmetic operations, if each loop of unknown length turns once. An exponential is one."""
    return sum(map(_operations_of, jaxpr.eqns))


def _bytes_of(arrays):
    return sum(array.size * array.dtype.itemsize for array in arrays)


def least_work(recipe, datasets):
    """Return the bytes of a kernel's arguments and results for so many datasets, and their `operations_in`."""
    arguments = [
        jax.ShapeDtypeStruct(shape if shared else shape[1:], dtype)
        for (shape, dtype), shared in zip(recipe.types, recipe.shared)
    ]
    with in_float64(), accelerator_rows(recipe.plan.accelerator_rows):
        traced = jax.make_jaxpr(recipe.on_dataset)(*arguments)
    of_all = [argument for argument, shared in zip(arguments, recipe.shared) if shared]
    of_each = [argument for argument, shared in zip(arguments, recipe.shared) if not shared]
    if not of_each:
        of_all, of_each = [], of_all
    moved = _bytes_of(of_all) + datasets * _bytes_of([*of_each, *traced.out_avals])
    return moved, datasets * operations_in(traced.jaxpr)
