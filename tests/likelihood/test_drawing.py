"""The shortcuts in drawing tables leave a seed the very data that NumPy gives it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from zkjax.data.merging import joined_tables
from zkjax.likelihood.drawing.host import leading_cells, seeded_generator


@given(st.lists(st.integers(0, 2**32 + 1) | st.integers(0, 2**70), min_size=1, max_size=6))
def test_a_seed_gives_numpys_stream(words):
    assert seeded_generator(*words).random() == np.random.default_rng(words).random()


@pytest.mark.parametrize(("n", "size"), [(1, 1), (40, 3), (5000, 2)])
def test_pooling_the_tail_changes_no_table(n, size):
    counts, runs = np.arange(90.0), 6000
    chance = stats.geom.pmf(counts + 1, 0.4)
    generator = np.random.default_rng(0)
    parts = [leading_cells(chance, n, size, generator) for _ in range(runs)]
    redrawn = sum(part.shape[1] == len(counts) for part in parts)
    assert 0 < redrawn < runs / 100
    rows, found = joined_tables(counts, parts, 16), np.zeros((runs * size, len(counts)))
    np.add.at(found.T, rows.count[0].astype(int), rows.weight.T)
    np.testing.assert_array_equal(found, np.random.default_rng(0).multinomial(n, chance, runs * size))
