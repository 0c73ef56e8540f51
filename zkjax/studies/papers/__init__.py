"""The five papers' studies as ordinary `Study` designs, and their tables beside our values."""

from importlib import import_module
from typing import Any

from zkjax.errors import require_choice

PAPERS = ("arora-chaganty-2023", "saboori-doostparast-2023", "xavier-et-al", "patil-2016", "arora-2018")


def paper(name: str) -> Any:
    """The paper's module, which has `REPLICATES`, `studies(replicates, seed)` and `sections(results)`."""
    require_choice("paper", name, PAPERS)
    return import_module(f"{__name__}.{name.replace('-', '_')}")
