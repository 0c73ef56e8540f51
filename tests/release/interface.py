"""Describe the public interface: names, members, signatures and flags."""

import contextlib
import inspect
import io
import re

import jax
import pandas as pd

import zkjax as zk
from release.cases import batches, joint, joint_batches, own_methods, studies
from release.cases.common import COUNTS, FREQUENCIES, ZIP, fitted
from zkjax.cli.main import run

COMMANDS = ("", "fit", "fit-columns", "compare", "study", "reproduce", "doctor")

# Users get the other classes from functions, and never call their constructors.
_CONSTRUCTED = ("Base", "Binomial", "PowerSeries", "Parameter", "Model", "Table", "Study")
_SPECIAL_METHODS = ("__len__", "__getitem__", "__iter__", "_repr_html_")


def _solved():
    with jax.enable_x64(True):
        return zk.solve(ZIP, COUNTS)


EXAMPLES = {
    "Base": zk.Base,
    "Binomial": lambda: zk.Binomial(3),
    "PowerSeries": lambda: zk.PowerSeries(abs),
    "Parameter": lambda: zk.Parameter("a"),
    "Model": lambda: ZIP,
    "Table": lambda: zk.Table(FREQUENCIES),
    "Fit": lambda: fitted(ZIP),
    "BatchFit": lambda: batches.tables(ZIP),
    "JointFit": joint.joint,
    "JointBatchFit": joint_batches.tables,
    "Study": studies.power_study,
    "StudyResult": studies.power_result,
    "TestResult": lambda: fitted(ZIP).chi_square(),
    "Selection": lambda: zk.find_inflation(fitted(ZIP), max_points=1),
    "LouisMatrices": lambda: fitted(ZIP).louis(),
    "Solved": _solved,
    "SampleSize": lambda: studies.power_study().sample_size("zeros", 0.7, scenario=1),
    "WideTable": lambda: studies.power_result().table("rejection"),
    "ModelView": own_methods.model_view,
}
"""For each public class, a function that makes an instance; some attributes exist only on instances."""


def parameters_of(function):
    """Return the name, the kind and any default of each parameter of a function."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        entry = {"name": parameter.name, "kind": parameter.kind.name}
        if parameter.default is not parameter.empty:
            is_sequence = isinstance(parameter.default, tuple | list)
            entry["default"] = repr(list(parameter.default) if is_sequence else parameter.default)
        described.append(entry)
    return described


def flags_of(command):
    """Return the flags that the help of a command lists."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output):
        run([*command.split(), "--help"])
    entries = re.findall(r"^  (-[\w-]+(?:(?:,| /) -[\w-]+)*)", output.getvalue(), re.MULTILINE)
    return [flag for entry in entries for flag in re.split(", | / ", entry)]


def _members(instance):
    """Return the public attributes of an instance, and the signatures of its methods."""
    inherited = dir(tuple) if isinstance(instance, tuple) else []
    names = sorted(vars(type(instance))) if isinstance(instance, pd.DataFrame) else dir(instance)
    members = {"attributes": [], "methods": {}}
    for name in names:
        if name in inherited or (name.startswith("_") and name not in _SPECIAL_METHODS):
            continue
        member = getattr(instance, name)
        if inspect.ismethod(member):
            members["methods"][name] = parameters_of(member)
        else:
            members["attributes"].append(name)
    return members


def describe():
    """Return the interface of the imported zkjax as plain data."""
    functions = {}
    for name in zk.__all__:
        public = getattr(zk, name)
        if inspect.ismodule(public):
            functions |= {f"{name}.{inner}": parameters_of(getattr(public, inner)) for inner in public.__all__}
        elif inspect.isfunction(public) or name in _CONSTRUCTED:
            functions[name] = parameters_of(public)
    return {
        "names": list(zk.__all__),
        "functions": functions,
        "classes": {name: _members(make()) for name, make in EXAMPLES.items()},
        "flags": {command: flags_of(command) for command in COMMANDS},
    }
