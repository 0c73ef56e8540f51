"""The threads that all batches share."""

import math
import subprocess
import sys
import threading
import time

import pytest

from zkjax.runtime import threads
from zkjax.runtime.devices import cores


@pytest.fixture(autouse=True)
def _three_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)


def test_results_keep_their_order_and_inner_work_stays_on_its_thread():
    def outer(task):
        time.sleep(0.001 * (task % 3))
        return task, set(threads.in_parallel(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}

    assert list(threads.in_parallel(outer, range(40))) == [(task, True) for task in range(40)]


def test_after_an_error_no_task_is_still_running():
    started, ended, second_began = [], [], threading.Event()

    def work(task):
        if task == 0:
            second_began.wait(10)
            raise KeyError(task)
        started.append(task)
        second_began.set()
        time.sleep(0.1)
        ended.append(task)

    with pytest.raises(KeyError):
        list(threads.in_parallel(work, range(100)))
    assert 0 < len(ended) == len(started) < 20
    assert list(threads.in_parallel(abs, [-1, -2])) == [1, 2]


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/pod/app", {"pod/cpu.max": "50000 100000", "pod/app/cpu.max": "max 100000"}, 0.5),
        ("3:cpu,cpuacct:/docker/a", {"cpu,cpuacct/cpu.cfs_quota_us": "300", "cpu,cpuacct/cpu.cfs_period_us": "100"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, math.inf),
        ("unreadable", {}, math.inf),
    ],
)
def test_a_containers_quota_limits_the_cores(membership, files, expected, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    quota = cores.quota(tmp_path, tmp_path / "membership")
    assert quota == expected
    monkeypatch.setattr(cores, "quota", lambda: quota)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert cores.cores() == {1.5: 2, 0.5: 1, 3: 3, math.inf: 64}[expected]


@pytest.mark.slow
def test_a_forked_child_is_told_to_spawn():
    script = """
import multiprocessing, zkjax as zk
def fit(_):
    return zk.fit(zk.Model(), [1, 2, 4]).loglik
fit(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map(fit, [0])
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert "RuntimeError: this process was forked" in finished.stderr
    assert 'get_context("spawn")' in finished.stderr
