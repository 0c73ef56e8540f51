"""The study folders that release 0.1.0 wrote, and their designs."""

import importlib.util
import shutil
from pathlib import Path

import zkjax as zk

VERSION_1 = Path(__file__).parents[1] / "formats" / "version_1"
HOMES = {"table": VERSION_1, "regression": VERSION_1 / "regression", "generator": VERSION_1 / "generator"}
"""For each study, the folder that holds its design and its `results`."""

MORE_REPLICATES = {"table": 30, "regression": 10, "generator": 20}


def design_of(name, replicates=None):
    """Return a stored study's design, by default with the number of replicates that are stored."""
    if name != "generator":
        return zk.Study.load(HOMES[name] / "design.toml", replicates)
    specification = importlib.util.spec_from_file_location("design", HOMES[name] / "design.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module.study() if replicates is None else module.study(replicates)


def copy_of(name, parent):
    """Return a copy of a stored study's results, made inside `parent`."""
    return shutil.copytree(HOMES[name] / "results", Path(parent) / "results")
