"""Padding, merging, tabulating and trimming keep every observation, as a plain count of the rows shows."""

from collections import Counter

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from zkjax.data.dataset import dropped_rows
from zkjax.data.merging import merge, tabulated, trimmed
from zkjax.data.rows import Rows, concatenate
from zkjax.runtime.padding import Padding


@st.composite
def batches(draw, covariates=True):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    datasets, length = draw(st.integers(1, 4)), draw(st.integers(1, 30))

    def values(*columns):
        return rng.integers(0, 3, (draw(st.sampled_from([1, datasets])), *columns, length)).astype(float)

    weight = rng.integers(0, 4, (datasets, length)).astype(float)
    rows = Rows(values() * draw(st.sampled_from([1, 100])) + 2, weight)
    return rows._replace(offset=values(), designs=(values(2), None)) if covariates else rows


def observations(rows):
    """For each dataset, the total weight of each distinct row."""
    result = []
    for dataset in range(rows.datasets):
        own = rows.take([dataset])
        columns = np.vstack([array[0] for array in own.value_arrays()])
        tally = Counter()
        for row, weight in zip(columns.T.tolist(), own.weight[0]):
            tally[tuple(row)] += weight
        result.append(+tally)
    return result


@given(batches(), batches())
def test_padding_joining_and_merging(first, second):
    assert observations(first.padded(40)) == observations(merge(first)) == observations(first)
    assert observations(concatenate([first, second])) == observations(first) + observations(second)
    assert (merge(first).weight > 0).sum(1).tolist() == [len(tally) for tally in observations(first)]


@given(batches(covariates=False))
def test_tabulating_and_trimming(rows):
    table = trimmed(tabulated(rows))
    assert observations(table) == observations(rows)
    if len(table.count) == 1 and rows.weight.any():
        assert table.weight[:, [0, -1]].any(0).all()


@given(batches())
def test_the_runtime_is_told_to_pad_the_weights_alone_with_zeros(rows):
    zeroed = [leaf is rows.weight for leaf in jax.tree.leaves(rows)]
    assert [padding is Padding.ZEROS for padding in rows.paddings()] == zeroed


@pytest.mark.parametrize(
    ("count", "words", "sentence"),
    [(1, "1 row dropped", "1 row was dropped"), (1200, "1,200 rows dropped", "1,200 rows were dropped")],
)
def test_dropped_rows_are_counted_in_words(count, words, sentence):
    assert dropped_rows(count) == f"{words} for missing values"
    assert dropped_rows(count, as_sentence=True) == f"{sentence} for missing values."
