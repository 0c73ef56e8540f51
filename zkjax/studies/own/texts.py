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

_NAME = r"(?<![\w.])[^\W\d]\w*"
_SIGN_OF_CODE = re.compile(r"[~@()\[\]]")


class Named(NamedTuple):
    """One global that a text reads."""

    function: FunctionType
    """One that has it among its globals."""
    name: str
    value: object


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


def named_in_texts(function: object, find: NameFinder) -> list[Named]:
    """Return the globals that `find` sees in the texts which a function reaches, also by way of those globals."""
    walk = Walk()
    walk.identity(function)
    found: dict[tuple[int, str], Named] = {}
    while True:
        by_namespace = {id(reached.__globals__): reached for reached in walk.functions}
        new = {
            (namespace, name): Named(reached, name, reached.__globals__[name])
            for namespace, reached in by_namespace.items()
            for text in sorted(walk.texts)
            for name in find(text, reached.__globals__)
            if (namespace, name) not in found
        }
        if not new:
            return list(found.values())
        found |= new
        walk.identity([named.value for named in new.values()])
