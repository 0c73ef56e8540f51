"""Which designs run whole inside a replicate's kernel, and the kernel that each gets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, PyTree

from zkjax.data.rows import placeholder_rows
from zkjax.errors import InputError, warn_at_callers_line
from zkjax.likelihood.cost import cost_of
from zkjax.likelihood.drawing.device import CHAINED_CELLS, counters
from zkjax.runtime import batching
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.planning import Cost
from zkjax.studies.blocks import Block
from zkjax.studies.design import StudyDesign, dataset_count, methods_of, resampling_methods
from zkjax.studies.device.bootstrap import RESAMPLES_AT_ONCE
from zkjax.studies.device.data import DataLaw, cells_to_hold, data_law, length_of
from zkjax.studies.device.designs import OutOfReach
from zkjax.studies.device.fits import SOLVERS, has_closed_form
from zkjax.studies.device.replicate import Analysis, PlannedFit, run_replicate
from zkjax.studies.performance.tallies import COMPILED_RUN, LONG_RUN
from zkjax.studies.scenario import Scenario
from zkjax.studies.specification import BoundModel

_FROM_THE_HOST = ("conditional", "jackknife", "profile", "bca", "nonparametric_bca")
_CRITERIA = ("aic", "bic")
# The chance, at the true values, that a resample has a count beyond the usual cells.
_SELDOM_BEYOND = 2e-3
_MOST_RESAMPLED_CELLS = 128
# A replicate holds all its resamples' estimates.
_MOST_RESAMPLES = 10**5
_LONG_STUDY = 16 * LONG_RUN


class ReplicateKernel(NamedTuple):
    """The kernel of a scenario at one n, with all its arguments but the counters."""

    kernel: batching.Kernel
    arguments: tuple[PyTree, ...]
    stream: tuple[int, ...]
    workload: int

    @always_compiled()
    def run(self, numbers: Int[np.ndarray, " datasets"]) -> tuple[Block, Bool[np.ndarray, " datasets"]]:
        """Return the block of these replicates, and which of them it settles."""
        arguments = (*self.arguments, counters(self.stream, numbers))
        columns, is_settled = batching.run(self.kernel, arguments, self.workload)
        return dict(columns), is_settled


def _methods_out_of_reach(design: StudyDesign) -> Iterator[str]:
    """Yield the design's methods that need a replicate's data on the host."""
    yield from (f"the test {name!r}" for name in design.tests)
    yield from (f"the estimand {name!r}" for name in design.estimands)
    yield from (method.label for method in design.methods.values())
    yield from (f"the statistic {name!r}" for name in design.statistics)
    yield from (f"the criterion {name!r}" for name in design.criteria if name not in _CRITERIA)
    yield from (repr(name) for name in (*design.estimators, *design.se, *design.intervals) if name in _FROM_THE_HOST)
    yield from (f"method={model.method!r}" for model in design.models.values() if model.method not in SOLVERS)


def _resampled_cells(design: StudyDesign, scenario: Scenario, bound: BoundModel, n: int) -> int:
    """Return the `resampled_cells` of a model, or raise `OutOfReach` if its bootstrap cannot run in the kernel."""
    if not resampling_methods(design):
        return 0
    structure = bound.template.structure
    table = scenario.true_probabilities
    if table is None or len(table.counts) > CHAINED_CELLS:
        raise OutOfReach("a bootstrap of rows or of widely spread counts")
    if not has_closed_form(structure, "auto"):
        raise OutOfReach("a bootstrap with several modified counts")
    if design.resamples > _MOST_RESAMPLES:
        raise OutOfReach(f"a bootstrap of more than {_MOST_RESAMPLES:,} resamples")
    # A count's distance from the model's least, which is its place among the cells. Far ones share one place.
    lowest = min([*bound.model.points, structure.truncated.lower])
    place = np.clip(table.counts - lowest, 0, _MOST_RESAMPLED_CELLS).astype(int)
    cells = cells_to_hold(np.bincount(place, table.probabilities[0]), n, _SELDOM_BEYOND)
    if cells > _MOST_RESAMPLED_CELLS:
        raise OutOfReach(f"a bootstrap of counts above {_MOST_RESAMPLED_CELLS + lowest - 1:.0f}")
    return cells


def _cost_of(analysis: Analysis, law: DataLaw[np.ndarray]) -> Cost:
    """Return the cost of a replicate: the work of all its fits, and the footprint of the largest."""
    length = length_of(law)
    rows = placeholder_rows(length)
    costs = [cost_of(fit.structure, rows, length) for fit in analysis.fits]
    work = sum(cost.work for cost in costs)
    footprint = max(cost.footprint for cost in costs)
    if analysis.resamples:
        work *= analysis.resamples
        footprint *= min(analysis.resamples, RESAMPLES_AT_ONCE)
    return Cost(length, work, footprint, makes_its_rows=True)


def replicate_kernel(design: StudyDesign, scenario: Scenario, n: int) -> ReplicateKernel:
    """Return the kernel of a scenario's replicates, or raise `OutOfReach` if the design needs the host."""
    if methods := list(_methods_out_of_reach(design)):
        raise OutOfReach(", ".join(dict.fromkeys(methods)))
    law = data_law(scenario, n)
    assert scenario.truth, "only a truth has a law"
    fits = []
    for name, bound in scenario.models.items():
        cells = _resampled_cells(design, scenario, bound, n)
        fits.append(PlannedFit(name, tuple(bound.names), bound.template.structure, bound.specification.method, cells))
    resamples = design.resamples if resampling_methods(design) else 0
    truth = scenario.truth.template.structure
    analysis = Analysis(truth, tuple(fits), methods_of(design), tuple(design.criteria), resamples)
    points = tuple(bound.template.points for bound in scenario.models.values())
    cost = _cost_of(analysis, law)
    if design.replicates >= _LONG_STUDY:
        cost = cost._replace(chunk_growth=LONG_RUN // COMPILED_RUN)
    kernel = batching.Kernel(run_replicate, (analysis,), cost)
    return ReplicateKernel(kernel, (law, points), scenario.stream(n), dataset_count(design))


class HostWarning(UserWarning):
    """A study draws on the device, but its data must come back to the host."""


def check_reach(design: StudyDesign) -> None:
    """Raise `InputError` if the device cannot draw the design's data, and warn if they must come back from it."""
    for scenario in design.scenarios:
        if scenario.covariates and callable(scenario.covariates.recipe) and not scenario.fixed:
            raise InputError(
                'draws="device" cannot call a covariates function, which takes a NumPy generator: '
                'name the covariates\' distributions, set fixed_covariates=True, or use draws="numpy"'
            )
    causes = list(_methods_out_of_reach(design))
    # Scenarios that share their covariates differ only in how far their counts reach.
    by_covariates = {scenario.covariates: scenario for scenario in design.scenarios}
    for scenario in design.scenarios if resampling_methods(design) else by_covariates.values():
        try:
            _require_reach_of_data(design, scenario)
        except OutOfReach as cause:
            causes.append(str(cause))
    if causes:
        warn_at_callers_line(
            f'draws="device" draws and fits on the device, but the data come back to the host for '
            f"{', '.join(dict.fromkeys(causes))}, which is slower",
            HostWarning,
        )


def _require_reach_of_data(design: StudyDesign, scenario: Scenario) -> None:
    """Raise `OutOfReach` if a scenario's generator, formulas or resamples need the host."""
    n = max(design.n)
    if scenario.covariates or scenario.generator:
        data_law(scenario, n)
    for bound in scenario.models.values():
        _resampled_cells(design, scenario, bound, n)
