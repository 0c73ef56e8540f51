"""The globals that a user's function names only in a text, as `np` in the formula "y ~ np.log(x)".

Its code shows no trace of them: patsy, pandas or zkjax looks them up in the caller's frame.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import NamedTuple

from zkjax.studies.own.walk import Walk

NameFinder = Callable[[str, Mapping[str, object]], Iterator[str]]
"""Given a text and a function's globals, it yields those of their names that the text reads."""

# An identifier that is no attribute: the `np` of `np.log`, and not the `log`.
_NAME = r"(?<![\w.])[^\W\d]\w*"
_SIGN_OF_CODE = re.compile(r"[~@()\[\]]")


class NamedGlobal(NamedTuple):
    """One global that a text reads."""

    function: FunctionType
    """One that has it among its globals."""
    name: str
    value: object


class Dependencies(NamedTuple):
    """What a user's function needs."""

    functions: list[FunctionType]
    """The user's functions that it reaches, itself included."""
    named_globals: list[NamedGlobal]


def possibly_read(text: str, names: Mapping[str, object]) -> Iterator[str]:
    """Yield each global that a text may read. A plain word is mostly a key, so it counts only if it names code."""
    is_code = bool(_SIGN_OF_CODE.search(text))
    for name in re.findall(_NAME, text):
        if name in names and (is_code or isinstance(names[name], FunctionType | ModuleType)):
            yield name


def surely_read(text: str, names: Mapping[str, object]) -> Iterator[str]:
    """Yield the globals that a formula calls, or gives to a keyword. Any other name in it may be a column's."""
    if "~" not in text:
        return
    called = re.findall(rf"({_NAME})\(", text)
    yield from (name for name in called if callable(names.get(name)))
    given_to_keywords = re.findall(rf"\w\s*=\s*({_NAME})", text)
    yield from (name for name in given_to_keywords if name in names)


def _globals_named_so_far(walk: Walk, find: NameFinder) -> Iterator[NamedGlobal]:
    """Yield the globals that `find` sees in a walk's texts. Any of its functions may be the one that runs a text."""
    one_of_each_module = {id(function.__globals__): function for function in walk.functions}
    for function in one_of_each_module.values():
        for text in sorted(walk.texts):
            for name in find(text, function.__globals__):
                yield NamedGlobal(function, name, function.__globals__[name])


def dependencies_of(value: object, find: NameFinder) -> Dependencies:
    """Return what a value reaches through its code, and through the globals that `find` sees in its texts."""
    walk = Walk()
    found: dict[tuple[int, str], NamedGlobal] = {}
    unvisited = [value]
    while unvisited:
        walk.identity(unvisited)
        unvisited = []
        for named in _globals_named_so_far(walk, find):
            function, name, named_value = named
            key = id(function.__globals__), name
            if key not in found:
                found[key] = named
                unvisited.append(named_value)
    return Dependencies(walk.functions, list(found.values()))
