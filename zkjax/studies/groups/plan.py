"""`Groups`: how the rows of a scenario fall into groups, and the covariates that belong to whole groups."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int, Shaped

from zkjax import limits
from zkjax.errors import InputError
from zkjax.studies.covariates import Covariates
from zkjax.studies.describing import Json, plain
from zkjax.studies.groups.sizes import GroupSizes

_Columns = dict[str, Shaped[np.ndarray, " rows"]]

FEWEST_GROUPS = 2


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of one scenario."""

    column: str
    """The name of the column that holds each row's group, as a number from 0."""
    count: int
    sizes: GroupSizes
    covariates: Covariates | None
    """Those that are constant within a group."""

    @cached_property
    def _size_of_each(self) -> Int[np.ndarray, " groups"]:
        """The number of rows in each group."""
        rows = self.count * self.sizes.mean
        limits.require_within("the number of groups times their size", rows, limits.ARRAY_CELLS // 50)
        return self.sizes.of_groups(self.count)

    @property
    def n(self) -> int:
        """The number of rows in all groups together."""
        return int(self._size_of_each.sum())

    @property
    def of_rows(self) -> Int[np.ndarray, " rows"]:
        """The group of each row."""
        return np.repeat(np.arange(self.count), self._size_of_each)

    @property
    def recipe(self) -> Json:
        """What the groups add to the seed of the data, so its form must not change."""
        return plain([self.count, self.sizes, self.covariates and self.covariates.plain_recipe])

    @property
    def _given(self) -> _Columns:
        """The values of the groups' covariates that are given, such as the arms of a trial."""
        if self.covariates is None or callable(self.covariates.recipe):
            return {}
        return {name: settings["values"] for name, settings in self.covariates.recipe.items() if "values" in settings}

    @property
    def is_given(self) -> bool:
        """Whether nothing about the groups' covariates is random."""
        return self.covariates is None or (self.covariates.is_given and self.sizes.are_equal)

    @property
    def balanced_step(self) -> int:
        """The fewest groups that take all given values equally often, or 1 if the scenario's own do not."""
        cycle = math.lcm(*map(len, self._given.values()))
        return 1 if self.count % cycle else cycle

    def _by_group(self, generator: np.random.Generator, count: int, is_shuffled: bool) -> _Columns:
        """Return the covariates of so many groups. Given values move together, which keeps a factorial balanced."""
        if self.covariates is None:
            return {}
        columns = self.covariates.draw(generator, count)
        if not is_shuffled:
            return columns
        order = generator.permutation(count)
        return {name: column[order] for name, column in columns.items()}

    def draw(self, generator: np.random.Generator) -> _Columns:
        """Return each row's group, and the covariates of that group."""
        # Groups of one size are exchangeable, so only unequal ones need to be randomised to their arms.
        by_group = self._by_group(generator, self.count, is_shuffled=not self.sizes.are_equal)
        of_rows = self.of_rows
        return {self.column: of_rows} | {name: column[of_rows] for name, column in by_group.items()}

    def pilot(self, generator: np.random.Generator, rows: int) -> _Columns:
        """Return the same columns for building formulas. Each row is a group, so that rare levels occur."""
        by_group = self._by_group(generator, rows, is_shuffled=True)
        if self.column in by_group:
            raise InputError(f"{self.column!r} numbers the groups, so it cannot be among the group_covariates")
        return {self.column: np.arange(rows)} | by_group
