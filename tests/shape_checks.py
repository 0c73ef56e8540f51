"""Run tests while every call inside zkjax is checked against its arrays' annotated dtypes and shapes.

    python tests/shape_checks.py tests/fitting

It lists each annotation that was wrong. Other types are left to mypy: a general checker would refuse the wrong
input that zkjax must answer with its own errors.
"""

import functools
import inspect
import sys
import types
import typing

import jax
import numpy as np
import pytest
from jaxtyping import AbstractArray, install_import_hook, jaxtyped

calls = 0
mismatches = {}


def _is_array_type(annotation):
    return inspect.isclass(annotation) and issubclass(annotation, AbstractArray)


def matches(value, annotation):
    """Whether the value has the annotation's dtypes and shapes. What holds no array annotation always matches."""
    if isinstance(value, jax.ShapeDtypeStruct | jax.core.ShapedArray):  # JAX's stand-ins while it works out shapes
        return True
    if _is_array_type(annotation):
        if type(value).__name__ == "SparseStack":  # it takes the place of an array
            value = np.asarray(value)
        return isinstance(np.asarray(value) if isinstance(value, np.generic) else value, annotation)
    kind, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if kind in (typing.Union, types.UnionType) and hasattr(value, "shape") and value.shape:
        arrays = list(filter(_is_array_type, parts))
        return not arrays or type(value) in parts or any(matches(value, part) for part in arrays)
    if kind is tuple and ... not in parts and isinstance(value, tuple):
        return len(value) == len(parts) and all(map(matches, value, parts))
    if kind in (list, tuple) and isinstance(value, list | tuple):
        return all(matches(item, parts[0]) for item in value)
    return True


def _check(owner, name, value, annotation):
    if not matches(value, annotation):
        found = jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}" if hasattr(a, "shape") else type(a).__name__, value)
        mismatches[f"{owner.__module__}.{owner.__qualname__}: {name}"] = found
    if isinstance(value, tuple) and type(value).__module__.startswith("zkjax"):
        # The fields of a named tuple agree among themselves, whatever their axes are called outside.
        with jaxtyped("context"):
            for field, kind in type(value).__annotations__.items():
                _check(type(value), field, getattr(value, field), kind)


def checked(function):
    """The type checker that jaxtyping's hook applies to each function."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def check_and_call(*args, **kwargs):
        global calls
        calls += 1
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            parameter = signature.parameters[name]
            for each in value if parameter.kind == parameter.VAR_POSITIONAL else [value]:
                _check(function, name, each, parameter.annotation)
        result = function(*args, **kwargs)
        _check(function, "result", result, signature.return_annotation)
        return result

    return check_and_call


if __name__ == "__main__":
    install_import_hook("zkjax", "__main__.checked")
    code = pytest.main(["-q", "-n0", *sys.argv[1:]])
    for place, found in sorted(mismatches.items()):
        print(f"{place} is {found}")
    print(f"{calls:,} calls checked, {len(mismatches)} wrong annotations")
    sys.exit(code or bool(mismatches) or not calls)
