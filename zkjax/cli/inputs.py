"""From flags to data and models, for `fit` and `compare`."""

import json
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from zkjax import limits
from zkjax.data import datasets, formulas
from zkjax.data.dataset import Dataset, dropped_rows
from zkjax.data.files.reading import read
from zkjax.data.inputs.entry import dataset_of
from zkjax.errors import InputError, require_choice

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".eps")
_NOT_COLUMNS = {
    "np",
    "True",
    "False",
    "None",
    "and",
    "or",
    "not",
    "in",
    "if",
    "else",
    "contr",
    "Treatment",
    "Sum",
    "Poly",
}


def counts_in(flag: str, given: Any) -> list[int] | None:
    """`given` is the text of a flag, or of each of its repeats."""
    if not given:
        return None
    counts: list[int] = []
    for part in filter(None, re.split(r"[,\s]+", given if isinstance(given, str) else ",".join(given))):
        if not (match := re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", part)) or int(match[2] or match[1]) < int(match[1]):
            raise InputError(f"{flag} takes counts of at least 0, as in 0,2; not {part!r}")
        span = range(int(match[1]), int(match[2] or match[1]) + 1)
        limits.require_within(f"the number of counts in {flag}", len(counts) + span.stop - span.start, limits.POINTS)
        counts += span
    return counts


def _file_options(flags: Any) -> dict[str, Any]:
    pairs = [pair.rpartition("=") for pair in flags.replace or ()]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("--replace takes OLD=NEW")
    options = {name: getattr(flags, name) for name in ("sheet", "encoding", "delimiter", "decimal")}
    return options | {"replace": {old: new for old, _, new in pairs}}


def _table(flags: Any) -> Dataset:
    if not os.path.exists(flags.file) and flags.file in datasets._entries():
        table = datasets.load(flags.file)
    else:
        table = read(
            flags.file,
            column=flags.column,
            frequency=flags.frequency,
            layout=flags.layout,
            **_file_options(flags),
        )
    return dataset_of(table.recode(flags.recode) if flags.recode else table)


def dataset_from(flags: Any) -> Dataset:
    by, parts = (
        list(getattr(flags, "by", None) or ()) or None,
        {name: getattr(flags, name, None) for name in ("inflation", "dispersion")},
    )
    vectors = {"weights": flags.frequency, "exposure": flags.exposure, "offset": flags.offset}
    if not any([flags.formula, by, flags.exposure, flags.offset, *parts.values()]):
        return _table(flags)
    if flags.layout not in (None, "counts") or flags.recode or bool(flags.formula) == bool(flags.column):
        raise InputError(
            "with covariates or --by, name the counts by either --formula or --column, and give no --recode"
        )
    texts = [text for text in (flags.formula, *parts.values()) if text]
    wanted = [name for text in texts for name in formulas.mentioned(text) if name not in _NOT_COLUMNS]
    wanted += [name for name in (flags.column, *vectors.values()) if name]
    everything = any(formulas.with_every_column(text, []) != text for text in texts)
    frame = read(flags.file, rows=everything or list(dict.fromkeys(wanted)), labels=by or (), **_file_options(flags))
    if frame.attrs["frequencies"] and not flags.frequency and flags.layout != "counts":
        name = frame.attrs["frequencies"][0]
        raise InputError(f"the rows may be weighted: add --frequency {name!r} if so, or else --layout counts")
    return dataset_of(
        frame,
        batch=bool(by),
        formula=flags.formula or flags.column,
        by=by[0] if by and len(by) == 1 else by,
        **parts,
        **vectors,
    )


def check_output(path: Path | str | None, endings: Any = _PICTURES) -> None:
    """Before the work, not after it."""
    if path is not None:
        require_choice("file ending", Path(path).suffix.lower(), endings)
        if not Path(path).parent.is_dir():
            raise InputError(f"the folder of {path} does not exist")


def save_plot(fits: Any, path: Path | str) -> None:
    from matplotlib.figure import Figure

    from zkjax.fitting import plot

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    plot.frequencies(fits, figure.subplots())
    figure.savefig(path, dpi=150)


def what_was_read(dataset: Dataset) -> str:
    if dataset.frame is None:
        return dataset.origin
    return f"{dataset.origin}; {dropped_rows(int(np.sum(dataset.dropped)))}"


def print_json(value: Any) -> None:
    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(each) for key, each in item.items()}
        if isinstance(item, list):
            return list(map(finite, item))
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(finite(value), allow_nan=False))
