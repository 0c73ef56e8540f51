"""`zkjax fit`."""

import sys
from collections.abc import Hashable
from pathlib import Path
from typing import NotRequired, TypedDict

from zkjax.cli.flags import DataFlags, ModelFlags
from zkjax.cli.inputs import dataset_from, model_from
from zkjax.cli.outputs import check_output, print_json, save_plot, what_was_read
from zkjax.data.dataset import Dataset
from zkjax.errors import InputError
from zkjax.fitting.binding import problem_of
from zkjax.fitting.entry import fit_dataset, fit_datasets
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.inference.covariance import check_se_method
from zkjax.report.text import Report, printable

_MOST_MESSAGES = 10


class _Record(TypedDict):
    """One fit, as --json prints it."""

    params: dict[str, float]
    se: dict[str, float]
    loglik: float
    n: float
    status: str
    prior_sd: NotRequired[float]
    """Only in a penalised fit."""


def _marked(record: _Record, prior_sd: float | None) -> _Record:
    """Return the record, with the prior of a penalised fit."""
    return record if prior_sd is None else {**record, "prior_sd": prior_sd}


def _record(fit: Fit, se: str | None) -> _Record:
    """Return the record of a single fit."""
    return _Record(
        params=fit.params.to_dict(), se=fit.se(se).to_dict(), loglik=fit.loglik, n=fit.n, status=str(fit.status)
    )


def _group_key(label: Hashable) -> str:
    """Return a group's label as text. The values of several --by columns are joined by commas."""
    if isinstance(label, tuple):
        return ",".join(map(str, label))
    return str(label)


def _group_records(batch: BatchFit, dataset: Dataset, se: str | None) -> dict[str, _Record]:
    """Return the record of each group, under its label."""
    estimates = batch.params.to_dict("records")
    errors = batch.se(se).to_dict("records")
    logliks = batch.loglik.tolist()
    sizes = batch.n.tolist()
    statuses = list(map(str, batch.status))
    records = {}
    for group, label in enumerate(dataset.labels):
        records[_group_key(label)] = _Record(
            params=estimates[group], se=errors[group], loglik=logliks[group], n=sizes[group], status=statuses[group]
        )
    return records


def _group_report(batch: BatchFit, dataset: Dataset, se: str | None) -> Report:
    """Return the groups' estimates as text, with the messages of the first few fits that failed."""
    (failed,) = (~batch.ok).nonzero()
    notes = [f"{dataset.labels[group]}: {batch[group].message}." for group in failed[:_MOST_MESSAGES]]
    notes.append(f"Data: {what_was_read(dataset)}.")
    table = batch.summary(se).reset_index(allow_duplicates=True)
    return Report.of(str(batch.model), table, notes, index=False)


def _print_records(records: _Record | dict[str, _Record], dataset: Dataset) -> None:
    """Print the JSON, and what was read to standard error, so that standard output holds nothing else."""
    print_json(records)
    print(printable(f"zkjax: data: {what_was_read(dataset)}"), file=sys.stderr)


def run(
    model_flags: ModelFlags,
    data_flags: DataFlags,
    *,
    method: str,
    se: str | None,
    as_json: bool,
    plot: Path | None,
    prior_sd: float | None,
) -> bool:
    """Print the fit of one model, to the whole file or to each group, and return whether every fit is sound."""
    check_output(plot)
    if data_flags.by and plot:
        raise InputError("--plot shows a single fit, so it does not go with --by")
    model = model_from(model_flags)
    dataset = dataset_from(data_flags)
    if se:
        check_se_method(problem_of(model, dataset).structure, method, se)

    if data_flags.by:
        batch = fit_datasets(model, dataset, method, prior_sd=prior_sd)
        if as_json:
            records = _group_records(batch, dataset, se)
            _print_records({group: _marked(record, prior_sd) for group, record in records.items()}, dataset)
        else:
            print(_group_report(batch, dataset, se))
        return bool(batch.ok.all())

    # A summary says why a fit is not sound; JSON does not, so then a warning does.
    fit = fit_dataset(model, dataset, method, warn=as_json, with_hessian=se in (None, "hessian"), prior_sd=prior_sd)
    if as_json:
        _print_records(_marked(_record(fit, se), prior_sd), dataset)
    else:
        print(fit.summary(se))
    if plot and fit.identified.any():
        save_plot(fit, plot)
    return fit.ok
