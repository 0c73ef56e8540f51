"""Columns from a formula, through formulaic."""

import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax import limits
from zkjax.errors import InputError, require_choice

if TYPE_CHECKING:
    from formulaic import ModelSpec

_QUOTED_NAME = re.compile(r"`([^`]*)`")
_NAME_IN_Q = re.compile(r"Q\(['\"](.*?)['\"]\)")
_STRING = re.compile(r"'[^']*'|\"[^\"]*\"")
# A name that no "(" or "=" follows, which would make it a function or a keyword.
_BARE_NAME = re.compile(r"(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))")
# The "age" of "age.clip(0, 80)".
_NAME_BEFORE_METHOD = re.compile(r"(?<![\w.])([^\W\d]\w*)\.\w+\(")
# Quoted names match too, so that a dot inside one is passed over.
_QUOTED_NAME_OR_LONE_DOT = re.compile(r"`[^`]*`|(?<![\w.)\]])\.(?![\w.])")
_QUOTED_OR_BRACKETED = re.compile(r"`.*?`|\(.*\)|\{.*\}")


# Frames


def as_frame(data: object) -> pd.DataFrame:
    """Return a pandas frame with distinct column names, from a pandas or Polars frame or a dict of columns."""
    # On a pandas frame, these attributes would be columns.
    if hasattr(data, "collect") and not isinstance(data, pd.DataFrame):
        data = data.collect()
    if hasattr(data, "to_pandas") and not isinstance(data, pd.DataFrame):
        data = data.to_pandas()
    if isinstance(data, dict) and all(np.ndim(values) == 1 for values in data.values()):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"a formula needs a pandas or Polars frame, not {type(data).__name__}")
    repeated_names = list(data.columns[data.columns.duplicated()])
    if repeated_names:
        raise InputError(f"the frame has two columns named {repeated_names[0]!r}")
    return data


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the named column, or raise `InputError` with the nearest name."""
    require_choice("column", name, frame.columns)
    return frame[name]


def _with_plain_type(series: pd.Series) -> pd.Series:
    """Return the column in a type that formulaic reads as the user means it."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories()
    if pd.api.types.is_numeric_dtype(series):
        if series.dtype == bool:
            return series
        return series.astype(float if series.dtype.kind == "f" else np.int64)
    if pd.api.types.infer_dtype(series) in ("floating", "integer", "mixed-integer-float", "decimal"):
        return series.astype(float)
    if series.dtype.kind in "mM":
        raise InputError(f"the column {series.name!r} holds dates or durations: convert it to a number or a category")
    return series.astype(object)


def _plain_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return the named columns, each in a plain type."""
    return pd.DataFrame({name: _with_plain_type(column(frame, name)) for name in names}, index=frame.index)


# The text of a formula


def split(formula: object) -> tuple[str, str | None]:
    """Return the response and the terms; the terms are None if there is no "~"."""
    if not isinstance(formula, str):
        raise InputError(f"a formula is text, such as 'y ~ age', not {formula!r}")
    names_blanked = _QUOTED_NAME.sub(lambda match: " " * len(match[0]), formula)
    tilde = names_blanked.find("~")
    if tilde < 0:
        return formula.strip(), None
    return formula[:tilde].strip(), formula[tilde + 1 :].strip()


def with_every_column(terms: str, names: Sequence[Hashable]) -> str:
    """Return the terms with all of `names` in place of a lone ".", quoted so that none is evaluated."""

    def expand(match: re.Match[str]) -> str:
        if match[0] != ".":
            return match[0]
        for name in names:
            if not isinstance(name, str) or "`" in name or "\\" in name:
                raise InputError(f"the column {name!r} cannot stand in a formula: rename it")
        every_column = " + ".join(f"`{name}`" for name in names)
        return f"({every_column or '1'})"

    return _QUOTED_NAME_OR_LONE_DOT.sub(expand, terms)


def mentioned(text: str) -> list[str]:
    """Return the names in a formula, other than those of functions and their keywords."""
    unquoted = _STRING.sub(" ", _QUOTED_NAME.sub(" ", text))
    return [*_QUOTED_NAME.findall(text), *_NAME_IN_Q.findall(text), *_BARE_NAME.findall(unquoted)]


def variables(text: str, names: Iterable[str]) -> list[str]:
    """Return those of `names` that the formula uses, in their order."""
    used = {*mentioned(text), *_NAME_BEFORE_METHOD.findall(text)}
    return [name for name in names if name in used]


# Design matrices


def _design_matrix(
    text: str, spec: "str | ModelSpec", frame: pd.DataFrame
) -> tuple[Float[np.ndarray, "rows columns"], "ModelSpec"]:
    """Return the design of a formula or of a fitted `spec`, and the fitted spec. Messages quote `text`."""
    import formulaic
    from formulaic.errors import DataMismatchWarning, FormulaicError

    # A frame without columns would not tell formulaic the number of rows.
    frame = frame.reset_index(drop=True) if len(frame.columns) else pd.DataFrame({"": np.zeros(len(frame))})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = formulaic.model_matrix(spec, frame, context={}, na_action="ignore", output="numpy")
            return np.asarray(matrix, float), matrix.model_spec
        except DataMismatchWarning as warning:
            match = re.search(r"\{.*?\}", str(warning))
            levels = match[0] if match else warning
            raise InputError(f"the rows have a level that the fit never saw: {levels}") from None
        except (FormulaicError, SyntaxError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the formula {text!r} cannot be used: {str(error).splitlines()[0]}") from None


@dataclass(frozen=True)
class Columns:
    """A fitted formula: it remembers its levels, knots and centres for new rows."""

    text: str
    spec: "ModelSpec"
    variables: tuple[str, ...]
    """The columns of the frame that it uses."""

    @property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        return list(self.spec.column_names)

    @property
    def categorical(self) -> set[str]:
        """The variables that enter as categories, by themselves or inside a factor such as `C(site)`."""
        names: set[str] = set()
        for factor, (kind, _) in self.spec.encoder_state.items():
            if kind.value == "categorical":
                names.update([factor] if factor in self.variables else variables(factor, self.variables))
        return names

    def values(self, frame: pd.DataFrame) -> Float[np.ndarray, "rows columns"]:
        """Return the design of new rows."""
        frame = _plain_columns(frame, self.variables)
        for name in set(self.variables) - self.categorical:
            if name in self.spec.encoder_state and not pd.api.types.is_numeric_dtype(frame[name]):
                raise InputError(f"the column {name!r} was numeric in the fit, so it must be numeric here")
        for name in self.categorical:
            self._require_known_levels(name, frame[name])
        design, _ = _design_matrix(self.text, self.spec, frame)
        return design

    def _require_known_levels(self, name: str, values: pd.Series) -> None:
        """Raise `InputError` for a level that the fit never saw. Formulaic checks those of more elaborate factors."""
        encoder = self.spec.encoder_state.get(name) or self.spec.encoder_state.get(f"C({name})")
        if not encoder:
            return
        _, state = encoder
        new_levels = list(set(values.unique().tolist()) - set(state["categories"]))
        if new_levels:
            raise InputError(f"the column {name!r} has a level that the fit never saw: {new_levels[0]!r}")


def _require_one_part(text: str) -> None:
    """Raise `InputError` if the formula has a second part or an offset, as R's have; each is an argument here."""
    if "|" in _QUOTED_OR_BRACKETED.sub("", text):
        raise InputError(f"the formula {text!r} has two parts: give the second as inflation='~ ...'")
    if re.search(r"\boffset\(", text):
        raise InputError("a formula takes no offset(): use the argument offset or exposure")


def _require_few_levels(text: str, frame: pd.DataFrame) -> None:
    """Raise `InputError` if a categorical variable would give the design too many columns."""
    for name in frame:
        is_numeric = pd.api.types.is_numeric_dtype(frame[name])
        if not is_numeric or re.search(rf"C\(\s*`?{re.escape(name)}\b", text):
            levels = frame[name].nunique()
            advice = "is it meant to be a number?"
            limits.require_within(f"the number of levels of {name!r}", levels, limits.COLUMNS, advice)
            limits.require_within("the design's rows x columns", levels * len(frame), limits.ARRAY_CELLS)


def build(text: str, frame: pd.DataFrame) -> tuple[Columns, Float[np.ndarray, "rows columns"]]:
    """Return the terms `text` fitted to the frame, and their design."""
    _require_one_part(text)
    names = variables(text, frame.columns)
    frame = _plain_columns(frame, names)
    _require_few_levels(text, frame)
    design, spec = _design_matrix(text, text, frame)
    if not design.shape[1]:
        raise InputError(f"the formula {text!r} has no columns")
    return Columns(text, spec, tuple(names)), design
