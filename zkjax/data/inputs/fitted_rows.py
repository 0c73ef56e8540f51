"""A dataset's own rows with some variables set to other values: what effects and average predictions are made of."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax import limits
from zkjax.data.dataset import Dataset, Design
from zkjax.data.formulas.calculus import slopes_of
from zkjax.data.formulas.factors import Factor
from zkjax.errors import InputError, is_number, require_choice, warn_of_fit, whole_number

Settings = Mapping[str, object]
"""The value to which each of some variables is set in every row."""

_DesignValues = Float[np.ndarray, "_datasets columns rows"]
_Offset = Float[np.ndarray, "_datasets rows"]

# Two offsets are the same but for a constant if their difference varies by less than this share of their range.
_SAME_OFFSET = 1e-5


class FittedRows(ABC):
    """The rows of a fit. A variable is a column of the frame, or of the arrays if the fit has no formula."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset

    @staticmethod
    def of(dataset: Dataset) -> "FittedRows":
        """Return the rows of a dataset, or raise `InputError` if it has no covariates."""
        rows = _ArrayRows(dataset) if dataset.frame is None else _FrameRows(dataset)
        if not rows.settable:
            raise InputError("the fit has no covariates, so there are no marginal effects")
        return rows

    @property
    @abstractmethod
    def variables(self) -> list[str]:
        """The variables that have an effect."""

    @abstractmethod
    def observed(self, name: str) -> pd.Series:
        """Return a variable's values in the fitted rows."""

    @abstractmethod
    def factors_of(self, name: str) -> list[Factor]:
        """Return the factors that read a variable; none if it is a column of an array."""

    @abstractmethod
    def _design_at(self, design: Design, settings: Settings) -> _DesignValues:
        """Return a design's values under the settings."""

    @abstractmethod
    def _design_slopes(self, design: Design, name: str, settings: Settings) -> _DesignValues:
        """Return the derivatives of a design's values in a variable, under the settings."""

    @property
    def offset_columns(self) -> dict[str, str]:
        """The names of the columns that gave the "offset" and the "exposure", where columns did."""
        return {kind: name for kind in ("offset", "exposure") if (name := self.dataset.sources.get(kind))}

    @property
    def trials_column(self) -> str | None:
        """The name of the column that gave the trials, if one did."""
        return self.dataset.sources.get("trials")

    @property
    def settable(self) -> list[str]:
        """The `variables`, and then the columns that enter only an offset or the trials."""
        in_formulas = [name for piece in self.dataset.pieces if piece.columns for name in piece.columns.variables]
        of_trials = [] if self.trials_column is None else [self.trials_column]
        return list(dict.fromkeys([*self.variables, *self.offset_columns.values(), *in_formulas, *of_trials]))

    def require_variable(self, name: str) -> None:
        """Raise `InputError` unless the predictions depend on a column of this name."""
        require_choice("variable", name, self.settable)

    def warn_of_fixed_offset(self, name: str) -> None:
        """Warn if an offset that was given as values is this variable or its log, since it will not move with it."""
        offset, weight = self.dataset.rows.offset, self.dataset.rows.weight
        if offset is None or self.dataset.frame is None or name in self.offset_columns.values():
            return
        if self.dataset.frame[name].dtype.kind not in "iuf":
            return
        values, offset, weight = np.broadcast_arrays(self._offset_column(name), offset, weight)
        values, offset = values[weight > 0], offset[weight > 0]
        candidates = {"offset": values}
        if (values > 0).all():
            candidates["exposure"] = np.log(values)
        for kind, candidate in candidates.items():
            if np.ptp(offset - candidate) < _SAME_OFFSET * np.ptp(offset):
                warn_of_fit(
                    f"the {kind} was given as values, so it is held fixed while {name} changes; "
                    f"for it to change too, fit with {kind}={name!r}"
                )

    def grid(self, at: Mapping[str, object] | None) -> list[Settings]:
        """Return the settings for each combination of the values in `at`, or raise `InputError`."""
        if at is None:
            return [{}]
        if not isinstance(at, Mapping):
            raise InputError(f"at gives values of variables, as in at={{'age': [30, 60]}}, not {at!r}")
        lists = []
        for name, given in at.items():
            self.require_variable(name)
            if isinstance(given, pd.Series) and given.index.equals(self.dataset.index):
                raise InputError(f"at sets {name} to one value in every row; for a value in each row, use predict")
            values = list(given) if pd.api.types.is_list_like(given) else [given]  # type: ignore[call-overload]
            is_usable = [
                pd.api.types.is_scalar(value) and not pd.isna(value) and value not in (np.inf, -np.inf)
                for value in values
            ]
            if not values or not all(is_usable):
                raise InputError(f"at needs one or more finite values of {name!r}, not {given!r}")
            lists.append(values)
        return [dict(zip(at, values)) for values in product(*lists)]

    def at(self, settings: Settings) -> Dataset:
        """Return the dataset under the settings, or raise `InputError` if a column then has no value."""
        if not settings:
            return self.dataset

        def values_of(design: Design) -> _DesignValues:
            values = self._design_at(design, settings)
            is_lost = ~np.isfinite(values) & (self.dataset.rows.weight > 0)[:, None]
            if is_lost.any():
                place = ", ".join(f"{name} = {value}" for name, value in settings.items())
                raise InputError(f"the column {design.names[is_lost.any((0, 2)).argmax()]!r} is not finite at {place}")
            return np.nan_to_num(values, posinf=0, neginf=0)

        designs = {role: design.map(values_of) for role, design in self.dataset.designs.items()}
        rows = self.dataset.rows._replace(offset=self._offset_at(settings))
        if self.trials_column is not None and self.trials_column in settings:
            trials = whole_number(
                f"the number of trials, {self.trials_column},", settings[self.trials_column], 0, limits.COUNT
            )
            rows = rows._replace(trials=np.full((1, rows.length), float(trials)))
        return replace(self.dataset, rows=rows, designs=designs)

    def slopes(self, name: str, settings: Settings) -> Dataset:
        """Return the dataset whose columns and offset are their derivatives in a variable, under the settings."""
        designs = {
            role: design.map(lambda piece: self._design_slopes(piece, name, settings))
            for role, design in self.dataset.designs.items()
        }
        rows = self.dataset.rows
        if rows.offset is not None:
            slope = np.full(rows.offset.shape, float(self.offset_columns.get("offset") == name))
            if self.offset_columns.get("exposure") == name:
                slope += 1 / np.asarray(settings.get(name, self._offset_column(name)), float)
            rows = rows._replace(offset=slope)
        return replace(self.dataset, rows=rows, designs=designs)

    def _offset_column(self, name: str) -> _Offset:
        """Return the column that gave the offset or the exposure, laid out as the rows are."""
        assert self.dataset.frame is not None
        values = self.dataset.frame[name].to_numpy(float, na_value=np.nan)[self.dataset.positions]
        return np.where(self.dataset.rows.weight > 0, values, 1)

    def _offset_at(self, settings: Settings) -> _Offset | None:
        """Return the total offset under the settings, or raise `InputError` for an invalid one."""
        offset = self.dataset.rows.offset
        for kind, name in self.offset_columns.items():
            if offset is None or name not in settings:
                continue
            value = settings[name]
            if not is_number(value) or (kind == "exposure" and value <= 0):
                raise InputError(f"{name} is the {kind}, so it cannot be {value!r}")
            fitted = self._offset_column(name)
            offset = offset + (np.log(value / fitted) if kind == "exposure" else value - fitted)
        return offset


class _ArrayRows(FittedRows):
    """The rows of a fit to arrays. Columns of the same name in several parts are one variable."""

    @property
    def variables(self) -> list[str]:
        """The columns that are not constant."""
        varying = [
            name
            for design in self.dataset.designs.values()
            for name, spread in zip(design.names, np.ptp(design.values, axis=(0, 2)))
            if spread
        ]
        return list(dict.fromkeys(varying))

    def observed(self, name: str) -> pd.Series:
        design = next(design for design in self.dataset.designs.values() if name in design.names)
        values, weight = np.broadcast_arrays(design.values[:, design.names.index(name)], self.dataset.rows.weight)
        return pd.Series(values[weight > 0])

    def factors_of(self, name: str) -> list[Factor]:
        return []

    def _design_at(self, design: Design, settings: Settings) -> _DesignValues:
        values = np.array(design.values)
        for name, value in settings.items():
            if not is_number(value) and not isinstance(value, bool):
                raise InputError(f"the column {name!r} was numeric in the fit, so it cannot be {value!r}")
            values[:, np.array(design.names) == name] = value
        return values

    def _design_slopes(self, design: Design, name: str, settings: Settings) -> _DesignValues:
        return np.ones_like(design.values) * (np.array(design.names) == name)[:, None]


class _FrameRows(FittedRows):
    """The rows of a fit with formulas."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__(dataset)
        assert dataset.frame is not None
        assert dataset.positions is not None
        self._formulas = [piece.columns for piece in dataset.pieces if piece.columns]
        self._shape = dataset.positions.shape
        self._frame = dataset.frame[self.settable].iloc[dataset.positions.ravel()].reset_index(drop=True)

    @property
    def variables(self) -> list[str]:
        """The columns that the formulas read outside their offsets."""
        formulas = [design.columns for design in self.dataset.designs.values() if design.columns]
        return list(dict.fromkeys(name for columns in formulas for name in columns.variables))

    def observed(self, name: str) -> pd.Series:
        factors = sorted(self.factors_of(name), key=lambda factor: factor.is_column)
        values = factors[0].arguments_in(self._frame)[name] if factors else self._frame[name].astype(float)
        return values[np.broadcast_to(self.dataset.rows.weight > 0, self._shape).ravel()]

    def factors_of(self, name: str) -> list[Factor]:
        factors = {factor.label: factor for columns in self._formulas for factor in columns.factors.values()}
        return [factor for factor in factors.values() if name in factor.variables]

    def _frame_at(self, settings: Settings) -> pd.DataFrame:
        """Return the rows' variables under the settings."""
        frame = self._frame.copy()
        for name, value in settings.items():
            frame[name] = pd.Series([value]).repeat(len(frame)).array
        return frame

    def _laid_out(self, matrix: Float[np.ndarray, "frame_rows columns"]) -> _DesignValues:
        """Return a design on the frame's rows as a design of the batch."""
        return matrix.reshape(*self._shape, -1).transpose(0, 2, 1)

    def _design_at(self, design: Design, settings: Settings) -> _DesignValues:
        if design.columns is None or not settings.keys() & set(design.columns.variables):
            return design.values
        return self._laid_out(design.columns.values(self._frame_at(settings)))

    def _design_slopes(self, design: Design, name: str, settings: Settings) -> _DesignValues:
        """Return the derivatives by the product rule: a design is linear in each numeric factor."""
        columns = design.columns
        if columns is None or name not in columns.variables:
            return np.zeros_like(design.values)
        frame = self._frame_at(settings)
        values = columns.factor_values(frame)
        total = np.zeros((len(frame), len(columns.names)))
        for key, factor in columns.factors.items():
            if name in factor.variables and factor.levels is None:
                slopes = slopes_of(factor, factor.arguments_in(frame), name)
                has_factor = [
                    position for term in columns.terms if factor in term.factors for position in term.positions
                ]
                total[:, has_factor] += columns.design(values | {key: slopes}, len(frame))[:, has_factor]
        return self._laid_out(total)
