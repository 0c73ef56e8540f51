"""The types of the numbers that distributions take and return."""

from collections.abc import Iterable, Sequence
from typing import Protocol, TypeAlias

from jax import Array
from jaxtyping import Float

from zkjax.runtime.host_arrays import SupportsArray

Elementwise: TypeAlias = Float[Array, "..."]
"""An array of any shape, which broadcasts against the others in its formula. Counts are floats too."""


Values = float | SupportsArray | Sequence[float | SupportsArray] | Sequence[Sequence[float]]
"""A number, or an array, Series or list of numbers."""


class NamedValues(Protocol):
    """Values by name: a dict, a pandas Series, or a frame with a column for each name."""

    def keys(self) -> Iterable[str]:
        """Return the names."""

    def __getitem__(self, name: str, /) -> Values:
        """Return the values that have this name."""
