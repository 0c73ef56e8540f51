"""The flags that say which data to read, which model to fit and what to report, as typed. No JAX."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict


@dataclass(frozen=True, kw_only=True)
class DataFlags:
    """A command's file, and how to read it. The commands' help describes each flag."""

    file: str
    column: str | None = None
    frequency: str | None = None
    layout: str | None = None
    recode: str | None = None
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    replace: list[str] | None
    header: bool | None
    formula: str | None
    exposure: str | None
    offset: str | None
    trials: str | None = None
    """The column of a binomial's trials."""
    inflation: str | None = None
    dispersion: str | None = None
    by: list[str] | None = None
    sampling_weights: str | None = None
    design: tuple[str, ...] = ()
    """The columns of clusters and strata."""
    effects_by: list[str] | None = None
    quadrature: int | None = None

    @property
    def formulas(self) -> list[str]:
        """The formulas that were given."""
        return [text for text in (self.formula, self.inflation, self.dispersion) if text]

    @property
    def needs_rows(self) -> bool:
        """Whether the file must be read row by row, rather than as a frequency table."""
        vectors = (self.exposure, self.offset, self.trials, self.sampling_weights)
        return bool(self.formulas or self.by or any(vectors) or self.design)


@dataclass(frozen=True, kw_only=True)
class MatrixFlags:
    """What `fit-columns` needs beside its file."""

    covariates: str | None
    names: Path | None
    transpose: bool
    exclude: list[str]
    total_exposure: bool


@dataclass(frozen=True, kw_only=True)
class ModelFlags:
    """The model to fit."""

    base: str
    trials: str | None
    inflate: list[str] | None
    modify: list[str] | None
    support: str | None

    @property
    def trials_column(self) -> str | None:
        """The column that --trials names, or None if it gives a number or nothing."""
        return None if self.trials is None or re.fullmatch(r"\s*[-+]?\d+(_\d+)*\s*", self.trials) else self.trials


class ErrorOptions(TypedDict):
    """The arguments of a fit's methods that choose the standard errors."""

    se: str | None
    cluster: str | None
    strata: str | None


@dataclass(frozen=True, kw_only=True)
class ResultFlags:
    """What a command reports, and with which standard errors."""

    se: str | None
    cluster: str | None
    strata: str | None
    exp: bool = False
    test: list[str] | None
    test_method: str
    effects: bool = False
    effects_on: str | None = None
    effects_at: list[str] | None = None
    effects_by: list[str] | None = None
    discrete: bool = False
    random_effects: bool = False

    @property
    def errors(self) -> ErrorOptions:
        """The choice of standard errors, as keywords."""
        return ErrorOptions(se=self.se, cluster=self.cluster, strata=self.strata)

    @property
    def wants_effects(self) -> bool:
        """Whether any flag of the effects was given."""
        return bool(self.effects or self.effects_on or self.effects_at or self.effects_by or self.discrete)
