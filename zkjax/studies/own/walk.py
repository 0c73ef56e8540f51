"""`Walk`: from a user's function through all the code and values that it reaches."""

import hashlib
import inspect
from collections.abc import Collection, Mapping
from dataclasses import is_dataclass
from functools import partial
from types import FunctionType, ModuleType, SimpleNamespace

import jax
import numpy as np
import pandas as pd

from zkjax.distributions.model import Model
from zkjax.errors import is_number
from zkjax.runtime.processes.modules import is_users_module
from zkjax.studies.describing import Json, digest, plain
from zkjax.studies.own.code import code_digest, names_in, read_by, texts_in

# A library's objects change with its version, so only these attributes count. They hold what wrappers such as
# `jax.jit` and `np.vectorize` were given, and a frozen distribution of SciPy.
_OF_LIBRARY_OBJECTS = ("__wrapped__", "pyfunc", "dist", "args", "kwds")


def _array_digest(values: np.ndarray) -> str:
    """Return the digest of an array's shape and values."""
    if values.dtype.kind not in "biuf":
        return digest(values.astype(str))
    return digest([values.shape, hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()])


class Walk:
    """A walk from a function through all the user's code and values that it reaches, but for those named `state`.

    Attributes:
        functions: The user's functions that it has met.
        texts: The strings that it has met, in their code or among the values.
    """

    def __init__(self, state: Collection[str] = ()) -> None:
        self.functions: list[FunctionType] = []
        self.texts: set[str] = set()
        self._state = state
        self._on_the_way: list[int] = []

    def _of_each(self, values: Mapping[str, object]) -> dict[str, Json]:
        """Return the identity of each value that has one."""
        identities = {name: self.identity(values[name]) for name in sorted(values) if name not in self._state}
        return {name: identity for name, identity in identities.items() if identity is not None}

    def _of_function(self, function: FunctionType) -> Json:
        """Return a user's code with all that it reads, or only its name if the walk has met it before."""
        if function in self.functions:
            return function.__name__
        self.functions.append(function)
        self.texts |= texts_in(function)
        reads = read_by(function)
        names = names_in(function)
        for name, value in reads.items():
            if isinstance(value, ModuleType) and is_users_module(value.__name__):
                reads[name] = {member: vars(value)[member] for member in names & vars(value).keys()}
        return {"code": code_digest(function), "reads": self._of_each(reads)}

    def _of_class(self, kind: type) -> Json:
        """Return the methods and constants of a user's class, or the name of a library's."""
        if not is_users_module(kind.__module__):
            return kind.__name__
        members = {
            name: member
            for base in reversed(kind.__mro__)
            if is_users_module(base.__module__)
            for name, member in vars(base).items()
            if not name.startswith("__") or name in ("__init__", "__call__")
        }
        if is_dataclass(kind):
            members.pop("__init__", None)  # Python writes it, and differently in each version
        return self._of_each(members)

    def _of_object(self, value: object) -> Json:
        """Return the identity of an object that is none of Python's plain values."""
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, FunctionType) and is_users_module(value.__globals__.get("__name__")):
            return self._of_function(value)
        if isinstance(value, partial):
            return self.identity((value.func, value.args, value.keywords))
        if inspect.ismethod(value):
            return self.identity((value.__func__, value.__self__))
        if isinstance(value, property):
            return self.identity(value.fget)
        if isinstance(value, staticmethod | classmethod):
            return self.identity(value.__func__)
        attributes = getattr(value, "__dict__", {})
        if isinstance(value, SimpleNamespace) or is_users_module(type(value).__module__):
            return [self.identity(type(value)), self._of_each(attributes)]
        given = {name: attributes[name] for name in _OF_LIBRARY_OBJECTS if name in attributes}
        if "__wrapped__" in given:
            return self.identity(given["__wrapped__"])
        if not callable(value) and not given:
            return None
        return [getattr(value, "__name__", type(value).__name__), self._of_each(given)]

    def _of_value(self, value: object) -> Json:
        """Return `identity` of a value that does not hold itself."""
        if isinstance(value, str):
            self.texts.add(value)
        if value is None or is_number(value) or isinstance(value, bool | np.bool_ | str | range | Model):
            return plain(value)
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, np.ndarray | jax.Array):
            is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            return _array_digest(np.asarray(jax.random.key_data(value) if is_key else value))
        if isinstance(value, pd.Series | pd.DataFrame):
            return self.identity({name: column.to_numpy() for name, column in pd.DataFrame(value).items()})
        if isinstance(value, dict):
            self.texts |= {key for key in value if isinstance(key, str)}
            return digest({str(key): self.identity(value[key]) for key in sorted(value, key=str)})
        if isinstance(value, list | tuple):
            return digest([self.identity(item) for item in value])
        if isinstance(value, set | frozenset):
            return digest(sorted(digest(self.identity(item)) for item in value))
        return self._of_object(value)

    def identity(self, value: object) -> Json:
        """Return a value as JSON, or None for one that has no lasting form, such as an open file."""
        if id(value) in self._on_the_way:
            return None
        self._on_the_way.append(id(value))
        identity = self._of_value(value)
        self._on_the_way.pop()
        return identity
