"""Compile kernels for an H100 on a machine that has no GPU, and print what they need as JSON. Nothing runs there.

The folder ZKJAX_GPU_COMPILER must hold the packages that `.ci/run` installs into it. Give `tour` or `large`.
"""

import json
import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

_FOLDER = os.environ["ZKJAX_GPU_COMPILER"]
sys.path += [_FOLDER, str(Path(__file__).parents[2])]
os.environ["PATH"] += f"{os.pathsep}{_FOLDER}/nvidia/cuda_nvcc/bin"
os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={_FOLDER}/nvidia/cuda_nvcc",
    "ZKJAX_COMPILE": "never",
}

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

from bench.gpu import tour  # noqa: E402
from bench.gpu.counting import launches_in_a_step  # noqa: E402
from zkjax.data.rows import Rows  # noqa: E402
from zkjax.inference.bias import cox_snell_bias  # noqa: E402
from zkjax.likelihood.problem import Problem  # noqa: E402
from zkjax.likelihood.structure import Structure  # noqa: E402
from zkjax.runtime import batching  # noqa: E402
from zkjax.runtime.compiled import compiling  # noqa: E402
from zkjax.runtime.compiled.memory import need_of  # noqa: E402
from zkjax.runtime.devices.hardware import Hardware  # noqa: E402
from zkjax.solvers.rounds import newton_on_all  # noqa: E402

# A small card, so that memory and not the size of the batch decides most plans.
CARD = Hardware(devices=1, memory=4 * 2**30)
LARGE_BATCH = 10**6
H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "cuda_compute_capability": "{ major: 9 }",
}


def _target():
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    text = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 7 }} '
    text += 'device_description_str: "NVIDIA H100 80GB HBM3"'
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1").devices
    return jax.sharding.SingleDeviceSharding(device)


def adds_scattered(text):
    """Return whether floats are added at positions that may repeat, in an order that a GPU does not fix."""
    combiners = re.findall(r"= f64\S* scatter\((?!.*unique_indices=true).*to_apply=%([\w.-]+)", text)
    bodies = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    return any(" add(" in bodies[name] for name in combiners)


def compiled(kernel, arguments, datasets=None):
    """Return the facts of a kernel in the card's plan, for its own batch or for one of so many datasets."""
    arrays, tree = jax.tree.flatten(arguments)
    given = tuple((((datasets or len(a)) if len(a) > 1 else 1, *a.shape[1:]), a.dtype) for a in arrays)
    recipe = batching._job_for(kernel, tree, given, 1, CARD, CARD.budget).recipe
    target = _target()
    with jax.enable_x64(True):
        shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=target) for shape, dtype in recipe.types]
        lowered = compiling.lowered_for(recipe.plan, recipe.on_lanes, *shapes)
        executable = lowered.compile(compiling._FOR_ACCELERATORS)
    memory = executable.memory_analysis()
    text = executable.as_text()
    return {
        "kernel": kernel.function.__name__,
        "lanes": recipe.plan.lanes,
        "bytes": memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes,
        "estimate": need_of(recipe),
        "budget": CARD.budget,
        "launches": launches_in_a_step(text),
        "adds_scattered": adds_scattered(text),
    }


def calls_of(job, run):
    """Return the kernels and arguments that a job hands to the runtime, whose place `run` takes."""
    with mock.patch.object(batching, "run", side_effect=run) as spy, suppress(StopIteration):
        job()
    return [call.args[:2] for call in spy.call_args_list]


def of_the_tour():
    """Yield each kernel once for tables and once for regressions, and a replicate's for each kind of design."""
    seen = set()
    warnings.simplefilter("ignore")
    # The quickest jobs come first, so that a kernel is compiled for a simple model.
    for job in reversed(tour.JOBS):
        for kernel, arguments in calls_of(job, batching.run):
            first = kernel.static[0] if kernel.static else None
            kind = first.is_table if isinstance(first, Structure) else first
            if (kernel.function, kind) not in seen:
                seen.add((kernel.function, kind))
                yield compiled(kernel, arguments, LARGE_BATCH)


def _zip_regressions(datasets, rows, columns):
    ones = np.ones((1, rows))
    design = np.broadcast_to(1.0, (datasets, columns, rows))
    batch = Rows(np.broadcast_to(ones, (datasets, rows)), ones, designs=(design, None))
    return Problem(Structure.of(tour.ZIP, (columns, None)), batch, np.zeros((1, 1)), is_merged=True)


def of_large_jobs():
    """Yield Cox and Snell's correction of wide regressions, and then the search in a million rows."""
    for datasets, columns in ((1000, 40), (2, 20)):
        problem = _zip_regressions(datasets, 8000, columns)
        params = np.zeros((datasets, columns + 1))
        yield compiled(*calls_of(lambda: problem.run(cox_snell_bias, params, None), StopIteration)[0])  # noqa: B023
    yield compiled(*calls_of(lambda: newton_on_all(_zip_regressions(1, 10**6, 10)), StopIteration)[0])


if __name__ == "__main__":
    for facts in {"tour": of_the_tour, "large": of_large_jobs}[sys.argv[1]]():
        print(json.dumps(facts), flush=True)
