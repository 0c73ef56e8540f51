"""`zkjax doctor`: the versions and devices, and a check of a few batches against a second way to compute them."""

import os
import pickle
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax import __version__
from zkjax.distributions.model import Model
from zkjax.fitting.entry import fit_batch
from zkjax.report.text import as_text
from zkjax.runtime.choice import always_compiled
from zkjax.runtime.devices.cores import cores
from zkjax.runtime.devices.hardware import hardware
from zkjax.runtime.devices.selection import chosen_devices
from zkjax.studies.study import Study

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pandas")
_TOLERANCE = 1e-7
_TABLES = 2**16
_REGRESSIONS = 256
_ROWS = 1000
_REPLICATES = 2**18
_WARM_ROUNDS = 2

_Answers = Float[np.ndarray, "datasets values"]


class Measurement(NamedTuple):
    """One job's estimates and standard errors, and its warm time."""

    answers: _Answers
    fits_per_second: float


def _tables() -> Callable[[], _Answers]:
    """Return the job of fitting frequency tables."""
    chance = [0.26, 0.11, 0.5, 0.07, 0.035, 0.015, 0.007, 0.003]
    frequencies = np.random.default_rng(0).multinomial(500, chance, _TABLES)

    def job() -> _Answers:
        batch = fit_batch(Model(inflate=[0, 2]), frequencies=frequencies)
        return np.hstack([batch.params, batch.se()])

    return job


def _regressions() -> Callable[[], _Answers]:
    """Return the job of fitting regressions."""
    generator = np.random.default_rng(0)
    designs = generator.normal(size=(_REGRESSIONS, _ROWS, 3))
    designs[:, :, 0] = 1
    is_from_base = generator.random((_REGRESSIONS, _ROWS)) > 0.3
    counts = generator.poisson(np.exp(designs @ [0.8, 0.3, -0.2])) * is_from_base

    def job() -> _Answers:
        batch = fit_batch(Model(inflate=[0]), counts, X=designs)
        return np.hstack([batch.params, batch.se()])

    return job


def _study() -> Callable[[], _Answers]:
    """Return the job of a study that draws on the device."""
    study = Study(Model(inflate=[0]), {"lam": 2, "pi_0": 0.2}, 200, _REPLICATES, se="louis", draws="device")
    return lambda: study.run(progress=False).estimates(se="louis").select_dtypes(float).to_numpy()


_STUDY = "ZIP study on the device"
_JOBS = {"ZkIP tables": _tables, "ZIP regressions": _regressions, _STUDY: _study}


def _measured(job: Callable[[], _Answers]) -> Measurement:
    """Return a job's answers, and its best speed once it is compiled."""
    answers = job()
    seconds = []
    for _ in range(_WARM_ROUNDS):
        began = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - began)
    return Measurement(answers, len(answers) / min(seconds))


def write_measurements(names: list[str]) -> None:
    """Write the pickled measurements of some jobs to standard output."""
    pickle.dump({name: _measured(_JOBS[name]()) for name in names}, sys.stdout.buffer)


def _on_cpu(names: list[str], when_to_compile: str) -> dict[str, Measurement]:
    """Return the measurements of some jobs from a process that sees only the CPU."""
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "ZKJAX_COMPILE": when_to_compile}
    script = f"from zkjax.cli.doctor import write_measurements; write_measurements({names!r})"
    finished = subprocess.run([sys.executable, "-c", script], env=os.environ | settings, capture_output=True)
    if finished.returncode:
        last_line = finished.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(f"the process that computes the CPU's answers failed: {last_line}")
    return pickle.loads(finished.stdout)


def largest_gap(found: _Answers, expected: _Answers) -> float:
    """Return the largest difference, relative to values above 1; infinity if only one side lacks a finite value."""
    is_finite = np.isfinite(expected) & np.isfinite(found)
    if not np.array_equal(found[~is_finite], expected[~is_finite], equal_nan=True):
        return np.inf
    gaps = np.abs(found[is_finite] - expected[is_finite]) / np.maximum(np.abs(expected[is_finite]), 1)
    return float(gaps.max(initial=0))


def surroundings() -> list[str]:
    """Return the lines that name the versions and the devices."""
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    plugins = sorted(name for name in installed if name.startswith(("jax-", "jax_")))
    versions = [f"{name} {installed[name]}" for name in (*_PACKAGES, *plugins) if name in installed]
    machine = hardware()
    memory = f", {machine.memory / 2**30:.1f} GB for JAX on each" if machine.memory else ""
    return [
        f"zkjax {__version__}, Python {platform.python_version()}, {', '.join(versions)}",
        f"Cores: {cores()}",
        f"Devices: {', '.join(f'{device} ({device.device_kind})' for device in chosen_devices())}{memory}",
    ]


def run() -> bool:
    """Print the versions, the devices and both speeds of each job, and return whether all answers agree."""
    print(*surroundings(), sep="\n", end="\n\n", flush=True)
    if hardware().is_accelerator:
        names = list(_JOBS)
        sides = ("device", "CPU")
        expected = _on_cpu(names, "always")
    else:
        print("JAX sees no GPU, so its compiled code is checked against NumPy.", end="\n\n", flush=True)
        # A study on the device is always compiled.
        names = [name for name in _JOBS if name != _STUDY]
        sides = ("compiled", "NumPy")
        expected = _on_cpu(names, "never")

    rows = []
    gaps = []
    for name in names:
        with always_compiled():
            found = _measured(_JOBS[name]())
        gaps.append(largest_gap(found.answers, expected[name].answers))
        speeds = [f"{side.fits_per_second:,.0f}" for side in (found, expected[name])]
        rows.append([name, *speeds, f"{gaps[-1]:.0e}"])
    columns = ["job", *(f"fits/s, {side}" for side in sides), "largest gap"]
    print(as_text(pd.DataFrame(rows, columns=columns), index=False), end="\n\n")
    agree = max(gaps) <= _TOLERANCE
    print("The answers agree." if agree else f"The answers differ by more than {_TOLERANCE:g}: do not rely on them.")
    return agree
