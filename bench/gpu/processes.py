"""Run each piece of work in a process of its own, on the GPU or the CPU, and end it on time.

So a first call is a real one, and a crash or a hang costs one figure and not the rest.
"""

import importlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from zkjax.cli.doctor import surroundings
from zkjax.runtime.devices.hardware import Hardware, planning_for
from zkjax.runtime.devices.selection import is_cpu

ROOT = Path(__file__).parents[2]
SECONDS_FOR_A_PART = 460
# In a small run, the CPU stands in for a card with this memory.
STAND_IN = Hardware(devices=1, memory=2**30)
_LINES_OF_AN_ERROR = 30
# These would change what is measured, or how much of the card a process may take.
_NOT_INHERITED = (
    "JAX_COMPILATION_CACHE_DIR",
    "ZKJAX_COMPILE",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
)


@dataclass(frozen=True)
class Runner:
    """Starts the processes of one part."""

    is_small: bool
    deadline: float
    """By `time.monotonic`."""

    def seconds_left(self):
        return self.deadline - time.monotonic()

    def on_device(self, work, *arguments, **options):
        """Return `_figures_of` some work on the GPU, or in a small run on the CPU in a GPU's plans."""
        return self._figures_of(work, arguments, is_stand_in=self.is_small, on_cpu=self.is_small, **options)

    def on_cpu(self, work, *arguments, **options):
        """Return `_figures_of` some work in a process that sees no GPU."""
        return self._figures_of(work, arguments, is_stand_in=False, on_cpu=True, **options)

    def _figures_of(self, work, arguments, is_stand_in, on_cpu, variables=None, most_seconds=SECONDS_FOR_A_PART):
        """Return all the dicts that a generator yields as one, with an `error` if it fails or runs out of time."""
        seconds = min(most_seconds, self.seconds_left())
        if seconds <= 0:
            return {"error": "no time was left"}
        inherited = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
        environment = inherited | {"ZKJAX_CACHE_DIR": ""} | (variables or {})
        if on_cpu:
            environment["JAX_PLATFORMS"] = "cpu"
        if is_stand_in:
            # Its speed says nothing, and optimising would be most of its time.
            environment["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
        task = pickle.dumps((work.__module__, work.__name__, arguments, is_stand_in))
        with tempfile.NamedTemporaryFile() as file:
            error = _error_of([sys.executable, "-m", __name__, file.name], task, environment, seconds)
            figures = {}
            with suppress(EOFError, pickle.UnpicklingError):
                while True:
                    figures |= pickle.load(file)
        return figures | ({"error": error} if error else {})


def _error_of(command, task, environment, seconds):
    """Return why a process failed, or None if it did not. The last line names the cause."""
    try:
        finished = subprocess.run(command, input=task, capture_output=True, cwd=ROOT, env=environment, timeout=seconds)
    except subprocess.TimeoutExpired:
        return f"stopped after {seconds:.0f} s"
    if not finished.returncode:
        return None
    lines = finished.stderr.decode(errors="replace").strip().splitlines()[-_LINES_OF_AN_ERROR:]
    if finished.returncode < 0 or not lines:
        lines.append(signal.strsignal(-finished.returncode) if finished.returncode < 0 else "failed without a word")
    return "\n".join(lines)


def this_machine():
    """Yield a line that names the versions, the cores and the card."""
    yield {"machine": ". ".join(surroundings()) + ".", "has_gpu": not is_cpu()}


def _work(path):
    """Run the task on standard input, and append each dict that it yields to a file."""
    module, name, arguments, is_stand_in = pickle.load(sys.stdin.buffer)
    work = getattr(importlib.import_module(module), name)
    with open(path, "ab") as file, planning_for(STAND_IN) if is_stand_in else nullcontext():
        for figures in work(*arguments):
            pickle.dump(figures, file)
            file.flush()


if __name__ == "__main__":
    _work(sys.argv[1])
