"""Profile-likelihood limits of derived quantities.

A quantity cannot be held as a parameter can, so it is pulled towards a target. The maximum under a pull is also the
maximum with the quantity held where it comes to rest. The target moves until the root of the likelihood ratio is z.
"""

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from zkjax.data.rows import Rows
from zkjax.inference.covariance import rough_covariance
from zkjax.inference.derived.quantities import Derived, DerivedFunction
from zkjax.inference.fitted import Fitted, ratio
from zkjax.inference.profile.values import loglik_of
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.structure import Structure
from zkjax.solvers.constrained import search_with_pull
from zkjax.solvers.solution import Solution

_ByDataset = Float[np.ndarray, " datasets"]
_ByValue = Float[np.ndarray, "datasets values"]

_MAX_ROUNDS = 60
_ROOT_TOLERANCE = 1e-6
# The pull is that of a normal prior whose spread is this share of a standard error.
_SLACK = 0.2
_MAX_GROWTH = 4
# So many standard errors away, a target stands for infinity.
_ENDLESS = 1e4
# Relative to the distance, a bracket that has collapsed.
_COLLAPSED = 1e-7


def _search_towards(
    structure: Structure,
    function: DerivedFunction,
    rows: Rows[Array],
    points: Float[Array, " points"],
    start: Vector,
    position: Int[Array, ""],
    target: Float[Array, ""],
    slack: Float[Array, ""],
    *other_rows: Rows[Array],
) -> tuple[Solution[Array], Float[Array, ""]]:
    """Return the maximum with one of the function's values pulled towards a target, and where that value rests."""

    def quantity(params: Vector) -> Float[Array, ""]:
        return function(structure, rows, points, params, *other_rows)[position]

    def gap(params: Vector) -> Float[Array, ""]:
        return (quantity(params) - target) / slack

    solution = search_with_pull(structure, rows, points, start, gap, has_loops=True)
    return solution, quantity(solution.params)


class _Bracket:
    """For each dataset, the furthest target that is known to lie inside the interval, and the nearest outside it.

    Distances from the estimate are in standard errors.
    """

    def __init__(self, fitted: Fitted) -> None:
        self.inner = np.zeros(len(fitted))
        self.inner_root = np.zeros(len(fitted))
        self.inner_params = fitted.params.copy()
        self.outer = np.full(len(fitted), np.inf)
        self.outer_root = np.full(len(fitted), np.nan)

    def next_distance(self, z: float, round_index: int) -> _ByDataset:
        """Return where the secant reaches z. Every third round bisects, as does one after a failed search."""
        extrapolated = self.inner * np.fmin(ratio(z, self.inner_root), _MAX_GROWTH)
        # Growth by at least a fixed factor brackets a root that bends away.
        extrapolated = np.maximum(extrapolated, self.inner * 1.1**round_index)
        share = ratio(z - self.inner_root, self.outer_root - self.inner_root)
        share = np.where(np.isnan(share) | (round_index % 3 == 2), 0.5, share)
        return np.where(np.isinf(self.outer), extrapolated, self.inner + share * (self.outer - self.inner))


def _limit(
    fitted: Fitted, derived: Derived, position: int, estimate: _ByDataset, step: _ByDataset, z: float
) -> _ByDataset:
    """Return one limit of one quantity. `step` is a rough standard error, with the sign of the direction."""
    limit = np.where(step == 0, estimate, np.nan)
    bracket = _Bracket(fitted)
    distance = np.full(len(fitted), z * (1 + _SLACK**2))
    running = np.flatnonzero(np.isfinite(estimate) & np.isfinite(step) & (step != 0))
    for round_index in range(_MAX_ROUNDS):
        if not len(running):
            break
        trials = derived.take(running)
        target = (estimate + distance * step)[running]
        arguments = (bracket.inner_params[running], np.array([position]), target, _SLACK * np.abs(step[running]))
        solution, value = trials.problem.run_unmerged(
            _search_towards, *arguments, *trials.other_rows, static=(derived.function,)
        )
        root = np.sqrt(2 * np.maximum(fitted.loglik[running] - loglik_of(solution), 0))

        is_inside = root < z
        inside, outside = running[is_inside], running[~is_inside]
        bracket.inner[inside] = distance[inside]
        bracket.inner_root[inside] = root[is_inside]
        bracket.inner_params[inside] = solution.params[is_inside]
        bracket.outer[outside] = distance[outside]
        bracket.outer_root[outside] = root[~is_inside]

        is_found = np.abs(root - z) < _ROOT_TOLERANCE
        # Far out, a quantity has either followed its target without end, or stopped at the end of its range.
        is_endless = is_inside & (distance[running] > _ENDLESS)
        has_followed = (value - estimate[running]) / step[running] > distance[running] / 2
        value = np.where(is_endless & has_followed, np.copysign(np.inf, step[running]), value)
        limit[running] = np.where(is_found | is_endless, value, np.nan)
        has_collapsed = (bracket.outer - bracket.inner)[running] < _COLLAPSED * distance[running]
        running = running[~(is_found | is_endless | has_collapsed)]
        distance = bracket.next_distance(z, round_index)
    return limit


def profile_limits(
    fitted: Fitted,
    derived: Derived,
    estimates: _ByValue,
    jacobian: Float[np.ndarray, "datasets values parameters"],
    z: float,
) -> tuple[_ByValue, _ByValue]:
    """Return the values below and above each estimate at which the root of the likelihood ratio is z.

    A limit is the end of the quantity's range if the likelihood never falls far enough, and NaN if the search failed.
    """
    fitted.require_likelihood("a profile interval")
    scales = np.sqrt(np.abs(((jacobian @ rough_covariance(fitted)) * jacobian).sum(2)))

    def on_side(sign: int) -> _ByValue:
        by_value = [
            _limit(fitted, derived, position, estimate, sign * scale, z)
            for position, (estimate, scale) in enumerate(zip(estimates.T, scales.T))
        ]
        return np.column_stack(by_value)

    return on_side(-1), on_side(1)
