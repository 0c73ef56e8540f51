"""`zkjax compare`."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from zkjax.cli.flags import DataFlags
from zkjax.cli.inputs import counts_in, dataset_from
from zkjax.cli.outputs import check_output, print_json, save_plot, what_was_read
from zkjax.data.dataset import Dataset
from zkjax.fitting.comparison import compare, usual_candidates
from zkjax.fitting.results.fits import Fit
from zkjax.report.text import Report

_RANKING_COLUMNS = ["status", "parameters", "loglik", "aic", "delta_aic", "aic_support", "delta_bic"]
_GOODNESS_COLUMNS = ["abe", "chi_square", "df", "pvalue"]
_MOST_PLOTTED = 4


def _report(ranking: pd.DataFrame, fits: Mapping[str, Fit], chosen_point: int | None, dataset: Dataset) -> Report:
    """Return the ranking as text, with a note on each failed fit and on a point that the data chose."""
    notes = [f"{name}: {fit.message}." for name, fit in fits.items() if not fit.ok]
    if chosen_point is not None:
        notes.append(f"The point {chosen_point} was chosen from these data, which flatters the models that have it.")
    columns = _RANKING_COLUMNS + _GOODNESS_COLUMNS
    if dataset.grouping:
        columns = _RANKING_COLUMNS
        notes.append(
            "Pearson's test and the search for a second point need independent rows, so with random effects they are "
            "left out; --inflate names further points."
        )
    notes.append(f"Data: {what_was_read(dataset)}.")
    return Report.of("Ranked by AIC", ranking[columns].rename_axis(None), notes)


def run(data_flags: DataFlags, *, inflate: list[str] | None, as_json: bool, plot: Path | None) -> bool:
    """Print the usual candidates ranked by AIC, and return whether any of their fits is sound."""
    check_output(plot)
    dataset = dataset_from(data_flags)
    points = counts_in("--inflate", inflate)
    if dataset.grouping and points is None:
        points = [0]
    fits, chosen_point = usual_candidates(dataset, points)
    ranking = compare(fits)
    if as_json:
        print_json({"models": ranking.reset_index().to_dict("records"), "data": dataset.origin})
    else:
        print(_report(ranking, fits, chosen_point, dataset))
    sound = [name for name in ranking.index if fits[name].ok]
    if plot and sound:
        save_plot({name: fits[name] for name in sound[:_MOST_PLOTTED]}, plot)
    return bool(sound)
