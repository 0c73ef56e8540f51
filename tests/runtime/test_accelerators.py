"""An accelerator's plans, run on CPUs, and its kernels, compiled for a GPU that is not there."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import kernels_in_the_source

import zkjax as zk
from zkjax.runtime import batching, hints, logarithm, threads
from zkjax.runtime.batching import Kernel, run
from zkjax.runtime.choice import Account
from zkjax.runtime.compiled.memory import need_of
from zkjax.runtime.devices.hardware import Hardware, planning_for
from zkjax.runtime.linear import factor
from zkjax.runtime.planning import Cost, plan_for
from zkjax.runtime.sums import sums_by_group
from zkjax.studies import simulation
from zkjax.studies.simulation import block_size

HERE = Path(__file__).parent
ZIP = zk.Model(inflate=[0])
CARD = Hardware(devices=1, memory=16 * 2**30)
TABLE = Cost(length=32, work=32, footprint=32, single_pass=True)
needs_compiler = pytest.mark.skipif(
    not os.environ.get("ZKJAX_GPU_COMPILER"), reason="set ZKJAX_GPU_COMPILER to a folder as .ci/run makes it"
)


def outer_sum(values):
    return (values[:, None] * values[None]).sum(1)


@pytest.fixture
def calls(monkeypatch):
    """The recipe of each call to an executable. A function in `before` runs ahead of each call."""

    class Calls(list):
        before = staticmethod(lambda recipe: None)

    made, real = Calls(), batching.executable

    def watched(recipe):
        def call(*arrays):
            made.before(recipe)
            made.append(recipe)
            return real(recipe)(*arrays)

        return call

    monkeypatch.setenv("ZKJAX_COMPILE", "always")
    monkeypatch.setattr(batching, "executable", watched)
    monkeypatch.setattr(batching, "_lowered_budgets", {})
    return made


@given(st.integers(2, 2**20), st.integers(1, 8))
def test_tables_take_one_call_and_few_shapes(datasets, devices):
    plan = plan_for(TABLE, datasets, 1, CARD._replace(devices=devices))
    assert plan.datasets_per_call(datasets, cores=64) == datasets <= plan.datasets
    assert plan.lanes in (2**13, 2**15, 2**17, 2**19, 2**21)


@given(st.integers(2, 8), st.integers(1, 64))
def test_devices_get_even_shares(devices, used):
    plan = plan_for(TABLE, 2, 1, Hardware(devices))
    dataset_in_lane, lane_of_dataset = batching._even_shares(plan, used)
    np.testing.assert_array_equal(dataset_in_lane[lane_of_dataset], np.arange(used))
    assert np.ptp(np.bincount(lane_of_dataset // plan.lanes, minlength=devices)) <= 1


def test_lanes_follow_the_memory_and_the_kernels_need_and_few_chunks_are_in_flight(calls, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 8)
    running, most, lock = set(), [0], threading.Lock()

    def count_running(recipe):
        with lock:
            running.add(threading.get_ident())
            most[0] = max(most[0], len(running))
        time.sleep(0.005)
        running.discard(threading.get_ident())

    calls.before = count_running
    values = np.random.default_rng(0).random((500, 32))
    small = Hardware(1, 2**23)
    with planning_for(small):
        found = run(Kernel(outer_sum, (), TABLE), (values,))
    np.testing.assert_allclose(found, values * values.sum(1, keepdims=True))
    assert 32 * 32 * 8 * calls[0].plan.lanes < need_of(calls[0]) <= small.budget < 4 * need_of(calls[0])
    assert len(calls) > 2 == most[0]


@pytest.mark.parametrize(
    "shortage",
    [
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate"),
        ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate"),
        jax.errors.JaxRuntimeError("INTERNAL: Failed to load in-memory CUBIN: CUDA_ERROR_OUT_OF_MEMORY"),
    ],
)
def test_a_chunk_that_runs_out_of_memory_is_made_smaller(shortage, calls):
    room, done = [100], []

    def allocate(recipe):
        if recipe.plan.lanes > room[0]:
            raise shortage

    calls.before = allocate
    values = np.random.default_rng(0).random((300, 32))
    kernel = Kernel(outer_sum, (), TABLE._replace(footprint=2**12))
    with planning_for(CARD):
        found = run(kernel, (values,), progress=done.append)
        np.testing.assert_allclose(found, values * values.sum(1, keepdims=True))
        assert (sum(done), calls[0].plan.lanes) == (300, 64)
        room[0] = 0
        with pytest.raises(MemoryError, match="JAX_PLATFORMS=cpu"):
            run(kernel, (values,))


def test_blocks_grow_with_the_devices_memory():
    study = zk.Study(zk.Model(inflate=[0]), {"lam": 2, "pi_0": 0.2}, 100, 10**8)
    machines = [Hardware(1), Hardware(1, 4 * 2**30), Hardware(4, 80 * 2**30)]
    sizes = [block_size(study, study.scenarios[0], 100, machine) for machine in machines]
    assert sizes == [2**15, 4 * 2**15, 64 * 2**15]


@pytest.mark.parametrize("devices", [1, 8])
@pytest.mark.parametrize(("n", "columns"), [(10**3, 200), (10**5, 30), (10**7, 1)])
def test_a_block_of_long_or_wide_datasets_fits_the_hosts_memory(n, columns, devices):
    covariates = {f"x{column}": "normal" for column in range(columns)}
    params = {"Intercept": 1} | dict.fromkeys(covariates, 0)
    study = zk.Study(zk.Model(), params, 300, 10**4, formula=f"y ~ {'+'.join(covariates)}", covariates=covariates)
    size = block_size(study, study.scenarios[0], n, Hardware(devices, 80 * 2**30))
    assert size == 2 or 2**25 < 8 * size * n * (columns + 1) / devices <= 2**28


def test_a_chunk_fits_the_hosts_memory_and_no_device_gets_a_copy_of_a_long_dataset():
    def plan(datasets, shape):
        kernel = Kernel(jnp.sum, (), Cost(shape[-1], shape[-1], shape[-1]))
        given = (((datasets, *shape), np.dtype(float)),)
        machine = Hardware(8, 80 * 2**30)
        return batching._job_for(kernel, jax.tree.structure((0,)), given, 1, machine, machine.budget).recipe.plan

    assert 2**27 <= plan(10**6, (50, 1000)).lanes * 50 * 1000 * 8 <= 2**28
    assert plan(3, (10, 10**7)).datasets == 3


@pytest.mark.slow
def test_hard_replicates_come_to_the_host_in_parts(monkeypatch, quick_code):
    params = {"Intercept": 0.5, "x": 0.3, "pi_0:Intercept": -2, "pi_0:x": 0}
    truth = {"model": ZIP, "formula": "y ~ x", "inflation": "~ x"}
    study = zk.Study(truth, params, 30, 24, covariates={"x": "normal"}, se=[], draws="device")
    expected = study.run().estimates()
    monkeypatch.setattr(simulation, "HOST_BYTES_FOR_A_DEVICE", 5 * 30 * 10 * 8)
    with mock.patch.object(simulation, "fetch_replicates", wraps=simulation.fetch_replicates) as fetch:
        pd.testing.assert_frame_equal(study.run().estimates(), expected, rtol=1e-7)
    sizes = [len(call.args[2]) for call in fetch.call_args_list]
    assert max(sizes) <= 5 < sum(sizes)


def test_a_method_with_random_numbers_runs_in_an_accelerators_plan():
    def noise(data, fits, rng):
        return {"noise": {"estimate": jax.random.normal(rng)}}

    study = zk.Study(zk.Model(), {"lam": 2}, 20, 5, se=[], methods={"own": {"function": noise, "vmap": True}})
    expected = study.run().summary()
    with planning_for(CARD):
        pd.testing.assert_frame_equal(study.run().summary(), expected)


def test_numpys_samplers_get_the_cpus_last_bits(monkeypatch):
    # This accelerator's every result is one step too large, and each sampler here branches at a round number.
    def off_by_an_ulp(kernel, plan_job, arrays, progress):
        results = batching._interpreted_results(plan_job(), arrays, Account(np.inf))
        return jax.tree.map(lambda a: np.nextafter(a, np.inf) if a.dtype == float else a, results)

    def data():
        tables = zk.Study(ZIP, {"lam": 40, "pi_0": 0.5}, 200, 3).data(2)
        fit = zk.fit(ZIP, {0: 50, 1: 14, 2: 16, 3: 11, 4: 6, 5: 3})
        return tables.frequency, fit._state.fitted.point_for_draws, fit.simulate(2, seed=0)

    monkeypatch.setenv("ZKJAX_COMPILE", "always")
    expected = data()
    monkeypatch.setattr(batching, "_results_within_memory", off_by_an_ulp)
    with planning_for(CARD):
        for found, right in zip(data(), expected):
            np.testing.assert_array_equal(found, right)


@given(st.integers(1, 20), st.integers(0, 2**32))
@settings(max_examples=6)
def test_an_accelerator_sums_by_group_without_a_scatter(groups, seed):
    generator = np.random.default_rng(seed)
    values, group = generator.normal(size=(3, 50)), generator.integers(0, groups, 50)
    values[0, 0] = np.nan
    with jax.enable_x64(True), hints.accelerator_rows(2**20):
        lowered = jax.jit(sums_by_group, static_argnums=2).lower(values, group, groups)
        found = lowered.compile()(values, group)
    assert "scatter" not in lowered.as_text()
    np.testing.assert_allclose(found, [np.bincount(group, row, groups) for row in values], atol=1e-13)


def test_an_accelerator_gets_no_hints_and_the_same_factor(x64):
    matrix = np.random.default_rng(0).normal(size=(20, 20))
    matrix = matrix @ matrix.T

    def lowered(rows):
        with hints.accelerator_rows(rows):
            return jax.jit(lambda matrix: (factor(matrix).inverse(), logarithm.log(matrix))).lower(matrix)

    on_cpu, on_accelerator = lowered(0), lowered(2**20)
    for hint in ("optimization_barrier", "bitcast_convert"):
        assert hint in on_cpu.as_text()
        assert hint not in on_accelerator.as_text()
    np.testing.assert_allclose(on_accelerator.compile()(matrix)[0], np.linalg.inv(matrix), rtol=1e-8)


def test_the_written_out_logarithm_is_right_where_subnormals_are_kept(monkeypatch):
    # XLA on a CPU reads them as 0, so NumPy takes its place.
    monkeypatch.setattr(logarithm, "jnp", np)
    monkeypatch.setattr(
        logarithm, "lax", SimpleNamespace(bitcast_convert_type=np.ndarray.view, add=np.add, mul=np.multiply)
    )
    x = np.array([5e-324, 1e-320, 2.2e-308, 2.3e-308, 0.3])
    found = logarithm._log(x, None)
    np.testing.assert_allclose(found, np.log(x), rtol=1e-15)


_ON_FOUR_DEVICES = """
import numpy as np
from bench.gpu import tour
from zkjax.runtime import batching
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.devices.hardware import Hardware, planning_for

plans, real = set(), batching.executable
batching.executable = lambda recipe: plans.add(recipe.plan) or real(recipe)
for job in (tour.tables, tour.regressions, tour.long_rows, tour.device_study):
    with planning_for(Hardware(1)):
        expected = job()
    with planning_for(Hardware(4, 2**22)), always_compiled():
        for name, found in job().items():
            np.testing.assert_allclose(tour.as_numbers(found), tour.as_numbers(expected[name]), rtol=1e-9, err_msg=name)
assert any(plan.devices == 4 and plan.accelerator_rows for plan in plans)
assert any(0 < plan.accelerator_rows < plan.length for plan in plans)
"""


@pytest.mark.slow
def test_an_accelerators_plans_on_virtual_devices_give_the_cpus_results():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", _ON_FOUR_DEVICES], env=environment, cwd=HERE.parents[1], check=True)


def compiled_for_gpu(which):
    finished = subprocess.run([sys.executable, HERE / "gpu_compiler.py", which], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    kernels = [json.loads(line) for line in finished.stdout.splitlines()]
    assert [kernel for kernel in kernels if kernel["bytes"] > kernel["budget"]] == []
    return kernels


@pytest.mark.slow
@needs_compiler
def test_every_kernel_compiles_for_a_gpu_within_its_budget():
    wanted = kernels_in_the_source()
    assert len(wanted) > 25
    kernels = compiled_for_gpu("tour")
    assert wanted - {kernel["kernel"] for kernel in kernels} == set()
    # That one adds whole numbers, whose sum is the same in any order.
    assert {kernel["kernel"] for kernel in kernels if kernel["adds_scattered"]} == {"_times_chosen"}


@pytest.mark.slow
@needs_compiler
def test_wide_and_long_regressions_fit_a_small_gpu_and_a_newton_step_has_tens_of_launches():
    *_, million_rows = compiled_for_gpu("large")
    assert 10 < million_rows["launches"] < 100
