"""`python -m bench.gpu`, with the CPU standing in for a GPU."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.profiler import ProfileData
from support import kernels_in_the_source

from bench.gpu import __main__ as command
from bench.gpu import check, counting, profiling, timing, tour
from bench.gpu.processes import Runner
from bench.gpu.watching import seconds_covered

ROOT = Path(__file__).parent.parent
# A machine with a GPU may lack these, and the command must not need them.
ABSENT = ("loky", "python_calamine", "distributed", "statsmodels", "pytest")
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="JAX has GPUs on Linux")


def run_small(part, tmp_path):
    """Return the rows that a part saves when it runs in a bare copy of the checkout.

    It runs in halves, so that a busy machine does not meet the part's deadline.
    """
    for folder in ("zkjax", "bench"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for module in ABSENT:
        (tmp_path / f"{module}.py").write_text("raise ModuleNotFoundError(__name__)")
    names = command.PARTS[part].NAMES
    for half in (names[::2], names[1::2]):
        arguments = [sys.executable, "-m", "bench.gpu", part, "--small", "--only", *half]
        finished = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stdout + finished.stderr
    rows = json.loads((tmp_path / f"bench/gpu/figures/{part}-small.json").read_text())["rows"]
    assert sorted(rows) == sorted(names)
    return rows


@pytest.mark.slow
@needs_linux
@pytest.mark.xdist_group("gpu_benchmark")
def test_the_check_runs_every_kernel(tmp_path):
    rows = run_small("check", tmp_path)
    # NumPy's samplers get this one from the CPU.
    assert kernels_in_the_source() - {kernel for row in rows.values() for kernel in row.get("kernels", [])} == {"peak"}


@pytest.mark.slow
@needs_linux
@pytest.mark.xdist_group("gpu_benchmark")
def test_each_job_is_timed_on_both_sides(tmp_path):
    for row in run_small("time", tmp_path).values():
        assert min(row[f"{side}_{which}"] for side in ("device", "cpu") for which in ("first", "warm")) > 0
        assert row["gap"] < 1e-6


@pytest.mark.slow
@needs_linux
@pytest.mark.xdist_group("gpu_benchmark")
def test_each_job_is_profiled(tmp_path):
    for row in run_small("profile", tmp_path).values():
        assert 0 < row["in_calls"] < row["warm"]
        assert max(kernel["launches"] for kernel in row["kernels"]) > 5
        assert all(kernel["bytes"] > 0 < kernel["operations"] for kernel in row["kernels"])


def test_without_a_gpu_only_a_small_run_starts(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with pytest.raises(SystemExit, match="JAX sees no GPU: give --small"):
        command.main(["time", "--out", str(tmp_path)])
    assert not list(tmp_path.iterdir())


def test_a_process_that_hangs_or_dies_keeps_its_figures_so_far(tmp_path, monkeypatch):
    (tmp_path / "troubled.py").write_text(
        "import os, time\ndef hangs():\n yield {'a': 1}\n time.sleep(99)\ndef dies():\n yield {'a': 2}\n os.abort()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    import troubled

    began = time.monotonic()
    died = Runner(True, began + 99).on_cpu(troubled.dies)
    assert (died["a"], died["error"].splitlines()[-1][:5]) == (2, "Abort")
    runner = Runner(True, time.monotonic() + 2 * (time.monotonic() - began) + 1)
    hung = runner.on_cpu(troubled.hangs)
    assert (hung["a"], hung["error"][:13]) == (1, "stopped after")
    assert runner.on_cpu(troubled.dies) == {"error": "no time was left"}


class Answering:
    """A runner whose two sides give these figures."""

    is_small = False

    def __init__(self, on_device, on_cpu):
        self.on_device = lambda *_, **__: on_device
        self.on_cpu = lambda *_, **__: on_cpu


@pytest.mark.parametrize(
    ("found", "kernels", "passed"),
    [
        ([0, 2 + 1e-8, np.nan], ["a"], True),
        ([0, 2 + 3e-8, np.nan], ["a"], False),
        ([1, 2, np.nan], ["a"], False),
        ([0, 2, 0], ["a"], False),
        ([0, 2], ["a"], False),
        ([0, 2, np.nan], [], False),
    ],
)
def test_a_wrong_answer_or_an_idle_device_fails_its_check(found, kernels, passed):
    runner = Answering(
        {"answers": {"x": np.array(found)}, "kernels": kernels}, {"answers": {"x": np.array([0, 2, np.nan])}}
    )
    ((_, row),) = check.rows([tour.tables.__name__], runner)
    assert row["passed"] == passed


def test_targets_are_judged_and_different_answers_void_the_times():
    device, cpu = {"first": 9, "warm": 4, "answer": np.ones(5)}, {"first": 50, "warm": 44, "answer": np.ones(5)}

    def verdict(name, device=device, cpu=cpu, is_small=False):
        return timing.judged(name, timing.row_of(5 * 10**6, device, cpu), is_small)[1]

    assert [verdict("matrix"), verdict("zip_study"), verdict("zkip_study")] == ["met", "met", "**missed**"]
    assert verdict("matrix", cpu=cpu | {"warm": 39}) == "**missed**"
    assert verdict("matrix", device | {"warm": 6}, cpu | {"warm": 99}) == "**missed**"
    assert verdict("matrix", cpu={}) == verdict("matrix", is_small=True) == "not judged"
    assert verdict("matrix", cpu=cpu | {"answer": np.arange(5.0)}) == "not judged"


def test_the_manual_gets_only_a_gpus_complete_figures(tmp_path, monkeypatch):
    docs = tmp_path / "docs"
    shutil.copytree(ROOT / "docs", docs, ignore=shutil.ignore_patterns("figures", "data"))
    shutil.copytree(ROOT / "bench", tmp_path / "bench")
    monkeypatch.setattr("bench.pages.DOCS", docs)
    side = {"first": 9, "warm": 2, "answer": np.ones(1)}
    kernel = {"kernel": "search", "in_calls": 1, "launches": 40, "bytes": 6e9, "operations": 1e9}
    ceilings = {"bytes_a_second": 3e12, "operations_a_second": 6e13}
    rows = {
        "check": {"passed": True, "kernels": ["search"], "gaps": {"x": 2e-12}},
        "time": timing.row_of(1000, side, side | {"warm": 30}),
        "profile": {"passed": True, "warm": 2, "in_calls": 1.5, "busy_share": 0.6, "kernels": [kernel]} | ceilings,
    }

    def write(suffix, left_out=0):
        for part, row in rows.items():
            figures = {"machine": "A card.", "rows": dict.fromkeys(command.PARTS[part].NAMES[left_out:], row)}
            (tmp_path / f"{part}{suffix}.json").write_text(json.dumps(figures))
        return command.main(["manual", "--out", str(tmp_path)])

    with pytest.raises(SystemExit, match="no figures of `check` from a GPU"):
        write("-small")
    with pytest.raises(SystemExit, match="check --only shortage`"):
        write("", left_out=1)
    assert write("") == 0
    assert "the largest gap to the CPU is 2e-12" in (docs / "devices.md").read_text()
    assert "| 1,000 | 9 s | 2 s | 9 s | 30 s | 15x |\n" in (docs / "performance.md").read_text()
    assert "| 2 s | 75% | 60% |  | 6,000 MB | 1e+09 | 2 ms |\n" in (tmp_path / "bench/README.md").read_text()


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 9))))
def test_overlapping_calls_count_once(spans):
    covered = {second for start, length in spans for second in range(start, start + length)}
    assert seconds_covered((start, start + length) for start, length in spans) == len(covered)


def test_a_gpu_is_busy_while_any_of_its_streams_works():
    def line(name, start, length):
        return f'lines {{ name: "{name}" events {{ offset_ps: {start * 10**12} duration_ps: {length * 10**12} }} }}'

    host = f'planes {{ name: "/host:CPU" {line("python", 0, 99)} }}'
    lines = [line("Stream #1(Compute)", 1, 3), line("Stream #2(MemcpyH2D)", 3, 2), line("XLA Modules", 0, 50)]
    gpu = f'planes {{ name: "/device:GPU:0" {" ".join(lines)} }}'
    assert profiling.busy_seconds(ProfileData.from_text_proto(f"{host} {gpu}")) == 4
    assert profiling.busy_seconds(ProfileData.from_text_proto(host)) is None


def test_operations_are_counted_through_loops_and_products():
    def function(matrix, vector):
        thrice = jax.lax.fori_loop(0, 3, lambda _, x: jnp.exp(x), vector)
        return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: x + x, matrix @ thrice)

    jaxpr = jax.make_jaxpr(function)(np.ones((5, 100)), np.ones(100)).jaxpr
    # Each turn of the first loop also counts, and the second's condition compares once.
    assert counting.operations_in(jaxpr) == 3 * (100 + 1) + 2 * 5 * 100 + 5 + 1
