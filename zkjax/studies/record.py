"""What a folder records of a design: its description, the version of its format, and its layout."""

from zkjax.studies.blocks import GROUP_FACTORS, Layout, Truths, draws_of
from zkjax.studies.describing import Json, digest, plain_dict
from zkjax.studies.design import StudyDesign, cells_of, has_groups
from zkjax.studies.estimands.definitions import Estimand
from zkjax.studies.groups.plan import Groups
from zkjax.studies.joint.scenario import JointScenario
from zkjax.studies.own.definitions import OwnMethod
from zkjax.studies.own.fingerprints import fingerprint
from zkjax.studies.scenario import Scenario
from zkjax.studies.truths import other_meanings, true_values


def _covariates_digest(scenario: Scenario) -> str | None:
    """Return what identifies a scenario's covariates, whose values may be too many to write out."""
    return digest(scenario.covariates.recipe) if scenario.covariates else None


def _described_groups(groups: Groups) -> dict[str, object]:
    """Return what a folder's manifest records of a scenario's groups."""
    covariates = digest(groups.covariates.plain_recipe) if groups.covariates else None
    return {"count": groups.count, "sizes": groups.sizes._asdict(), "covariates": covariates}


def _described_estimand(estimand: Estimand) -> dict[str, object]:
    """Return what a folder's manifest records of an estimand."""
    return {"function": estimand.fingerprint, "truth": fingerprint(estimand.truth), "range": estimand.range}


def _described_method(method: OwnMethod) -> dict[str, object]:
    """Return what a folder's manifest records of a user's method."""
    return {"function": method.fingerprint, "vmap": method.vmap}


def format_of(design: StudyDesign) -> int:
    """Return the oldest version of a folder's format that can express the design.

    A reader of an older one would extend the folder with other draws, or without the newer columns.
    """
    if isinstance(design.scenarios[0], JointScenario):
        return 5
    if has_groups(design):
        return 4
    specifications = [*design.models.values(), *([design.truth] if design.truth else [])]
    has_offsets = any(specification.offsets for specification in specifications)
    has_term_tests = any("term" in test for test in design.tests.values())
    if design.estimands or design.methods or has_offsets or has_term_tests:
        return 3
    return 2 if design.draws == "device" else 1


def described(design: StudyDesign) -> dict[str, Json]:
    """Return all that a folder's blocks depend on. A run resumes a folder only if every key matches the stored one.

    The number of replicates is left out, so that a folder can be extended.
    """
    bound = [model for scenario in design.scenarios for model in scenario.bound_models]
    first = design.scenarios[0]
    own_objects = {name: value for model in bound for name, value in model.own_objects.items()}
    optional = {
        "formula_names": own_objects,
        "joint": first.specifications.described() if isinstance(first, JointScenario) else None,
        "groups": [_described_groups(scenario.groups) for scenario in design.scenarios if scenario.groups],
        "estimands": {name: _described_estimand(estimand) for name, estimand in design.estimands.items()},
        "methods": {name: _described_method(method) for name, method in design.methods.items()},
    }
    return plain_dict(
        {
            "n": design.n,
            "seed": design.seed,
            "resamples": design.resamples,
            "levels": design.levels,
            "se": design.se,
            "intervals": design.intervals,
            "estimators": design.estimators,
            "criteria": design.criteria,
            "tests": design.tests,
            "generator": design.generator,
            "statistics": design.statistics,
            "fixed_covariates": design.fixed_covariates,
            "truth": design.truth.described() if design.truth else None,
            "models": {name: specification.described() for name, specification in design.models.items()},
            "params": [scenario.params for scenario in design.scenarios],
            "covariates": [_covariates_digest(scenario) for scenario in design.scenarios],
            **{key: value for key, value in optional.items() if value},
        }
    )


def design_digest(description: dict[str, Json], layout: Layout) -> str:
    """Return what marks the blocks of a `described` design. They name a criterion's pick by the models' order."""
    return digest([description, layout["models"], draws_of(layout)])


def _group_factors(groups: Groups, with_cv: bool) -> dict[str, float]:
    """Return the number of groups, their mean size, and perhaps the sizes' coefficient of variation."""
    mean = groups.sizes.mean
    values = [groups.count, int(mean) if mean.is_integer() else mean]
    if with_cv:
        values.append(groups.sizes.cv)
    return dict(zip(GROUP_FACTORS, values))


def _scenario_row(scenario: Scenario, with_cv: bool) -> dict[str, float | str]:
    """Return a scenario's row in the table of scenarios."""
    row: dict[str, float | str] = dict(scenario.params)
    if scenario.groups:
        row |= _group_factors(scenario.groups, with_cv)
    if scenario.covariates:
        row["covariates"] = scenario.covariates.label()
    return row


def _truths(scenario: Scenario) -> Truths:
    """Return a scenario's true values for each fitted model."""
    if isinstance(scenario, JointScenario):
        return {name: scenario.true_values(bound) for name, bound in scenario.joint_models.items()}
    return {name: true_values(scenario.truth, scenario.params, bound) for name, bound in scenario.models.items()}


def _other_meanings(design: StudyDesign) -> dict[str, list[str]]:
    """Return, by model, the parameters that in some scenario share only their name with the truth's."""
    by_model: dict[str, dict[str, None]] = {model: {} for model in design.scenarios[0].model_names}
    for scenario in design.scenarios:
        for model, bound in scenario.models.items():
            by_model[model] |= dict.fromkeys(other_meanings(scenario.truth, scenario.params, bound))
        if isinstance(scenario, JointScenario):
            for model, joint in scenario.joint_models.items():
                by_model[model] |= dict.fromkeys(scenario.other_meanings(joint))
    return {model: list(names) for model, names in by_model.items() if names}


def _variance_names(design: StudyDesign) -> tuple[list[str], list[str]]:
    """Return the names of the standard deviations that any model fits, and those of the correlations."""
    spreads: set[str] = set()
    correlations: set[str] = set()
    for scenario in design.scenarios:
        for bound in scenario.models.values():
            positions = bound.template.structure.spreads
            spreads.update(bound.names[positions.start : positions.stop])
            correlations.update(bound.names[positions.stop :])
    return sorted(spreads), sorted(correlations)


def layout_of(design: StudyDesign) -> Layout:
    """Return all that is needed to summarise the study's blocks."""
    first = design.scenarios[0]
    with_cv = any(scenario.groups and scenario.groups.sizes.cv for scenario in design.scenarios)
    layout = Layout(
        scenarios=[_scenario_row(scenario, with_cv) for scenario in design.scenarios],
        truths=[_truths(scenario) for scenario in design.scenarios],
        models=first.model_names,
        wald="wald" in design.intervals,
        n=design.n,
        levels=design.levels,
        se=design.se,
        estimators=design.estimators,
        draws=design.draws,
        other_meanings=_other_meanings(design),
        estimands=list(design.estimands),
        methods=list(design.methods),
    )
    if has_groups(design):
        layout["n_by_scenario"] = [cell.n for cell in cells_of(design)]
        layout["spreads"], layout["correlations"] = _variance_names(design)
    if isinstance(first, JointScenario):
        layout["correlations"] = sorted({name for joint in first.joint_models.values() for name in joint.correlations})
    return layout
