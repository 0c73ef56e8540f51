"""The columns of a block that belong to one model, whether its methods run from the host or inside one kernel."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol

from zkjax.runtime.array_kinds import EitherArray
from zkjax.studies.blocks import Key

CORRECTIONS = {
    "bias_corrected": "bootstrap",
    "nonparametric_bias_corrected": "nonparametric_bootstrap",
    "cox_snell": "cox_snell",
}
"""The method of `bias.corrected` behind each corrected estimator."""
ESTIMATORS = ("ml", "moments", "conditional", *CORRECTIONS)


class Methods(NamedTuple):
    """What a study asks of each fit."""

    estimators: tuple[str, ...]
    se: tuple[str, ...]
    intervals: tuple[str, ...]
    levels: tuple[float, ...]


class Estimates(Protocol[EitherArray]):
    """One model's results for a block of replicates, or for one. Parameters or estimands are on the last axis."""

    def estimates(self, estimator: str) -> EitherArray:
        """Return the estimates by one of a study's estimators."""

    def errors(self, method: str) -> EitherArray:
        """Return the standard errors by one method."""

    def limits(self, method: str, level: float, errors: EitherArray | None) -> tuple[EitherArray, EitherArray]:
        """Return the lower and upper confidence limits. Only "wald_link" gets `errors`."""


class Inference(Estimates[EitherArray], Protocol[EitherArray]):
    """The results for a model's parameters, with those that belong to the fit as a whole."""

    def status(self) -> EitherArray:
        """Return how the fit ended."""

    def failed_resamples(self) -> EitherArray | None:
        """Return how many refits have failed so far, or None if there has been none."""


class _ByParameter(NamedTuple, Generic[EitherArray]):
    """Estimates, errors or limits of all of a model's parameters."""

    kind: str
    method: Key
    """What stands between the model and the parameter in a block's key: the method, and for limits the level."""
    values: EitherArray


def _limits(
    inference: Estimates[EitherArray], method: str, levels: Sequence[float], errors: Mapping[str, EitherArray]
) -> Iterator[_ByParameter[EitherArray]]:
    """Yield one method's limits at each level. "wald_link" gives a pair for each kind of standard error."""
    errors_by_label: Mapping[str, EitherArray | None] = {method: None}
    if method == "wald_link":
        errors_by_label = {f"{se_method}_link": values for se_method, values in errors.items()}
    for level in levels:
        for label, standard_errors in errors_by_label.items():
            lower, upper = inference.limits(method, level, standard_errors)
            yield _ByParameter("lower", (label, level), lower)
            yield _ByParameter("upper", (label, level), upper)


def _by_parameter(methods: Methods, inference: Estimates[EitherArray]) -> Iterator[_ByParameter[EitherArray]]:
    """Yield a model's estimates, errors and limits, but for plain Wald limits, which follow from the errors."""
    for estimator in methods.estimators:
        yield _ByParameter("estimate", (estimator,), inference.estimates(estimator))
    errors = {}
    for method in methods.se:
        errors[method] = inference.errors(method)
        yield _ByParameter("se", (method,), errors[method])
    for method in methods.intervals:
        if method != "wald":
            yield from _limits(inference, method, methods.levels, errors)


def estimate_columns(
    methods: Methods, model: str, parameters: Sequence[str], inference: Estimates[EitherArray]
) -> dict[Key, EitherArray]:
    """Return the columns of one model's estimates, errors and limits."""
    columns: dict[Key, EitherArray] = {}
    found: _ByParameter[EitherArray]
    for found in _by_parameter(methods, inference):
        for parameter, column in zip(parameters, found.values.T.copy()):
            columns[found.kind, model, *found.method, parameter] = column
    return columns


def model_columns(
    methods: Methods, model: str, parameters: Sequence[str], inference: Inference[EitherArray]
) -> dict[Key, EitherArray]:
    """Return the columns that belong to one model's fit and its parameters."""
    columns: dict[Key, EitherArray] = {("status", model): inference.status()}
    columns |= estimate_columns(methods, model, parameters, inference)
    failed = inference.failed_resamples()
    if failed is not None:
        columns["failed_resamples", model] = failed
    return columns
