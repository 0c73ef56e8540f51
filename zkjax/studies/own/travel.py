"""What must go along with a user's method to another process.

Cloudpickle takes only the globals that a function's code reads. Without the others, a formula would fail there, or
silently call a built-in function of the same name.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from zkjax.studies.own.texts import Named, named_in_texts, possibly_read
from zkjax.studies.own.walk import functions_behind

_Value = TypeVar("_Value")


def _with_globals_restored(value: _Value, all_named: list[Named]) -> _Value:
    """Return the value, once its functions have these globals. One that was imported keeps its module's own."""
    for function, name, named_value in all_named:
        function.__globals__.setdefault(name, named_value)
    return value


@dataclass(frozen=True)
class Parcel(Generic[_Value]):
    """A value that holds some of the user's `functions`. It is unpickled as that value, with all that they read."""

    value: _Value
    functions: Sequence[Callable[..., object]]

    def __reduce__(self) -> tuple[Callable[..., _Value], tuple[_Value, list[Named]]]:
        return _with_globals_restored, (self.value, named_in_texts(self.functions, possibly_read))

    def modules(self) -> Iterator[str]:
        """Yield the names of the modules that define the functions, and the user's functions that they call."""
        named_values = [named.value for named in named_in_texts(self.functions, possibly_read)]
        for reached in functions_behind([self.functions, named_values]):
            yield reached.__globals__.get("__name__", "")
