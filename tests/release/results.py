"""Run a case, turn its result into plain data, and compare that with a record."""

import contextlib
import json
import math
import tempfile
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import zkjax as zk

RECORDS = Path(__file__).parent / "records"
RELATIVE = 1e-8
ABSOLUTE = 1e-11

_DIGITS = 11
_MOST_POINTS = 12
_FIELDS = {
    "TestResult": "name statistic pvalue law df failed_resamples estimate lower upper labels hypothesis",
    "Selection": "points k steps notes fit",
    "Fit": "status params loglik",
    "Table": "labels frequency",
}


def result_of(case):
    """Return the plain result of a case, run in an empty folder, and the number of `FitWarning`s that it gave."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # noqa: SIM117
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", zk.FitWarning)
            result = plain(case())
    return {"result": result, "warnings": sum(warning.category is zk.FitWarning for warning in caught)}


def recorded(name):
    """Return the contents of a record."""
    return json.loads((RECORDS / f"{name}.json").read_text("utf-8"))


def plain(value):
    """Return a value as JSON data that keeps its type, its labels and its numbers."""
    kind = type(value).__name__
    if isinstance(value, zk.Status):
        return f"Status.{value.name}"
    if isinstance(value, np.generic):
        return plain(value.item())
    if value is None or isinstance(value, bool | int):
        return value
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else str(value)
    if isinstance(value, str):
        return value.split("\n") if "\n" in value else str(value)
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "_asdict"):
        return {kind: plain(value._asdict())}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"ndarray": plain(value.tolist())}
    if isinstance(value, jax.Array):
        return {"jax": plain(value.tolist())}
    if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
        return {kind: _labelled(value)}
    if isinstance(value, Axes):
        return {kind: _plotted(value)}
    if isinstance(value, Figure):
        return {kind: [_plotted(ax) for ax in value.axes]}
    if value is pd.NA:
        return "NA"
    return {kind: {field: plain(getattr(value, field)) for field in _FIELDS[kind].split()}}


def _values(column):
    """Return a column's values. Where text is missing, pandas 3 has NaN, as the records do, and pandas 2 has None."""
    is_old_text = pd.__version__ < "3" and pd.api.types.infer_dtype(column) == "string"
    return [math.nan if is_old_text and value is None else value for value in column.tolist()]


def _labelled(value):
    """Return the labels and values of a pandas object."""
    if isinstance(value, pd.Index):
        labels = plain(value.tolist())
        return {"names": list(value.names), "labels": labels} if any(value.names) else labels
    if isinstance(value, pd.Series):
        parts = {"name": value.name, "values": value.tolist()}
    else:
        parts = {"columns": _labelled(value.columns), "values": [_values(column) for _, column in value.items()]}
    if value.attrs:
        parts["attrs"] = value.attrs
    return {"index": _labelled(value.index), **plain(parts)}


def _points(points):
    """Return the x and y of some points; of many, an even selection with the number and the size of them all."""
    points = np.asarray(points, float).reshape(-1, 2)
    if len(points) <= _MOST_POINTS:
        return points.T.tolist()
    step = math.ceil(len(points) / _MOST_POINTS)
    return {"count": len(points), "size": np.abs(points).sum(0).tolist(), "some": points[::step].T.tolist()}


def _plotted(ax):
    """Return the data and the words of a plot, without its styling."""
    shapes = []
    for collection in ax.collections:
        paths = [path.vertices for path in collection.get_paths()]
        if not isinstance(collection, ContourSet):
            shapes.append(_points(np.concatenate(paths)) if paths else [])
        elif collection.filled:  # contour lines have gaps for their labels, which depend on the font
            shapes.append([_points([vertices.min(0), vertices.max(0)]) for vertices in paths])
    bars = [patch for patch in ax.patches if isinstance(patch, Rectangle)]
    shapes += [_points(patch.get_path().vertices) for patch in ax.patches if patch not in bars]
    drawn = {
        "labels": [ax.get_xlabel(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]],
        "lines": [_points(line.get_xydata()) for line in ax.lines],
        "bars": [[float(bar.get_center()[0]), float(bar.get_y()), float(bar.get_height())] for bar in bars],
        "shapes": shapes,
    }
    plt.close(ax.figure)
    return plain(drawn)


def differences(actual, expected, place=""):
    """Yield a line for each place where two plain values differ. Only floats have a tolerance."""
    if type(actual) is not type(expected):
        yield f"{place}: {actual!r} is not {expected!r}"
    elif isinstance(expected, dict):
        if list(actual) != list(expected):
            yield f"{place}: the keys {list(actual)} are not {list(expected)}"
        for key in expected:
            if key in actual:
                yield from differences(actual[key], expected[key], f"{place}/{key}")
    elif isinstance(expected, list):
        if len(actual) != len(expected):
            yield f"{place}: {len(actual)} items are not {len(expected)}"
        for position, pair in enumerate(zip(actual, expected)):
            yield from differences(*pair, f"{place}/{position}")
    elif isinstance(expected, float):
        if not math.isclose(actual, expected, rel_tol=RELATIVE, abs_tol=ABSOLUTE):
            yield f"{place}: {actual!r} is not {expected!r}"
    elif actual != expected:
        yield f"{place}: {actual!r} is not {expected!r}"
