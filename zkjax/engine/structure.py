"""The static shape of a fitting problem. The points themselves are data, so that they share compiled code."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from zkjax.distributions.base import Base
from zkjax.distributions.links import IDENTITY, LOG, Link
from zkjax.distributions.model import Model
from zkjax.distributions.truncation import Truncated

INFLATE, MODIFY, HURDLE = "inflate", "modify", "hurdle"


@dataclass(frozen=True)
class Structure:
    """A model's parts are the base's parameters and then the masses.

    A hurdle has the masses P(Y = k), and its base is conditioned on missing the points. `MODIFY` is the same
    family without covariates, in terms of the signed masses pi_k.
    """

    body: Truncated
    kind: str
    widths: tuple[int | None, ...]
    """For each part, its number of columns, or None if it has no formula."""

    @staticmethod
    @lru_cache(maxsize=256)
    def of(model: Model, widths: tuple[int | None, ...] | None = None) -> "Structure":
        widths = widths or (None,) * len(model.parameter_names)
        kind = INFLATE if not model.modify else HURDLE if any(widths) else MODIFY
        return Structure(model._body, kind, widths)

    @property
    def base(self) -> Base:
        return self.body.base

    @property
    def base_parts(self) -> range:
        return range(len(self.base.parameters))

    @property
    def mass_parts(self) -> range:
        return range(len(self.base.parameters), len(self.widths))

    @property
    def varying_masses(self) -> list[int]:
        return [part for part in self.mass_parts if self.widths[part]]

    @property
    def constant_masses(self) -> list[int]:
        return [part for part in self.mass_parts if not self.widths[part]]

    @property
    def is_table(self) -> bool:
        return not any(self.widths)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each part lies in the parameter vector."""
        ends = np.cumsum([0, *(width or 1 for width in self.widths)]).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    def positions(self, parts: list[int]) -> np.ndarray:
        return np.array([i for part in parts for i in range(self.size)[self.slices[part]]], int)

    def link(self, part: int) -> Link:
        """From a part to its linear predictor, or to the scale on which it is searched."""
        if part in self.mass_parts:
            return IDENTITY
        if self.widths[part] and self.base.parameters[part].reaches_zero:
            return LOG
        return self.base._link(part)

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which parameters may end exactly at 0."""
        parts = [p for p in self.base_parts if self.base.parameters[p].reaches_zero and not self.widths[p]]
        parts += self.constant_masses if self.kind != MODIFY else []
        return np.isin(np.arange(self.size), self.positions(parts))

    @cached_property
    def sets_series_length(self) -> np.ndarray:
        """Which bounded parameters belong to a base whose normaliser is summed."""
        in_base = np.isin(np.arange(self.size), self.positions(list(self.base_parts)))
        return self.bounded & in_base & (not self.base.normalised)

    @property
    def least_cells(self) -> int:
        """The width to which narrow tables are padded. A linear base pays next to nothing for spare cells."""
        return 32 if self.base._linear else 16

    def as_hurdle(self) -> "Structure":
        return replace(self, kind=HURDLE) if self.mass_parts else self
