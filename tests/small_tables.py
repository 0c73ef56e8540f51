"""Random tables of twelve cells, for tests that call kernels directly."""

import numpy as np
from hypothesis import strategies as st

from zkjax.data.rows import Rows
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure

COUNTS = np.arange(12.0)
tables = st.lists(st.integers(1, 200), min_size=12, max_size=12).map(lambda cells: np.array(cells, float))


def problem_of(model, table):
    return Problem(Structure.of(model), Rows(COUNTS[None], table[None]), np.array([model.points], float))
