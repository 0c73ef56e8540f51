"""The five papers' studies as ordinary `Study` designs, and their tables beside our values.

The command line's help lists the papers, so this file imports nothing that needs JAX.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Protocol, cast

from zkjax.errors import require_choice

if TYPE_CHECKING:
    from zkjax.studies.papers.verdicts import Section
    from zkjax.studies.results.result import StudyResult
    from zkjax.studies.study import Study

PAPERS = ("arora-chaganty-2023", "saboori-doostparast-2023", "xavier-et-al", "patil-2016", "arora-2018")
DEVICE_FROM = {"arora-chaganty-2023": 200_000, "xavier-et-al": 200}
"""The replicates from which drawing on the device makes up for its compilation, as measured on a CPU.

The other papers' time goes into fits and tests, which it does not shorten.
"""


class Paper(Protocol):
    """What the module of each paper offers."""

    REPLICATES: int
    """The number of replicates to run by default."""

    def studies(self, replicates: int, seed: int) -> "dict[str, Study]":
        """Return the paper's studies, each under the name of its folder."""

    def sections(self, results: "Mapping[str, StudyResult]") -> "list[Section]":
        """Return the paper's tables, given the result of each of its studies."""


def paper(name: str) -> Paper:
    """Return the module of one of `PAPERS`."""
    require_choice("paper", name, PAPERS)
    module_name = name.replace("-", "_")
    return cast(Paper, import_module(f"{__name__}.{module_name}"))
