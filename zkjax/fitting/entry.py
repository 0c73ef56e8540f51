"""`fit` and its kin: from arguments to a `Dataset`, from that to a `Problem`, and from its solution to a fit."""

from collections.abc import Mapping

from zkjax.data.arguments import AnnData, Column, Covariates, Frame, Labels, Matrix
from zkjax.data.dataset import Dataset
from zkjax.data.formulas.scope import NO_SCOPE, caller_scope
from zkjax.data.inputs.entry import dataset_of
from zkjax.data.inputs.tables import BatchData, Data
from zkjax.data.matrices.entry import columns_dataset
from zkjax.distributions.model import Model
from zkjax.errors import InputError, warn_of_fit
from zkjax.fitting.binding import problem_of, trials_of
from zkjax.fitting.results.explanation import collinearity, inaccuracy, invalid_data
from zkjax.fitting.results.fits import BatchFit, Fit
from zkjax.inference.fitted import Fitted
from zkjax.inference.one_call import fitted_with_hessian
from zkjax.report.progress import progress_bar
from zkjax.solvers.status import NOT_IDENTIFIED


def fit(
    model: Model,
    data: Data,
    *,
    formula: str | None = None,
    X: Matrix | None = None,
    inflation: Covariates | Mapping[int, Covariates] | None = None,
    dispersion: Covariates | None = None,
    weights: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    upper: Column | None = None,
    method: str = "auto",
    prior_sd: float | None = None,
    sampling_weights: Column | None = None,
    quadrature: int | None = None,
) -> Fit:
    """Return the fit of a model to one dataset.

    It maximises the sum over rows of weight times log P(Y = y), where a bin has the probability of its whole range.
    A fit that finds no finite maximum gives a `FitWarning`. If it is a separated regression, its `identified`
    parameters have the estimates of the limit, and otherwise it has none.

    Args:
        model: The model.
        data: Counts, a `Table` or a dict of frequencies; with `formula`, a pandas or Polars frame.
        formula: The counts and the base's covariates, as in "y ~ age + sex". Its terms run as code, which sees the
            caller's functions and variables. In any formula, a term `offset(...)` is added to that part's predictor.
            A term such as `(1 + age | site)` gives each site random effects, as does `(1 | site)` in `inflation`.
        X: The base's covariates as an array of rows by columns, used as given, without an added intercept.
        inflation: The covariates of the masses: a formula such as "~ age" or an array, or a dict of them by point.
        dispersion: The covariates of `alpha` or `nu`: a formula or an array.
        weights: How often each row occurs. This and the next three are a column's name or an array.
        offset: A known term in the base's predictor.
        exposure: A known factor, whose log is added to the offset.
        upper: The upper end of each censored count.
        method: "auto", "newton", "em" or "lbfgs", which reach the same maximum; or "moments" or "conditional".
        prior_sd: If given, the fit is penalised by a normal prior with this spread on the coefficients of centred
            and scaled columns, and by a wider one on the intercepts of the masses and the dispersion. 2.5 is weak.
        sampling_weights: In place of `weights`, each row's weight in a survey, on any scale: a column's name or an
            array. Standard errors are then design-based, and methods that need a true likelihood are refused.
        quadrature: With random effects, the number of quadrature nodes for each; 1 is Laplace's method. The default
            takes as many as make the log-likelihood accurate to 0.001, or warns.

    Returns:
        The fit, with its estimates and the methods of inference.

    Raises:
        InputError: If the input cannot be used. The message names the cause.

    Examples:
        >>> import zkjax as zk
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
        >>> fit.params.round(4).to_dict()
        {'lam': 0.9444, 'pi_0': 0.28}

        With a covariate:

        >>> frame = {"dose": [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [0, 1, 2, 0, 2, 3, 0, 3, 5, 0, 6, 7]}
        >>> fit = zk.fit(zk.Model("poisson", inflate=[0]), frame, formula="y ~ dose")
        >>> fit.params.round(4).to_dict()
        {'Intercept': 0.2501, 'dose': 0.5435, 'pi_0': 0.2745}
    """
    dataset = dataset_of(
        data,
        formula=formula,
        X=X,
        inflation=inflation,
        dispersion=dispersion,
        weights=weights,
        offset=offset,
        exposure=exposure,
        upper=upper,
        sampling_weights=sampling_weights,
        trials=trials_of(model),
        quadrature=quadrature,
        scope=NO_SCOPE if formula is None else caller_scope(),
    )
    return fit_dataset(model, dataset, method, with_hessian=not dataset.is_sampled, prior_sd=prior_sd)


def fit_batch(
    model: Model,
    data: BatchData | None = None,
    *,
    frequencies: Matrix | None = None,
    by: str | list[str] | None = None,
    formula: str | None = None,
    X: Matrix | None = None,
    inflation: Covariates | Mapping[int, Covariates] | None = None,
    dispersion: Covariates | None = None,
    weights: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    upper: Column | None = None,
    method: str = "auto",
    progress: bool | None = None,
    prior_sd: float | None = None,
    sampling_weights: Column | None = None,
    quadrature: int | None = None,
) -> BatchFit:
    """Return the fits of a model to many datasets, made side by side on all cores.

    A bad dataset gets its own status, without a warning, and changes nothing for the rest.

    Args:
        model: The model.
        data: An array or a SciPy sparse matrix of shape (datasets, n), a list or dict of datasets of any lengths, or a
            frame that `by` splits.
        frequencies: In place of all other data, an array whose entry [b, j] says how often dataset b holds the count j.
            A frame with numeric column labels has those as its counts.
        by: The column, or columns, whose groups are the datasets.
        formula: As in `fit`. Levels and spline knots come from the whole frame.
        X: The base's covariates: of shape (n, p) if shared, of shape (datasets, n, p), or a list or dict of arrays.
        inflation: As in `fit`, with arrays shaped like `X`.
        dispersion: As in `fit`, with arrays shaped like `X`.
        weights: As in `fit`. This and the next three may be shared, or given for each dataset.
        offset: As in `fit`.
        exposure: As in `fit`.
        upper: As in `fit`.
        method: As in `fit`.
        progress: Whether to show a progress bar in a terminal or notebook; by default, only if the job is long.
        prior_sd: As in `fit`.
        sampling_weights: As in `fit`. Each dataset is a sample of its own.
        quadrature: As in `fit`.

    Returns:
        The batch, whose results have a row or an element for each dataset.

    Raises:
        InputError: If the batch as a whole cannot be used.

    Examples:
        >>> import zkjax as zk
        >>> tables = [[112, 52, 26, 8, 2], [30, 0, 0, 0, 0]]
        >>> batch = zk.fit_batch(zk.Model("poisson", inflate=[0]), frequencies=tables)
        >>> batch.params.round(4)
              lam  pi_0
        0  0.9444  0.28
        1     NaN   NaN
    """
    dataset = dataset_of(
        data,
        batch=True,
        frequencies=frequencies,
        by=by,
        formula=formula,
        X=X,
        inflation=inflation,
        dispersion=dispersion,
        weights=weights,
        offset=offset,
        exposure=exposure,
        upper=upper,
        sampling_weights=sampling_weights,
        trials=trials_of(model),
        quadrature=quadrature,
        scope=NO_SCOPE if formula is None else caller_scope(),
    )
    return fit_datasets(model, dataset, method, progress, prior_sd)


def fit_columns(
    model: Model,
    counts: Matrix | Frame | AnnData,
    formula: str | None = None,
    *,
    covariates: Frame | None = None,
    names: Labels | None = None,
    layer: str | None = None,
    inflation: str | Mapping[int, str] | None = None,
    dispersion: str | None = None,
    weights: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    method: str = "auto",
    progress: bool | None = None,
    prior_sd: float | None = None,
    sampling_weights: Column | None = None,
    quadrature: int | None = None,
) -> BatchFit:
    """Return the fits of a model to each column of a matrix whose rows are samples, such as genes in cells.

    The counts are kept sparse, and only a few columns are dense at a time, here and in errors and tests afterwards.

    Args:
        model: The model.
        counts: A SciPy sparse matrix, an array, a pandas or Polars frame, or an AnnData. A frame's counts are its
            sparse columns if it has any, and otherwise all its columns of numbers that no other argument names.
        formula: The base's covariates, as in "~ condition + donor".
        covariates: A frame with a row for each sample; by default an AnnData's `obs`, or a frame's other columns.
            Rows are matched by name if both have names, and otherwise by position.
        names: A name for each column; by default, those that `counts` has.
        layer: The layer of an AnnData that holds the counts, or "raw"; by default, its `X`.
        inflation: The formula of the masses, or a dict of formulas by point.
        dispersion: The formula of `alpha` or `nu`.
        weights: As in `fit`. This and the next two name a column of the covariates, or give a number for each row.
        offset: As in `fit`.
        exposure: As in `fit`, such as each sample's library size.
        method: As in `fit`.
        progress: As in `fit_batch`.
        prior_sd: As in `fit`.
        sampling_weights: As in `fit`.
        quadrature: As in `fit`.

    Returns:
        The batch, with a dataset for each column, under the column's name.

    Raises:
        InputError: If the matrix as a whole cannot be used, as when it is transposed or holds no raw counts.

    Examples:
        >>> import pandas as pd
        >>> import zkjax as zk
        >>> counts = pd.DataFrame({"oak": [1, 3, 2, 5, 7, 6], "elm": [4, 0, 2, 1, 3, 2]})
        >>> plots = pd.DataFrame({"soil": ["clay"] * 3 + ["sand"] * 3})
        >>> batch = zk.fit_columns(zk.Model("poisson"), counts, "~ soil", covariates=plots)
        >>> batch.test("soil", method="lr").to_frame()[["statistic", "p", "p_adjusted"]].round(4)
             statistic       p  p_adjusted
        oak      6.279  0.0122      0.0244
        elm      0.000  1.0000      1.0000
    """
    dataset = columns_dataset(
        counts,
        formula,
        covariates=covariates,
        names=names,
        layer=layer,
        inflation=inflation,
        dispersion=dispersion,
        weights=weights,
        offset=offset,
        exposure=exposure,
        sampling_weights=sampling_weights,
        trials=trials_of(model),
        quadrature=quadrature,
        scope=caller_scope(),
    )
    return fit_datasets(model, dataset, method, progress, prior_sd)


def _refuse_collinear(dataset: Dataset, fitted: Fitted) -> None:
    """Raise `InputError` if no fit is identified because of a column that all datasets share."""
    if not (fitted.solution.status == NOT_IDENTIFIED).all():
        return
    is_shared = all(len(design.values) == 1 for design in dataset.designs.values())
    if is_shared and (words := collinearity(dataset)):
        raise InputError(words)


def fit_dataset(
    model: Model,
    dataset: Dataset,
    method: str = "auto",
    warn: bool = True,
    with_hessian: bool = False,
    prior_sd: float | None = None,
) -> Fit:
    """Return the fit to one checked dataset. `with_hessian` says that the default errors are likely to be asked for."""
    problem = problem_of(model, dataset, prior_sd)
    if words := invalid_data(model, dataset):
        raise InputError(words)
    fitted = fitted_with_hessian(problem, method) if with_hessian else Fitted.of(problem, method)
    result = Fit(model, dataset, fitted.with_limits())
    if not result.ok:
        _refuse_collinear(dataset, fitted)
        if warn:
            warn_of_fit(f"{result.status}: {result.message}")
    elif warn and (words := inaccuracy(result._state)):
        warn_of_fit(words)
    return result


def fit_datasets(
    model: Model, dataset: Dataset, method: str = "auto", progress: bool | None = None, prior_sd: float | None = None
) -> BatchFit:
    """Return the fits to a checked batch."""
    problem = problem_of(model, dataset, prior_sd)
    with progress_bar("Fitting", problem.datasets, progress) as advance:
        fitted = Fitted.of(problem, method, advance)
    _refuse_collinear(dataset, fitted)
    batch = BatchFit(model, dataset, fitted.with_limits())
    if words := inaccuracy(batch._state):
        warn_of_fit(words)
    return batch
