"""From a jaxpr to a `Program`. The jaxprs of calls are written out in place, and those of loops become programs."""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from zkjax.runtime.interpreted.control import Scan, Switch, While
from zkjax.runtime.interpreted.graph import Graph, Node
from zkjax.runtime.interpreted.operations import dtype_of, results_of, shape_of
from zkjax.runtime.interpreted.program import Program, Shape, Unsupported

# The parameter that holds the jaxpr of each primitive that only calls one.
_CALLED = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_KNOWN_DTYPES = frozenset(map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]))


def _scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many of a scan's arguments are constants, and how many are its state."""
    if "num_carry" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, state, _ = equation.params["ft_in"].unpack()  # from JAX 0.12
    return len(constants), len(state)


def _live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Return the equations that a jaxpr's results need, and those with an effect."""
    needed = {id(atom) for atom in jaxpr.outvars}
    live = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            live.append(equation)
    return live[::-1]


class _Translation:
    """The translation of one kernel. Between equations, all nodes are compact."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.depth = 0
        self.meter = self.graph.parameter((), self.depth)
        self._control = {"while": self._while, "scan": self._scan, "cond": self._cond}

    def _constant(self, value: object, atom: object) -> Node:
        """Return the node of a literal, or of an array that a function has closed over."""
        dtype = dtype_of(atom)
        if dtype not in _KNOWN_DTYPES:
            raise Unsupported(f"values of the type {dtype}")
        return self.graph.compact(self.graph.constant(np.array(value, dtype)))

    def outputs_of(self, closed: ClosedJaxpr | Jaxpr, inputs: Sequence[Node]) -> list[Node]:
        """Return the nodes of a jaxpr's results, given those of its arguments."""
        jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            nodes[variable] = self._constant(value, variable)

        def nodes_of(atoms: Sequence[object]) -> list[Node]:
            return [self._constant(atom.val, atom) if isinstance(atom, Literal) else nodes[atom] for atom in atoms]

        for equation in _live_equations(jaxpr):
            nodes.update(zip(equation.outvars, self._results_of(equation, nodes_of(equation.invars))))
        return nodes_of(jaxpr.outvars)

    def _results_of(self, equation: JaxprEqn, arguments: list[Node]) -> list[Node]:
        """Return the nodes of an equation's results."""
        name = equation.primitive.name
        if name in _CALLED:
            return self.outputs_of(equation.params[_CALLED[name]], arguments)
        if name in self._control:
            return self._control[name](equation, arguments)
        if equation.effects or any(dtype_of(variable) not in _KNOWN_DTYPES for variable in equation.outvars):
            raise Unsupported(name)
        return results_of(self.graph, equation, arguments)

    def wholes(self, nodes: Sequence[Node], shapes: Sequence[Shape]) -> list[Node]:
        """Return the nodes with all the elements of these shapes, as they pass from one program to another."""
        return [self.graph.whole(node, shape) for node, shape in zip(nodes, shapes, strict=True)]

    def _inner_program(
        self, shapes: Sequence[Shape], outputs_of: Callable[[list[Node]], list[Node]]
    ) -> tuple[Program, list[Node]]:
        """Return the program of a loop or a branch with inputs of these shapes, and its outer values."""
        self.depth += 1
        parameters = [self.graph.parameter(shape, self.depth) for shape in shapes]
        outputs = outputs_of([self.graph.compact(parameter) for parameter in parameters])
        self.depth -= 1
        return self.graph.program(parameters, outputs, self.depth + 1)

    def _step(self, run: Callable[..., object], arguments: Sequence[Node], equation: JaxprEqn) -> list[Node]:
        """Return the results of a loop or a branch."""
        graph = self.graph
        results = graph.call(run, [self.meter, *arguments], ())
        return [
            graph.compact(graph.call(operator.getitem, [results, graph.setting(position)], shape_of(variable), work=0))
            for position, variable in enumerate(equation.outvars)
        ]

    def _while(self, equation: JaxprEqn, arguments: list[Node]) -> list[Node]:
        """Return the last state of a while loop. Under `vmap` it has a condition for each lane."""
        graph = self.graph
        body_start = equation.params["cond_nconsts"]
        state_start = body_start + equation.params["body_nconsts"]
        shapes = [shape_of(variable) for variable in equation.outvars]
        lanes = shape_of(equation.params["cond_jaxpr"].jaxpr.outvars[0])

        def running_lanes(state: list[Node]) -> Node:
            (condition,) = self.outputs_of(equation.params["cond_jaxpr"], arguments[:body_start] + state)
            return graph.whole(condition, lanes)

        def goes_on(state: list[Node]) -> Node:
            return graph.call(np.any, [running_lanes(state)], ()) if lanes else running_lanes(state)

        def where_running(state: list[Node], updated: list[Node]) -> list[Node]:
            running = running_lanes(state)
            kept = []
            for old, new, shape in zip(self.wholes(state, shapes), updated, shapes):
                mask = graph.reshaped(running, lanes + (1,) * (len(shape) - len(lanes)))
                kept.append(graph.compact(graph.call(np.where, [mask, new, old], shape)))
            return kept

        def one_pass(state: list[Node]) -> list[Node]:
            updated = self.outputs_of(equation.params["body_jaxpr"], arguments[body_start:state_start] + state)
            if lanes:
                updated = where_running(state, updated)
            return [goes_on(updated), *self.wholes(updated, shapes)]

        body, outer = self._inner_program(shapes, one_pass)
        first = arguments[state_start:]
        return self._step(While(body, len(shapes)).run, [goes_on(first), *self.wholes(first, shapes), *outer], equation)

    def _scan(self, equation: JaxprEqn, arguments: list[Node]) -> list[Node]:
        """Return the last state of a scan, and its stacked results."""
        constant_count, state_size = _scan_counts(equation)
        jaxpr = equation.params["jaxpr"]

        def one_pass(inputs: list[Node]) -> list[Node]:
            outputs = self.outputs_of(jaxpr, arguments[:constant_count] + inputs)
            return self.wholes(outputs, [shape_of(atom) for atom in jaxpr.jaxpr.outvars])

        body, outer = self._inner_program([shape_of(atom) for atom in jaxpr.jaxpr.invars[constant_count:]], one_pass)
        given = self.wholes(arguments[constant_count:], [shape_of(atom) for atom in equation.invars[constant_count:]])
        positions = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
        result_types = tuple((shape_of(variable), dtype_of(variable)) for variable in equation.outvars[state_size:])
        scan = Scan(body, state_size, len(given) - state_size, positions, result_types)
        return self._step(scan.run, [*given, *outer], equation)

    def _cond(self, equation: JaxprEqn, arguments: list[Node]) -> list[Node]:
        """Return the results of the branch that the first argument numbers."""
        number, *operands = arguments
        for position, jaxpr in enumerate(equation.params["branches"]):
            if number.equals(position):
                return self.outputs_of(jaxpr, operands)
        shapes = [shape_of(atom) for atom in equation.invars[1:]]
        result_shapes = [shape_of(variable) for variable in equation.outvars]

        def results_of_branch(jaxpr: ClosedJaxpr, inputs: list[Node]) -> list[Node]:
            return self.wholes(self.outputs_of(jaxpr, inputs), result_shapes)

        values = self.wholes(operands, shapes)
        branches, outer_places = [], []
        for jaxpr in equation.params["branches"]:
            program, outer = self._inner_program(shapes, partial(results_of_branch, jaxpr))
            branches.append(program)
            outer_places.append(slice(len(values), len(values) + len(outer)))
            values += outer
        return self._step(Switch(branches, len(shapes), outer_places).run, [number, *values], equation)


def translated(jaxpr: ClosedJaxpr) -> tuple[Program, int]:
    """Return a jaxpr's program, whose first input is the meter, and the number of all its steps.

    Raises:
        Unsupported: If the jaxpr holds a primitive, a parameter or a type that has no translation.
    """
    translation = _Translation()
    graph = translation.graph
    parameters = [graph.parameter(shape_of(variable), 0) for variable in jaxpr.jaxpr.invars]
    with np.errstate(all="ignore"):
        outputs = translation.outputs_of(jaxpr, [graph.compact(parameter) for parameter in parameters])
        outputs = translation.wholes(outputs, [shape_of(atom) for atom in jaxpr.jaxpr.outvars])
    program, _ = graph.program([translation.meter, *parameters], outputs, 0)
    return program, graph.size
