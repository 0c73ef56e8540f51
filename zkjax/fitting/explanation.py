"""Why a fit ended as it did, in words."""

import numpy as np

from zkjax.data.columns import dependent_column
from zkjax.distributions.model import Model
from zkjax.engine import status
from zkjax.engine.information import drift
from zkjax.fitting.dataset import Dataset
from zkjax.inference.fitted import Fitted


def collinearity(dataset: Dataset) -> str | None:
    used = dataset.rows.weight[0] > 0
    for design in dataset.designs.values():
        if used.sum() >= len(design.names) and (words := dependent_column(design.values[0].T[used], design.names)):
            return words
    return None


def _runaways(fitted: Fitted, names: list[str]) -> list[str]:
    """The parameters that the flat direction of the likelihood moves most."""
    moves = np.nan_to_num(fitted.problem.summed(drift, (), fitted.solution.params, fitted.on_boundary)[0])
    return [name for name, move in zip(names, moves) if move >= 0.2 * moves.max()]


def _not_identified(model: Model, dataset: Dataset, fitted: Fitted, names: list[str]) -> str:
    rows, n = dataset.rows, fitted.problem.sizes[0]
    seen = rows.count[0][rows.weight[0] > 0]
    if n < max(len(names), 2):
        return f"{n:g} observation{'' if n == 1 else 's'} cannot determine {', '.join(names)}"
    if words := collinearity(dataset):
        return words
    if rows.upper is None and np.isin(seen, model.points).all():
        what = "every count is 0" if not seen.any() else "every count is an inflated point"
        return f"{what}, so nothing tells the masses from the base"
    if not fitted.solution.steps[0]:
        return f"the data's cells cannot identify {len(names)} parameters: remove a mass, or use finer bins"
    return f"the likelihood is flat in {', '.join(_runaways(fitted, names))}, so its maximum is not unique"


def _no_finite_mle(dataset: Dataset, fitted: Fitted, names: list[str]) -> str:
    if fitted.method == "moments":
        return "the moment equations have no solution inside the parameter space"
    if not fitted.solution.steps[0]:
        return f"the base's counts all lie at one end of its range, so {names[0]} runs to the end of its own"
    words = f"the likelihood keeps rising as these run to the end of their range: {', '.join(_runaways(fitted, names))}"
    if not dataset.designs:
        return words
    return f"separation: {words}. Some rows are fitted perfectly, or a part is not needed; merge or drop the term"


def explain(model: Model, dataset: Dataset, fitted: Fitted, names: list[str]) -> str:
    """For a single dataset."""
    code = fitted.solution.status[0]
    if code == status.CONVERGED:
        return "the optimality conditions hold"
    if code == status.BOUNDARY:
        held = ", ".join(name for name, on in zip(names, fitted.on_boundary[0]) if on)
        return f"the maximum is on the boundary of {held}; the other standard errors hold it there"
    if code == status.NOT_IDENTIFIED:
        return _not_identified(model, dataset, fitted, names)
    if code == status.NO_FINITE_MLE:
        return _no_finite_mle(dataset, fitted, names)
    if code == status.MAX_STEPS:
        return f"no maximum was found in {fitted.solution.steps[0]} steps"
    fault = dataset.faults.get(0) or dataset.outside_support(model)
    if fault or not fitted.problem.sizes[0]:
        return fault or "there are no data"
    return "the likelihood is not finite at the start: the base cannot be summed there, or its start is invalid"
