"""The nodes for one equation of a jaxpr that holds no other jaxpr. Arguments and results are compact."""

import inspect
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, partial

import numpy as np
from jax.extend.core import JaxprEqn

from zkjax.runtime.interpreted.arrays import ON_ARRAYS, sorted_by
from zkjax.runtime.interpreted.elementwise import ELEMENTWISE, ON_INTEGERS, pick
from zkjax.runtime.interpreted.graph import Graph, Node, compact_shape, with_rank
from zkjax.runtime.interpreted.program import Shape, Unsupported, Value

# Parameters that do not change a value. Any other that a rule does not know makes its equation unsupported.
_HINTS = frozenset(
    {"sharding", "out_sharding", "weak_type", "precision", "preferred_element_type", "indices_are_sorted"}
    | {"unique_indices", "update_consts"}
)
_UNCHANGED = frozenset({"stop_gradient", "optimization_barrier", "copy", "copy_p", "name"})
# The value that leaves the other operand as it is, and the positions in which it does.
_NEUTRAL = {"add": (0, (0, 1)), "add_any": (0, (0, 1)), "sub": (0, (1,)), "mul": (1, (0, 1)), "div": (1, (1,))}
_PYTHON_CALL = 2000
_INDEXING_CALL = 30_000
_TERMS_FOR_A_UNIT = 4

_broadcast = lru_cache(maxsize=4096)(np.broadcast_shapes)


def shape_of(atom: object) -> Shape:
    """Return the shape of a jaxpr's variable or literal."""
    return atom.aval.shape  # type: ignore[attr-defined]  # JAX's types do not say that a value is an array


def dtype_of(atom: object) -> np.dtype:
    """Return the dtype of a jaxpr's variable or literal."""
    return atom.aval.dtype  # type: ignore[attr-defined]


def _settings(equation: JaxprEqn) -> dict[str, object]:
    """Return the parameters that matter to the result."""
    return {name: value for name, value in equation.params.items() if value is not None and name not in _HINTS}


def _without_call(name: str, equation: JaxprEqn, arguments: list[Node]) -> Node | None:
    """Return the argument that is an elementwise equation's result already, if there is one."""
    if name in _NEUTRAL:
        neutral, positions = _NEUTRAL[name]
        for position in positions:
            if arguments[position].equals(neutral):
                return arguments[1 - position]
    elif name == "convert_element_type" and dtype_of(equation.invars[0]) == dtype_of(equation.outvars[0]):
        return arguments[0]
    elif name == "select_n":
        which, *cases = arguments
        for number, case in enumerate(cases):
            if which.equals(number) or len(set(cases)) == 1:
                return case
    return None


def _elementwise(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return the node of an elementwise primitive."""
    name = equation.primitive.name
    is_integer = dtype_of(equation.outvars[0]).kind in "iu"
    function, work, setting_names = ON_INTEGERS[name] if is_integer and name in ON_INTEGERS else ELEMENTWISE[name]
    settings = _settings(equation) if equation.params else {}
    if len(settings) != len(setting_names):
        raise Unsupported(f"{name} with {settings}")
    if same := _without_call(name, equation, arguments):
        return same
    shapes = [argument.shape for argument in arguments]
    shape = _broadcast(*shapes)
    if name == "select_n" and shapes == [(), shape, shape]:
        return graph.call(pick, arguments, shape, work=0)
    if name == "select_n" and shape and len(arguments) == 3:
        which, if_false, if_true = arguments
        return graph.call(np.where, [which, if_true, if_false], shape, work * math.prod(shape))
    setting_nodes = [graph.setting(settings[setting]) for setting in setting_names]
    return graph.call(function, arguments + setting_nodes, shape, work * math.prod(shape))


@lru_cache(maxsize=4096)
def _bound(function: Callable[..., Value], settings: tuple[tuple[str, object], ...]) -> Callable[..., Value]:
    """Return the function with these settings. Equal settings give the same object, so that calls can be shared."""
    return partial(function, **dict(settings)) if settings else function


def _work_on_arrays(equation: JaxprEqn) -> float:
    """Return the work of a primitive on whole arrays."""
    name = equation.primitive.name
    result_size = math.prod(shape_of(equation.outvars[0]))
    first_shape = shape_of(equation.invars[0])
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(first_shape[axis] for axis in summed)
        return _PYTHON_CALL + result_size * (1 + terms / _TERMS_FOR_A_UNIT)
    if name == "gather" or name.startswith("scatter"):
        return _INDEXING_CALL + 5 * result_size
    return _PYTHON_CALL + max(result_size, math.prod(first_shape))


def _on_arrays(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return the node of a primitive that needs its arguments whole."""
    name = equation.primitive.name
    settings = _settings(equation)
    if name.startswith("scatter-"):
        del settings["update_jaxpr"]  # the name says the same
    (result,) = equation.outvars
    if name == "dot_general" and {dtype_of(atom) for atom in equation.invars} != {dtype_of(result)}:
        raise Unsupported("a product that changes its type")
    if name.startswith("reduce_") and math.prod(shape_of(equation.invars[0])) == math.prod(shape_of(result)) > 0:
        return _reshape(graph, equation, arguments)
    function = _bound(ON_ARRAYS[name], tuple(settings.items()))
    _require_known(name, tuple(settings))
    wholes = [graph.whole(node, shape_of(atom)) for node, atom in zip(arguments, equation.invars)]
    return graph.compact(graph.call(function, wholes, shape_of(result), _work_on_arrays(equation)))


@lru_cache(maxsize=256)
def _require_known(name: str, settings: tuple[str, ...]) -> None:
    """Raise `Unsupported` unless a primitive's function takes just these settings."""
    parameters = inspect.signature(ON_ARRAYS[name]).parameters.values()
    named = [parameter for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    required = {parameter.name for parameter in named if parameter.default is parameter.empty}
    if not required <= set(settings) <= {parameter.name for parameter in named}:
        raise Unsupported(f"{name} with {settings}")


# The primitives that only rearrange elements keep a repeated axis at length 1.


def _broadcast_in_dim(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return the argument with its axes at new positions."""
    (node,) = arguments
    axes = equation.params["broadcast_dimensions"]
    if list(axes) != sorted(axes):
        raise Unsupported("a broadcast that reorders axes")
    shape = [1] * len(equation.params["shape"])
    for axis, length in zip(axes, with_rank(node.shape, len(axes))):
        shape[axis] = length
    return graph.reshaped(node, compact_shape(tuple(shape)))


def _reshape(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return the argument in the result's shape."""
    (node,) = arguments
    old = shape_of(equation.invars[0])
    new = shape_of(equation.outvars[0])
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        raise Unsupported("a reshape that reorders axes")
    if [length for length in old if length != 1] != [length for length in new if length != 1]:
        return graph.reshaped(graph.whole(node, old), compact_shape(new)) if node.shape else node
    stored = iter([kept for kept, length in zip(with_rank(node.shape, len(old)), old) if length != 1])
    return graph.reshaped(node, compact_shape(tuple([1 if length == 1 else next(stored) for length in new])))


def _transposed(array: np.ndarray, order: tuple[int, ...]) -> np.ndarray:
    """Return the array with its axes in this order."""
    return array.transpose(order)


def _transpose(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return the argument with its axes in another order."""
    (node,) = arguments
    order = tuple(equation.params["permutation"])
    old = with_rank(node.shape, len(order))
    new = tuple([old[axis] for axis in order])
    long_axes = [axis for axis in order if old[axis] != 1]
    if long_axes == sorted(long_axes):
        return graph.reshaped(node, compact_shape(new))
    return graph.compact(graph.call(_transposed, [graph.reshaped(node, old), graph.setting(order)], new, work=0))


def _sliced(graph: Graph, node: Node, ranges: Mapping[int, range], rank: int) -> Node:
    """Return the elements in a range along each of some axes."""
    index: list[slice | int] = []
    shape: list[int] = []
    for axis, length in enumerate(node.shape, rank - len(node.shape)):
        wanted = range(length) if length == 1 else ranges.get(axis, range(length))
        if len(wanted) == 1 and not shape:
            index.append(wanted.start)
        else:
            index.append(slice(wanted.start, wanted.stop, wanted.step))
            shape.append(len(wanted))
    if tuple(shape) == node.shape:
        return node
    return graph.call(operator.getitem, [node, graph.setting(tuple(index))], tuple(shape), work=0)


def _slice(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return a fixed window of the argument."""
    starts = equation.params["start_indices"]
    strides = equation.params["strides"] or [1] * len(starts)
    ranges = map(range, starts, equation.params["limit_indices"], strides)
    return _sliced(graph, arguments[0], dict(enumerate(ranges)), len(starts))


def _split(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> list[Node]:
    """Return the argument's runs along an axis."""
    rank = len(shape_of(equation.invars[0]))
    runs = itertools.pairwise(itertools.accumulate(equation.params["sizes"], initial=0))
    return [_sliced(graph, arguments[0], {equation.params["axis"]: range(*run)}, rank) for run in runs]


def _unstack(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> list[Node]:
    """Return the argument's slices along an axis, without that axis."""
    axis = equation.params["axis"]
    rank = len(shape_of(equation.invars[0]))
    slices = []
    for position in range(len(equation.outvars)):
        node = _sliced(graph, arguments[0], {axis: range(position, position + 1)}, rank)
        shape = with_rank(node.shape, rank)
        slices.append(graph.reshaped(node, compact_shape(shape[:axis] + shape[axis + 1 :])))
    return slices


def _iota(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return 0, 1, ... along one axis."""
    length, *later_axes = equation.params["shape"][equation.params["dimension"] :]
    counting = np.arange(length, dtype=equation.params["dtype"])
    return graph.compact(graph.constant(counting.reshape(length, *[1] * len(later_axes))))


def _empty(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return zeros, for an array whose values do not matter."""
    return graph.constant(np.zeros((), dtype_of(equation.outvars[0])))


def _platform_index(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> Node:
    """Return the number of the branch that is meant for a CPU, or else for any platform."""
    platforms = equation.params["platforms"]
    for number, names in enumerate(platforms):
        if names is None or "cpu" in names:
            return graph.constant(np.array(number, np.int32))
    raise Unsupported(f"code for {platforms} alone")


def _sort(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> list[Node]:
    """Return the arguments in the order of the first few."""
    shape = shape_of(equation.invars[0])
    wholes = [graph.whole(node, shape) for node in arguments]
    keys = wholes[: equation.params["num_keys"]]
    function = _bound(sorted_by, (("dimension", equation.params["dimension"]),))
    work = _INDEXING_CALL + 50 * math.prod(shape)
    return [graph.compact(graph.call(function, [whole, *keys], shape, work)) for whole in wholes]


_Rule = Callable[[Graph, JaxprEqn, list[Node]], Node | list[Node]]
_RULES: dict[str, _Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(ON_ARRAYS, _on_arrays),
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "iota": _iota,
    "empty": _empty,
    "platform_index": _platform_index,
    "sort": _sort,
}


def results_of(graph: Graph, equation: JaxprEqn, arguments: list[Node]) -> list[Node]:
    """Return the nodes of an equation's results, or raise `Unsupported`."""
    name = equation.primitive.name
    if name in _UNCHANGED:
        return arguments
    if name not in _RULES:
        raise Unsupported(name)
    results = _RULES[name](graph, equation, arguments)
    return results if isinstance(results, list) else [results]
