"""The true value of each parameter of a fitted model, and whether it means there what it means in the truth."""

from collections.abc import Iterable, Mapping

import numpy as np

from zkjax.data.dataset import BASE
from zkjax.data.formulas.columns import Columns
from zkjax.distributions.bases.registry import OVERDISPERSED
from zkjax.distributions.model import Model
from zkjax.fitting.binding import mass_names
from zkjax.studies.specification import BoundModel

# The first parameter of these is the mean.
_MEAN_BASES = {"poisson", "negbin", "negbin1", "genpoisson", "geometric", "cmp_mean"}
# These put the same link on their first parameter, so that their coefficients correspond.
_LOG_LINK_BASES = _MEAN_BASES | {"cmp"}
# The dispersions at which a base becomes the Poisson, and at which each of two becomes the geometric.
_POISSON_DISPERSIONS = {"alpha": 0.0, "nu": 1.0}
_GEOMETRIC_DISPERSIONS = {"negbin": {"alpha": 1.0}, "cmp_mean": {"nu": 0.0}}


def _implied_effects(params: Mapping[str, float], bound: BoundModel) -> dict[str, float]:
    """Return 0 for each standard deviation of a model, and for each correlation of two effects that truly vary."""
    structure = bound.template.structure
    if structure.random is None:
        return {}
    spreads = [bound.names[position] for position in structure.spreads]
    implied = dict.fromkeys(spreads, 0.0)
    for name, pair in zip(bound.names[structure.spreads.stop :], structure.random.pairs):
        if all(params.get(spreads[effect]) for effect in pair):
            implied[name] = 0.0
    return implied


def _implied_values(truth: Model, params: Mapping[str, float], bound: BoundModel) -> dict[str, float]:
    """Return the values at which the parameters that the truth lacks reduce a fitted model to the truth."""
    implied = {f"pi_{point}": 0.0 for point in bound.model.points if point not in truth.points}
    if truth.base.name == "poisson":
        implied |= _POISSON_DISPERSIONS
    elif truth.base.name == "geometric":
        implied |= _GEOMETRIC_DISPERSIONS.get(bound.model.base.name, {})
    same_link = truth.base == bound.model.base or {truth.base.name, bound.model.base.name} <= _LOG_LINK_BASES
    if same_link and BASE in bound.columns:
        for name in bound.columns[BASE].names:
            if name != "Intercept":
                implied[name] = 0.0
            elif "lam" in params:
                implied[name] = float(np.log(params["lam"]))
    return implied | _implied_effects(params, bound)


def _namesakes(truth: Model, params: Mapping[str, float], model: Model) -> set[str]:
    """Return the truth's parameters whose names stand for other quantities in a model with a related base."""
    if {truth.base.name, model.base.name} == {"cmp", "cmp_mean"}:
        return {"lam"}
    has_other_variance = truth.base != model.base and truth.base in OVERDISPERSED and model.base in OVERDISPERSED
    if not has_other_variance or params.get("alpha") == 0:
        return set()
    return {name for name in params if name.partition(":")[0] == "alpha"}


def true_values(truth: BoundModel | None, params: Mapping[str, float], bound: BoundModel) -> dict[str, float | None]:
    """Return the true value of each parameter of a fitted model, or None where no value corresponds.

    Values are matched by name. What the truth leaves out is 0, or 1 for nu.
    """
    implied = _implied_values(truth.model, params, bound) if truth else {}
    namesakes = _namesakes(truth.model, params, bound.model) if truth else set()
    known = {**implied, **params}
    return {name: None if name in namesakes else known.get(name) for name in bound.names}


def true_values_by_name(
    truth: BoundModel | None, params: Mapping[str, float], models: Iterable[BoundModel]
) -> dict[str, float]:
    """Return the scenario's `params`, and the true value of each further parameter that one of the models has."""
    of_models = [pair for bound in models for pair in true_values(truth, params, bound).items()]
    return {name: value for name, value in of_models if value is not None} | dict(params)


def _has_other_base(truth: Model, model: Model) -> bool:
    """Return whether a model's coefficients describe another quantity of its base than the truth's do."""
    names = (truth.base.name, model.base.name)
    is_same = truth.base == model.base or set(names) <= _MEAN_BASES or names == ("poisson", "cmp")
    return not is_same or truth.support != model.support


def _loses_mass(truth: Model, lacking: list[str], model: Model) -> bool:
    """Return whether a model's base must stand in for a mass of the truth's, or for a covariate on one."""
    # A hurdle fits its base to the other counts alone, whatever the masses are.
    if model.modify:
        return not set(truth.points) <= set(model.points)
    if truth.modify:
        return True
    true_masses = mass_names(truth, has_covariates=True)
    masses = mass_names(model, has_covariates=True)
    for name in lacking:
        part, _, column = name.partition(":")
        has_other_form = part in masses and column in ("", "Intercept")
        if part in true_masses and not has_other_form:
            return True
    return False


def _variables_behind(columns: Columns, names: set[str]) -> set[str]:
    """Return the variables from which these columns of a design are made."""
    terms = [term for term in columns.terms if any(columns.names[position] in names for position in term.positions)]
    return {variable for term in terms for factor in term.factors for variable in factor.variables}


def _is_recoded(true_columns: Columns, columns: Columns) -> bool:
    """Return whether a formula puts other columns in the place of the truth's, as `center(x)` in that of `x`."""
    dropped = set(true_columns.names) - set(columns.names)
    added = set(columns.names) - set(true_columns.names)
    if "Intercept" in dropped and added:
        return True
    return bool(_variables_behind(true_columns, dropped) & _variables_behind(columns, added))


def _changed_by_lost_effects(truth: BoundModel, lacking: list[str], bound: BoundModel) -> list[str]:
    """Return the parameters that describe the population of groups in a model, but one group in the truth."""
    spreads = [truth.names[position] for position in truth.template.structure.spreads]
    lost = [name for name in spreads if name in lacking]
    if not lost:
        return []
    # Under a log link, averaging over a random intercept multiplies every mean alike, so rate ratios stay.
    model = bound.model
    has_log_mean = model.base.name in _MEAN_BASES and not model.points and not model.support
    if has_log_mean and lost == [f"sd:{truth.specification.factor[0]}"] and BASE in bound.columns:
        slopes = set(bound.columns[BASE].names) - {"Intercept"}
        return [name for name in bound.names if name not in slopes]
    return bound.names


def other_meanings(truth: BoundModel | None, params: Mapping[str, float], bound: BoundModel) -> list[str]:
    """Return a regression's parameters that have a true value, though the model describes the counts otherwise."""
    if truth is None or not truth.columns:
        return []
    lacking = [name for name in truth.names if name not in bound.names and params[name] != 0]
    roles = truth.columns.keys() & bound.columns.keys()
    differs = (
        _has_other_base(truth.model, bound.model)
        or truth.specification.offsets != bound.specification.offsets
        or _loses_mass(truth.model, lacking, bound.model)
        or any(_is_recoded(truth.columns[role], bound.columns[role]) for role in roles)
    )
    changed = bound.names if differs else _changed_by_lost_effects(truth, lacking, bound)
    values = true_values(truth, params, bound)
    return [name for name in changed if values[name] is not None]
