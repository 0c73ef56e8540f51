"""The study folders that releases 0.1.0 (format 1) and 0.2.0 (formats 2 to 5) wrote, and their designs."""

import importlib.util
import shutil
import warnings
from pathlib import Path

import numpy as np

import zkjax as zk

FORMATS = Path(__file__).parents[1] / "formats"
HOMES = {
    "table": FORMATS / "version_1",
    "regression": FORMATS / "version_1" / "regression",
    "generator": FORMATS / "version_1" / "generator",
    "device table": FORMATS / "version_2" / "table",
    "device regression": FORMATS / "version_2" / "regression",
    "own method": FORMATS / "version_3",
    "groups": FORMATS / "version_4",
    "joint": FORMATS / "version_5",
}
"""For each study, the folder that holds its design and its `results`."""

MORE_REPLICATES = {
    "table": 30,
    "regression": 10,
    "generator": 20,
    "device table": 10,
    "device regression": 5,
    "own method": 30,
    "groups": 3,
    "joint": 7,
}


# The stored study resumes only while the code of this function, and of the lambda below, is unchanged.
def sample_mean(data, fits):
    y = np.repeat(data.lower, data.frequency)
    if y.max() > 6:
        raise ValueError("a count above 6")
    return {"mean": {"estimate": y.mean(), "se": y.std() / np.sqrt(len(y))}}


def _own_method_study(replicates=20):
    estimands = {"mean": lambda m: m.mean(), "zeros": "P(Y = 0)"}
    truth = zk.Model("poisson", inflate=[0])
    params = {"lam": 2, "pi_0": 0.3}
    return zk.Study(truth, params, 60, replicates, estimands=estimands, se="sandwich", methods={"mine": sample_mean})


def _generator_study(*replicates):
    specification = importlib.util.spec_from_file_location("design", HOMES["generator"] / "design.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module.study(*replicates)


def design_of(name, replicates=None):
    """Return a stored study's design, by default with the number of replicates that are stored."""
    in_python = {"generator": _generator_study, "own method": _own_method_study}
    if name in in_python:
        return in_python[name]() if replicates is None else in_python[name](replicates)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "draws=")  # the bootstrap of rows passes through the host
        return zk.Study.load(HOMES[name] / "design.toml", replicates)


def copy_of(name, parent):
    """Return a copy of a stored study's results, made inside `parent`."""
    return shutil.copytree(HOMES[name] / "results", Path(parent) / "results")
