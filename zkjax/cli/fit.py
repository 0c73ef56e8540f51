"""`zkjax fit`."""

import sys
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from zkjax.cli.flags import DataFlags, ModelFlags, ResultFlags
from zkjax.cli.inputs import dataset_from, model_from
from zkjax.cli.outputs import check_output, print_json, save_plot, what_was_read
from zkjax.cli.results import Additions, additions_to, records_of, reports_of, require_suitable_grouping
from zkjax.data.dataset import Dataset
from zkjax.errors import InputError, require_choice
from zkjax.fitting.binding import problem_of
from zkjax.fitting.entry import fit_dataset, fit_datasets
from zkjax.fitting.results.explanation import group_counts
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.fitting.results.term_tests.testing import TEST_METHODS
from zkjax.inference.covariance import check_se_method
from zkjax.report.text import Report, printable

_MOST_MESSAGES = 10


def _group_counts(fit: Fit | BatchFit) -> list[int]:
    """Return the number of groups in each dataset, even if all datasets share their rows."""
    return np.broadcast_to(group_counts(fit._state), len(fit._state.fitted)).tolist()


def _records(
    fit: Fit | BatchFit, dataset: Dataset, flags: ResultFlags, additions: Additions, prior_sd: float | None
) -> list[dict[str, object]]:
    """Return each dataset's fit as --json prints it."""
    names = fit._state.names
    errors = fit.se(flags.se, cluster=flags.cluster, strata=flags.strata)
    columns = {
        "params": [dict(zip(names, row)) for row in np.atleast_2d(fit.params).tolist()],
        "se": [dict(zip(names, row)) for row in np.atleast_2d(errors).tolist()],
        "loglik": np.atleast_1d(fit.loglik).tolist(),
        "n": np.atleast_1d(fit.n).tolist(),
        "status": list(map(str, fit._state.statuses)),
    }
    if dataset.grouping and (integration := fit._state.fitted.integration):
        columns["groups"] = [{"factor": dataset.grouping.name, "count": count} for count in _group_counts(fit)]
        accuracies = zip(integration.nodes.tolist(), integration.error.tolist())
        columns["quadrature"] = [{"nodes": nodes, "error": error} for nodes, error in accuracies]
    penalty = {} if prior_sd is None else {"prior_sd": prior_sd}
    further = records_of(additions, dataset, isinstance(fit, BatchFit))
    return [{**dict(zip(columns, values)), **penalty, **more} for *values, more in zip(*columns.values(), further)]


def _group_key(label: Hashable) -> str:
    """Return a group's label as text. The values of several --by columns are joined by commas."""
    if isinstance(label, tuple):
        return ",".join(map(str, label))
    return str(label)


def _group_report(batch: BatchFit, dataset: Dataset, flags: ResultFlags) -> Report:
    """Return the groups' estimates as text, with the messages of the first few fits that failed."""
    (failed,) = (~batch.ok).nonzero()
    notes = [f"{dataset.labels[group]}: {batch._fit_at(group).message}." for group in failed[:_MOST_MESSAGES]]
    notes.append(f"Data: {what_was_read(dataset)}.")
    table = batch.summary(**flags.errors)
    if dataset.grouping:
        table.insert(2, "groups", _group_counts(batch), allow_duplicates=True)
    table = table.reset_index(allow_duplicates=True)
    return Report.of(str(batch.model), table, notes, index=False)


def run(
    model_flags: ModelFlags,
    data_flags: DataFlags,
    flags: ResultFlags,
    *,
    method: str,
    as_json: bool,
    plot: Path | None,
    prior_sd: float | None,
) -> bool:
    """Print the fit of one model, to the whole file or to each group, and return whether every fit is sound."""
    check_output(plot)
    if data_flags.by and plot:
        raise InputError("--plot shows a single fit, so it does not go with --by")
    require_choice("test", flags.test_method, TEST_METHODS)
    model = model_from(model_flags)
    dataset = dataset_from(data_flags)
    require_suitable_grouping(dataset, flags, "--random-effects" if flags.random_effects else None)
    if flags.se:
        check_se_method(problem_of(model, dataset).structure, method, flags.se)

    fit: Fit | BatchFit
    if data_flags.by:
        fit = fit_datasets(model, dataset, method, prior_sd=prior_sd)
    else:
        # A summary says why a fit is not sound; JSON does not, so then a warning does.
        with_hessian = flags.se in (None, "hessian")
        fit = fit_dataset(model, dataset, method, warn=as_json, with_hessian=with_hessian, prior_sd=prior_sd)
    additions = additions_to(fit, dataset, flags)

    if as_json:
        records = _records(fit, dataset, flags, additions, prior_sd)
        print_json(dict(zip(map(_group_key, dataset.labels), records)) if data_flags.by else records[0])
        # Standard output holds nothing but the JSON.
        print(printable(f"zkjax: data: {what_was_read(dataset)}"), file=sys.stderr)
    elif isinstance(fit, BatchFit):
        print(_group_report(fit, dataset, flags), *reports_of(additions, flags, with_ratios=True), sep="\n\n")
    else:
        print(fit.summary(exp=flags.exp, **flags.errors), *reports_of(additions, flags, with_ratios=False), sep="\n\n")
    if plot and isinstance(fit, Fit) and fit.identified.any():
        save_plot(fit, plot)
    return bool(np.all(fit.ok))
