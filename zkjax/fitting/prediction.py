"""What a fit says about new rows, and the average effect of each variable."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zkjax.data import formulas
from zkjax.data.counts import checked_cells
from zkjax.distributions.model import Model
from zkjax.engine.problem import Problem
from zkjax.engine.rows import Rows
from zkjax.engine.rowwise import mean_effect, quantity_variance
from zkjax.errors import InputError, require_choice
from zkjax.fitting.dataset import BASE, DISPERSION, INFLATION, Dataset, Design, Role
from zkjax.fitting.regression_input import by_role, matrix_of, response_of, total_offset, vector_of
from zkjax.inference.fitted import Fitted
from zkjax.inference.intervals import wald

QUANTITIES = ("mean", "variance", "base_mean", "pmf", "cdf", "quantile", "masses", "posterior")
_PROBABILITIES = ("pmf", "cdf", "masses", "posterior")


def _new_designs(dataset: Dataset, frame: pd.DataFrame | None, arrays: Mapping[Role, Any]) -> dict[Role, np.ndarray]:
    matrices = {}
    for role, design in dataset.designs.items():
        if design.columns and frame is not None:
            used = pd.DataFrame(
                {name: formulas.column(frame, name) for name in design.columns.variables}, index=frame.index
            )
            for name in used.columns[used.isna().any()]:
                raise InputError(
                    f"the column {name!r} is missing at row {used.index[used[name].isna()][0]} of the new rows"
                )
            matrices[role] = design.columns.values(frame)
        elif role in arrays:
            given = arrays[role]
            matrices[role] = matrix_of(
                given[design.names] if set(design.names) <= set(getattr(given, "columns", ())) else given
            )
        elif design.names != ["Intercept"]:
            argument = {BASE: "the first argument", DISPERSION: "dispersion="}.get(str(role), "inflation=")
            raise InputError(
                f"the new rows need covariates for the {role if isinstance(role, str) else INFLATION}, as {argument}"
            )
    for role, matrix in matrices.items():
        if matrix.ndim != 2 or matrix.shape[1] != len(dataset.designs[role].names) or not np.isfinite(matrix).all():
            raise InputError(f"the new rows need finite values of the columns {dataset.designs[role].names}")
    return matrices


def new_rows(dataset: Dataset, new: Any, inflation: Any, dispersion: Any, given: dict[str, Any]) -> Dataset:
    """The dataset's formulas, or its columns, on other rows. The counts are NaN unless the rows have them."""
    frame = formulas.as_frame(new) if dataset.frame is not None else None
    if new is not None and not len(new if frame is None else frame):
        raise InputError("there are no new rows")
    matrices = _new_designs(dataset, frame, by_role(new, inflation, dispersion))
    vectors = {}
    for name, value in given.items():
        source = dataset.sources.get(name)
        if value is not None and source is None:
            raise InputError(f"the fit has no {name}")
        if value is None and source is not None:
            if not isinstance(source, str) or frame is None or source not in frame.columns:
                raise InputError(
                    f"the fit has an {name}, so the new rows need theirs: pass {name}="
                    + (f" or the column {source!r}" if isinstance(source, str) else "")
                )
            value = source
        if value is not None:
            vectors[name] = vector_of(name, value, frame)
    lengths = {
        *map(len, matrices.values()),
        *(v.size for v in vectors.values() if v.ndim),
        *([] if frame is None else [len(frame)]),
    }
    if len(lengths) > 1 or 0 in lengths:
        raise InputError(f"the new rows' arrays have the lengths {sorted(lengths)}")
    length, offset = lengths.pop() if lengths else 1, total_offset(vectors)
    if offset is not None and not np.isfinite(offset := np.broadcast_to(offset, (1, length))).all():
        raise InputError(
            f"exposure must be positive and the offset finite, which fails at new row {np.argmin(np.isfinite(offset))}"
        )
    rows = Rows(np.full((1, length), np.nan), np.ones((1, length)), None, offset)
    designs = {r: replace(d, values=matrices.get(r, np.ones((length, 1))).T[None]) for r, d in dataset.designs.items()}
    return Dataset(
        rows,
        dataset.labels,
        designs,
        kept=np.arange(length)[None],
        index=None if frame is None else frame.index,
        frame=frame,
        sources=dataset.sources,
    )


def _own_counts(dataset: Dataset, which: str) -> Rows:
    rows = dataset.raw or dataset.rows
    if not np.isnan(rows.count).any():
        return rows
    response = dataset.sources.get("response", "")
    if dataset.frame is None or not (response in dataset.frame or formulas.variables(response, dataset.frame.columns)):
        raise InputError(f"which={which!r} needs counts: pass at=, or new rows that hold the response")
    lower, upper = checked_cells(response_of(response, dataset.frame))
    return rows._replace(count=lower[None], upper=None if upper is None else upper[None])


def _arguments(dataset: Dataset, which: str, at: Any) -> Iterator[tuple[Any, Rows]]:
    """The rows to evaluate, with the label of each pass."""
    rows = dataset.raw or dataset.rows
    if which == "quantile" and (at is None or not all(0 <= q <= 1 for q in np.atleast_1d(at))):
        raise InputError("which='quantile' needs at=, one or more probabilities")
    if at is not None and which not in ("pmf", "cdf", "quantile", "posterior"):
        raise InputError(f"which={which!r} takes no at=")
    if at is not None:
        for value in np.atleast_1d(at) if which == "quantile" else checked_cells(np.atleast_1d(at)).lower:
            yield value.item(), rows._replace(count=np.full((1, rows.length), value, float), upper=None)
    elif which in ("pmf", "cdf", "posterior"):
        own = _own_counts(dataset, which)
        yield (
            None,
            own._replace(count=own.upper, upper=None) if which == "cdf" and own.upper is not None else own,
        )
    else:
        yield None, rows._replace(count=np.zeros((1, rows.length)), upper=None)


def predictions(
    model: Model,
    dataset: Dataset,
    fitted: Fitted,
    which: str,
    at: Any,
    spread: tuple[np.ndarray, float] | None,
) -> dict[Any, list[np.ndarray]]:
    """For each output column, datasets by rows: the value, and with `spread` (covariance, level) its SE and limits."""
    require_choice("prediction", which, QUANTITIES)
    if which == "posterior" and model.modify:
        raise InputError("a model with modify has no latent mixture, so a count has no posterior of coming from a mass")
    if which == "quantile" and spread:
        raise InputError("a quantile moves in jumps, so it has no delta-method interval")
    if which in ("masses", "posterior") and not model.points:
        raise InputError(f"{model} has no masses")
    whole, result = dataset.problem(model), {}
    prefix = "p" if model.modify and dataset.designs else "pi"
    for value, rows in _arguments(dataset, which, at):
        problem = whole.with_rows(rows._replace(designs=whole.rows.designs))
        arrays = [problem.quantity(which, fitted.params)]
        if spread:
            se = np.sqrt(np.maximum(problem.by_row(quantity_variance, (which,), fitted.params, spread[0]), 0))
            signed = which == "masses" and prefix == "pi" and model.modify
            ends = wald(arrays[0], se, spread[1], -np.inf if signed else 0, 1 if which in _PROBABILITIES else np.inf)
            arrays += [se, ends.lower, ends.upper]
        if arrays[0].ndim == 2:
            result[which if np.ndim(at) == 0 else value] = arrays
        else:
            for k, point in enumerate(model.points):
                result[f"{prefix}_{point}" if np.ndim(at) == 0 else f"{prefix}_{point} at {value}"] = [
                    a[:, k] for a in arrays
                ]
    return result


def _designs_at(dataset: Dataset, name: str, values: Any) -> dict[Role, np.ndarray]:
    assert dataset.frame is not None
    assert dataset.kept is not None
    frame = dataset.frame.iloc[dataset.kept.ravel()].assign(**{name: values})
    return {
        role: design.columns.values(frame).reshape(*dataset.kept.shape, -1).transpose(0, 2, 1)
        if design.columns
        else design.values
        for role, design in dataset.designs.items()
    }


def _contrasts(
    dataset: Dataset,
) -> Iterator[tuple[str, bool, Mapping[Role, np.ndarray], Mapping[Role, np.ndarray]]]:
    """A label, whether it is a slope, the columns, and their derivative or their value at the other level."""
    here, fitted = (
        {role: design.values for role, design in dataset.designs.items()},
        [d.columns for d in dataset.designs.values() if d.columns],
    )
    if dataset.frame is None or dataset.kept is None:
        varying = [n for d in dataset.designs.values() for n, v in zip(d.names, np.ptp(d.values, axis=(0, 2))) if v]
        for name in dict.fromkeys(varying):
            yield (
                name,
                True,
                here,
                {r: np.ones_like(d.values) * (np.array(d.names) == name)[:, None] for r, d in dataset.designs.items()},
            )
        return
    for name in dict.fromkeys(name for columns in fitted for name in columns.variables):
        values = dataset.frame[name].iloc[dataset.kept.ravel()]
        if pd.api.types.is_bool_dtype(values) or any(name in columns.categorical for columns in fitted):
            first, *others = pd.Categorical(values).remove_unused_categories().categories
            for level in others:
                yield (
                    f"{name}[{level} - {first}]",
                    False,
                    _designs_at(dataset, name, first),
                    _designs_at(dataset, name, level),
                )
            continue
        # Formulas run in NumPy, so only their columns are differenced; the model's own derivative is exact.
        x = values.to_numpy(float)
        step = 1e-6 * (np.abs(x) + 1e-2 * x.std())
        low, high = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
        below, above = _designs_at(dataset, name, low), _designs_at(dataset, name, high)
        width = np.where(high > low, high - low, np.nan).reshape(len(dataset.kept), 1, -1)
        yield name, True, here, {role: (above[role] - below[role]) / width for role in here}


def marginal_effects(model: Model, dataset: Dataset, fitted: Fitted) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The labels, the effects and their gradients in the parameters."""

    def problem(values: Mapping[Role, np.ndarray]) -> Problem:
        return replace(dataset, designs={r: Design(d.names, values[r]) for r, d in dataset.designs.items()}).problem(
            model
        )

    results = {
        label: problem(here).unmerged(mean_effect, (slope,), fitted.params, problem(there).rows)
        for label, slope, here, there in _contrasts(dataset)
    }
    if not results:
        raise InputError("the fit has no covariates, so there are no marginal effects")
    return list(results), *(np.stack(arrays, 1) for arrays in zip(*results.values()))  # type: ignore[return-value]
