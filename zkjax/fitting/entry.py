"""`fit` and `fit_batch`."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from zkjax.data.columns import require_aligned
from zkjax.data.formulas import as_frame
from zkjax.distributions.model import Model
from zkjax.engine.status import NOT_IDENTIFIED
from zkjax.errors import FitWarning, InputError
from zkjax.fitting import regression_input, table_input
from zkjax.fitting.dataset import Dataset
from zkjax.fitting.explanation import collinearity
from zkjax.fitting.results import BatchFit, Fit
from zkjax.inference.fitted import Fitted
from zkjax.inference.one_call import fitted_with_hessian
from zkjax.report.progress import progress_bar

_SHARED_DOC = """

    With covariates, give a pandas or Polars frame and `formula="y ~ age + sex"`, or counts and `X`, whose columns
    are used as given. `inflation` and `dispersion` put covariates on the masses and on `alpha` or `nu`: a formula
    such as "~ age" or an array; `inflation` may also be a dict by point. `weights` (frequencies), `offset`,
    `exposure` and `upper` (the upper end of a censored count) are column names or arrays.

    `method` is "auto", "newton", "em" or "lbfgs", which reach the same maximum, or "moments" or "conditional".
    """


def _counts_of(frame: pd.DataFrame) -> tuple[Any, Any]:
    if [str(name).strip().lower() for name in frame.columns] == ["count", "frequency"]:
        return frame.iloc[:, 0], frame.iloc[:, 1]
    if frame.shape[1] != 1:
        raise InputError(
            f"the frame has the columns {list(frame.columns)}: say which to fit, as in formula='y ~ x' or formula='y'"
        )
    return frame.iloc[:, 0], None


def dataset_of(
    data: Any,
    batch: bool,
    formula: str | None = None,
    X: Any = None,
    inflation: Any = None,
    dispersion: Any = None,
    by: Any = None,
    **vectors: Any,
) -> Dataset:
    for name in set(vectors) - set(regression_input.VECTORS):
        raise TypeError(f"unexpected keyword argument {name!r}")
    vectors = {name: value for name, value in vectors.items() if value is not None}
    designs = regression_input.by_role(X, inflation, dispersion)
    if formula is None and not batch:
        require_aligned(data, **vectors, **{f"the covariates ({role})": design for role, design in designs.items()})
    if formula is not None:
        if X is not None:
            raise InputError("give formula or X, not both")
        dataset = regression_input.from_frame(data, formula, inflation, dispersion, by, vectors)
    elif by is not None:
        raise InputError("by needs a formula to name the counts: 'y ~ x', or 'y' for no covariates")
    elif designs or set(vectors) - {"weights"}:
        dataset = (regression_input.from_array_batch if batch else regression_input.from_arrays)(data, designs, vectors)
    elif batch:
        return table_input.many_tables(data, vectors.get("weights"))
    else:
        weights = vectors.get("weights")
        if hasattr(data, "columns"):
            data, own = _counts_of(as_frame(data))
            weights = weights if own is None else own
        return table_input.one_table(data, weights)
    return dataset if dataset.designs else replace(dataset, rows=table_input.tabulated(dataset.rows), raw=dataset.rows)


def fit_dataset(model: Model, dataset: Dataset, method: str = "auto", warn: bool = True, hessian: bool = False) -> Fit:
    """`hessian` says that the default standard errors are likely to be asked for."""
    problem = dataset.problem(model)
    if fault := dataset.faults.get(0) or dataset.outside_support(model):
        raise InputError(fault)
    result = Fit(model, dataset, (fitted_with_hessian if hessian else Fitted.of)(problem, method))
    if result._fitted.solution.status[0] == NOT_IDENTIFIED and (fault := collinearity(dataset)):
        raise InputError(fault)
    if warn and not result.ok:
        warnings.warn(f"{result.status}: {result.message}", FitWarning, stacklevel=3)
    return result


def fit_datasets(model: Model, dataset: Dataset, method: str = "auto", progress: bool | None = None) -> BatchFit:
    problem = dataset.problem(model)
    with progress_bar("Fitting", problem.datasets, progress) as advance:
        fitted = Fitted.of(problem, method, advance)
    shared = all(len(design.values) == 1 for design in dataset.designs.values())
    if shared and (fitted.solution.status == NOT_IDENTIFIED).all() and (fault := collinearity(dataset)):
        raise InputError(fault)
    return BatchFit(model, dataset, fitted)


def fit(
    model: Model,
    data: Any,
    *,
    formula: str | None = None,
    X: Any = None,
    inflation: Any = None,
    dispersion: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    upper: Any = None,
    method: str = "auto",
) -> Fit:
    """Fit one dataset: counts, a `Table`, or a dict of frequencies.

    Invalid input raises `InputError`. A fit that fails gives a `FitWarning`, a status and no estimates.

    >>> round(float(fit(Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2}).params["pi_0"]), 6)
    0.27998"""
    vectors = {"weights": weights, "offset": offset, "exposure": exposure, "upper": upper}
    dataset = dataset_of(data, False, formula, X, inflation, dispersion, **vectors)
    return fit_dataset(model, dataset, method, hessian=True)


def fit_batch(
    model: Model,
    data: Any = None,
    *,
    frequencies: Any = None,
    by: Any = None,
    formula: str | None = None,
    X: Any = None,
    inflation: Any = None,
    dispersion: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    upper: Any = None,
    method: str = "auto",
    progress: bool | None = None,
) -> BatchFit:
    """Fit many datasets. A bad one gets its own status and changes nothing for the rest.

    `data` is an array of shape (datasets, n), a list or dict of datasets of any lengths, or a long frame that
    `by` splits. `frequencies[b, j]` instead says how often dataset b holds the count j. `X` has the shape
    (n, p) or (datasets, n, p), or is a list."""
    vectors = {"weights": weights, "offset": offset, "exposure": exposure, "upper": upper}
    if frequencies is None:
        dataset = dataset_of(data, True, formula, X, inflation, dispersion, by, **vectors)
    elif any(value is not None for value in (data, by, formula, X, inflation, dispersion, *vectors.values())):
        raise InputError("frequencies stands alone: it takes no counts, covariates or weights")
    else:
        dataset = table_input.from_frequencies(frequencies)
    return fit_datasets(model, dataset, method, progress)


for _function in (fit, fit_batch):
    _function.__doc__ = (_function.__doc__ or "") + _SHARED_DOC
