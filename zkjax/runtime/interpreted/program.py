"""`Program`: a straight list of NumPy calls over registers, with a count of the work that it takes. No JAX."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Value = np.ndarray | np.generic
"""An array, or a NumPy scalar. No step changes a value, so values may share their memory."""
Shape = tuple[int, ...]


class Unsupported(Exception):
    """A jaxpr holds something that has no translation."""


class OverBudget(Exception):
    """A program has taken more work than it was allowed."""


class Meter:
    """The work of one run. Its unit is one element of a simple NumPy operation, which takes about a nanosecond."""

    def __init__(self, budget: float) -> None:
        self.budget = budget
        self.spent = 0.0

    def charge(self, work: float) -> None:
        """Count work that is about to be done, or raise `OverBudget`."""
        self.spent += work
        if self.spent > self.budget:
            raise OverBudget


class Step(NamedTuple):
    """One call."""

    function: Callable[..., object]
    read: Callable[[list[object]], Sequence[object]]
    """Gives the arguments from the registers."""
    target: int
    """The register of the result."""


class Program(NamedTuple):
    """A function of some values. A loop is one step, whose function holds the programs of its parts."""

    registers: list[object]
    """At the start. The inputs belong in the first ones; of the others, some hold constants."""
    steps: list[Step]
    outputs: list[int]
    """The registers that hold the results at the end."""
    work: float
    """Of one run, apart from what its loops charge as they go."""

    def run(self, meter: Meter, inputs: Sequence[object]) -> list[Value]:
        """Return the results for these inputs."""
        meter.charge(self.work)
        registers = self.registers.copy()
        registers[: len(inputs)] = inputs
        for function, read, target in self.steps:
            registers[target] = function(*read(registers))
        return [registers[output] for output in self.outputs]  # type: ignore[misc]  # outputs are values
