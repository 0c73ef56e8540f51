"""The smaller model that a hypothesis describes, where there is one."""

from dataclasses import replace

import numpy as np

from zkjax.data.dataset import BASE, DISPERSION, Design, Role
from zkjax.data.merging import tabulated
from zkjax.distributions.bases.registry import NAMED, OVERDISPERSED
from zkjax.distributions.model import Model
from zkjax.fitting.binding import BASE_ROLES, designs_by_part, effects_by_part, problem_of
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.term_tests.hypothesis import Hypothesis
from zkjax.inference.constraints.linear import Constraints
from zkjax.likelihood.problem import Problem


def _without(state: FitState, parts: list[int]) -> Model | None:
    """Return the model with these parts at 0, or None if that is no model of its own."""
    structure = state.fitted.problem.structure
    model = state.model
    of_base = [part for part in parts if part in structure.base_parts]
    if of_base and (of_base != [1] or model.base not in OVERDISPERSED):
        return None
    points = [point for point, part in zip(model.points, structure.mass_parts) if part not in parts]
    masses = {"modify" if model.modify else "inflate": points}
    return Model(NAMED["poisson"] if of_base else model.base, **masses, support=model.support)


def _reduced(design: Design, constraints: Constraints) -> Design:
    """Return the design whose columns span what one part's constraints leave."""
    directions = constraints.free_directions()
    names = [f"column {number}" for number in range(directions.shape[1])]
    return Design(names, directions.T @ design.values, offset=design.offset)


def _is_intercept(design: Design) -> bool:
    """Return whether a design is one constant column, without an offset."""
    if design.offset is not None:
        return False
    return len(design.names) == 1 and not np.ptp(design.values) and bool(design.values.any())


def null_problem(state: FitState, hypothesis: Hypothesis) -> Problem | None:
    """Return the problem under a hypothesis that only drops parts or combines a part's columns; otherwise None."""
    structure = state.fitted.problem.structure
    matrix, values = hypothesis.constraints
    part_of_row = hypothesis.constraints.parts(structure)
    if values.any() or part_of_row is None or matrix[:, structure.fixed.size :].any():
        return None
    removed = [
        part for part in np.unique(part_of_row) if part in hypothesis.removed_parts or not structure.widths[part]
    ]
    model = _without(state, removed)
    if model is None:
        return None

    roles: dict[int, Role] = {**BASE_ROLES, **dict(zip(structure.mass_parts, state.model.points))}
    designs = {}
    for part, design in enumerate(designs_by_part(state.model, state.dataset)):
        if design is None or part in removed:
            continue
        own_rows = matrix[part_of_row == part, structure.slices[part]]
        if len(own_rows) == len(design.names):
            return None
        designs[roles[part]] = (
            _reduced(design, Constraints(own_rows, np.zeros(len(own_rows)))) if len(own_rows) else design
        )

    # Without its intercept's link, a mass or dispersion can end exactly at 0.
    of_masses = [role for role in designs if role not in (BASE, DISPERSION)]
    effects = effects_by_part(model, state.dataset)
    if any(part for part, _ in effects):
        of_masses = []
    for group in (of_masses, [DISPERSION]):
        if all(role in designs and _is_intercept(designs[role]) for role in group):
            designs = {role: design for role, design in designs.items() if role not in group}
    designs |= {effect.term: state.dataset.designs[effect.term] for _, effect in effects}
    rows = state.dataset.rows
    if not designs and not structure.is_table:
        rows = tabulated(rows._replace(group=None))
    dataset = replace(state.dataset, designs=designs, rows=rows)
    return problem_of(model, dataset)
