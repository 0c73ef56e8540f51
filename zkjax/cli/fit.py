"""`zkjax fit`."""

import sys
from typing import Any

from zkjax.cli.inputs import check_output, counts_in, dataset_from, print_json, save_plot, what_was_read
from zkjax.data.dataset import Dataset
from zkjax.distributions.model import Model
from zkjax.distributions.plain_model import model_of
from zkjax.errors import InputError
from zkjax.fitting.binding import problem_of
from zkjax.fitting.entry import fit_dataset, fit_datasets
from zkjax.inference.covariance import check_se_method
from zkjax.report.text import Report, printable

_MOST_MESSAGES = 10


def _model(flags: Any) -> Model:
    support = counts_in("--support", flags.support and flags.support.replace("-", ","))
    return model_of(
        flags.base,
        flags.trials,
        counts_in("--inflate", flags.inflate),
        counts_in("--modify", flags.modify),
        support,
    )


def _record(params: Any, se: Any, loglik: Any, n: Any, status: Any) -> dict[str, Any]:
    return {"params": params, "se": se, "loglik": loglik, "n": n, "status": str(status)}


def _tell(dataset: Dataset) -> None:
    """With --json, what was read goes to standard error."""
    print(printable(f"zkjax: data: {what_was_read(dataset)}"), file=sys.stderr)


def _batch(model: Model, dataset: Dataset, flags: Any) -> bool:
    batch = fit_datasets(model, dataset, flags.method)
    if flags.json:
        columns = (
            batch.params.to_dict("records"),
            batch.se(flags.se).to_dict("records"),
            batch.loglik.tolist(),
            batch.n.tolist(),
            batch.status,
        )
        print_json(
            {
                ",".join(map(str, label)) if isinstance(label, tuple) else str(label): _record(*row)
                for label, *row in zip(dataset.labels, *columns)
            }
        )
        _tell(dataset)
    else:
        failed = (~batch.ok).nonzero()[0][:_MOST_MESSAGES]
        notes = [f"{dataset.labels[b]}: {batch[b].message}." for b in failed]
        notes.append(f"Data: {what_was_read(dataset)}.")
        print(Report.of(str(model), batch.summary(flags.se).reset_index(allow_duplicates=True), notes, index=False))
    return bool(batch.ok.all())


def run(flags: Any) -> bool:
    check_output(flags.plot)
    if flags.by and flags.plot:
        raise InputError("--plot shows a single fit, so it does not go with --by")
    model, dataset = _model(flags), dataset_from(flags)
    if flags.se:
        check_se_method(problem_of(model, dataset).structure, flags.method, flags.se)
    if flags.by:
        return _batch(model, dataset, flags)
    result = fit_dataset(model, dataset, flags.method, warn=flags.json, with_hessian=flags.se in (None, "hessian"))
    if flags.json:
        print_json(
            _record(result.params.to_dict(), result.se(flags.se).to_dict(), result.loglik, result.n, result.status)
        )
        _tell(dataset)
    else:
        print(result.summary(flags.se))
    if flags.plot and result.ok:
        save_plot(result, flags.plot)
    return result.ok
