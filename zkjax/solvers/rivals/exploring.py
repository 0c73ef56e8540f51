"""`explore`: more searches for each inflated model that its data determine weakly, as it can have several maxima."""

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.likelihood.problem import Problem
from zkjax.solvers.rivals.ends import Ends
from zkjax.solvers.rivals.mass_steps import try_mass_steps
from zkjax.solvers.rivals.trials import Trials
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import is_ok

# A fit is weakly determined if a standard error on the working scale is above about 0.3.
_WEAK_VARIANCE = 0.1
# With fewer counts off the points than this for each of its coefficients, the base can have rivals of its own.
_FEW_COUNTS_PER_COEFFICIENT = 5
_BASE_TILT = 2.0


def may_have_rivals(solution: Solution[np.ndarray]) -> Bool[np.ndarray, " datasets"]:
    """Return which searches ran, and ended at no maximum or at a weakly determined one."""
    was_searched = (solution.steps > 0) & np.isfinite(solution.loglik)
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
    _try_base_slopes(trials)
    if problem.structure.varying_masses:
        try_mass_steps(trials)
    return trials.ends


def _try_constant_masses(trials: Trials) -> None:
    """Search from the maximum without each constant mass, where the base has to explain that point by itself."""
    for mass in trials.structure.constant_masses:
        trials.try_from(trials.without([mass], trials.first.params, trials.held)[:, None])


def _try_base_slopes(trials: Trials) -> None:
    """Search with the base tilted each way along each covariate, if few counts are its own."""
    columns = trials.structure.widths[0] or 0
    own_counts = (trials.weight() * ~trials.at_any_point(list(trials.structure.mass_parts))).sum(1)
    has_few = own_counts < _FEW_COUNTS_PER_COEFFICIENT * columns
    if columns < 2 or not has_few.any():
        return
    tilts = _BASE_TILT * trials.basis(0).coefficients
    starts = np.repeat(trials.first.params[:, None], 2 * (columns - 1), 1)
    starts[:, :, :columns] += np.concatenate([tilts, -tilts], 1)
    starts[~has_few] = np.nan
    trials.try_from(starts)
