"""What Python can tell of a user's function: its code, the values that it reads, and the names that it changes."""

import ast
import dis
import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType

from zkjax.studies.describing import digest

_Definition = ast.FunctionDef | ast.Lambda
_CHANGING_METHODS = {"add", "append", "clear", "extend", "insert", "pop", "put", "remove", "setdefault", "update"}
_LOADS_BY_NAME = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD")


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


def code_digest(function: FunctionType) -> str:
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


def _instructions(function: FunctionType) -> list[dis.Instruction]:
    """Return the instructions of a function, and of those inside it."""
    return [step for code in _with_inner_code(function.__code__) for step in dis.get_instructions(code)]


def names_in(function: FunctionType) -> set[str]:
    """Return the globals, captured variables and attributes that a function looks up."""
    return {step.argval for step in _instructions(function) if step.opname in _LOADS_BY_NAME}


def _texts_among(constants: Iterable[object]) -> Iterator[str]:
    """Yield the strings among some constants, and in their tuples and sets."""
    for constant in constants:
        if isinstance(constant, str):
            yield constant
        elif isinstance(constant, tuple | frozenset):
            yield from _texts_among(constant)


def texts_in(function: FunctionType) -> set[str]:
    """Return the strings in a function's code, without the docstrings."""
    return set(_texts_among(step.argval for step in _instructions(function) if step.opcode in dis.hasconst))


def read_by(function: FunctionType) -> dict[str, object]:
    """Return a function's defaults and captured variables, and the globals that it reads."""
    code = function.__code__
    loaded = {step.argval for step in _instructions(function) if step.opname == "LOAD_GLOBAL"}
    values = {name: value for name, value in function.__globals__.items() if name in loaded}
    for name, cell in zip(code.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # the variable has no value yet
            values[name] = cell.cell_contents
    values |= zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()))
    return values | (function.__kwdefaults__ or {})


def _start_of(step: dis.Instruction) -> tuple[int | None, int | None] | None:
    """Return the line and the column at which an instruction's expression begins."""
    return step.positions and (step.positions.lineno, step.positions.col_offset)


def changed_by(function: FunctionType) -> set[str]:
    """Return the names of what a function assigns or changes in place, as in `calls += 1` or `cache[key] = value`."""
    if function.__name__ in ("__init__", "__post_init__"):
        return set()
    steps = _instructions(function)
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_ATTR")}
    assigned |= {step.argval for step in steps if step.opname == "STORE_DEREF"} & set(function.__code__.co_freevars)
    stores = {_start_of(step) for step in steps if step.opname in ("STORE_SUBSCR", "STORE_ATTR")}
    changed = set()
    for step, following in pairwise(steps):
        is_called_on = following.opname in _LOADS_BY_NAME and following.argval in _CHANGING_METHODS
        if step.opname in _LOADS_BY_NAME and (is_called_on or _start_of(step) in stores):
            changed.add(step.argval)
    return assigned | changed
