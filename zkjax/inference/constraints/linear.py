"""`Constraints`: linear equations in a model's parameters, reduced and checked."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.errors import InputError
from zkjax.likelihood.structure import Structure

# What is left of an entry after elimination is rounding if it is this small a share of the terms that made it.
_CANCELLED = 1e-10


class Constraints(NamedTuple):
    """The hypothesis `matrix @ params = values`, in reduced row echelon form."""

    matrix: Float[np.ndarray, "constraints parameters"]
    values: Float[np.ndarray, " constraints"]

    @classmethod
    def of(cls, equations: Float[np.ndarray, "equations _parameters"]) -> "Constraints":
        """Return the constraints for rows of coefficients, each followed by its value, or raise `InputError`."""
        rows = np.array(equations, float)
        rank = 0
        for column in range(rows.shape[1] - 1):
            if not rows[rank:, column].any():
                continue
            pivot = rank + np.abs(rows[rank:, column]).argmax()
            rows[[rank, pivot]] = rows[[pivot, rank]]
            pivot_row = rows[rank] / rows[rank, column]
            removed = np.outer(rows[:, column], pivot_row)
            rows = np.where(np.abs(rows - removed) <= _CANCELLED * np.abs(removed), 0, rows - removed)
            rows[rank] = pivot_row
            rank += 1
        if rows[rank:, -1].any():
            raise InputError("the constraints contradict each other")
        if not rank:
            raise InputError("the constraints hold whatever the parameters are")
        return cls(rows[:rank, :-1], rows[:rank, -1])

    @property
    def df(self) -> int:
        """The number of independent constraints."""
        return len(self.values)

    @property
    def involved(self) -> Bool[np.ndarray, " parameters"]:
        """Which parameters some constraint has."""
        return np.any(self.matrix, axis=0)

    @property
    def leading(self) -> Int[np.ndarray, " constraints"]:
        """The first parameter of each constraint, which no other has."""
        return (self.matrix != 0).argmax(1)

    @property
    def fixed(self) -> dict[int, float]:
        """The value of each parameter that the constraints determine, by its position."""
        is_alone = np.count_nonzero(self.matrix, axis=1) == 1
        return dict(zip(self.leading[is_alone].tolist(), self.values[is_alone].tolist()))

    def one_sided(self, bounded: Bool[np.ndarray, " parameters"]) -> list[int]:
        """Return the positions of the parameters that are put at 0, the end of their range."""
        return [position for position, value in self.fixed.items() if bounded[position] and value == 0]

    def free_directions(self) -> Float[np.ndarray, "parameters free"]:
        """Return a basis of the directions in which the parameters may move: one for each that leads no constraint."""
        return np.delete(self.substitution(), self.leading, axis=1)

    def substitution(self) -> Float[np.ndarray, "parameters parameters"]:
        """Return T, for which params = T u if u is the parameters with each constraint's sum in its leading place."""
        basis = np.eye(self.matrix.shape[1])
        basis[self.leading] = 2 * basis[self.leading] - self.matrix
        return basis

    def parts(self, structure: Structure) -> Int[np.ndarray, " constraints"] | None:
        """Return the part of the model that each constraint lies in, or None if one spans several."""
        of_leading = structure.part_of[self.leading]
        is_elsewhere = (self.matrix != 0) & (structure.part_of != of_leading[:, None])
        return None if is_elsewhere.any() else of_leading
