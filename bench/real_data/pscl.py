"""pscl's fits, made by R and kept in a folder."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Rows(NamedTuple):
    """A case's counts, offset, and the model matrix of both parts."""

    y: np.ndarray
    offset: np.ndarray
    design: pd.DataFrame


class PsclFit(NamedTuple):
    """pscl's answer, in zkjax's order and conventions."""

    params: np.ndarray
    se: np.ndarray
    loglik: float


def _exported(case, cache):
    """Return the folder of a case's files, which R writes unless it has done so for the same case."""
    folder = Path(cache) / case.name
    stamp = folder / "case.txt"
    if stamp.exists() and stamp.read_text() == repr(case):
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    for stale in folder.glob("*.csv"):
        stale.unlink()
    subprocess.run(["Rscript", Path(__file__).with_name("export.R"), folder, *case], check=True)
    stamp.write_text(repr(case))
    return folder


def rows_of(case, cache):
    """Return a case's rows."""
    frame = pd.read_csv(_exported(case, cache) / "rows.csv")
    return Rows(frame["y"].to_numpy(int), frame["offset"].to_numpy(float), frame.iloc[:, 2:].astype(float))


def pscl_fit(case, model, cache):
    """Return pscl's fit of a model to a case, or None if pscl stopped with an error."""
    path = _exported(case, cache) / f"{model}.csv"
    if not path.exists():
        return None
    frame = pd.read_csv(path)
    return PsclFit(frame["estimate"].to_numpy(), frame["se"].to_numpy(), frame["loglik"].iloc[0])
