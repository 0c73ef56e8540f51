"""What identifies a user's method or estimand in a folder: its code, and the constants and helpers that it reads.

Comments and layout do not count, and neither does the rest of a lambda's line. Any change to what `fingerprint`
returns disowns the stored folders of format 3.
"""

import ast
import dis
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType

import jax
import numpy as np

from zkjax.distributions.model import Model
from zkjax.errors import is_number
from zkjax.runtime.processes.modules import is_users_module
from zkjax.studies.describing import Json, digest, plain

_Definition = ast.FunctionDef | ast.Lambda


def _with_inner_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)


def _defines(node: _Definition, code: CodeType) -> bool:
    """Return whether a definition begins where the code does, and for a lambda holds the code's every instruction."""
    if isinstance(node, ast.FunctionDef):
        first_line = node.decorator_list[0].lineno if node.decorator_list else node.lineno
        return (node.name, first_line) == (code.co_name, code.co_firstlineno)
    body = node.body
    starts = [(line, column) for line, _, column, end in code.co_positions() if end]
    span = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    is_here = (code.co_name, code.co_firstlineno) == ("<lambda>", node.lineno)
    return is_here and all(span[0] <= start <= span[1] for start in starts)


def _code_digest(function: FunctionType) -> str:
    """Return the digest of a function's source. Without that it is the bytecode's, which lasts for one Python."""
    code = function.__code__
    with suppress(OSError, SyntaxError, TypeError):
        lines, _ = inspect.findsource(code)
        nodes = [node for node in ast.walk(ast.parse("".join(lines))) if isinstance(node, _Definition)]
        # The walk reaches an inner lambda after the outer one that holds it too.
        if matching := [node for node in nodes if _defines(node, code)]:
            return digest(ast.unparse(matching[-1]))
    parts = []
    for part in _with_inner_code(code):
        constants = [constant for constant in part.co_consts if not isinstance(constant, CodeType)]
        texts = [sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value) for value in constants]
        parts.append([part.co_code.hex(), part.co_names, texts])
    return digest(parts)


def _read_by(function: FunctionType) -> dict[str, object]:
    """Return the defaults, globals and captured variables that a function reads and never assigns."""
    instructions = [step for code in _with_inner_code(function.__code__) for step in dis.get_instructions(code)]
    assigned = {step.argval for step in instructions if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    loaded = {step.argval for step in instructions if step.opname == "LOAD_GLOBAL"}
    values = {name: function.__globals__[name] for name in loaded if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # the variable has no value yet
            values[name] = cell.cell_contents
    read = {name: values[name] for name in sorted(values) if name not in assigned}
    defaults = {f"default {position}": value for position, value in enumerate(function.__defaults__ or ())}
    return read | defaults | (function.__kwdefaults__ or {})


class _Walk:
    """A walk from a function through all the user's code that it reaches."""

    def __init__(self) -> None:
        self.functions: list[FunctionType] = []

    def _of_function(self, function: FunctionType) -> Json:
        """Return a user's code with all that it reads, or only its name if the walk has met it before."""
        if function in self.functions:
            return function.__name__
        self.functions.append(function)
        return {"code": _code_digest(function), "reads": self._of_each(_read_by(function))}

    def _of_each(self, values: Mapping[str, object]) -> dict[str, Json]:
        """Return the identity of each value that has one."""
        identities = {name: self.identity(value) for name, value in values.items()}
        return {name: identity for name, identity in identities.items() if identity is not None}

    def _of_argument(self, value: object) -> Json:
        """Return the identity of a value that was bound to a function, for which a list or a dict is a setting too."""
        if isinstance(value, Mapping):
            return {str(key): self._of_argument(item) for key, item in value.items()}
        return [self._of_argument(item) for item in value] if isinstance(value, list | tuple) else self.identity(value)

    def identity(self, value: object) -> Json:
        """Return a value as JSON, or None for one such as a list or a dict, in which a method may keep its state."""
        if is_number(value) or isinstance(value, bool | np.bool_ | str | range | Model):
            return plain(value)
        if isinstance(value, tuple):
            return [self.identity(item) for item in value]
        if isinstance(value, np.ndarray | jax.Array) and np.issubdtype(value.dtype, np.number):
            return digest([value.shape, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()])
        if isinstance(value, partial):
            return [self.identity(value.func), self._of_argument(value.args), self._of_argument(value.keywords)]
        if inspect.ismethod(value):
            return [self.identity(value.__func__), self._of_attributes(value.__self__)]
        if isinstance(value, FunctionType) and is_users_module(value.__globals__.get("__name__")):
            return self._of_function(value)
        if not callable(value) or isinstance(value, type):
            return None
        if hasattr(value, "__wrapped__"):
            return self.identity(value.__wrapped__)
        if is_users_module(type(value).__module__):
            return [self.identity(type(value).__call__), self._of_attributes(value)]
        return getattr(value, "__name__", None)

    def _of_attributes(self, owner: object) -> Json:
        """Return the identity of an object's attributes, other than its bound methods, which lead back to it."""
        attributes = getattr(owner, "__dict__", {})
        return self._of_each({name: value for name, value in attributes.items() if not inspect.ismethod(value)})


def fingerprint(function: object) -> Json:
    """Return what a folder's manifest records of a user's function, or of a number in its place."""
    return _Walk().identity(function)


def modules_behind(function: object) -> Iterator[str]:
    """Yield the names of the modules that define a user's function, and the user's functions that it calls."""
    walk = _Walk()
    walk.identity(function)
    yield from (reached.__globals__.get("__name__", "") for reached in walk.functions)
