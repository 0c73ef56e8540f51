"""`Trials`: further searches of some datasets of a batch, from given starts, with all their ends."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from zkjax.likelihood.problem import Problem
from zkjax.runtime.threads import in_parallel, over_slabs
from zkjax.solvers.rivals.ends import Ends
from zkjax.solvers.rivals.geometry import Basis, MassRows, direction_count
from zkjax.solvers.rounds import PAUSES, Abandon, Standing, newton_on_all, rerun_index
from zkjax.solvers.search import FROM_DATA
from zkjax.solvers.solution import Solution

Points = Float[np.ndarray, "datasets parameters"]
"""A parameter vector for each dataset; NaN for one that has none."""
Starts = Float[np.ndarray, "datasets candidates parameters"]
"""NaN where a dataset lacks a candidate."""
Held = Bool[np.ndarray, "datasets parameters"]

_EVERYONE = slice(None)
_VANISHED_LOG_ODDS = -40.0
_IMPOSSIBLE_SURPRISE = 1e3
_FULL_SHARE = 0.9
_PSEUDO_COUNT = 0.1
# A search is given up if it lies this far below the bar, even after so many times its next step's gain.
_HOPELESS = 1.0
_GAINS_AHEAD = 10
# A maximum that only serves as a start is left with this much to gain, which it mostly has after so many steps.
_CLOSE_ENOUGH = 0.02
_EARLY_PAUSE = 4
# Most searches for rivals can be judged this soon.
_RIVAL_PAUSES = (7, 11)
# After a step this short, twice the predicted gain is more than is left.
_SETTLING_STEP = 0.1
_NO_HIGHER = 1e-5


class Trials:
    """The searches of some datasets. `ends` holds those that count as rivals, and begins with the `first` ones."""

    def __init__(
        self,
        problem: Problem,
        solution: Solution[np.ndarray],
        index: Int[np.ndarray, " datasets"],
        held: Bool[np.ndarray, "_all parameters"] | bool,
        floor: Float[np.ndarray, " _all"] | None,
    ) -> None:
        """Prepare for the datasets at `index` of a solved batch. The arguments are those of `exploring.explore`."""
        self._problem = problem.merged()
        self._index = index
        self._floor = None if floor is None else floor[index]
        self._bases: dict[int, Basis] = {}
        self._origins: dict[int, Float[np.ndarray, "datasets _columns"]] = {}
        self.structure = problem.structure
        self.first = solution.take(index)
        self.held = np.broadcast_to(held, solution.params.shape)[index]
        self.ends = Ends(np.arange(len(index)), self.first)

    def __len__(self) -> int:
        """Return the number of datasets."""
        return len(self._index)

    def bar(self) -> Float[np.ndarray, " datasets"]:
        """Return the log-likelihood below which an end is of no interest."""
        return self.ends.bar(len(self)) if self._floor is None else self._floor

    # Searches

    def try_from(self, starts: Starts) -> None:
        """Search from these starts, and count the ends among the rivals."""
        self.ends = self.ends.joined(self.search(starts, self.held, only_above_bar=True))

    def search(self, starts: Starts, held: Held, only_above_bar: bool = False) -> Ends:
        """Return the ends of the searches from these starts, in which the dataset's own held parameters are set.

        With `only_above_bar`, a search is not finished once it is settling on a maximum that is no higher.
        """
        dataset, candidate = np.nonzero(~np.isnan(starts).any(2))
        chosen = np.where(self.held[dataset], self.first.params[dataset], starts[dataset, candidate])
        bar = self.bar()

        def is_hopeless(owners: np.ndarray, standing: Standing) -> np.ndarray:
            is_far_below = standing.loglik + _GAINS_AHEAD * standing.gain < bar[owners] - _HOPELESS
            is_settling = (standing.length < _SETTLING_STEP) & only_above_bar
            return is_far_below | (is_settling & (standing.loglik + 2 * standing.gain < bar[owners] + _NO_HIGHER))

        return self._run(dataset, chosen, held, is_hopeless, (*_RIVAL_PAUSES, *PAUSES[1:]))

    def _run(
        self,
        dataset: Int[np.ndarray, " searches"],
        starts: Float[np.ndarray, "searches parameters"],
        held: Held,
        abandon: Abandon,
        pauses: tuple[int, ...],
    ) -> Ends:
        """Return the end of each search, which `abandon` judges by its dataset."""

        def search_slab(slab: np.ndarray) -> Ends:
            owners = dataset[slab]

            def is_abandoned(running: np.ndarray, standing: Standing) -> np.ndarray:
                return abandon(owners[running], standing)

            problem = self._problem.take(self._index[owners])
            solution = newton_on_all(problem, starts[slab], held=held[owners], abandon=is_abandoned, pauses=pauses)
            return Ends(owners, solution)

        ends = Ends(dataset[:0], self.first.take([]))
        for found in in_parallel(search_slab, self._slabs(len(dataset))):
            ends = ends.joined(found)
        return ends

    def _slabs(self, count: int) -> Iterator[Int[np.ndarray, " slab"]]:
        """Yield the numbers below `count` in runs that fit the batch's compiled code, and its memory."""
        problem = self._problem
        most = 1 if problem.datasets == 1 else min(max(problem.workload, problem.datasets), problem.most_copies)
        for start in range(0, count, most):
            yield rerun_index(problem, np.arange(start, min(start + most, count)))

    def without(self, masses: list[int], anchor: Points, held: Held) -> Points:
        """Return the maximum without these masses, found from the anchor."""
        start = anchor.copy()
        for mass in masses:
            is_constant = self.structure.widths[mass] is None
            nothing = 0 if is_constant else self.origin(mass) + _VANISHED_LOG_ODDS * self.basis(mass).constant
            start[:, self.structure.slices[mass]] = nothing
        return self._holding(masses, start, held, ~np.isnan(anchor).any(1))

    def with_full_masses(self, wanted: Bool[np.ndarray, " datasets"]) -> Points:
        """Return the maximum with each mass held constant at nearly all of its point's share of the rows.

        The base begins afresh from the data, unless it has a held parameter.
        """
        structure = self.structure
        masses = list(structure.mass_parts)
        weight = self.weight()
        frequencies = np.stack([(weight * self.at_any_point([mass])).sum(1) for mass in masses], 1) + _PSEUDO_COUNT
        # Bins can hold several points, so the frequencies may add up to more than n.
        shares = _FULL_SHARE * frequencies / np.maximum(weight.sum(1), frequencies.sum(1))[:, None]
        log_odds = np.log(shares / (1 - shares.sum(1, keepdims=True)))

        is_base = structure.mask(structure.base_parts)
        is_fresh = is_base & ~(self.held & is_base).any(1, keepdims=True)
        start = np.where(is_fresh, FROM_DATA, self.first.params)
        for mass, share, level in zip(masses, shares.T, log_odds.T):
            is_constant = structure.widths[mass] is None
            start[:, structure.slices[mass]] = (
                share[:, None] if is_constant else self.origin(mass) + level[:, None] * self.basis(mass).constant
            )
        return self._holding(masses, start, self.held, wanted)

    def _holding(self, masses: list[int], start: Points, held: Held, wanted: Bool[np.ndarray, " datasets"]) -> Points:
        """Return roughly the maximum of each wanted dataset with these masses held as they start."""
        (dataset,) = wanted.nonzero()
        held = held | self.structure.mask(masses)
        ends = self._run(
            dataset, start[dataset], held, lambda _, standing: standing.gain < _CLOSE_ENOUGH, (_EARLY_PAUSE, *PAUSES)
        )
        params = np.full_like(start, np.nan)
        params[ends.dataset] = ends.solution.params
        return params

    # The rows

    def _of_members(self, array: Shaped[np.ndarray, "..."], members: slice) -> Shaped[np.ndarray, "..."]:
        """Return an array of the batch with an entry for each of these datasets, even if they share it."""
        index = self._index[members]
        return np.asarray(array[index if len(array) > 1 else np.zeros_like(index)])

    def weight(self, members: slice = _EVERYONE) -> Float[np.ndarray, "members rows"]:
        """Return the rows' weights."""
        return self._of_members(self._problem.rows.weight, members)

    def basis(self, part: int) -> Basis:
        """Return the basis of a part's design, which is computed once."""
        if part not in self._bases:
            design = self._of_members(np.asarray(self._problem.rows.design(part)), _EVERYONE)
            self._bases[part] = Basis.of(design, self.weight())
        return self._bases[part]

    def origin(self, mass: int) -> Float[np.ndarray, "datasets columns"]:
        """Return the coefficients that cancel a mass's offset as nearly as they can; 0 if it has none.

        Starts are aimed from there, so that they do not depend on the offset's units.
        """
        rows = self._problem.rows
        offset = rows.offset_of(mass)
        if offset is None:
            return np.zeros((len(self), len(self.structure.positions([mass]))))
        if mass not in self._origins:
            root_weight = np.sqrt(self.weight())[:, None]
            design = self._of_members(np.asarray(rows.design(mass)), _EVERYONE) * root_weight
            target = -self._of_members(offset, _EVERYONE)[:, None] * root_weight
            self._origins[mass] = (target @ np.linalg.pinv(design))[:, 0]
        return self._origins[mass]

    def scaled(self, mass: int, params: Points, factor: Float[np.ndarray, " datasets"] | float) -> Points:
        """Return the parameters with a mass's log-odds made steeper by a factor."""
        where = self.structure.slices[mass]
        origin = self.origin(mass)
        scaled = params.copy()
        scaled[:, where] = origin + (params[:, where] - origin) * np.reshape(factor, (-1, 1))
        return scaled

    def steepness(self, part: int, params: Points) -> Float[np.ndarray, " datasets"]:
        """Return the standard deviation of a mass's predictor, as far as its columns span it."""
        design = self._of_members(np.asarray(self._problem.rows.design(part)), _EVERYONE)
        coefficients = params[:, self.structure.slices[part]] - self.origin(part)
        predictor = (coefficients[:, None] @ design)[:, 0]
        weight = self.weight()
        centred = predictor - np.average(predictor, 1, weight, keepdims=True)
        return np.sqrt(np.average(centred**2, 1, weight))

    def share_design(self, masses: list[int]) -> bool:
        """Return whether these masses all have the same covariates."""
        first, *others = (np.asarray(self._problem.rows.design(mass)) for mass in masses)
        return all(np.array_equal(first, other) for other in others)

    def at_any_point(self, masses: list[int], members: slice = _EVERYONE) -> Bool[np.ndarray, "members rows"]:
        """Return whether each row's count, or bin, holds the point of one of these masses."""
        rows = self._problem.rows
        positions = np.subtract(masses, self.structure.mass_parts.start)
        points = self._of_members(self._problem.points, members)[:, positions, None]
        lower = self._of_members(rows.count, members)[:, None]
        upper = self._of_members(rows.upper_ends, members)[:, None]
        return np.any((lower <= points) & (points <= upper), axis=1)

    def surprise(self, params: Points) -> Float[np.ndarray, "datasets rows"]:
        """Return minus each row's log-probability; 0 for a row without weight, and for a dataset without a point."""
        index = rerun_index(self._problem, np.arange(len(self)))
        values = self._problem.take(self._index[index]).quantity("loglik", params[index])[: len(self)]
        return np.where(self.weight() > 0, np.nan_to_num(-values, posinf=_IMPOSSIBLE_SURPRISE), 0)

    def aim(
        self,
        masses: list[int],
        surprise: Float[np.ndarray, "datasets rows"],
        function: Callable[[Basis, MassRows, slice], np.ndarray],
    ) -> np.ndarray:
        """Return a function of the rows of masses that act as one, computed for a few datasets at a time."""

        basis = self.basis(masses[0])

        def of_slab(members: slice) -> np.ndarray:
            rows = MassRows(self.weight(members), self.at_any_point(masses, members), surprise[members])
            return function(basis.take(members), rows, members)

        covariates = len(self.structure.positions(masses[:1])) - 1
        return np.concatenate(over_slabs(of_slab, len(self), surprise.size * direction_count(covariates)))
