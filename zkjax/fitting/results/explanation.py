"""Why a single fit ended as it did, in words."""

import numpy as np

from zkjax.data.columns import dependent_column
from zkjax.data.counts import label
from zkjax.data.dataset import Dataset
from zkjax.distributions.model import Model
from zkjax.fitting.results.runaways import beyond_in_words, limit_in_words
from zkjax.fitting.results.state import FitState
from zkjax.inference.covariance_kernels import drift_kernel
from zkjax.inference.groups.covariance import drift
from zkjax.solvers import status
from zkjax.solvers.mixed.accuracy import TOLERANCE

# A parameter is named if the flat direction moves it at least this much, relative to the one it moves most.
_NAMED_SHARE = 0.2


def _outside_support(model: Model, dataset: Dataset) -> str | None:
    """Return words for the first count that the model cannot produce, if there is one."""
    support = model._truncated
    if support.lower == 0 and support.upper == np.inf:
        return None
    rows = dataset.given_rows
    lower, upper = rows.count[0], rows.upper_ends[0]
    is_outside = ((upper < support.lower) | (lower > support.upper)) & (rows.weight[0] > 0)
    for point in model.points:
        is_outside &= (lower > point) | (upper < point)
    if not is_outside.any():
        return None
    row = is_outside.argmax()
    place = "in the table" if dataset.positions is None else f"at row {dataset.row_labels(0)[row]}"
    return f"the count {label(lower[row], upper[row])} {place} lies outside the support, {model._describe_support()}"


def invalid_data(model: Model, dataset: Dataset) -> str | None:
    """Return why the model cannot be fitted to the first dataset at all, or None if it can."""
    return dataset.faults.get(0) or _outside_support(model, dataset)


def collinearity(dataset: Dataset) -> str | None:
    """Return words for the first column that earlier ones already span, in the first dataset, if there is one."""
    used = dataset.rows.weight[0] > 0
    for design in dataset.designs.values():
        if used.sum() < len(design.names):
            continue
        if words := dependent_column(design.values[0].T[used], design.names):
            return words
    return None


def group_counts(state: FitState) -> list[int]:
    """Return the number of groups in each dataset of a fit with random effects."""
    rows = state.dataset.rows
    groups, weights = np.broadcast_arrays(np.asarray(rows.group), rows.weight)
    return [len(np.unique(group[weight > 0])) for group, weight in zip(groups, weights)]


def inaccuracy(state: FitState) -> str | None:
    """Return words for default quadratures that did not reach their accuracy, if there are any."""
    integration = state.fitted.integration
    if integration is None or not (is_inaccurate := integration.error > TOLERANCE).any():
        return None
    place = "" if state.is_single else f"in {is_inaccurate.sum():,} of the datasets, "
    worst = np.nanargmax(integration.error)
    return (
        f"{place}the quadrature did not reach its accuracy of {TOLERANCE}: with {integration.nodes[worst]} nodes the "
        f"log-likelihood may be off by {integration.error[worst]:.2g}. Large variances do this in groups whose counts "
        "say little; see whether the estimates change with a larger quadrature"
    )


def _runaways(state: FitState) -> str:
    """Return the names of the parameters that the flat direction of the likelihood moves most."""
    fitted = state.fitted
    if fitted.integration:
        moves = np.nan_to_num(drift(fitted))
    else:
        moves = np.nan_to_num(fitted.problem.run(drift_kernel, fitted.solution.params, fitted.on_boundary)[0])
    return ", ".join(name for name, move in zip(state.names, moves) if move >= _NAMED_SHARE * moves.max())


def _not_identified(state: FitState) -> str:
    """Return why the maximum is not unique."""
    rows = state.dataset.rows
    n = state.fitted.problem.sizes[0]
    if n < max(len(state.names), 2):
        return f"{n:g} observation{'' if n == 1 else 's'} cannot determine {', '.join(state.names)}"
    if words := collinearity(state.dataset):
        return words
    if state.dataset.grouping and group_counts(state)[0] < 2:
        return f"{state.dataset.grouping.name} has a single group, from which no variance can be estimated"
    counts = rows.count[0][rows.weight[0] > 0]
    if not rows.is_binned and np.isin(counts, state.model.points).all():
        what = "every count is an inflated point" if counts.any() else "every count is 0"
        return f"{what}, so nothing tells the masses from the base"
    if not state.fitted.solution.steps[0] and state.dataset.grouping:
        return (
            f"the data cannot tell the variances and correlations of {state.dataset.grouping.name} apart, as when a "
            "slope's column is constant within each group: leave that slope out, or for a variance at each of its "
            f"levels write (0 + C(x) || {state.dataset.grouping.name})"
        )
    if not state.fitted.solution.steps[0]:
        return f"the data's cells cannot identify {len(state.names)} parameters: remove a mass, or use finer bins"
    return f"the likelihood is flat in {_runaways(state)}, so its maximum is not unique"


def _no_finite_mle(state: FitState) -> str:
    """Return why there is no finite estimate."""
    if state.fitted.method == "moments":
        return "the moment equations have no solution inside the parameter space"
    if not state.fitted.solution.steps[0]:
        return f"the base's counts all lie at one end of its range, so {state.names[0]} runs to the end of its own"
    if state.fitted.has_limits:
        return limit_in_words(state)
    return f"the likelihood keeps rising as these run to the end of their range: {_runaways(state)}"


def _too_large(state: FitState) -> str | None:
    """Return words for the largest count, if the base has a limit that the counts pass."""
    base = state.model.base
    rows = state.dataset.rows
    largest = rows.count[0][rows.weight[0] > 0].max()
    if base._largest_mean is None or largest <= base._largest_mean:
        return None
    return (
        f"the count {largest:,.0f} takes the base's mean past the limit of {base._largest_mean:,.0f}, "
        f"beyond which a {base.name} distribution is not summed: check that count, or use the base negbin"
    )


def _still_running(state: FitState) -> str:
    """Return why the steps ran out."""
    steps = state.fitted.solution.steps[0]
    words = f"no maximum was found in {steps} steps; the likelihood was flattest in {_runaways(state)}"
    if state.dataset.grouping and state.dataset.grouping.quadrature:
        words += ". Few nodes make the likelihood jump where a group has two modes, so try the default quadrature"
    return words


def _invalid(state: FitState) -> str:
    """Return why no search could begin."""
    if words := invalid_data(state.model, state.dataset):
        return words
    if not state.fitted.problem.sizes[0]:
        return "there are no data"
    if words := _too_large(state):
        return words
    return "the likelihood is not finite at the start: the base cannot be summed there, or its start is invalid"


def explain(state: FitState) -> str:
    """Return the cause of a single fit's status, with what else a reader of its estimates must know."""
    words = _cause(state)
    if beyond := beyond_in_words(state):
        words = f"{words}. But {beyond}"
    if inaccurate := inaccuracy(state):
        words = f"{words}. But {inaccurate}"
    if state.penalty:
        words = f"{words}. The fit is {state.penalty}"
    return words


def _cause(state: FitState) -> str:
    """Return the cause of a single fit's status."""
    solution = state.fitted.solution
    match solution.status[0]:
        case status.CONVERGED:
            return "the optimality conditions hold"
        case status.BOUNDARY:
            is_held_at_a_value = solution.on_boundary[0] & state.fitted.identified[0]
            held = ", ".join(name for name, is_held in zip(state.names, is_held_at_a_value) if is_held)
            if not held:
                return "the maximum is on a boundary: one random effect is a combination of the other two"
            return f"the maximum is on the boundary of {held}; the other standard errors hold it there"
        case status.NOT_IDENTIFIED:
            return _not_identified(state)
        case status.NO_FINITE_MLE:
            return _no_finite_mle(state)
        case status.MAX_STEPS:
            return _still_running(state)
    return _invalid(state)
