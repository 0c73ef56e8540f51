"""Loops and branches, as steps that run programs of their own. No JAX.

Each takes the meter, and then the values that its programs need. A program's last inputs are its *outer* values, which
are computed before the loop or branch.
"""

from typing import NamedTuple

import numpy as np

from zkjax.runtime.interpreted.program import Meter, Program, Shape, Value


class While(NamedTuple):
    """A loop that takes whether to begin, its first state, and its outer values."""

    body: Program
    """Gives whether to go on, and the next state."""
    state_size: int

    def run(self, meter: Meter, goes_on: Value, *values: Value) -> list[Value]:
        """Return the last state."""
        state = list(values[: self.state_size])
        outer = values[self.state_size :]
        while goes_on:
            goes_on, *state = self.body.run(meter, (*state, *outer))
        return state


class Scan(NamedTuple):
    """A loop along the first axis of some arrays. It takes its first state, those arrays, and its outer values."""

    body: Program
    """Takes the state and a slice of each array, and gives the next state and a slice of each result."""
    state_size: int
    array_count: int
    positions: range
    result_types: tuple[tuple[Shape, np.dtype], ...]

    def run(self, meter: Meter, *values: np.ndarray) -> list[Value]:
        """Return the last state, and then the results."""
        state: list[Value] = list(values[: self.state_size])
        arrays = values[self.state_size : self.state_size + self.array_count]
        outer = values[self.state_size + self.array_count :]
        results = [np.empty(shape, dtype) for shape, dtype in self.result_types]
        for position in self.positions:
            slices = [array[position] for array in arrays]
            outputs = self.body.run(meter, (*state, *slices, *outer))
            state = outputs[: self.state_size]
            for result, part in zip(results, outputs[self.state_size :]):
                result[position] = part
        return [*state, *results]


class Switch(NamedTuple):
    """A choice of programs. It takes the number of one, the operands of all, and then each one's outer values."""

    branches: list[Program]
    operand_count: int
    outer_places: list[slice]

    def run(self, meter: Meter, number: np.integer, *values: Value) -> list[Value]:
        """Return the results of the chosen branch."""
        inputs = values[: self.operand_count] + values[self.outer_places[number]]
        return self.branches[number].run(meter, inputs)
