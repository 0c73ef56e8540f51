"""`zkjax compare`."""

from typing import Any

from zkjax.cli.inputs import check_output, counts_in, dataset_from, print_json, save_plot, what_was_read
from zkjax.fitting.comparison import compare, usual_candidates
from zkjax.report.text import Report

_SHOWN = [
    "status",
    "parameters",
    "loglik",
    "aic",
    "delta_aic",
    "aic_support",
    "delta_bic",
    "abe",
    "chi_square",
    "df",
    "pvalue",
]
_PLOTTED = 4


def run(flags: Any) -> bool:
    check_output(flags.plot)
    dataset = dataset_from(flags)
    fits, searched = usual_candidates(dataset, counts_in("--inflate", flags.inflate))
    table = compare(fits)
    if flags.json:
        print_json({"models": table.reset_index().to_dict("records"), "data": dataset.origin})
    else:
        notes = [f"{name}: {fit.message}." for name, fit in fits.items() if not fit.ok]
        if searched is not None:
            notes.append(f"The point {searched} was chosen from these data, which flatters the models that have it.")
        notes.append(f"Data: {what_was_read(dataset)}.")
        print(Report.of("Ranked by AIC", table[_SHOWN].rename_axis(None), notes))
    sound = [name for name in table.index if fits[name].ok]
    if flags.plot and sound:
        save_plot({name: fits[name] for name in sound[:_PLOTTED]}, flags.plot)
    return bool(sound)
