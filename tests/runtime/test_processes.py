"""The processes of a method in plain Python."""

import signal
import subprocess
import sys

_KILLED_PARENT = """
import os, signal, time
from zkjax.runtime.processes.pool import Processes

def work():
    # As on Windows, where a process keeps the number of a parent that has ended.
    os.getppid = lambda parent=os.getppid(): parent
    print("working", flush=True)
    os.kill(os.getppid(), signal.SIGKILL)
    time.sleep(100)

processes = Processes(1)
processes._started_pool().submit(work).result()
"""


def test_workers_end_with_a_parent_that_is_killed():
    # The workers hold the same pipe, so this returns only once they have all ended.
    finished = subprocess.run([sys.executable, "-c", _KILLED_PARENT], capture_output=True, text=True, timeout=60)
    assert (finished.returncode, finished.stdout) == (-signal.SIGKILL, "working\n")
