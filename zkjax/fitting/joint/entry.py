"""`fit_joint`: from arguments to a dataset for each response, and from their joint solution to a fit."""

from collections.abc import Mapping
from typing import TypeVar, cast

from zkjax import limits
from zkjax.data.arguments import Column
from zkjax.data.formulas.scope import caller_scope
from zkjax.data.formulas.text import split
from zkjax.data.joint.entry import Response, joint_datasets
from zkjax.data.joint.forms import JointData, JointTable, LongForm, from_frequencies, from_rows
from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice, warn_of_fit
from zkjax.fitting.binding import trials_of
from zkjax.fitting.joint.fits import JointBatchFit, JointFit
from zkjax.fitting.joint.state import JointState, joint_problem_of
from zkjax.fitting.results.explanation import collinearity, invalid_data
from zkjax.inference.joint.fitted import JointFitted
from zkjax.report.progress import progress_bar
from zkjax.solvers.status import NOT_IDENTIFIED

_Value = TypeVar("_Value")


def _checked_models(models: object) -> dict[str, Model]:
    """Return the models by response, or raise `InputError`."""
    is_named = isinstance(models, Mapping) and all(isinstance(name, str) and name for name in models)
    if not isinstance(models, Mapping) or not is_named or not all(isinstance(own, Model) for own in models.values()):
        raise InputError("the first argument must be a dict from each response's name to its zkjax.Model")
    if len(models) < 2:
        raise InputError("a joint model needs at least two responses: for one, use zkjax.fit")
    limits.require_within("the number of responses", len(models), limits.RESPONSES)
    return dict(models)


def _by_response(
    what: str, argument: _Value | Mapping[str, _Value] | None, models: Mapping[str, Model], sharing: list[str]
) -> Mapping[str, _Value]:
    """Return an argument for each response that has it. One that is not given by response goes to those `sharing`."""
    if argument is None:
        return {}
    if isinstance(argument, Mapping) and all(isinstance(key, str) for key in argument):
        for response in argument:
            require_choice(f"response in {what}:", response, models)
        return argument
    if not sharing:
        raise InputError(f"none of the models has a part that {what} could put covariates on")
    return dict.fromkeys(sharing, cast(_Value, argument))


def _long_form(data: JointData | None, frequencies: JointTable | None, responses: list[str]) -> LongForm:
    """Return the counts in whichever form they came, or raise `InputError` unless that is just one."""
    if data is not None and frequencies is None:
        return from_rows(data, responses)
    if frequencies is not None and data is None:
        return from_frequencies(frequencies, responses)
    raise InputError("give the counts either as data or as frequencies")


def _refuse_unusable(state: JointState) -> None:
    """Raise `InputError` if a single dataset has invalid counts or collinear columns."""
    for response, margin in state.margins.items():
        words = invalid_data(margin.model, margin.dataset)
        if words is None and margin.codes[0] == NOT_IDENTIFIED:
            words = collinearity(margin.dataset)
        if words:
            raise InputError(f"{response}: {words}")


def fit_joint(
    models: Mapping[str, Model],
    data: JointData | None = None,
    formula: str | Mapping[str, str] | None = None,
    *,
    frequencies: JointTable | None = None,
    by: str | list[str] | None = None,
    inflation: str | Mapping[int, str] | Mapping[str, str | Mapping[int, str]] | None = None,
    dispersion: str | Mapping[str, str] | None = None,
    weights: Column | None = None,
    offset: Column | Mapping[str, Column] | None = None,
    exposure: Column | Mapping[str, Column] | None = None,
    sampling_weights: Column | None = None,
    progress: bool | None = None,
) -> JointFit | JointBatchFit:
    """Return the fit of several counts at once, each with a model of its own, tied by a Gaussian copula.

    Each count is its model's quantile at a latent standard normal, and the normals have the correlations `rho`. Two
    responses have their exact likelihood. More have the sum of all the pairs' log-likelihoods, and sandwich errors.
    A row with a missing value in any response or covariate is left out of all.

    Args:
        models: The `Model` of each response, by the name of its column.
        data: A pandas or Polars frame, or an array of rows by responses. Several datasets are a list or dict of frames,
            an array with a first axis of datasets, or a frame that `by` splits. A count may be a bin, such as "6+".
        formula: The covariates of every base, as in "~ age + sex", or a dict of formulas by response. One in a dict
            may have a left side that computes the counts.
        frequencies: In place of `data`, how often each combination of counts occurs: a `pandas.crosstab`, a dict from
            tuples of counts, or an array with an axis for each response, perhaps after one of datasets.
        by: The column, or columns, whose groups are the datasets.
        inflation: As in `fit`, for every model that has a mass; or a dict of that by response.
        dispersion: As in `fit`, for every base that has a dispersion; or a dict of that by response.
        weights: As in `fit`.
        offset: As in `fit`, for every response; or a dict of that by response.
        exposure: Like `offset`.
        sampling_weights: As in `fit`.
        progress: As in `fit_batch`.

    Returns:
        A `JointFit`, or for several datasets a `JointBatchFit`. A single fit without a finite maximum gives a
        `FitWarning`.

    Raises:
        InputError: If the input cannot be used. The message names the response and the cause.

    Examples:
        >>> import zkjax as zk
        >>> table = [[60, 12, 3], [20, 18, 7], [6, 12, 12]]
        >>> fit = zk.fit_joint({"a": zk.Model(), "b": zk.Model()}, frequencies=table)
        >>> fit.params.round(3).to_dict()
        {'a:lam': 0.7, 'b:lam': 0.573, 'rho:a:b': 0.637}
    """
    models = _checked_models(models)
    names = list(models)
    if isinstance(formula, str) and all(split(formula)):
        raise InputError(f"a shared formula takes no response: write '~ {split(formula)[1]}', or a dict by response")
    with_masses = [name for name in names if models[name].points]
    with_dispersion = [name for name in names if len(models[name].base.parameters) > 1]
    formulas = _by_response("formula", formula, models, names)
    of_masses = _by_response("inflation", cast("str | Mapping[int, str] | None", inflation), models, with_masses)
    of_dispersions = _by_response("dispersion", dispersion, models, with_dispersion)
    offsets: Mapping[str, Column] = _by_response("offset", offset, models, names)
    exposures: Mapping[str, Column] = _by_response("exposure", exposure, models, names)
    responses = {
        name: Response(
            formula=formulas.get(name),
            inflation=of_masses.get(name),
            dispersion=of_dispersions.get(name),
            offset=offsets.get(name),
            exposure=exposures.get(name),
            trials=trials_of(model),
        )
        for name, model in models.items()
    }
    form = _long_form(data, frequencies, names)
    datasets = joint_datasets(responses, form, by, weights, sampling_weights, caller_scope())

    problem = joint_problem_of(models, datasets)
    is_single = by is None and form.labels is None
    with progress_bar("Fitting", problem.datasets, False if is_single else progress) as advance:
        state = JointState(models, datasets, JointFitted.of(problem, advance).with_limits(), is_single)
    if not is_single:
        return JointBatchFit(state)
    _refuse_unusable(state)
    fit = JointFit(state)
    if not fit.ok:
        warn_of_fit(f"{fit.status}: {fit.message}")
    return fit
