"""A real shortage of memory, which a study meets after its executable has run once."""

import resource
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp

import zkjax as zk
from bench.gpu.tour import ROWS, as_numbers
from bench.gpu.watching import watching_calls
from zkjax.runtime import batching
from zkjax.runtime.compiled.memory import is_out_of_memory
from zkjax.runtime.devices.hardware import Hardware, planning_for
from zkjax.runtime.devices.selection import is_cpu

# The study is planned for this card, so that it takes about a gigabyte on any.
_CARD = Hardware(devices=1, memory=32 * 2**30)
_SHARE_LEFT_FREE = 0.7
_BALLAST_BYTES = 2**25


@contextmanager
def _gpu_with_room(room):
    """Yield with the GPU filled but for so many bytes."""
    ballast = []
    try:
        while True:
            ballast.append(jnp.ones(_BALLAST_BYTES, jnp.uint8).block_until_ready())
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    del ballast[-max(room // _BALLAST_BYTES, 1) :]
    yield


@contextmanager
def _process_with_room(room):
    """Yield with the process limited to so many more bytes, so that XLA's allocator fails as on a GPU."""
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (in_use + room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def study_in_a_shortage():
    """Yield a study's estimates and the most lanes that ran: first with room, and then with too little for them."""
    study = zk.Study(zk.Model(), **ROWS | {"n": 4000}, replicates=2048, draws="device")

    def run():
        with planning_for(_CARD), watching_calls() as calls:
            estimates = as_numbers(study.run(progress=False).estimates(se="hessian"))
        return estimates, max((call.recipe for call in calls), key=lambda recipe: recipe.plan.lanes)

    with jax.default_device(jax.local_devices()[0]):
        expected, recipe = run()
        need = batching.executable(recipe).memory_analysis().temp_size_in_bytes
        yield {"expected": expected, "lanes": recipe.plan.lanes}
        with_room = _process_with_room if is_cpu() else _gpu_with_room
        with with_room(int(_SHARE_LEFT_FREE * need)):
            found, recipe = run()
        yield {"found": found, "fewer_lanes": recipe.plan.lanes}
