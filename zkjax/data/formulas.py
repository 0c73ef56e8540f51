"""Columns from a formula, through formulaic."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.errors import InputError, require_choice

_QUOTED = re.compile(r"`([^`]*)`")
_EVERY_COLUMN = re.compile(r"`[^`]*`|(?<![\w.)\]])\.(?![\w.])")


def as_frame(data: Any) -> pd.DataFrame:
    if hasattr(data, "collect") and not isinstance(data, pd.DataFrame):
        data = data.collect()
    if hasattr(data, "to_pandas") and not isinstance(data, pd.DataFrame):
        data = data.to_pandas()
    if isinstance(data, dict) and all(np.ndim(column) == 1 for column in data.values()):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"a formula needs a pandas or Polars frame, not {type(data).__name__}")
    for name in data.columns[data.columns.duplicated()][:1]:
        raise InputError(f"the frame has two columns named {name!r}")
    return data


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    require_choice("column", name, frame.columns)
    return frame[name]


def split(formula: object) -> tuple[str, str | None]:
    """The response and the terms; the terms are None if there is no "~"."""
    if not isinstance(formula, str):
        raise InputError(f"a formula is text, such as 'y ~ age', not {formula!r}")
    tilde = _QUOTED.sub(lambda match: " " * len(match[0]), formula).find("~")
    return (formula.strip(), None) if tilde < 0 else (formula[:tilde].strip(), formula[tilde + 1 :].strip())


def with_every_column(terms: str, names: list[Any]) -> str:
    """Replace a lone "." by all of `names`, quoted so that none is evaluated."""

    def expand(match: re.Match[str]) -> str:
        if match[0] != ".":
            return match[0]
        for name in names:
            if not isinstance(name, str) or "`" in name or "\\" in name:
                raise InputError(f"the column {name!r} cannot stand in a formula: rename it")
        return f"({' + '.join(f'`{name}`' for name in names) or '1'})"

    return _EVERY_COLUMN.sub(expand, terms)


def mentioned(text: str) -> list[str]:
    """The names in a formula, other than those of functions and their keywords."""
    bare = re.sub(r"'[^']*'|\"[^\"]*\"", " ", _QUOTED.sub(" ", text))
    words = re.findall(r"(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))", bare)
    return [*_QUOTED.findall(text), *re.findall(r"Q\(['\"](.*?)['\"]\)", text), *words]


def variables(text: str, names: Any) -> list[str]:
    """Those of `names` that the formula uses."""
    found = {*mentioned(text), *re.findall(r"(?<![\w.])([^\W\d]\w*)\.\w+\(", text)}
    return [name for name in names if name in found]


@dataclass(frozen=True)
class Columns:
    """A fitted formula: it remembers its levels, knots and centres for new rows."""

    text: str
    spec: Any
    variables: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)

    @property
    def categorical(self) -> set[str]:
        factors = (name for name, (kind, _) in self.spec.encoder_state.items() if kind.value == "categorical")
        return {
            name
            for factor in factors
            for name in ([factor] if factor in self.variables else variables(factor, self.variables))
        }

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        frame = pd.DataFrame({name: _plain(column(frame, name)) for name in self.variables}, index=frame.index)
        for name in set(self.variables) - self.categorical:
            if name in self.spec.encoder_state and not pd.api.types.is_numeric_dtype(frame[name]):
                raise InputError(f"the column {name!r} was numeric in the fit, so it must be numeric here")
        for name in self.categorical:
            known = self.spec.encoder_state.get(name) or self.spec.encoder_state.get(f"C({name})")
            for level in set(frame[name].unique().tolist()) - set(known[1]["categories"]) if known else ():
                raise InputError(f"the column {name!r} has a level that the fit never saw: {level!r}")
        return _materialised(self.text, self.spec, frame)[0]


def _materialised(text: str, spec: Any, frame: pd.DataFrame) -> tuple[np.ndarray, Any]:
    """Rows by columns."""
    import formulaic
    from formulaic.errors import DataMismatchWarning, FormulaicError

    frame = frame.reset_index(drop=True) if len(frame.columns) else pd.DataFrame({"": np.zeros(len(frame))})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = formulaic.model_matrix(spec, frame, context={}, na_action="ignore", output="numpy")
            return np.asarray(matrix, float), matrix.model_spec
        except DataMismatchWarning as warning:
            levels = re.search(r"\{.*?\}", str(warning))
            raise InputError(
                f"the rows have a level that the fit never saw: {levels[0] if levels else warning}"
            ) from None
        except (FormulaicError, SyntaxError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the formula {text!r} cannot be used: {str(error).splitlines()[0]}") from None


def _plain(series: pd.Series) -> pd.Series:
    """Types that formulaic reads as the user means them."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories()
    if pd.api.types.is_numeric_dtype(series):
        return series if series.dtype == bool else series.astype(float if series.dtype.kind == "f" else np.int64)
    if pd.api.types.infer_dtype(series) in ("floating", "integer", "mixed-integer-float", "decimal"):
        return series.astype(float)
    if series.dtype.kind in "mM":
        raise InputError(f"the column {series.name!r} holds dates or durations: convert it to a number or a category")
    return series.astype(object)


def build(text: str, frame: pd.DataFrame) -> tuple[Columns, np.ndarray]:
    if "|" in re.sub(r"`.*?`|\(.*\)|\{.*\}", "", text):
        raise InputError(f"the formula {text!r} has two parts: give the second as inflation='~ ...'")
    if re.search(r"\boffset\(", text):
        raise InputError("a formula takes no offset(): use the argument offset or exposure")
    used = variables(text, frame.columns)
    frame = pd.DataFrame({name: _plain(frame[name]) for name in used}, index=frame.index)
    for name in used:
        if not pd.api.types.is_numeric_dtype(frame[name]) or re.search(rf"C\(\s*`?{re.escape(name)}\b", text):
            levels = frame[name].nunique()
            limits.require_within(
                f"the number of levels of {name!r}", levels, limits.COLUMNS, "is it meant to be a number?"
            )
            limits.require_within("the design's rows x columns", levels * len(frame), limits.ARRAY_CELLS)
    values, spec = _materialised(text, text, frame)
    if not values.shape[1]:
        raise InputError(f"the formula {text!r} has no columns")
    return Columns(text, spec, tuple(used)), values
