"""Blocks of replicates, the unit in which a study is computed and stored, and the layout that says how to read them."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
from jaxtyping import Shaped

from zkjax.inference.intervals import CORRELATION_RANGE, SPREAD_RANGE

Key = tuple[str | float, ...]
"""The name of a block's column. Its first entry is its kind:

    ("status", model)
    ("estimate", model, estimator, parameter)
    ("se", model, method, parameter)
    ("lower", model, method, level, parameter), and the same for "upper"
    ("failed_resamples", model)
    ("quadrature_error", model), for a model with random effects and the default quadrature
    ("statistic", test), ("pvalue", test) and ("test_failed_resamples", test)
    ("picked", criterion), for the position of the chosen model
    ("user", name), for one of the user's statistics
    ("truth", parameter), for an estimand, or for a parameter on which an own method reports
    ("failed", own), and ("message", own), which is empty but for the block's first failure
    ("pvalue", own, parameter)

An estimand stands in the place of a parameter. An own method's name stands in that of both the model and the method.
"""
Column = Shaped[np.ndarray, " datasets"]
"""A value for each replicate of a block."""
Block = dict[Key, Column]

Truths = dict[str, dict[str, float | None]]
"""A scenario's true values by model and parameter; None where the truth gives none."""

GROUP_FACTORS = ("groups", "group_size", "group_size_cv")
"""What the table of scenarios says of a grouped design. The last is left out if all groups have equal sizes."""


class Cell(NamedTuple):
    """One scenario at one sample size."""

    scenario: int
    n: int


class Task(NamedTuple):
    """The place of a block: the replicates of one cell from `start` up to, but without, `stop`."""

    scenario: int
    n: int
    start: int
    stop: int

    @property
    def cell(self) -> Cell:
        """The scenario and the sample size."""
        return Cell(self.scenario, self.n)

    def numbers(self, replicates: int) -> range:
        """Return the numbers of its replicates that a study of this length uses. A stored block may hold more."""
        return range(self.start, min(self.stop, replicates))


class Layout(TypedDict):
    """All that is needed to summarise a study's blocks. A folder's manifest holds it as JSON."""

    scenarios: list[dict[str, float | str]]
    """For each scenario, its true parameters, and the label of its covariates if it has any."""
    truths: list[Truths]
    models: list[str]
    wald: bool
    """Whether Wald intervals are wanted. Blocks do not hold them, since they follow from the standard errors."""
    n: list[int]
    levels: list[float]
    se: list[str]
    estimators: list[str]
    draws: NotRequired[str]
    """Absent from a folder of release 0.1.0, where it is "numpy"."""
    other_meanings: NotRequired[dict[str, list[str]]]
    """By model, the coefficients that have a true value by their name, but do not mean what the truth's do."""
    estimands: NotRequired[list[str]]
    methods: NotRequired[list[str]]
    """The names of the user's own."""
    n_by_scenario: NotRequired[list[int]]
    """Only in a grouped design, where each scenario runs at one n, and has its `GROUP_FACTORS` among `scenarios`."""
    spreads: NotRequired[list[str]]
    correlations: NotRequired[list[str]]
    """Only in a grouped or a joint design: the names of the fitted parameters whose Wald limits have a range."""


def wald_ranges(layout: Layout) -> dict[str, tuple[float, float]]:
    """Return the range of each parameter whose Wald limits keep to one, as in `variance_ranges`."""
    spreads = dict.fromkeys(layout.get("spreads", ()), SPREAD_RANGE)
    return spreads | dict.fromkeys(layout.get("correlations", ()), CORRELATION_RANGE)


def cells_in(layout: Layout) -> list[Cell]:
    """Return each scenario at each of its sample sizes."""
    if "n_by_scenario" in layout:
        return list(itertools.starmap(Cell, enumerate(layout["n_by_scenario"])))
    return [Cell(scenario, n) for scenario in range(len(layout["scenarios"])) for n in layout["n"]]


def group_factors_in(layout: Layout) -> list[str]:
    """Return the columns of the table of scenarios that describe the groups; none if there are no groups."""
    if "n_by_scenario" not in layout:
        return []
    return [name for name in GROUP_FACTORS if name in layout["scenarios"][0]]


def draws_of(record: Mapping[str, object]) -> str:
    """Return how the study of a layout or a manifest draws its data. Those of release 0.1.0 do not say."""
    return str(record.get("draws", "numpy"))


def first_replicates(block: Block, count: int) -> Block:
    """Return the block cut to its first `count` replicates."""
    return {key: column[:count] for key, column in block.items()}


def tasks_by_cell(tasks: Iterable[Task]) -> dict[Cell, list[Task]]:
    """Return each cell's tasks in the order of their replicates, without any that overlaps an earlier one."""
    by_cell: dict[Cell, list[Task]] = {}
    for task in sorted(tasks):
        earlier = by_cell.setdefault(task.cell, [])
        if not earlier or task.start >= earlier[-1].stop:
            earlier.append(task)
    return by_cell
