"""An accelerator's plans, run on CPUs, and its kernels, compiled for a GPU that is not there."""

import json
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zkjax as zk
from zkjax.runtime import batching, hints, logarithm, threads
from zkjax.runtime.batching import Kernel, run
from zkjax.runtime.compiled.memory import need_of
from zkjax.runtime.devices.hardware import Hardware, planning_for
from zkjax.runtime.linear import factor
from zkjax.runtime.planning import Cost, plan_for
from zkjax.studies.simulation import block_size

HERE = Path(__file__).parent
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


def test_a_chunk_that_runs_out_of_memory_is_made_smaller(calls):
    room, done = [100], []

    def allocate(recipe):
        if recipe.plan.lanes > room[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")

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
import numpy as np, tour
from zkjax.runtime import batching
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.devices.hardware import Hardware, planning_for

plans, real = set(), batching.executable
batching.executable = lambda recipe: plans.add(recipe.plan) or real(recipe)
for job in tour.COMPARED:
    with planning_for(Hardware(1)):
        expected = job()
    with planning_for(Hardware(4, 2**22)), always_compiled():
        for found, right in zip(job(), expected):
            np.testing.assert_allclose(found, right, rtol=1e-9, err_msg=job.__name__)
assert any(plan.devices == 4 and plan.accelerator_rows for plan in plans)
assert any(0 < plan.accelerator_rows < plan.length for plan in plans)
"""


@pytest.mark.slow
def test_an_accelerators_plans_on_virtual_devices_give_the_cpus_results():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", _ON_FOUR_DEVICES], env=environment, cwd=HERE, check=True)


def compiled_for_gpu(which):
    finished = subprocess.run([sys.executable, HERE / "gpu_compiler.py", which], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    kernels = [json.loads(line) for line in finished.stdout.splitlines()]
    assert [kernel for kernel in kernels if kernel["bytes"] > kernel["budget"]] == []
    return kernels


def kernels_in_the_source():
    """Return the functions that the source hands to the runtime by name, and those that it hands on in a variable."""
    text = "".join(path.read_text("utf-8") for path in Path(zk.__file__).parent.rglob("*.py"))
    handed = set(re.findall(r"(?:\.run|\.run_by_row|\.run_unmerged|\bKernel|\bfetched)\(\s*(?:\w+\.)?(\w+),", text))
    defined = set(re.findall(r"^def (\w+)\(\s*(?:structure|analysis|law|length|keys|weight): ", text, re.M))
    return handed & defined | {"solve_table", "search_by_em_or_lbfgs", "covariance_kernel", "variance_kernel"}


@pytest.mark.slow
@needs_compiler
def test_every_kernel_compiles_for_a_gpu_within_its_budget():
    wanted = kernels_in_the_source()
    assert len(wanted) > 25
    assert wanted - {kernel["kernel"] for kernel in compiled_for_gpu("tour")} == set()


@pytest.mark.slow
@needs_compiler
def test_wide_and_long_regressions_fit_a_small_gpu_and_a_newton_step_has_tens_of_launches():
    *_, million_rows = compiled_for_gpu("large")
    assert 10 < million_rows["launches"] < 100
