"""From the values of a formula's factors to its design, by formulaic.

A study's threads code their blocks side by side, so `coded` parses nothing and leaves the filters of warnings alone.
All threads share those filters, and in Python 3.11.7 two threads in `ast.parse` can raise a `SystemError`.
"""

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data.formulas.factors import Factor, Values
from zkjax.data.formulas.terms import Terms
from zkjax.errors import InputError

if TYPE_CHECKING:
    from formulaic import ModelMatrix

Matrix = Float[np.ndarray, "rows columns"]


class Coded(NamedTuple):
    """A design as formulaic builds it."""

    matrix: Matrix
    names: list[str]
    positions: list[list[int]]
    """Those of each term's columns."""


def _model_matrix(terms: Terms, given: Mapping[str, object], rows: int) -> "ModelMatrix":
    """Return formulaic's design, given each factor by its stand-in."""
    import formulaic
    from formulaic.parser import types

    # Formulaic would parse a literal, even the intercept's 1, so it looks up the numbers as it does the factors.
    numbers = {number: formulaic.FactorValues(float(number), kind="constant") for number in terms.numbers}
    looked_up = [types.Term([types.Factor(word, eval_method="lookup") for word in term]) for term in terms.expanded]
    formula = formulaic.Formula(looked_up, _ordering="none")
    # The frame only tells formulaic the number of rows.
    frame = pd.DataFrame({"": np.zeros(rows)})
    return formulaic.model_matrix(formula, frame, context={**given, **numbers}, na_action="ignore", output="numpy")


def coded(terms: Terms, factors: Mapping[str, Factor], values: Mapping[str, Values], rows: int) -> Coded:
    """Return the design in which each factor has these values. It rests on nothing but the factors' levels."""
    from formulaic.errors import FormulaicError

    given = {key: factor.for_formulaic(values[key]) for key, factor in factors.items()}
    try:
        with np.errstate(all="ignore"):
            design = _model_matrix(terms, given, rows)
    except (FormulaicError, TypeError, ValueError, AttributeError) as error:
        text = " ".join(terms.unmasked(terms.masked).split())
        raise InputError(f"the formula {text!r} cannot be used: {str(error).splitlines()[0]}") from None
    spec = design.model_spec
    matrix = np.array(design, float)
    positions = [list(indices) for indices in spec.term_indices.values()]
    for product, indices in zip(terms.products, positions):
        for key in product:
            if factors[key].levels is not None:
                matrix[np.ix_(np.isnan(values[key][:, 0]), indices)] = np.nan
    return Coded(matrix, [terms.unmasked(name) for name in spec.column_names], positions)


def coded_when_fitted(terms: Terms, factors: Mapping[str, Factor], rows: int) -> Coded:
    """Return the design of the fitted rows, or raise `InputError` if a `levels=` lacks one of their levels.

    No other rows need this check, since they can have no other levels.
    """
    from formulaic.errors import DataMismatchWarning

    values = {key: factor.fitted for key, factor in factors.items()}
    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            return coded(terms, factors, values, rows)
    except DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise InputError(f"levels= leaves out levels that the rows have: {levels[0] if levels else warning}") from None
