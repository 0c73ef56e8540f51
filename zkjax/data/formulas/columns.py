"""`Columns`: a formula fitted to a frame, which gives the design of those rows and of any others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd

from zkjax.data.columns import require_aligned
from zkjax.data.formulas.coding import Matrix, coded, coded_when_fitted
from zkjax.data.formulas.expressions import Expression, names_in, resolved
from zkjax.data.formulas.factors import Factor, Values
from zkjax.data.formulas.scope import NO_SCOPE, Scope, has_own
from zkjax.data.formulas.terms import Terms, terms_of
from zkjax.data.frames import column
from zkjax.errors import InputError, warn_of_fit


class Term(NamedTuple):
    """One term of a fitted formula."""

    factors: tuple[Factor, ...]
    """The intercept has none."""
    positions: list[int]
    """Those of its columns in the design."""

    @property
    def label(self) -> str:
        """The term as a formula would spell it."""
        return ":".join(factor.label for factor in self.factors) or "Intercept"


@dataclass(frozen=True, eq=False)
class Columns:
    """A fitted formula: it remembers its levels, knots and centres for new rows."""

    parsed: Terms
    factors: Mapping[str, Factor]
    """By their stand-ins."""
    names: list[str]
    """Of the design's columns."""
    terms: list[Term]

    @property
    def variables(self) -> list[str]:
        """The columns of the frame that it reads."""
        return list(dict.fromkeys(name for factor in self.factors.values() for name in factor.variables))

    def factor_values(self, frame: pd.DataFrame) -> dict[str, Values]:
        """Return each factor's values in rows that lack no variable, or raise `InputError`."""
        for name in self.variables:
            column(frame, name)
        return {key: factor.values(frame) for key, factor in self.factors.items()}

    def design(self, values: Mapping[str, Values], rows: int) -> Matrix:
        """Return the design of so many rows, in which the factors have these values."""
        return coded(self.parsed, self.factors, values, rows).matrix

    def values(self, frame: pd.DataFrame) -> Matrix:
        """Return the design of rows that lack no variable."""
        return self.design(self.factor_values(frame), len(frame))

    def refitted(self, frame: pd.DataFrame) -> "Columns":
        """Return the same columns for another dataset, with each factor `Factor.refitted`."""
        factors = {key: factor.refitted(frame) for key, factor in self.factors.items()}
        products = [tuple(factors[key] for key in product) for product in self.parsed.products]
        terms = [Term(product, term.positions) for product, term in zip(products, self.terms)]
        return replace(self, factors=factors, terms=terms)


@dataclass(frozen=True)
class Formula:
    """The right side of a formula, with each name resolved to a column or to one of the caller's objects."""

    text: str
    parsed: Terms
    expressions: Mapping[str, Expression]
    """By their stand-ins."""

    @classmethod
    def of(cls, text: str, frame: pd.DataFrame, scope: Scope = NO_SCOPE) -> "Formula":
        """Return the formula for a frame with these columns, or raise `InputError`."""
        parsed = terms_of(text, _boolean_columns(frame) if "^" in text else ())
        expressions = {key: resolved(code, frame.columns, scope) for key, code in parsed.codes.items()}
        for label in parsed.idle:
            warn_of_fit(f"the formula {text!r} takes away {label}, which it never had: write I(a - b) for a difference")
        return cls(text, parsed, {key: expressions[key] for key in parsed.used})

    @property
    def variables(self) -> list[str]:
        """The columns of the frame that it reads."""
        return list(dict.fromkeys(name for expression in self.expressions.values() for name in expression.variables))

    def fitted_to(self, frame: pd.DataFrame) -> tuple[Columns, Matrix]:
        """Return the formula fitted to rows that lack no variable, and their design."""
        factors = {key: Factor.of(expression, frame) for key, expression in self.expressions.items()}
        design = coded_when_fitted(self.parsed, factors, len(frame))
        if not design.names:
            raise InputError(f"the formula {self.text!r} has no columns")
        products = [tuple(factors[key] for key in product) for product in self.parsed.products]
        terms = list(map(Term, products, design.positions))
        for term in terms:
            if not term.positions and any(
                factor.levels is not None and len(factor.levels) < 2 for factor in term.factors
            ):
                warn_of_fit(f"the term {term.label} has no coefficient, because a category in it has a single level")
        return Columns(self.parsed, factors, design.names, terms), design.matrix


def _boolean_columns(frame: pd.DataFrame) -> tuple[str, ...]:
    """Return the names of the columns that hold true or false."""
    return tuple(name for name, values in frame.items() if pd.api.types.infer_dtype(values) == "boolean")


def with_callers_columns(frame: pd.DataFrame, texts: list[str], scope: Scope) -> pd.DataFrame:
    """Return the frame with a column for each of the caller's arrays that a formula uses and that has its length.

    As columns they lose the same rows as the others do, and new rows must bring their own.
    """
    arrays = {}
    for text in texts:
        for code in terms_of(text).codes.values():
            for name in names_in(code):
                if name in frame.columns or not has_own(scope, name, is_called=False):
                    continue
                value = scope[name]
                shape = (len(value),) if isinstance(value, list) and code.tree is None else getattr(value, "shape", ())
                if shape == (len(frame),):
                    arrays[name] = value
                elif hasattr(value, "columns") and shape[:1] == (len(frame),):
                    raise InputError(f"a formula names columns by themselves: write x, and not {name}.x or {name}['x']")
    require_aligned(frame, **arrays)
    return frame.assign(**arrays) if arrays else frame
