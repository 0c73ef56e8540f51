"""Users' data with their names, before a model is chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data.counts import label
from zkjax.data.formulas import Columns
from zkjax.distributions.model import Model
from zkjax.engine.problem import Problem
from zkjax.engine.rows import Rows, take
from zkjax.engine.structure import Structure
from zkjax.errors import InputError

BASE, DISPERSION, INFLATION = "base", "dispersion", "inflation"
Role = str | int
"""One of the three above, or an inflated point that has its own covariates."""


@dataclass(frozen=True, eq=False)
class Design:
    names: list[str]
    values: np.ndarray
    """Datasets (or 1) by columns by rows."""
    columns: Columns | None = None


@dataclass(frozen=True, eq=False)
class Dataset:
    rows: Rows
    labels: pd.Index
    """Of the datasets."""
    designs: Mapping[Role, Design] = field(default_factory=dict)
    raw: Rows | None = None
    """The rows as given, if `rows` is their table."""
    kept: np.ndarray | None = None
    """For each row, its position in the input."""
    index: pd.Index | None = None
    """The labels of the input's rows."""
    frame: pd.DataFrame | None = None
    sources: Mapping[str, Any] = field(default_factory=dict)
    """What was given for the response, offset and exposure, which new rows need too."""
    origin: str = ""
    """The data's credit, or how their file was read."""
    dropped: Any = 0
    faults: Mapping[int, str] = field(default_factory=dict)

    def take(self, b: int) -> "Dataset":
        rows, raw, kept = take((self.rows, self.raw, self.kept), [b])
        designs = {role: replace(d, values=take(d.values, [b])) for role, d in self.designs.items()}
        dropped = np.broadcast_to(self.dropped, len(self.labels))[b]
        faults = {0: self.faults[b]} if b in self.faults else {}
        return replace(
            self,
            rows=rows,
            labels=self.labels[[b]],
            designs=designs,
            raw=raw,
            kept=kept,
            dropped=dropped,
            faults=faults,
        )

    def row_labels(self, b: int) -> pd.Index:
        """Of one dataset's rows as given, padding included."""
        if self.kept is None:
            return pd.RangeIndex((self.raw or self.rows).length)
        kept = take(self.kept, [b])[0]
        return pd.Index(kept) if self.index is None else self.index[kept]

    def parts(self, model: Model) -> list[Design | None]:
        """The design of each of the model's parts."""
        designs, count = self.designs, len(model.base.parameters)
        if DISPERSION in designs and count < 2:
            raise InputError(f"the base {model.base.name} has no dispersion parameter to put covariates on")
        if INFLATION in designs and not model.points:
            raise InputError(f"{model} has no masses to put covariates on")
        for role in designs:
            if not isinstance(role, str) and role not in model.points:
                raise InputError(f"inflation names the point {role}, but {model} has no mass there")
        base = [designs.get(BASE), designs.get(DISPERSION), *[None] * count][:count]
        return base + [designs.get(point, designs.get(INFLATION)) for point in model.points]

    def problem(self, model: Model) -> Problem:
        if not isinstance(model, Model):
            raise InputError(f"the first argument must be a zkjax.Model, not {type(model).__name__}")
        parts = self.parts(model)
        structure = Structure.of(model, tuple(len(part.names) if part else None for part in parts))
        limits.require_within("the number of parameters", structure.size, limits.COLUMNS)
        rows = self.rows._replace(designs=tuple(part and part.values for part in parts) if self.designs else ())
        return Problem(structure, rows, np.array([model.points], float))

    def parameter_names(self, model: Model) -> list[str]:
        return parameter_names(model, [part.names if part else None for part in self.parts(model)])

    def outside_support(self, model: Model) -> str | None:
        """Words for the first count of a single dataset that the model cannot produce."""
        rows, body = self.raw or self.rows, model._body
        if body.lower == 0 and body.upper == np.inf:
            return None
        lower, upper = rows.count[0], (rows.count if rows.upper is None else rows.upper)[0]
        outside = ((upper < body.lower) | (lower > body.upper)) & (rows.weight[0] > 0)
        for point in model.points:
            outside &= (lower > point) | (upper < point)
        for i in np.flatnonzero(outside)[:1]:
            place = f"at row {self.row_labels(0)[i]}" if self.kept is not None else "in the table"
            return (
                f"the count {label(lower[i], upper[i])} {place} lies outside the support, {model._describe_support()}"
            )
        return None


def parameter_names(model: Model, columns: list[list[str] | None]) -> list[str]:
    prefix = "p" if model.modify and any(columns) else "pi"
    parts = [*(p.name for p in model.base.parameters), *(f"{prefix}_{k}" for k in model.points)]
    names = []
    for index, (part, own) in enumerate(zip(parts, columns)):
        names += [part] if own is None else [f"{part}:{name}" if index else name for name in own]
    if len(set(names)) < len(names):
        raise InputError(f"two parameters would be named {max(names, key=names.count)!r}: rename the column")
    return names
