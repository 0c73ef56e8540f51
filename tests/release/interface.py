"""Describe the public interface: names, members, signatures and flags."""

import contextlib
import inspect
import io
import re

import jax

import zkjax as zk
from release.cases import batches, studies
from release.cases.common import COUNTS, FREQUENCIES, ZIP, fitted
from zkjax.cli.main import run

COMMANDS = ("", "fit", "compare", "study", "reproduce")

# Users get these from functions, and never call their constructors.
_RESULTS = ("Fit", "BatchFit", "StudyResult", "TestResult", "Selection", "LouisMatrices", "Solved", "SampleSize")
_SPECIAL_METHODS = ("__len__", "__getitem__", "__iter__", "_repr_html_")

# The keywords that release 0.1.0 takes through `**options` or `**wanted`.
_ERROR_KEYWORDS = ["cluster", "resamples", "seed"]
_DATA_KEYWORDS = ["formula", "X", "inflation", "dispersion", "by", "weights", "offset", "exposure", "upper"]
_FILTERS = ["scenario", "n", "model", "parameter", "measure", "method", "level"]
_HIDDEN_KEYWORDS = {
    "find_inflation": _DATA_KEYWORDS,
    "choose_k": _DATA_KEYWORDS,
    "export": _FILTERS,
    "plot": [name for name in _FILTERS if name != "measure"],
    "plot_power": [name for name in _FILTERS if name not in ("measure", "parameter")],
    "plot_zip": [name for name in _FILTERS if name not in ("measure", "parameter")],
}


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
    "Study": studies.power_study,
    "StudyResult": studies.power_result,
    "TestResult": lambda: fitted(ZIP).chi_square(),
    "Selection": lambda: zk.find_inflation(fitted(ZIP), max_points=1),
    "LouisMatrices": lambda: fitted(ZIP).louis(),
    "Solved": _solved,
    "SampleSize": lambda: studies.power_study().sample_size("zeros", 0.7, scenario=1),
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
    entries = re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)", output.getvalue(), re.MULTILINE)
    return [flag for entry in entries for flag in entry.split(", ")]


def _signature(name, function):
    """Return a function's parameters, with the keywords behind `**options` in its place."""
    parameters = parameters_of(function)
    if parameters and parameters[-1]["kind"] == "VAR_KEYWORD":
        keywords = _HIDDEN_KEYWORDS.get(name, _ERROR_KEYWORDS)
        parameters[-1:] = [{"name": keyword, "kind": "OPTION"} for keyword in keywords]
    return parameters


def _members(instance):
    """Return the public attributes of an instance, and the signatures of its methods."""
    inherited = dir(tuple) if isinstance(instance, tuple) else []
    names = [name for name in dir(instance) if not name.startswith("_") or name in _SPECIAL_METHODS]
    members = {"attributes": [], "methods": {}}
    for name in names:
        if name in inherited:
            continue
        member = getattr(instance, name)
        if inspect.ismethod(member):
            members["methods"][name] = _signature(name, member)
        else:
            members["attributes"].append(name)
    return members


def describe():
    """Return the interface of the imported zkjax as plain data."""
    functions = {}
    for name in zk.__all__:
        public = getattr(zk, name)
        if inspect.ismodule(public):
            functions |= {f"{name}.{inner}": _signature(inner, getattr(public, inner)) for inner in public.__all__}
        elif inspect.isfunction(public) or (name in EXAMPLES and name not in _RESULTS):
            functions[name] = _signature(name, public)
    return {
        "names": list(zk.__all__),
        "functions": functions,
        "classes": {name: _members(make()) for name, make in EXAMPLES.items()},
        "flags": {command: flags_of(command) for command in COMMANDS},
    }
