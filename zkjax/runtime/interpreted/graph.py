"""`Graph`: the calls of a kernel while it is translated, and their arrangement into programs. No JAX.

A call is made once however often it is asked for, at once if its arguments are constants, outside every loop that does
not change them, and not at all if no result needs it.

Values are kept *compact*: an axis along which a value only repeats has length 1, and leading axes of length 1 are
dropped, so that a single number is a NumPy scalar. NumPy's broadcasting then does the rest.
"""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache

import numpy as np

from zkjax.runtime.interpreted.program import Program, Shape, Step, Value

# The work of a call, beside that of its elements.
_ARRAY_CALL = 1200
_SCALAR_CALL = 300
# A larger constant would bloat a stored program.
_LARGEST_FOLDED = 4096
_CONSTANT = -1


class Node:
    """A value of the kernel: a constant, a parameter, or the result of a call."""

    __slots__ = ("arguments", "depth", "function", "serial", "shape", "value", "work")

    def __init__(self, serial: int, shape: Shape, depth: int) -> None:
        self.serial = serial
        self.shape = shape
        self.depth = depth
        """The number of loops and branches around it."""
        self.value: object = None
        self.function: Callable[..., object] | None = None
        self.arguments: tuple[Node, ...] = ()
        self.work = 0.0

    @property
    def is_constant(self) -> bool:
        """Whether `value` holds it already."""
        return self.depth == _CONSTANT

    def equals(self, number: float) -> bool:
        """Return whether it is this number in every element."""
        return self.is_constant and not self.shape and bool(self.value == number)


@lru_cache(maxsize=4096)
def compact_shape(shape: Shape) -> Shape:
    """Return the shape without its leading axes of length 1."""
    return tuple(itertools.dropwhile(lambda length: length == 1, shape))


def with_rank(shape: Shape, rank: int) -> Shape:
    """Return the shape with leading axes of length 1 up to this rank."""
    return (1,) * (rank - len(shape)) + shape


def _reshape(value: Value, shape: Shape) -> Value:
    """Return the value in this shape."""
    return value.reshape(shape)


def _only_element(value: Value) -> Value:
    """Return the scalar that an array of size 1 holds."""
    return value.flat[0]


def _spread(value: Value, shape: Shape) -> np.ndarray:
    """Return the value repeated to fill this shape. A copy takes less time than a view, to make and to use."""
    whole = np.empty(shape, value.dtype)
    whole[...] = value
    return whole


class Graph:
    """The nodes of one kernel."""

    def __init__(self) -> None:
        self._serials = itertools.count()
        self._known: dict[Hashable, Node] = {}
        self.size = 0
        """The number of steps in all the programs that have been made."""

    def parameter(self, shape: Shape, depth: int) -> Node:
        """Return a new input of a program."""
        return Node(next(self._serials), shape, depth)

    def _constant(self, key: Hashable, value: object, shape: Shape) -> Node:
        """Return the one node of a constant."""
        if key not in self._known:
            self._known[key] = node = Node(next(self._serials), shape, _CONSTANT)
            node.value = value
        return self._known[key]

    def constant(self, value: np.ndarray) -> Node:
        """Return the node of a known value, in its own shape."""
        return self._constant((value.dtype, value.shape, value.tobytes()), value[()], value.shape)

    def setting(self, value: object) -> Node:
        """Return the node of an argument that is no array, such as an axis or a shape."""
        return self._constant(repr(value), value, ())

    def call(
        self, function: Callable[..., object], arguments: Iterable[Node], shape: Shape, work: float | None = None
    ) -> Node:
        """Return the node of a call whose result has this shape. Its work is by default the result's size."""
        arguments = tuple(arguments)
        key = (function, arguments)
        if key in self._known:
            return self._known[key]
        depth = max([argument.depth for argument in arguments])
        size = math.prod(shape)
        if depth == _CONSTANT and size <= _LARGEST_FOLDED:
            node = self.constant(np.asarray(function(*[argument.value for argument in arguments])))
        else:
            node = Node(next(self._serials), shape, max(depth, 0))
            node.function = function
            node.arguments = arguments
            node.work = (_ARRAY_CALL if shape else _SCALAR_CALL) + (size if work is None else work)
        self._known[key] = node
        return node

    def reshaped(self, node: Node, shape: Shape) -> Node:
        """Return the same elements in another shape."""
        if node.function in (_reshape, _only_element):
            node = node.arguments[0]
        if node.shape == shape:
            return node
        if not shape:
            return self.call(_only_element, [node], ())
        return self.call(_reshape, [node, self.setting(shape)], shape, work=0)

    def compact(self, node: Node) -> Node:
        """Return the node without its leading axes of length 1."""
        return self.reshaped(node, compact_shape(node.shape))

    def whole(self, node: Node, shape: Shape) -> Node:
        """Return a compact node with every element of the shape that it stands for."""
        if node.shape == compact_shape(shape):
            return self.reshaped(node, shape)
        return self.call(_spread, [node, self.setting(shape)], shape)

    def program(self, parameters: Sequence[Node], outputs: Sequence[Node], depth: int) -> tuple[Program, list[Node]]:
        """Return the program of the calls at this depth, and the outer values that it takes after its parameters."""
        needed = _needed(outputs, depth)
        constants = [node for node in needed if node.is_constant]
        outer = [node for node in needed if _CONSTANT < node.depth < depth]
        calls = [node for node in needed if node.depth == depth and node.function]
        self.size += len(calls)
        return _scheduled([*parameters, *outer, *constants], calls, outputs), outer


def _needed(outputs: Sequence[Node], depth: int) -> list[Node]:
    """Return the nodes that the outputs need, as far as the first ones outside this depth, in the order of making."""
    needed = set(outputs)
    waiting = list(needed)
    while waiting:
        node = waiting.pop()
        if node.depth == depth:
            for argument in node.arguments:
                if argument not in needed:
                    needed.add(argument)
                    waiting.append(argument)
    return sorted(needed, key=operator.attrgetter("serial"))


def _reader(registers: list[int]) -> Callable[[list[object]], Sequence[object]]:
    """Return a function that gives the contents of these registers, as a sequence even if there is only one."""
    if len(registers) == 1:
        return operator.itemgetter(slice(registers[0], registers[0] + 1))
    return operator.itemgetter(*registers)


def _scheduled(given: list[Node], calls: list[Node], outputs: Sequence[Node]) -> Program:
    """Return the program of these calls. A register is used again after its last reader, which frees its array."""
    register_of = {node: register for register, node in enumerate(given)}
    registers = [node.value for node in given]
    last_reader = {argument: call for call in calls for argument in call.arguments}
    for kept in (*given, *outputs):
        last_reader.pop(kept, None)

    free: list[int] = []
    steps = []
    for call in calls:
        read = _reader([register_of[argument] for argument in call.arguments])
        for argument in call.arguments:
            if last_reader.get(argument) is call:
                del last_reader[argument]
                free.append(register_of[argument])
        if not free:
            free.append(len(registers))
            registers.append(None)
        register_of[call] = free.pop()
        assert call.function
        steps.append(Step(call.function, read, register_of[call]))
    work = sum(call.work for call in calls) + _ARRAY_CALL
    return Program(registers, steps, [register_of[output] for output in outputs], work)
