"""Confidence intervals: Wald, profile likelihood, percentile and BCa."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zkjax.inference.covariance import influence, standard_errors, variances
from zkjax.inference.fitted import Fitted, critical_value, ratio
from zkjax.inference.resampling import Resampling, bootstrap, failures
from zkjax.likelihood.structure import MODIFY, Structure
from zkjax.solvers.rounds import solve_holding
from zkjax.solvers.status import has_supremum

BOOTSTRAP_INTERVALS = ("percentile", "bca", "nonparametric_percentile", "nonparametric_bca")
INTERVAL_METHODS = ("wald", "wald_link", "profile", *BOOTSTRAP_INTERVALS)

_PROFILE_ROUNDS = 60
_PROFILE_TOLERANCE = 1e-7


class Interval(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    failed_resamples: Any = 0


def ranges(structure: Structure) -> np.ndarray:
    """The lower and upper ends of each parameter's range."""
    ends = np.tile([-np.inf, np.inf], (structure.size, 1))
    for part, where in enumerate(structure.slices):
        if structure.widths[part]:
            continue
        mass = (-np.inf if structure.kind == MODIFY else 0, 1)
        ends[where] = mass if part in structure.mass_parts else structure.base.parameters[part].bounds
    return ends.T


def wald(estimate: np.ndarray, se: np.ndarray, level: float, low: Any = -np.inf, high: Any = np.inf) -> Interval:
    """On the log or logit scale that the finite ends of the range call for."""
    z = critical_value(level)
    if np.isinf(low).all() and np.isinf(high).all():
        return Interval(estimate - z * se, estimate + z * se)
    with np.errstate(all="ignore"):
        above, below = (
            np.where(np.isinf(low), 1, estimate - low),
            np.where(np.isinf(high), 1, high - estimate),
        )
        spread = z * se * (np.isfinite(low) / above + np.isfinite(high) / below)
        ends = []
        for sign in (-1, 1):
            odds = above / below * np.exp(sign * spread)
            options = [
                estimate + sign * z * se,
                low + odds,
                high - 1 / odds,
                low + (high - low) / (1 + 1 / odds),
            ]
            end = np.choose(np.isfinite(low) + 2 * np.isfinite(high), options)
            ends.append(np.where(se == 0, estimate, end))
    return Interval(*ends)


def _quantiles(ordered: np.ndarray, count: np.ndarray, levels: Any) -> np.ndarray:
    """Of datasets by parameters by sorted resamples, of which the first `count` did not fail."""
    position = np.clip(np.nan_to_num(levels * (count + 1) - 1), 0, np.maximum(count - 1, 0))
    low, high = (
        np.take_along_axis(ordered, f(position).astype(int)[..., None], 2)[..., 0] for f in (np.floor, np.ceil)
    )
    return np.where(np.isnan(levels), np.nan, low + (high - low) * (position % 1))


def _bca_levels(fitted: Fitted, ordered: np.ndarray, count: np.ndarray, level: float) -> list[np.ndarray]:
    """Efron's (1987) adjustment. The acceleration is the skewness of the empirical influence."""
    from scipy.special import ndtr, ndtri

    fitted.require_likelihood("a BCa interval")
    estimate = fitted.params[..., None]
    tied = np.abs(ordered - estimate) <= 1e-9 * np.abs(estimate)
    shift = ndtri(ratio(((ordered < estimate) & ~tied).sum(2) + tied.sum(2) / 2, count))
    moves, weight = influence(fitted), fitted.problem.rows.weight[:, None, :]
    moves = np.where(weight > 0, moves, 0)
    acceleration = ratio((weight * moves**3).sum(2), 6 * (weight * moves**2).sum(2) ** 1.5)
    z = critical_value(level)
    with np.errstate(invalid="ignore"):
        return [ndtr(shift + ratio(shift + s * z, np.maximum(1 - acceleration * (shift + s * z), 0))) for s in (-1, 1)]


def bootstrap_interval(fitted: Fitted, method: str, level: float, plan: Resampling) -> Interval:
    plan = replace(plan, parametric=not method.startswith("nonparametric"))
    critical_value(level)

    def in_order() -> tuple[np.ndarray, np.ndarray]:
        estimates = bootstrap(fitted, plan)
        ordered = estimates.transpose(0, 2, 1).copy()
        ordered.sort(2)
        return ordered, failures(estimates)

    ordered, failed = fitted.cached((plan, "sorted"), in_order)
    count = np.broadcast_to(plan.resamples - failed[:, None], ordered.shape[:2])
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = _bca_levels(fitted, ordered, count, level) if method.endswith("bca") else tails
    return Interval(_quantiles(ordered, count, lower), _quantiles(ordered, count, upper), failed * fitted.ok)


def profile_loglik(
    fitted: Fitted, datasets: np.ndarray, held: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The maximum with the `held` parameters fixed as in `start`, and where it lies. NaN if it was not found."""
    structure = fitted.problem.structure
    is_mass = np.isin(np.arange(structure.size), structure.positions(structure.constant_masses))
    # Other masses give way if a held one leaves the base no room, and one at 0 gets room to move.
    room, taken = 1 - (start * (held & is_mass)).sum(1), (start * (~held & is_mass)).sum(1)
    crowded = taken > 0.999 * room
    start = np.where(
        crowded[:, None] & ~held & is_mass, start * (0.9 * room / np.maximum(taken, 1e-300))[:, None], start
    )
    problem = fitted.problem.take(datasets)
    if problem.datasets < len(datasets):
        problem = replace(problem, points=np.repeat(problem.points, len(datasets), 0))
    found = solve_holding(problem, start, held)
    return np.where(has_supremum(found.status), found.loglik, np.nan), found.params


class _Limits:
    """A bracketing search for every limit of every dataset at once, in the signed root of the likelihood ratio."""

    def __init__(self, fitted: Fitted, z: float) -> None:
        structure = fitted.problem.structure
        shape = (len(fitted), structure.size, 2)
        self.dataset, self.parameter, side = (index.ravel() for index in np.indices(shape))
        self.sign, self.fitted, self.z = 2.0 * side - 1, fitted, z
        self.estimate = fitted.params[self.dataset, self.parameter]
        self.end = ranges(structure)[side, self.parameter]
        self.closed = structure.bounded[self.parameter] & (side == 0)
        errors = standard_errors(fitted, variances(fitted, "hessian", Resampling()))
        guess = z * errors[self.dataset, self.parameter]
        self.distance = np.where(guess > 0, guess, 1 / np.sqrt(np.maximum(fitted.problem.sizes[self.dataset], 1)))
        self.start = fitted.params[self.dataset].copy()
        zeros = np.zeros(len(side))
        self.near, self.near_root, self.far, self.far_root = (
            zeros,
            zeros.copy(),
            zeros + np.inf,
            zeros + np.nan,
        )
        self.limit = np.where(self.closed & (self.estimate == 0), 0.0, np.nan)
        self.open = np.flatnonzero(np.isnan(self.limit) & np.isfinite(self.estimate))

    def _trial(self, i: np.ndarray) -> np.ndarray:
        """Keep the trial distance inside the range; only a closed end is ever tried."""
        room = np.abs(self.end[i] - self.estimate[i])
        with np.errstate(invalid="ignore"):
            inside = np.where(self.closed[i], room, room - 0.2 * (room - self.near[i]))
        return np.fmin(self.distance[i], inside)

    def advance(self, bisect: bool) -> None:
        i, lanes = self.open, np.arange(len(self.open))
        distance, start = self._trial(i), self.start[i]
        start[lanes, self.parameter[i]] = value = self.estimate[i] + self.sign[i] * distance
        held = np.arange(start.shape[1]) == self.parameter[i, None]
        loglik, params = profile_loglik(self.fitted, self.dataset[i], held, start)
        root = np.sqrt(2 * np.maximum(self.fitted.loglik[self.dataset[i]] - loglik, 0))
        inside = root < self.z
        # Lean on the newest point, and keep the bracket for safety.
        secant = self.near[i] + (self.z - self.near_root[i]) * ratio(distance - self.near[i], root - self.near_root[i])
        self.start[i[inside]] = params[inside]
        self.near[i[inside]], self.near_root[i[inside]] = distance[inside], root[inside]
        self.far[i[~inside]], self.far_root[i[~inside]] = distance[~inside], root[~inside]
        near, far = self.near[i], self.far[i]
        usable = (secant > near) & (secant < np.minimum(far, 4 * distance)) & ~(bisect & np.isfinite(far))
        self.distance[i] = np.where(usable, secant, np.where(np.isinf(far), 4 * distance, (near + far) / 2))
        found = np.abs(root - self.z) < _PROFILE_TOLERANCE
        found |= (far - near < 1e-10 * distance) & np.isfinite(self.far_root[i])
        at_end = inside & (
            (np.abs(self.end[i] - value) <= 1e-12 * distance) | (distance > 1e9 * (1 + np.abs(self.estimate[i])))
        )
        self.limit[i] = np.where(found, value, np.where(at_end, self.end[i], np.nan))
        self.open = i[~found & ~at_end & (far - near > 1e-11 * distance)]


def profile_interval(fitted: Fitted, level: float) -> Interval:
    """A limit is the end of the range if the likelihood never falls far enough, and NaN if the search failed."""
    fitted.require_likelihood("a profile interval")
    search = _Limits(fitted, critical_value(level))
    for done in range(_PROFILE_ROUNDS):
        if len(search.open):
            search.advance(bisect=done >= 8 and done % 2 == 0)
    return Interval(*search.limit.reshape(len(fitted), -1, 2).transpose(2, 0, 1))


def interval(fitted: Fitted, method: str, level: float, plan: Resampling, errors: Any = None) -> Interval:
    """`errors` are the standard errors for the two Wald methods."""
    if method == "wald":
        return wald(fitted.params, errors, level)
    if method == "wald_link":
        return wald(fitted.params, errors, level, *ranges(fitted.problem.structure))
    return profile_interval(fitted, level) if method == "profile" else bootstrap_interval(fitted, method, level, plan)
