"""What the commands write beside their tables: JSON, plots, and a line on the data."""

import json
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from zkjax.data.dataset import Dataset, dropped_rows
from zkjax.errors import InputError, require_choice
from zkjax.fitting import plot
from zkjax.fitting.comparison import Fits

_PICTURE_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".eps")


def check_output(path: Path | None, endings: Iterable[str] = _PICTURE_ENDINGS) -> None:
    """Raise `InputError` unless the file has one of the endings and its folder exists: before the work, not after."""
    if path is None:
        return
    require_choice("file ending", path.suffix.lower(), endings)
    if not path.parent.is_dir():
        raise InputError(f"the folder of {path} does not exist")


def save_plot(fits: Fits, path: Path) -> None:
    """Write a plot of the observed frequencies against those that the fits expect."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    plot.frequencies(fits, figure.subplots())
    figure.savefig(path, dpi=150)


def what_was_read(dataset: Dataset) -> str:
    """Return how the file was read, and for rows how many were dropped."""
    if dataset.frame is None:
        return dataset.origin
    dropped = int(np.sum(dataset.dropped))
    return f"{dataset.origin}; {dropped_rows(dropped)}"


def _with_nulls(value: object) -> object:
    """Return the value with None for each number in it that is not finite, since JSON has no such numbers."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_nulls(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(value: object) -> None:
    """Print dicts, lists, numbers and text as one line of strict JSON."""
    print(json.dumps(_with_nulls(value), allow_nan=False))
