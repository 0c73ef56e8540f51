"""`explore`: more searches for each inflated model that its data determine weakly, as it can have several maxima."""

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure
from zkjax.runtime.array_kinds import EitherArray
from zkjax.solvers.outliers import is_outlying
from zkjax.solvers.rivals.ends import DECISIVE_GAIN, Ends
from zkjax.solvers.rivals.geometry import Basis
from zkjax.solvers.rivals.mass_steps import try_mass_steps
from zkjax.solvers.rivals.trials import Trials
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import is_ok

# A fit is weakly determined if a standard error on the working scale is above about 0.3.
_WEAK_VARIANCE = 0.1
# With fewer counts off the points than this for each of its coefficients, the base can have rivals of its own.
_FEW_COUNTS_PER_COEFFICIENT = 5
# In standard deviations of a covariate.
_BASE_TILT = 2.0
_MASS_TILT = 1.0
_MOST_MASS_TILTS = 3
_MANY_ROWS_PER_COEFFICIENT = 200
_STEEPER_BY = (3, 10)
_FLATTER_TO = (6, 20, 80)
_STEEPENINGS = 3
# The outliers that are tried, and how far each one's predictor is moved.
_OUTLIERS = 4
_OUTLIER_SHIFT = 6.0
_LEAST_SQUARED_DISTANCE = 0.5

_Tilts = Float[np.ndarray, "datasets tilts columns"]
"""Changes to the base's coefficients; NaN where a dataset needs none."""


def may_have_rivals(solution: Solution[EitherArray]) -> EitherArray:
    """Return which searches ran, and ended at no maximum or at a weakly determined one."""
    was_searched = (solution.steps > 0) & (solution.loglik > -np.inf)
    return was_searched & ((solution.variance > _WEAK_VARIANCE) | ~is_ok(solution.status))


def is_doubtful(problem: Problem, solution: Solution[np.ndarray]) -> Bool[np.ndarray, " datasets"]:
    """Return which searches may have missed a higher maximum."""
    return problem.can_have_several_maxima & may_have_rivals(solution)


def explore(
    problem: Problem,
    solution: Solution[np.ndarray],
    index: Int[np.ndarray, " chosen"],
    held: Bool[np.ndarray, "datasets parameters"] | bool = False,
    floor: Float[np.ndarray, " datasets"] | None = None,
) -> Ends:
    """Return the ends of the searches of the datasets at `index`, which begin with their `solution`.

    An end's `dataset` is a position in `index`. `held` parameters stay as `solution` has them. With `floor`, every
    end above it is of interest, and otherwise only those that could change the answer.
    """
    trials = Trials(problem, solution, index, held, floor)
    _try_constant_masses(trials)
    if (problem.structure.widths[0] or 0) > 1:
        _try_base_slopes(trials)
    if problem.structure.varying_masses:
        try_mass_steps(trials)
    _try_full_masses(trials)
    if _mass_covariates(problem.structure) > 1:
        _try_flatter(trials)
        _try_steeper(trials)
    return trials.ends


def _mass_covariates(structure: Structure) -> int:
    """Return the number of all the masses' columns beside their constants."""
    return len(structure.positions(structure.varying_masses)) - len(structure.varying_masses)


def _try_full_masses(trials: Trials) -> None:
    """Search from the maximum in which the masses take nearly all of their points, and in a small sample its tilts.

    The base is then free to be narrow. One mass with one covariate needs this only beside an outlier.
    """
    structure = trials.structure
    is_simple = _mass_covariates(structure) == len(structure.mass_parts) == 1
    wanted = np.isinf(trials.first.variance) | (not is_simple)
    if not wanted.any():
        return
    full = trials.with_full_masses(wanted)[:, None]
    masses = structure.varying_masses
    groups = [[mass] for mass in masses]
    if len(masses) > 1 and trials.share_design(masses):
        groups.append(masses)

    rows_per_coefficient = trials.weight().sum(1) / len(structure.positions(structure.mass_parts))
    to_tilt = np.where((rows_per_coefficient < _MANY_ROWS_PER_COEFFICIENT)[:, None, None], full, np.nan)
    starts = [full]
    for group in groups:
        tilts = _MASS_TILT * trials.basis(group[0]).coefficients[:, :_MOST_MASS_TILTS]
        tilted = np.repeat(to_tilt, 2 * tilts.shape[1], 1)
        for mass in group:
            tilted[:, :, structure.slices[mass]] += np.concatenate([tilts, -tilts], 1)
        starts.append(tilted)
    trials.try_from(np.concatenate(starts, 1))


def _try_flatter(trials: Trials) -> None:
    """Search from the highest supremum with each mass made less steep, since a finite maximum often lies close by."""
    ends = trials.ends
    best = ends.highest(len(trials), ~ends.is_finite)
    is_contender = ends.value_at(best) > trials.bar() - DECISIVE_GAIN
    anchor = np.where(is_contender[:, None], ends.solution.params[best], np.nan)
    starts = []
    for mass in trials.structure.varying_masses:
        steepness = trials.steepness(mass, anchor)
        for wanted in _FLATTER_TO:
            start = np.where((steepness > wanted)[:, None], anchor, np.nan)
            starts.append(trials.scaled(mass, start, wanted / np.maximum(steepness, wanted)))
    trials.try_from(np.stack(starts, 1))


def _try_steeper(trials: Trials) -> None:
    """Search from the best finite maximum with each mass made steeper, and again where that finds a higher one.

    Among several covariates the next maximum is often steeper in much the same direction, which no grid would hit.
    """
    structure = trials.structure
    tried = 0
    for _ in range(_STEEPENINGS):
        best = trials.ends.highest(len(trials), trials.ends.is_finite)
        anchor = np.where((best >= tried)[:, None], trials.ends.solution.params[best], np.nan)
        tried = len(trials.ends.dataset)
        starts = [trials.scaled(mass, anchor, by) for mass in structure.varying_masses for by in _STEEPER_BY]
        trials.try_from(np.stack(starts, 1))


def _try_constant_masses(trials: Trials) -> None:
    """Search from the maximum without each constant mass, where the base has to explain that point by itself."""
    for mass in trials.structure.constant_masses:
        trials.try_from(trials.without([mass], trials.first.params, trials.held)[:, None])


def _tilts_for_outliers(
    basis: Basis, at_point: Bool[np.ndarray, "datasets rows"], n: Float[np.ndarray, " datasets"]
) -> _Tilts:
    """Return a tilt towards each of the furthest outliers at a point, which moves it far and the other rows little."""
    squared_distance = np.where(at_point, (basis.covariates**2).sum(1), 0)
    furthest = np.argsort(-squared_distance, 1, kind="stable")[:, :_OUTLIERS]
    squared_distance = np.take_along_axis(squared_distance, furthest, 1)
    places = np.take_along_axis(basis.covariates, furthest[:, None], 2).swapaxes(1, 2)
    # Once the furthest is an outlier, it may hide the others by stretching the basis.
    has_outlier = is_outlying(squared_distance[:, :1] + 1, basis.constant.shape[1], n[:, None])
    scale = np.where(has_outlier, _OUTLIER_SHIFT / np.maximum(squared_distance, _LEAST_SQUARED_DISTANCE), np.nan)
    return scale[:, :, None] * (places @ basis.coefficients)


def _try_base_slopes(trials: Trials) -> None:
    """Search with the base tilted each way, along each covariate if few counts are its own, and towards outliers."""
    structure = trials.structure
    weight = trials.weight()
    at_point = trials.at_any_point(list(structure.mass_parts)) & (weight > 0)
    n = weight.sum(1)
    has_few = (weight * ~at_point).sum(1) < _FEW_COUNTS_PER_COEFFICIENT * len(structure.positions([0]))
    if not (has_few | np.isinf(trials.first.variance)).any():
        return
    basis = trials.basis(0)
    for_few_counts = np.where(has_few[:, None, None], _BASE_TILT * basis.coefficients, np.nan)
    tilts = np.concatenate([for_few_counts, _tilts_for_outliers(basis, at_point, n)], 1)

    starts = np.repeat(trials.first.params[:, None], 2 * tilts.shape[1], 1)
    starts[:, :, structure.slices[0]] += np.concatenate([tilts, -tilts], 1)
    # A mass of 0 could not take over a row.
    masses = structure.positions(structure.constant_masses)
    starts[:, :, masses] = (starts[:, :, masses] * n[:, None, None] + 1) / (n[:, None, None] + len(masses))
    trials.try_from(starts)
