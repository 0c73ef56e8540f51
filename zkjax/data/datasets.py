"""The papers' frequency tables. Each table's `source` holds its credit."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

import pandas as pd

from zkjax.data.table import Table
from zkjax.errors import require_choice

__all__ = ["catalogue", "load"]


@cache
def _entries() -> dict[str, Any]:
    return tomllib.loads((files("zkjax.data") / "datasets.toml").read_text("utf-8"))


def load(name: str) -> Table:
    """A bundled table, with its bins as printed.

    >>> load("sunburn").n
    3917
    """
    require_choice("dataset", name, _entries())
    return Table(_entries()[name]["frequencies"], source=_entries()[name]["source"])


def catalogue() -> pd.DataFrame:
    """The name, size, subject and credit of each bundled table."""
    rows = {name: (load(name).n, entry["about"], entry["source"]) for name, entry in _entries().items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["n", "about", "source"])
