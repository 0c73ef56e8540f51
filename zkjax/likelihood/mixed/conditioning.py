"""Given its groups' effects, a model is one without random effects, whose offsets hold them."""

import numpy as np
from jaxtyping import Float

from zkjax.likelihood.problem import Problem

EffectsByRow = Float[np.ndarray, "#datasets effects rows"]
"""The effects of each row's group."""


def conditioned(problem: Problem, effects: EffectsByRow) -> Problem:
    """Return the problem in which the random effects are known. Its parameters are the first of the whole model's."""
    rows = problem.rows
    assert rows.effect_columns is not None
    shifts = rows.effect_columns * effects
    offsets = [rows.offset_of(part) for part in range(len(problem.structure.widths))]
    for position, part in enumerate(problem.structure.effects.parts):
        known = offsets[part]
        offsets[part] = shifts[:, position] if known is None else known + shifts[:, position]
    fixed = problem.without_effects()
    return fixed.with_rows(fixed.rows._replace(offset=offsets[0], later_offsets=tuple(offsets[1:])))
