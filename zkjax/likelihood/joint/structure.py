"""The static shape of a joint model, and its rows."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from zkjax.data.rows import ArrayT, Rows
from zkjax.likelihood.structure import Structure
from zkjax.runtime.padding import Padding


@dataclass(frozen=True)
class JointStructure:
    """All of a joint model that decides its compiled code.

    The parameter vector holds each margin's parameters in turn, and then a correlation for each pair of responses.
    """

    margins: tuple[Structure, ...]

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The two responses of each correlation."""
        return list(itertools.combinations(range(len(self.margins)), 2))

    @property
    def is_pairwise(self) -> bool:
        """Whether the likelihood is a sum over several pairs, and so not the model's own."""
        return len(self.margins) > 2

    @property
    def is_table(self) -> bool:
        """Whether no response has covariates."""
        return all(margin.is_table for margin in self.margins)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each margin lies in the parameter vector."""
        ends = itertools.accumulate((margin.size for margin in self.margins), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def correlations(self) -> slice:
        """Where the correlations lie."""
        return slice(self.slices[-1].stop, self.size)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.slices[-1].stop + len(self.pairs)

    def position_of(self, first: int, second: int) -> int:
        """Return the position of two responses' correlation."""
        return self.correlations.start + self.pairs.index((min(first, second), max(first, second)))

    def mask_of(self, by_margin: list[Bool[np.ndarray, " _parameters"]]) -> Bool[np.ndarray, " parameters"]:
        """Return the margins' masks as one, which is false for the correlations."""
        return np.concatenate([*by_margin, np.zeros(len(self.pairs), bool)])

    @cached_property
    def bounded(self) -> Bool[np.ndarray, " parameters"]:
        """Which parameters may end exactly at 0."""
        return self.mask_of([margin.bounded for margin in self.margins])

    @cached_property
    def part_of(self) -> Int[np.ndarray, " parameters"]:
        """A number for the part that each parameter belongs to. Each correlation is a part of its own."""
        firsts = [where.start + margin.part_of for where, margin in zip(self.slices, self.margins)]
        return np.concatenate([*firsts, np.arange(self.correlations.start, self.size)])

    @cached_property
    def pair_number(self) -> Int[np.ndarray, "responses responses"]:
        """The position among the `pairs` of each two responses, in either order; -1 on the diagonal."""
        numbers = np.full((len(self.margins),) * 2, -1)
        for number, (first, second) in enumerate(self.pairs):
            numbers[first, second] = numbers[second, first] = number
        return numbers

    def correlation_matrices(
        self, params: Float[np.ndarray, "datasets parameters"]
    ) -> Float[np.ndarray, "datasets responses responses"]:
        """Return the correlations of the latent normals, as matrices."""
        numbers = self.pair_number
        return np.where(numbers < 0, 1, params[:, self.correlations][:, numbers])

    def has_valid_correlations(self, params: Float[np.ndarray, "datasets parameters"]) -> Bool[np.ndarray, " datasets"]:
        """Return which correlation matrices are positive definite."""
        return np.linalg.eigvalsh(np.nan_to_num(self.correlation_matrices(params)))[:, 0] > 0


class JointRows(NamedTuple, Generic[ArrayT]):
    """Each response's counts and covariates, for the same rows with the same weights."""

    margins: tuple[Rows[ArrayT], ...]

    @property
    def weight(self) -> Real[ArrayT, "*#datasets rows"]:
        """How many observations each row stands for."""
        return self.margins[0].weight

    @property
    def length(self) -> int:
        """The number of rows in each dataset, padding included."""
        return self.margins[0].length

    def paddings(self) -> list[Padding]:
        """Return the padding of each array, in the order of the tree's leaves."""
        return [padding for margin in self.margins for padding in margin.paddings()]
