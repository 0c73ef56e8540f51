"""The sizes of a study's groups. They are the same in every replicate, so all replicates share one layout."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from zkjax import limits
from zkjax.errors import InputError, is_number, whole_number

SizesArgument: TypeAlias = int | Iterable[int] | Mapping[str, float]
"""One size for all groups, sizes that are repeated over the groups, or a dict of their `mean` and `cv`."""

_MOST_CV = 3


class GroupSizes(NamedTuple):
    """A rule that gives sizes to any number of groups. It is part of what seeds the data, so its form must stay."""

    mean: float
    cv: float
    """The coefficient of variation: the sizes' standard deviation over their mean."""
    values: tuple[int, ...] = ()
    """The sizes to repeat; none if they follow a gamma distribution."""

    @classmethod
    def of(cls, argument: object) -> "GroupSizes":
        """Return the rule for a `SizesArgument`, or raise `InputError`."""
        if isinstance(argument, Mapping):
            return cls._of_moments(argument)
        given = list(argument) if isinstance(argument, Iterable) and not isinstance(argument, str) else [argument]
        if not given:
            raise InputError("a list of unequal group sizes is empty")
        values = tuple(whole_number("group_size", size, 1, limits.ARRAY_CELLS) for size in given)
        mean = float(np.mean(values))
        # Rounded, since the last bits of a sum may differ between machines.
        return cls(round(mean, 3), round(float(np.std(values)) / mean, 3), values)

    @classmethod
    def _of_moments(cls, moments: Mapping[str, object]) -> "GroupSizes":
        """Return the rule for a dict of `mean` and `cv`, or raise `InputError`."""
        mean, cv = moments.get("mean"), moments.get("cv")
        has_mean = is_number(mean) and 1 <= mean <= limits.ARRAY_CELLS
        has_cv = is_number(cv) and 0 <= cv <= _MOST_CV
        if len(moments) != 2 or not has_mean or not has_cv:
            raise InputError(
                f"a dict in group_size has a 'mean' of at least 1 and a 'cv' from 0 to {_MOST_CV}, not {dict(moments)}"
            )
        return cls(float(mean), float(cv))  # type: ignore[arg-type]  # both are numbers

    @property
    def are_equal(self) -> bool:
        """Whether all groups have one size, however many there are."""
        if self.values:
            return len(set(self.values)) == 1
        return self.cv == 0 and self.mean.is_integer()

    def of_groups(self, count: int) -> Int[np.ndarray, " groups"]:
        """Return the size of each of so many groups."""
        from scipy.special import gammaincinv

        if self.values:
            return np.resize(self.values, count)
        shares = np.ones(count)
        if self.cv:
            shares = gammaincinv(max(self.cv, 1e-3) ** -2, (np.arange(count) + 0.5) / count)
        # Rounding the running total keeps the mean. The nudge keeps an exact half from resting on its last bit.
        ends = np.floor(np.cumsum(shares) / shares.sum() * self.mean * count + 0.5 + 1e-6)
        return np.maximum(np.diff(ends, prepend=0), 1).astype(np.int64)
