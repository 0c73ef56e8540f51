"""`zkjax study`."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from zkjax.cli.outputs import check_output
from zkjax.errors import InputError
from zkjax.report.export import FORMATS
from zkjax.report.text import as_text
from zkjax.studies.study import Study

if TYPE_CHECKING:
    from distributed import Client


def cluster_at(address: str | None) -> "AbstractContextManager[Client | None]":
    """Return a context that gives a client of the Dask cluster at this address, or None if there is no address."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install zkjax with its dask extra") from None
    return Client(address)


def run(design: Path, *, out: Path | None, replicates: int | None, scheduler: str | None, exports: list[Path]) -> None:
    """Run the study in a design file, write its summary to each of `exports`, and print its main measures."""
    for path in exports:
        check_output(path, FORMATS)
    study = Study.load(design, replicates)
    with cluster_at(scheduler) as client:
        result = study.run(out, client, progress=True)
    for path in exports:
        result.export(path)
    scenarios = as_text(result.scenarios.reset_index(), index=False)
    print(scenarios, result.report(most=None), sep="\n\n")
