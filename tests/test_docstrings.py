"""Every public name has a docstring with its arguments, its result and an example, and every example runs."""

import doctest
import functools
import importlib
import inspect
import re
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import zkjax as zk

METHODS = types.FunctionType | classmethod | property | functools.cached_property
PACKAGE = Path(zk.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


def members(name, value):
    """Yield a public name's own object, and the functions and properties that it offers."""
    yield name, value
    if inspect.ismodule(value):
        for member in value.__all__:
            yield f"{name}.{member}", getattr(value, member)
    elif inspect.isclass(value):
        for member in dir(value):
            if not member.startswith("_") and isinstance(inspect.getattr_static(value, member), METHODS):
                yield f"{name}.{member}", getattr(value, member)


PUBLIC = dict(pair for name in zk.__all__ for pair in members(name, getattr(zk, name)))
# Users get instances of these, and do not build them.
NOT_CONSTRUCTED = (
    zk.Fit,
    zk.BatchFit,
    zk.JointFit,
    zk.JointBatchFit,
    zk.StudyResult,
    zk.Status,
    zk.InputError,
    zk.FitWarning,
)
CALLED = {name: value for name, value in PUBLIC.items() if callable(value) and value not in NOT_CONSTRUCTED}


@pytest.mark.xdist_group("inference")
@pytest.mark.parametrize("module", MODULES)
def test_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    plt.close("all")
    assert (failed, tried > 0) == (0, True)


def test_every_public_name_has_an_example():
    assert len(PUBLIC) > 100
    assert [name for name, value in PUBLIC.items() if ">>> " not in (inspect.getdoc(value) or "")] == []


@pytest.mark.parametrize("name", CALLED)
def test_a_signature_is_explicit_typed_and_documented(name):
    signature, docstring = inspect.signature(CALLED[name]), inspect.getdoc(CALLED[name])
    assert not re.search(r"\bAny\b", str(signature))
    for parameter in signature.parameters.values():
        if parameter.name != "self":
            # Only a study's true parameters have names that no signature can know.
            assert parameter.kind != parameter.VAR_KEYWORD or parameter.name == "true_values"
            assert parameter.annotation != parameter.empty
            assert re.search(rf"^ +\**{parameter.name}: ", docstring, re.MULTILINE), parameter.name
    if not inspect.isclass(CALLED[name]) and signature.return_annotation is not None:
        assert "Returns:" in docstring
