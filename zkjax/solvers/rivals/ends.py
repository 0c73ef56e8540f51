"""The ends of many searches of each dataset, and the rule that picks the estimate among them.

The estimate is the highest finite maximum. A supremum at infinity takes its place only if there is none, or if it is
higher by more than `DECISIVE_GAIN`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.solvers.solution import Solution
from zkjax.solvers.status import MAX_STEPS, NO_FINITE_MLE, NOT_IDENTIFIED, has_supremum

DECISIVE_GAIN = 1.92
"""Half the 95% point of chi-square(1). Almost any small sample lets a mass gain a little by turning into a step."""
NONE = -1
"""The position of an end that does not exist."""
TIE = 1e-7
"""An end must beat the earlier ones by this much, so that the first of several runs to one maximum is kept."""

# A search that is merely further along the same way as a finished one does not beat it.
_UNFINISHED_HANDICAP = 1e-3


def merit(solution: Solution[np.ndarray]) -> Float[np.ndarray, " datasets"]:
    """Return the log-likelihood, less `DECISIVE_GAIN` at infinity, and minus infinity where the search failed."""
    handicap = DECISIVE_GAIN * (solution.status == NO_FINITE_MLE)
    return np.where(has_supremum(solution.status), solution.loglik - handicap, -np.inf)


class Ends(NamedTuple):
    """Where some searches ended, in the order in which they were made."""

    dataset: Int[np.ndarray, " ends"]
    solution: Solution[np.ndarray]

    def joined(self, later: "Ends") -> "Ends":
        """Return these ends followed by the later ones."""
        arrays = map(np.concatenate, zip(self.solution, later.solution))
        return Ends(np.concatenate([self.dataset, later.dataset]), Solution(*arrays))

    @property
    def is_finite(self) -> Bool[np.ndarray, " ends"]:
        """Which searches came to rest at a finite place. That may be a ridge, which is then no estimate."""
        status = self.solution.status
        return (status < NO_FINITE_MLE) | (status == NOT_IDENTIFIED)

    def highest(self, datasets: int, among: Bool[np.ndarray, " ends"] | bool = True) -> Int[np.ndarray, " datasets"]:
        """Return the position of each dataset's highest end among some, or `NONE`."""
        value = self.solution.loglik - _UNFINISHED_HANDICAP * (self.solution.status == MAX_STEPS)
        eligible = np.flatnonzero(among & np.isfinite(value))
        top = np.full(datasets, -np.inf)
        np.maximum.at(top, self.dataset[eligible], value[eligible])
        tied = eligible[value[eligible] >= top[self.dataset[eligible]] - TIE]
        position = np.full(datasets, NONE)
        has_end, first = np.unique(self.dataset[tied], return_index=True)
        position[has_end] = tied[first]
        return position

    def value_at(self, position: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Return the log-likelihood of these ends, and minus infinity for `NONE`."""
        return np.where(position == NONE, -np.inf, self.solution.loglik[position])

    def bar(self, datasets: int) -> Float[np.ndarray, " datasets"]:
        """Return the log-likelihood that a further end must pass to change what is reported."""
        finite = self.value_at(self.highest(datasets, self.is_finite))
        return np.maximum(finite, self.value_at(self.highest(datasets)) - DECISIVE_GAIN)

    def verdict(self, datasets: int) -> tuple[Int[np.ndarray, " datasets"], Int[np.ndarray, " datasets"]]:
        """Return the position of each dataset's answer, and that of its highest end at infinity or `NONE`."""
        finite = self.highest(datasets, self.is_finite)
        infinite = self.highest(datasets, ~self.is_finite)
        is_decisive = self.value_at(infinite) > self.value_at(finite) + DECISIVE_GAIN
        return np.where(is_decisive, infinite, finite), infinite
