"""What a reader of a summary must know about its true values and its failures."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from zkjax.solvers.mixed.accuracy import TOLERANCE
from zkjax.studies.blocks import Cell, Layout, group_factors_in
from zkjax.studies.performance.tallies import Quantity, Tallies

# A true value varies between datasets if its spread is more than this share of its size.
_ROUNDING = 1e-9


class FirstFailure(NamedTuple):
    """The first replicate in which a user's method failed."""

    cell: Cell
    replicate: int
    message: str


def notes_on_failures(first_failures: Mapping[str, FirstFailure], tallies: Mapping[Cell, Tallies]) -> list[str]:
    """Return a sentence for each own method that has failed: how often, and how at first."""
    notes = []
    for method, (cell, replicate, message) in first_failures.items():
        shares = [of_cell[Quantity("failed", method)] for of_cell in tallies.values()]
        failures = sum(share.hits for share in shares)
        notes.append(
            f"The method {method!r} failed in {failures:,} of {sum(share.used for share in shares):,} replicates, "
            f"first on study.data({replicate}, n={cell.n}, scenario={cell.scenario}): {message}"
        )
    return notes


def notes_on_quadrature(layout: Layout, tallies: Mapping[Cell, Tallies]) -> list[str]:
    """Return a sentence for each model whose default quadrature missed its accuracy in some replicates."""
    notes = []
    for model in layout["models"]:
        quantity = Quantity("inaccurate", model)
        shares = [of_cell[quantity] for of_cell in tallies.values() if quantity in of_cell]
        if misses := sum(share.hits for share in shares):
            notes.append(
                f"In the model {model!r}, the quadrature did not reach its accuracy of {TOLERANCE} in {misses:,} of "
                f"{sum(share.used for share in shares):,} replicates. They are kept, and the measure 'inaccurate' "
                "gives their share; see whether the results change with a larger quadrature."
            )
    return notes


def notes_on_meanings(layout: Layout) -> list[str]:
    """Return a sentence for each model whose parameters share only their names with the truth's."""
    effects = "fewer random effects, " if group_factors_in(layout) else ""
    return [
        f"In the model {model!r}, the names of {', '.join(names)} match the truth's, but their meanings differ, since "
        f"it has {effects}other masses, another base or offset, or recoded covariates. Their bias, mse and coverage "
        "compare unlike things; compare an estimand that both models define, such as a mean."
        for model, names in layout.get("other_meanings", {}).items()
    ]


def notes_on_truths(layout: Layout, tallies: Mapping[Cell, Tallies]) -> list[str]:
    """Return a sentence each on the parameters and estimands whose true value is 0, is unknown, and varies."""
    true_values = [pair for scenario in layout["truths"] for model in scenario.values() for pair in model.items()]
    varies = set()
    for cell, of_cell in tallies.items():
        for quantity in of_cell:
            name = str(quantity.parameter)
            is_in_layout = name in layout["truths"][cell.scenario].get(str(quantity.model), {})
            if quantity.kind == "estimate" and not is_in_layout:
                true_values.append((name, None))
            elif quantity.kind == "truth":
                used, mean, scatter = of_cell[quantity]
                true_values.append((name, float(mean[0])))
                if math.sqrt(scatter[0, 0] / max(used, 1)) > _ROUNDING * abs(mean[0]):
                    varies.add(name)
    at_zero = {name for name, truth in true_values if truth == 0}
    unknown = {name for name, truth in true_values if truth is None}
    names_by_remark = {
        "sbias and smse are missing where the true value is 0, since they divide by it": at_zero,
        "bias, mse and coverage need a true value, which the truth does not give": unknown,
        "These depend on the covariates that are drawn, so each replicate is judged against its own true value, and "
        "empirical_se is the spread of the errors": varies,
    }
    return [f"{remark}: {', '.join(sorted(names))}." for remark, names in names_by_remark.items() if names]


def notes_on_estimands(layout: Layout, tallies: Mapping[Cell, Tallies]) -> list[str]:
    """Return a sentence for each estimand that some of the models estimate, and others do not."""
    estimated = {(quantity.model, quantity.parameter) for of_cell in tallies.values() for quantity in of_cell}
    notes = []
    for estimand in layout.get("estimands", []):
        lacking = [model for model in layout["models"] if (model, estimand) not in estimated]
        if 0 < len(lacking) < len(layout["models"]):
            notes.append(f"The estimand {estimand!r} needs a parameter that these models lack: {', '.join(lacking)}.")
    return notes
