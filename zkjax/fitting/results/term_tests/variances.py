"""Hypotheses that put the standard deviations of random effects at 0."""

from dataclasses import replace

import numpy as np

from zkjax.errors import InputError
from zkjax.fitting.results.state import FitState
from zkjax.fitting.results.term_tests.hypothesis import Hypothesis
from zkjax.fitting.results.term_tests.null_models import null_problem
from zkjax.inference.constraints.linear import Constraints
from zkjax.likelihood.problem import Problem


def dropped_effects(state: FitState, hypothesis: Hypothesis) -> list[int]:
    """Return the positions, among the random effects, of those that the hypothesis leaves without variance."""
    fixed = hypothesis.constraints.fixed
    spreads = state.fitted.problem.structure.spreads
    return [effect for effect, position in enumerate(spreads) if fixed.get(position) == 0]


def without_dropped_effects(state: FitState, hypothesis: Hypothesis) -> Problem:
    """Return the problem under a hypothesis that drops random effects, or raise `InputError` if it is no model."""
    structure = state.fitted.problem.structure
    dropped = dropped_effects(state, hypothesis)
    # An effect's correlations go with it.
    implied = [structure.spreads[effect] for effect in dropped]
    for position, pair in enumerate(structure.effects.pairs, structure.spreads.stop):
        if set(pair) & set(dropped):
            implied.append(position)
    matrix, values = hypothesis.constraints
    is_other = np.delete(matrix, implied, 1).any(1)
    problem: Problem | None = replace(state.fitted.problem, nodes=None)
    if is_other.any():
        problem = null_problem(state, hypothesis._replace(constraints=Constraints(matrix[is_other], values[is_other])))
    if problem is None or len(problem.structure.spreads) != len(structure.spreads):
        raise InputError(
            "this hypothesis puts a variance at 0, and is no smaller model: "
            "test its parts apart, or fit the null model and use lr_test"
        )
    return problem.with_effects([effect for effect in range(structure.effects.dimension) if effect not in dropped])
