"""New datasets from a joint fit, and the bootstraps that refit them."""

import numpy as np
from jaxtyping import Float

from zkjax.data.rows import expanded, whole_weights
from zkjax.inference.fitted import Purpose
from zkjax.inference.joint.fitted import JointFitted, on_its_own
from zkjax.inference.resampling import Resampling, batch_sizes
from zkjax.likelihood.expectation import coarsen
from zkjax.likelihood.joint.drawing import draw_joint
from zkjax.likelihood.joint.problem import JointProblem
from zkjax.likelihood.joint.structure import JointRows


def _by_observation(problem: JointProblem) -> JointProblem:
    """Return one dataset with a row for each observation. In a survey, each row is one."""
    margins = problem.rows.margins
    if problem.is_sampled:
        margins = tuple(rows._replace(weight=(rows.weight > 0).astype(float)) for rows in margins)
    return problem.with_rows(JointRows(tuple(expanded(rows)._replace(upper=None) for rows in margins)))


def draw_like(fitted: JointFitted, position: int, size: int, generator: np.random.Generator) -> JointProblem:
    """Return `size` new datasets, with counts for each observation of one fitted dataset."""
    problem = _by_observation(fitted.problem.take([position]).as_part_of(1))
    normals = generator.standard_normal((size, len(problem.margins), problem.rows.length))
    counts = draw_joint(problem, fitted.point[[position]], normals)
    drawn = (rows._replace(count=own) for rows, own in zip(problem.rows.margins, counts))
    return problem.with_rows(JointRows(tuple(drawn)))


def _parametric(fitted: JointFitted, position: int, size: int, generator: np.random.Generator) -> JointProblem:
    """Return resamples from the fitted model, recorded in any bins that the data have."""
    drawn = draw_like(fitted, position, size, generator)
    recorded = []
    for rows, original in zip(drawn.rows.margins, fitted.problem.take([position]).margins):
        if (bins := on_its_own(original).bins) is not None:
            lower, upper = coarsen(rows.count, bins[0])
            rows = rows._replace(count=lower, upper=upper)
        recorded.append(rows)
    return drawn.with_rows(JointRows(tuple(recorded)))


def _nonparametric(fitted: JointFitted, position: int, size: int, generator: np.random.Generator) -> JointProblem:
    """Return resamples of whole observations, which are the dataset's rows with multinomial weights."""
    problem = fitted.merged.take([position])
    (frequencies,) = whole_weights(problem.rows.margins[0])
    is_used = frequencies > 0
    weight = generator.multinomial(frequencies.sum(), frequencies[is_used] / frequencies.sum(), size).astype(float)
    margins = (rows.map_values(lambda array: array[..., is_used], weight) for rows in problem.rows.margins)
    return problem.with_rows(JointRows(tuple(margins)))


def _estimates(fitted: JointFitted, resampling: Resampling) -> Float[np.ndarray, "datasets resamples parameters"]:
    """Return `bootstrap`, computed afresh."""
    estimates = np.full((len(fitted), resampling.resamples, fitted.structure.size), np.nan)
    draw = _parametric if resampling.parametric else _nonparametric
    workload = max(len(fitted), fitted.problem.workload) * resampling.resamples
    for position in np.flatnonzero(fitted.has_estimates).tolist():
        generator = fitted.generator(position, resampling.seed, Purpose.RESAMPLES)
        length = int(fitted.problem.sizes[position]) if resampling.parametric else fitted.merged.rows.length
        refits = []
        for size in batch_sizes(resampling.resamples, length * len(fitted.separate)):
            refit = JointFitted.of(draw(fitted, position, size, generator).as_part_of(workload))
            # The resamples of a separated fit are separated too, and count if they have its estimates.
            refit = refit.with_limits() if fitted.is_limit[position] else refit
            is_usable = (refit.identified | ~fitted.identified[position]).all(1)
            refits.append(np.where(is_usable[:, None], refit.point, np.nan))
        estimates[position] = np.concatenate(refits)
    return estimates


def bootstrap(fitted: JointFitted, resampling: Resampling) -> Float[np.ndarray, "datasets resamples parameters"]:
    """Return the estimates from each resample, which are computed once; NaN for a resample whose fit failed."""
    fitted.require_simple_sample("a bootstrap")
    return fitted.cached(resampling, lambda: _estimates(fitted, resampling))
