"""The flags that say which data to read and which model to fit, as typed. No JAX."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class DataFlags:
    """The file of `fit` or `compare`, and how to read it. The commands' help describes each flag."""

    file: str
    column: str | None
    frequency: str | None
    layout: str | None
    recode: str | None
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    replace: list[str] | None
    formula: str | None
    exposure: str | None
    offset: str | None
    # Only `fit` has these.
    inflation: str | None = None
    dispersion: str | None = None
    by: list[str] | None = None

    @property
    def formulas(self) -> list[str]:
        """The formulas that were given."""
        return [text for text in (self.formula, self.inflation, self.dispersion) if text]

    @property
    def needs_rows(self) -> bool:
        """Whether the file must be read row by row, rather than as a frequency table."""
        return bool(self.formulas or self.by or self.exposure or self.offset)


@dataclass(frozen=True, kw_only=True)
class ModelFlags:
    """The model of `fit`."""

    base: str
    trials: int | None
    inflate: list[str] | None
    modify: list[str] | None
    support: str | None
