"""The threads that all batches share."""

import threading
import time

import pytest

from zkjax.runtime import threads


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
