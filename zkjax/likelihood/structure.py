"""The static shape of a fitting problem. The points themselves are data, so that they share compiled code."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Bool, Int

from zkjax.distributions.base import Base
from zkjax.distributions.links import IDENTITY, LOG, Link
from zkjax.distributions.model import Model
from zkjax.distributions.truncation import TruncatedBase
from zkjax.likelihood.random_effects import RandomEffects

INFLATE, MODIFY, HURDLE = "inflate", "modify", "hurdle"


@dataclass(frozen=True)
class Structure:
    """All of a model that decides its compiled code.

    A model's *parts* are the base's parameters and then the masses. A part without covariates is one entry of the
    parameter vector, and a part with covariates has a coefficient for each column. The parameters of any random
    effects come last, and belong to no part.
    """

    truncated: TruncatedBase
    kind: str
    """`INFLATE` for masses of at least 0, or for none. A `HURDLE` has the masses P(Y = k), and a base conditioned on
    missing the points. `MODIFY` is the same family without covariates, in terms of the signed masses pi_k."""
    widths: tuple[int | None, ...]
    """For each part, its number of columns, or None if it has no covariates."""
    random: RandomEffects | None = None

    @staticmethod
    @lru_cache(maxsize=256)
    def of(model: Model, widths: tuple[int | None, ...] | None = None) -> "Structure":
        """Return the structure of a model whose parts have these numbers of columns; by default, none."""
        widths = widths or (None,) * len(model.parameter_names)
        kind = INFLATE
        if model.modify:
            kind = HURDLE if any(widths) else MODIFY
        return Structure(model._truncated, kind, widths)

    @property
    def base(self) -> Base:
        """The base, without its truncation."""
        return self.truncated.base

    @property
    def effects(self) -> RandomEffects:
        """The random effects of a model that has some."""
        assert self.random is not None, "the model has no random effects"
        return self.random

    @cached_property
    def fixed(self) -> "Structure":
        """The same model without its random effects."""
        return self if self.random is None else replace(self, random=None)

    @property
    def likelihood_base(self) -> TruncatedBase:
        """The truncated base, as it is summed for everything but draws."""
        return replace(self.truncated.for_likelihood(), may_collapse=not self.is_table)

    @property
    def base_parts(self) -> range:
        """The parts that are parameters of the base."""
        return range(len(self.base.parameters))

    @property
    def mass_parts(self) -> range:
        """The parts that are masses, in the order of their points."""
        return range(len(self.base.parameters), len(self.widths))

    @property
    def varying_masses(self) -> list[int]:
        """The masses that have covariates. Their predictors are log-odds against the base."""
        return [part for part in self.mass_parts if self.widths[part]]

    @property
    def constant_masses(self) -> list[int]:
        """The masses without covariates. They are searched as probabilities."""
        return [part for part in self.mass_parts if not self.widths[part]]

    @property
    def is_inflated(self) -> bool:
        """Whether there is at least one mass, and none can be negative."""
        return self.kind == INFLATE and bool(self.mass_parts)

    @property
    def is_table(self) -> bool:
        """Whether no part has covariates, so that the data are a frequency table."""
        return not any(self.widths)

    def is_exact_table(self, binned: bool) -> bool:
        """Return whether the data are a frequency table without bins."""
        return self.is_table and not binned

    def reduces_to_sums(self, binned: bool = False) -> bool:
        """Return whether the likelihood needs only the points' frequencies and a few sums over the other counts."""
        return self.is_exact_table(binned) and self.base._linear

    @cached_property
    def slices(self) -> list[slice]:
        """Where each part lies in the parameter vector."""
        ends = itertools.accumulate((width or 1 for width in self.widths), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.slices[-1].stop + (self.random.size if self.random else 0)

    @cached_property
    def part_of(self) -> Int[np.ndarray, " parameters"]:
        """The part that each parameter belongs to. Those of random effects have the number after the last part's."""
        lengths = [width or 1 for width in self.widths]
        return np.repeat(np.arange(len(lengths) + 1), [*lengths, self.size - sum(lengths)])

    @cached_property
    def spreads(self) -> range:
        """The positions of the random effects' standard deviations. Their correlations follow."""
        return range(self.fixed.size, self.fixed.size + (self.random.dimension if self.random else 0))

    def positions(self, parts: Iterable[int]) -> Int[np.ndarray, " chosen"]:
        """Return the positions of these parts' parameters in the parameter vector."""
        everywhere = range(self.size)
        return np.array([position for part in parts for position in everywhere[self.slices[part]]], int)

    def mask(self, parts: Iterable[int]) -> Bool[np.ndarray, " parameters"]:
        """Return which parameters belong to these parts."""
        return np.isin(np.arange(self.size), self.positions(parts))

    def link(self, part: int) -> Link:
        """Return the map from a part to its linear predictor, or to the scale on which it is searched."""
        if part in self.mass_parts:
            return IDENTITY
        if self.widths[part] and self.base.parameters[part].reaches_zero:
            return LOG
        return self.base._link(part)

    @cached_property
    def bounded(self) -> Bool[np.ndarray, " parameters"]:
        """Which parameters may end exactly at 0."""
        parameters = self.base.parameters
        parts = [part for part in self.base_parts if parameters[part].reaches_zero and not self.widths[part]]
        if self.kind != MODIFY:
            parts += self.constant_masses
        return self.mask(parts) | np.isin(np.arange(self.size), self.spreads)

    @cached_property
    def sets_series_length(self) -> Bool[np.ndarray, " parameters"]:
        """Which bounded parameters belong to a base whose normaliser is summed."""
        return self.bounded & self.mask(self.base_parts) & (not self.base.normalised)

    @cached_property
    def sets_inner_search(self) -> Bool[np.ndarray, " parameters"]:
        """Which bounded parameters belong to a base that solves a series in each row of a regression."""
        return self.bounded & self.mask(self.base_parts) & (self.base._holds_series and not self.is_table)

    def with_any_columns(self) -> "Structure":
        """Return the structure that stands for all whose parts differ from these only in their numbers of columns."""
        return replace(self, widths=tuple(width and 1 for width in self.widths))

    def as_hurdle(self) -> "Structure":
        """Return the structure whose masses are P(Y = k)."""
        return replace(self, kind=HURDLE) if self.mass_parts else self
