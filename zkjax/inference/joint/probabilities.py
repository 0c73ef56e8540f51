"""The probability that several counts all lie in given ranges."""

from collections.abc import Mapping
from functools import cache

import numpy as np
from jax import Array
from jaxtyping import Float

from zkjax.distributions.copula.pairs import latent_ends, log_pair, smaller_tails
from zkjax.likelihood.joint.problem import JointProblem
from zkjax.likelihood.problem import Problem
from zkjax.runtime import batching
from zkjax.runtime.batching import Kernel
from zkjax.runtime.padding import Padding, padded
from zkjax.runtime.planning import Cost

Event = Mapping[int, tuple[float, float]]
"""For some responses, by position, the first and the last count of a range."""
Splits = Float[np.ndarray, "3 *shape"]
"""The logs of the probabilities below a range, in it, and above it."""

_RUN = 512
_COST = Cost(_RUN, 32 * _RUN, 8 * _RUN, single_pass=True, inner_loop=True)
_SOBOL_POINTS = 2**14


def splits_of(
    margin: Problem, params: Float[np.ndarray, "datasets _parameters"], lower: float, upper: float
) -> Float[np.ndarray, "3 datasets rows"]:
    """Return each row's `Splits` for one range of counts."""
    shape = (1, margin.rows.length if margin.rows.designs else 1)
    logs = margin.quantity("log_split", params, np.full(shape, lower), np.full(shape, upper))
    return np.broadcast_to(logs, (*logs.shape[:2], margin.rows.length)).swapaxes(0, 1)


def _in_runs(arrays: Float[np.ndarray, " size *shape"]) -> Float[np.ndarray, "runs size run"]:
    """Return the elements in runs of one length, which share a kernel whatever their shape was."""
    flat = arrays.reshape(len(arrays), -1)
    length = -(-flat.shape[1] // _RUN) * _RUN
    return padded(flat, length, Padding.LAST_ROW).reshape(len(arrays), -1, _RUN).swapaxes(0, 1)


def _pair_kernel(arguments: Float[Array, "7 run"]) -> Float[Array, " run"]:
    """Return `log_pair` of two splits and a correlation, which stand one above the other."""
    return log_pair(arguments[:3], arguments[3:6], arguments[6])


def log_pairs(
    first: Splits, second: Float[np.ndarray, "3 ..."], rho: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """Return the log-probability of each pair of ranges. Apart from the splits' first axis, the arguments broadcast."""
    arguments = np.stack(np.broadcast_arrays(*first, *second, rho))
    logs = batching.run(Kernel(_pair_kernel, (), _COST), (_in_runs(arguments),))
    return logs.ravel()[: arguments[0].size].reshape(arguments.shape[1:])


def _ends_kernel(split: Float[Array, "3 run"]) -> Float[Array, "2 run"]:
    """Return the ends of each range's latent interval."""
    return latent_ends(*smaller_tails(split))


@cache
def _sobol_points(dimension: int) -> Float[np.ndarray, "dimension points"]:
    """Return evenly spread points inside the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, scramble=False).random(_SOBOL_POINTS).T + 0.5 / _SOBOL_POINTS


def _log_box(
    logs: Float[np.ndarray, " size"], ends: Float[np.ndarray, "2 size"], correlations: Float[np.ndarray, "size size"]
) -> float:
    """Return the log-probability of a box under correlated normals, given that of each side, by Genz's (1992) method.

    Each normal in turn is placed within its interval, given those before it. The least probable comes first.
    """
    from scipy.special import ndtr, ndtri

    if not np.isfinite(logs).all():
        return logs.sum()
    order = np.argsort(logs, kind="stable")
    root = np.linalg.cholesky(correlations[np.ix_(order, order)])
    uniforms = _sobol_points(len(logs))
    normals = np.zeros_like(uniforms)
    conditional = np.ones(_SOBOL_POINTS)
    for step, response in enumerate(order):
        lower, upper = (ends[:, response, None] - root[step] @ normals) / root[step, step]
        # Mirrored into the lower tail, a cdf keeps its digits.
        sign = np.where(lower + upper > 0, -1, 1)
        first, last = ndtr(sign * lower), ndtr(sign * upper)
        placed = sign * ndtri(first + uniforms[step] * (last - first))
        normals[step] = np.where(np.isfinite(placed), placed, np.clip(0, lower, upper))
        if step:
            conditional *= np.abs(last - first)
    with np.errstate(divide="ignore"):
        return logs[order[0]] + np.log(conditional.mean())


def _log_boxes(
    splits: Float[np.ndarray, "size 3 datasets rows"], correlations: Float[np.ndarray, "datasets size size"]
) -> Float[np.ndarray, "datasets rows"]:
    """Return the log-probability of three or more ranges. Rows that are alike are computed once."""
    by_side = splits.swapaxes(0, 1)
    in_runs = batching.run(Kernel(_ends_kernel, (), _COST), (_in_runs(by_side),))
    ends = in_runs.swapaxes(0, 1).reshape(2, -1)[:, : by_side[0].size].reshape(2, *by_side.shape[1:])
    boxes = np.concatenate([by_side[1:2], ends]).transpose(2, 3, 0, 1)
    logs = np.empty(boxes.shape[:2])
    for dataset, of_dataset in enumerate(boxes):
        distinct, of_row = np.unique(of_dataset, axis=0, return_inverse=True)
        values = np.array([_log_box(box[0], box[1:], correlations[dataset]) for box in distinct])
        logs[dataset] = values[of_row.ravel()]
    return logs


def log_probability(
    problem: JointProblem, params: Float[np.ndarray, "datasets parameters"], event: Event
) -> Float[np.ndarray, "datasets rows"]:
    """Return the log-probability of an event in each row: exact for up to two responses, and to 3 digits for more."""
    structure = problem.structure
    if not event:
        return np.zeros((len(params), problem.rows.length))
    splits = [splits_of(problem.margins[j], params[:, structure.slices[j]], *event[j]) for j in event]
    if len(event) == 1:
        return splits[0][1]
    if len(event) == 2:
        return log_pairs(splits[0], splits[1], params[:, structure.position_of(*event), None])
    chosen = list(event)
    return _log_boxes(np.stack(splits), problem.structure.correlation_matrices(params)[:, chosen][:, :, chosen])


def conditional_probability(
    problem: JointProblem, params: Float[np.ndarray, "datasets parameters"], event: Event, given: Event
) -> Float[np.ndarray, "datasets rows"]:
    """Return the probability of an event in each row, given another; NaN where that one is impossible."""
    both = dict(given)
    for response, (lower, upper) in event.items():
        least, most = given.get(response, (lower, upper))
        both[response] = (max(lower, least), min(upper, most))
    of_given = log_probability(problem, params, given)
    is_contradictory = any(lower > upper for lower, upper in both.values())
    of_both = -np.inf if is_contradictory else log_probability(problem, params, both)
    with np.errstate(invalid="ignore"):
        return np.minimum(np.exp(of_both - of_given), 1)
