"""What must go along with a user's method to another process.

Cloudpickle takes only the globals that a function's code reads. Without the others, a formula would fail there, or
silently call a built-in function of the same name.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

from zkjax.studies.own.texts import Dependencies, NamedGlobal, dependencies_of, possibly_read

_Value = TypeVar("_Value")


def _with_globals_restored(value: _Value, named_globals: list[NamedGlobal]) -> _Value:
    """Return the value, once its functions have these globals. One that was imported keeps its module's own."""
    for function, name, named_value in named_globals:
        function.__globals__.setdefault(name, named_value)
    return value


@dataclass(frozen=True)
class Parcel(Generic[_Value]):
    """A value that holds some of the user's `functions`. It is unpickled as that value, with all that they read."""

    value: _Value
    functions: Sequence[Callable[..., object]]

    @cached_property
    def _dependencies(self) -> Dependencies:
        """Those of the functions. They are looked for only if the parcel is sent."""
        return dependencies_of(self.functions, possibly_read)

    def __reduce__(self) -> tuple[Callable[..., _Value], tuple[_Value, list[NamedGlobal]]]:
        return _with_globals_restored, (self.value, self._dependencies.named_globals)

    def modules(self) -> list[str]:
        """Return the names of the modules that define the functions, and the user's functions that they call."""
        return [reached.__globals__.get("__name__", "") for reached in self._dependencies.functions]
