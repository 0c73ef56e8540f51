"""`zkjax study`."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from zkjax.cli.inputs import check_output
from zkjax.errors import InputError
from zkjax.report.export import FORMATS
from zkjax.report.text import as_text
from zkjax.studies.study import Study


def cluster_at(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install zkjax with its dask extra") from None
    return Client(address)


def run(flags: Any) -> bool:
    for path in flags.export or ():
        check_output(path, FORMATS)
    study = Study.load(flags.design, flags.replicates)
    with cluster_at(flags.scheduler) as client:
        result = study.run(flags.out, client, progress=True)
    for path in flags.export or ():
        result.export(path)
    print(as_text(result.scenarios.reset_index(), index=False), result.report(most=None), sep="\n\n")
    return True
