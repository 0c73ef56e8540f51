"""The runtime runs any kernel from its stated cost alone. This one knows no statistics."""

import os
from typing import NamedTuple
from unittest import mock

import chex
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from zkjax.runtime.batching import Kernel, run
from zkjax.runtime.compiled.compiling import Effort
from zkjax.runtime.padding import Padding, padded_length
from zkjax.runtime.planning import Cost, plan_for


class Samples(NamedTuple):
    value: np.ndarray
    weight: np.ndarray

    def paddings(self):
        return [Padding.LAST_ROW, Padding.ZEROS]


def power_sum(power, samples, scale):
    chex.assert_shape([samples.value, samples.weight], (32,))
    chex.assert_shape(scale, ())
    return {"sum": scale * (samples.weight @ samples.value**power), "least": samples.value.min()}


COST = Cost(length=32, work=32, footprint=32)


@pytest.mark.parametrize("rule", ["never", "always"])
@given(st.sampled_from([1, 2, 33, 1500]), st.integers(1, 32), st.booleans(), st.integers(0, 2**32))
def test_a_batch_equals_numpy_whatever_its_padding_and_chunks(rule, datasets, length, shared, seed):
    rng = np.random.default_rng(seed)
    value = rng.uniform(1, 2, (1 if shared else datasets, length))
    weight, scale, done = rng.integers(0, 5, (datasets, length)), rng.normal(size=datasets), []
    with mock.patch.dict(os.environ, ZKJAX_COMPILE=rule):
        found = run(Kernel(power_sum, (3,), COST), (Samples(value, weight), scale), progress=done.append)
    chex.assert_tree_shape(found, (datasets,))
    np.testing.assert_allclose(found["sum"], scale * (weight * value**3).sum(1), rtol=1e-13)
    np.testing.assert_array_equal(found["least"], np.broadcast_to(value.min(1), datasets))
    assert sum(done) == datasets


def test_long_datasets_of_a_long_job_run_one_at_a_time():
    cost = Cost(length=2048, work=2048, footprint=8192)
    assert plan_for(cost, 300, workload=1)[1:3] == (1, 32)
    value = np.random.default_rng(0).uniform(size=(300, 2000))
    kernel = Kernel(lambda samples: samples.weight @ samples.value, (), cost)
    np.testing.assert_allclose(run(kernel, (Samples(value, np.ones((1, 2000))),)), value.sum(1), rtol=1e-13)


def test_other_values_lengths_and_sizes_reuse_one_trace(monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "always")
    chex.clear_trace_counter()
    kernel = Kernel(chex.assert_max_traces(power_sum, n=1), (2,), COST)
    for datasets, length in [(2, 5), (17, 32), (100, 20)]:
        ones = np.ones((datasets, length))
        assert run(kernel, (Samples(2 * ones, ones), ones[:, 0]))["sum"].tolist() == [4 * length] * datasets


@given(st.integers(1, 10**7), st.sampled_from([16, 32]), st.booleans())
def test_a_padded_length_holds_the_rows_and_needs_no_more_padding(length, least, fine):
    padded = padded_length(length, least, fine)
    assert length <= padded <= max(4 * length, 64)
    assert padded_length(padded, least, fine) == padded


@given(st.integers(16, 2**20), st.integers(1, 2**20), st.integers(2, 10**7), st.booleans(), st.integers(1, 64))
def test_a_plan_keeps_its_lanes_in_cache_and_its_calls_within_a_chunk(length, footprint, datasets, single_pass, cores):
    cost = Cost(length, length, footprint, single_pass)
    plan = plan_for(cost, datasets, workload=1)
    assert plan.lanes == 1 or plan.lanes * footprint <= 2**15
    assert 1 <= plan.datasets_per_call(datasets, cores) <= plan.datasets
    assert plan_for(cost, datasets, workload=10**9).effort >= plan.effort
    assert plan_for(cost, 1, workload=10**9).effort < Effort.FAST
