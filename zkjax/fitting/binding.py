"""A model bound to a dataset: the problem to solve, and the names of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from zkjax import limits
from zkjax.data.dataset import BASE, DISPERSION, INFLATION, Dataset, Design, Effect, Role
from zkjax.data.rows import Rows
from zkjax.distributions.bases.binomial import require_fixed_trials, trials_column
from zkjax.distributions.model import Model
from zkjax.errors import InputError, is_number
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.random_effects import RandomEffects
from zkjax.likelihood.structure import Structure

_Value = TypeVar("_Value")

BASE_ROLES = {0: BASE, 1: DISPERSION}
"""The role of each of the base's parameters that can have covariates."""


def designs_by_part(model: Model, dataset: Dataset) -> list[Design | None]:
    """Return the design of each of the model's parts, or raise `InputError` if a design has no part."""
    designs = dataset.designs
    base_parts = len(model.base.parameters)
    if DISPERSION in designs and base_parts < 2:
        raise InputError(f"the base {model.base.name} has no dispersion parameter to put covariates on")
    if INFLATION in designs and not model.points:
        raise InputError(f"{model} has no masses to put covariates on")
    for role in designs:
        if not isinstance(role, str) and role not in model.points:
            raise InputError(f"inflation names the point {role}, but {model} has no mass there")
    return by_part(model, designs)


def by_part(model: Model, by_role: Mapping[Role, _Value]) -> list[_Value | None]:
    """Return what belongs to each of the model's parts, or None for a part without a role."""
    base_parts = range(len(model.base.parameters))
    of_base = [by_role.get(BASE_ROLES[part]) if part in BASE_ROLES else None for part in base_parts]
    of_masses = [by_role.get(point, by_role.get(INFLATION)) for point in model.points]
    return of_base + of_masses


def _checked_prior(prior_sd: float | None, structure: Structure) -> float | None:
    """Return the prior's spread as a float, or raise `InputError` if it cannot be used."""
    if prior_sd is None:
        return None
    if not is_number(prior_sd) or not 0 < prior_sd < np.inf:
        raise InputError(f"prior_sd must be a positive number, such as 2.5, not {prior_sd!r}")
    if structure.is_table:
        raise InputError("prior_sd puts a prior on coefficients, and this fit has no covariates")
    return float(prior_sd)


def trials_of(model: object) -> str | None:
    """Return the column that holds a model's trials, if it names one. What is no model is refused later."""
    return trials_column(model.base) if isinstance(model, Model) else None


def _require_enough_trials(model: Model, dataset: Dataset) -> None:
    """Raise `InputError` if the model needs trials that the data lack, or if some row has too few for it."""
    rows = dataset.rows
    if rows.trials is None:
        require_fixed_trials(model.base, "a study, or anything else that makes its own counts,")
        return
    highest_point = max(model.points, default=0)
    first_of_base = int(model._truncated.lower)
    while first_of_base in model.modify:
        first_of_base += 1
    has_too_few = (rows.trials < max(highest_point, first_of_base)) & (rows.weight > 0)
    if not has_too_few.any():
        return
    position, row = np.argwhere(has_too_few)[0]
    trials = np.broadcast_to(rows.trials, has_too_few.shape)[position, row]
    place = f"row {dataset.row_labels(position)[row]} has {trials:,.0f} trial{'' if trials == 1 else 's'}"
    if trials < highest_point:
        raise InputError(f"{place}, so it can have no mass at {highest_point}: leave out that point, or such rows")
    raise InputError(f"{place}, and the base of {model} has no count below {first_of_base}: leave out such rows")


def _with_designs(rows: Rows[np.ndarray], designs: list[Design | None]) -> Rows[np.ndarray]:
    """Return the rows with each part's covariates, and with the offsets of its formula."""
    rows = rows._replace(designs=tuple(design.values if design else None for design in designs))
    first, *later = (design.total_offset if design else None for design in designs)
    if first is not None:
        rows = rows._replace(offset=first if rows.offset is None else rows.offset + first)
    if any(offset is not None for offset in later):
        rows = rows._replace(later_offsets=tuple(later))
    return rows


def effects_by_part(model: Model, dataset: Dataset) -> list[tuple[int, Effect]]:
    """Return each random effect with the part that it shifts, in the order of the parts."""
    by_owner: dict[Role, list[Effect]] = {}
    for effect in dataset.grouping.effects if dataset.grouping else ():
        by_owner.setdefault(effect.owner, []).append(effect)
    return [(part, effect) for part, effects in enumerate(by_part(model, by_owner)) for effect in effects or ()]


def _with_effects(problem: Problem, model: Model, dataset: Dataset) -> Problem:
    """Return the problem with the dataset's random effects, or raise `InputError` if there are too many."""
    placed = effects_by_part(model, dataset)
    if dataset.grouping is None or not placed:
        return problem.with_rows(problem.rows._replace(group=None))
    spreads = variance_names(model, dataset)[: len(placed)]
    if len(spreads) > limits.RANDOM_EFFECTS:
        names = ", ".join(spreads)
        raise InputError(
            f"there are {len(placed)} random effects ({names}), and zkjax fits up to {limits.RANDOM_EFFECTS}"
        )
    nodes = dataset.grouping.quadrature
    limits.require_within("quadrature to the power of the number of effects", (nodes or 1) ** len(placed), limits.NODES)
    columns = [dataset.designs[effect.term].values[:, effect.column] for _, effect in placed]
    rows = problem.rows._replace(effect_columns=np.stack(np.broadcast_arrays(*columns), 1))
    effects = RandomEffects(tuple(part for part, _ in placed), _correlated_sets(placed), nodes)
    return replace(problem, structure=replace(problem.structure, random=effects), rows=rows)


def _correlated_sets(placed: list[tuple[int, Effect]]) -> tuple[int, ...]:
    """Return `RandomEffects.sets`, in which an independent effect has a number of its own."""
    sets = [effect.correlated_set for _, effect in placed]
    return tuple(-1 - position if number is None else number for position, number in enumerate(sets))


def problem_of(model: Model, dataset: Dataset, prior_sd: float | None = None) -> Problem:
    """Return the problem of fitting the model to each dataset. It holds arrays alone, and no names."""
    if not isinstance(model, Model):
        raise InputError(f"the first argument must be a zkjax.Model, not {type(model).__name__}")
    designs = designs_by_part(model, dataset)
    widths = tuple(len(design.names) if design else None for design in designs)
    structure = Structure.of(model, widths)
    limits.require_within("the number of parameters", structure.size, limits.COLUMNS)
    _require_enough_trials(model, dataset)
    rows = _with_designs(dataset.rows, designs) if dataset.designs else dataset.rows
    points = np.array([model.points], float)
    prior_sd = _checked_prior(prior_sd, structure)
    problem = Problem(structure, rows, points, prior_sd=prior_sd, is_sampled=dataset.is_sampled)
    return _with_effects(problem, model, dataset) if dataset.grouping else problem


def mass_names(model: Model, has_covariates: bool) -> list[str]:
    """Return the name of each mass. A hurdle regression reports P(Y = k) itself, as `p_k`."""
    prefix = "p" if model.modify and has_covariates else "pi"
    return [f"{prefix}_{point}" for point in model.points]


def part_names(model: Model, has_covariates: bool) -> list[str]:
    """Return the names of the base's parameters, and then of the masses."""
    return [parameter.name for parameter in model.base.parameters] + mass_names(model, has_covariates)


def names_for_columns(model: Model, columns: Sequence[list[str] | None]) -> list[str]:
    """Return the parameters' names, given the names of each part's columns, or None for a part without any."""
    parts = part_names(model, any(columns))
    names = []
    for position, (part, column_names) in enumerate(zip(parts, columns)):
        if column_names is None:
            names.append(part)
        elif position == 0:
            names += column_names
        else:
            names += [f"{part}:{column}" for column in column_names]
    if len(set(names)) < len(names):
        raise InputError(f"two parameters would be named {max(names, key=names.count)!r}: rename the column")
    return names


def effect_names(model: Model, dataset: Dataset) -> list[str]:
    """Return the name of each random effect: that of its column in the base, and otherwise that of its mass."""
    parts = part_names(model, has_covariates=True)
    return [
        parts[part] if part else dataset.designs[effect.term].names[effect.column]
        for part, effect in effects_by_part(model, dataset)
    ]


def variance_names(model: Model, dataset: Dataset) -> list[str]:
    """Return the names of the random effects' standard deviations, and then of their correlations."""
    placed = effects_by_part(model, dataset)
    if dataset.grouping is None or not placed:
        return []
    factor = dataset.grouping.name
    names = effect_names(model, dataset)
    if len(set(names)) < len(names):
        raise InputError(
            f"{factor} has the random effect {max(names, key=names.count)!r} twice: a term has an intercept unless it "
            f"begins with 0, as in (0 + x | {factor})"
        )
    pairs = RandomEffects(tuple(part for part, _ in placed), _correlated_sets(placed)).pairs
    spreads = [f"sd:{factor}" if name == "Intercept" else f"sd:{factor}:{name}" for name in names]
    return spreads + [f"cor:{factor}:{names[j]}:{names[k]}" for j, k in pairs]


def parameter_names(model: Model, dataset: Dataset) -> list[str]:
    """Return the names of the model's parameters on this dataset, in the order of the parameter vector."""
    columns = [design.names if design else None for design in designs_by_part(model, dataset)]
    return names_for_columns(model, columns) + variance_names(model, dataset)
