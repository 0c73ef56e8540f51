"""What has no meaning in a grouped study: some true values, some formulas, and methods for independent rows."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from zkjax.data.formulas.expressions import mentioned
from zkjax.errors import InputError
from zkjax.inference.fitted import Fitted
from zkjax.studies.columns import Methods
from zkjax.studies.groups.plan import Groups
from zkjax.studies.specification import BoundModel, Specification

# A singular correlation matrix is valid, and rounding may put its least eigenvalue this far below 0.
_ROUNDING = 1e-12
_PEARSON = "use 'aic' or 'bic', or a likelihood-ratio test"
# What to do in place of each estimator, interval, criterion or test that takes the rows to be independent.
_ADVICE = {
    "moments": "use 'ml'",
    "conditional": "use 'ml'",
    "cox_snell": "use 'bias_corrected'",
    "nonparametric_bias_corrected": "use 'bias_corrected'",
    "bca": "use 'profile' or 'percentile'",
    "nonparametric_bca": "use 'profile' or 'percentile'",
    "nonparametric_percentile": "use 'profile' or 'percentile'",
    "abe": _PEARSON,
    "chi_square": _PEARSON,
    "vuong": "use the criterion 'aic'",
    "theta": "test a term",
    "find_inflation": "use 'lr' against a model with the mass",
}


def check_true_effects(truth: BoundModel, params: Float[np.ndarray, "1 parameters"]) -> None:
    """Raise `InputError` unless the true standard deviations and correlations are those of some random effects."""
    spreads = truth.template.structure.spreads
    for position in spreads:
        if params[0, position] < 0:
            raise InputError(f"the true {truth.names[position]} = {params[0, position]:g} cannot be negative")
    with_unit_spreads = np.concatenate([np.ones(len(spreads)), params[0, spreads.stop :]])
    correlation = truth.template.structure.effects.covariance(with_unit_spreads)
    if np.linalg.eigvalsh(correlation).min() < -_ROUNDING:
        pairs = zip(truth.names[spreads.stop :], params[0, spreads.stop :])
        values = ", ".join(f"{name} = {value:g}" for name, value in pairs)
        raise InputError(f"no correlation matrix has the true {values}")


def require_no_fixed_groups(groups: Groups, specifications: Iterable[Specification]) -> None:
    """Raise `InputError` if a model takes the groups' numbers for a covariate."""
    name = groups.column
    formulas = [text for specification in specifications for text in specification.formulas.values()]
    offsets = [column for specification in specifications for column in specification.offsets.values()]
    if name in offsets or any(name in mentioned(text) for text in formulas):
        raise InputError(
            f"{name!r} only numbers the groups, so in a study it can stand only after a bar, as in (1 | {name}): "
            "put what describes a group in group_covariates"
        )


def require_valid_with_groups(fitted: Fitted, names: Iterable[str]) -> None:
    """Raise `InputError` if the model has random effects, and one of these methods needs independent rows."""
    for name in names:
        if name in _ADVICE:
            fitted.require_independent_rows(repr(name), _ADVICE[name])


def check_mixed_methods(fitted: Fitted, methods: Methods, criteria: Iterable[str], has_estimands: bool) -> None:
    """Raise `InputError` unless the estimators, intervals and criteria apply to a model with random effects."""
    require_valid_with_groups(fitted, [*methods.estimators, *methods.intervals, *criteria])
    if has_estimands and "profile" in methods.intervals:
        raise InputError("with random effects, an estimand has no profile interval: use 'wald_link' or 'percentile'")
