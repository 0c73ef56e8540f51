"""The papers' frequency tables. Each table's `source` holds its credit.

Examples:
    >>> import zkjax as zk
    >>> zk.datasets.load("off_days")
    Table({0: 2124, 1: 84, 2: 264, 3: 25, 4: 23, 5: 14, '6+': 14})
"""

import tomllib
from functools import cache
from importlib.resources import files
from typing import TypedDict

import pandas as pd

from zkjax.data.table import Table
from zkjax.errors import require_choice

__all__ = ["catalogue", "load"]


class _Entry(TypedDict):
    """A table as datasets.toml holds it."""

    about: str
    source: str
    frequencies: dict[str, int]


@cache
def _entries() -> dict[str, _Entry]:
    """Return the bundled tables, by name."""
    return tomllib.loads((files("zkjax.data") / "datasets.toml").read_text("utf-8"))


def load(name: str) -> Table:
    """Return a bundled table, with its bins as printed.

    Args:
        name: A name from `catalogue`.

    Returns:
        The table. Its `source` holds its credit.

    Raises:
        InputError: If no table has this name.

    Examples:
        >>> import zkjax as zk
        >>> zk.datasets.load("sunburn").n
        3917
    """
    require_choice("dataset", name, _entries())
    entry = _entries()[name]
    return Table(entry["frequencies"], source=entry["source"])


def catalogue() -> pd.DataFrame:
    """Return the list of the bundled tables.

    Returns:
        A row for each table, by name, with its size `n`, its subject `about` and its credit `source`.

    Examples:
        >>> import zkjax as zk
        >>> zk.datasets.catalogue()[["n", "about"]].head(2)
                     n                        about
        sunburn   3917           Sunburns in a year
        off_days  2548  Days off work for back pain
    """
    rows = {name: (load(name).n, entry["about"], entry["source"]) for name, entry in _entries().items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["n", "about", "source"])
