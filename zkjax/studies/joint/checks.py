"""The checks that a design with a joint truth must pass before any work."""

from zkjax.errors import InputError, require_choice
from zkjax.fitting.joint.hypotheses import JOINT_TEST_METHODS, constraints_of
from zkjax.inference.joint.covariance import JOINT_SE_METHODS, check_se_method
from zkjax.inference.joint.hypotheses import check_lr_test
from zkjax.inference.joint.intervals import JOINT_INTERVAL_METHODS
from zkjax.studies.design import StudyDesign
from zkjax.studies.hypotheses import PlannedTest, stand_in
from zkjax.studies.joint.scenario import JointScenario


def require_joint_options(design: StudyDesign, has_groups: bool) -> None:
    """Raise `InputError` if the design asks for something that only a single response has."""
    is_asked = {
        "groups": has_groups,
        'draws="device"': design.draws == "device",
        "statistics: write a function for methods": design.statistics,
        "estimands: write a function for methods": design.estimands,
        "estimator but 'ml'": design.estimators != ["ml"],
        "method with vmap": any(method.vmap for method in design.methods.values()),
    }
    for what, asked in is_asked.items():
        if asked:
            raise InputError(f"a study with a joint truth takes no {what}")
    for method in design.se:
        require_choice("standard-error method for a joint model", method, JOINT_SE_METHODS)
    for method in design.intervals:
        require_choice("interval method for a joint model", method, JOINT_INTERVAL_METHODS)
    for criterion in design.criteria:
        require_choice("criterion for joint models", criterion, ("aic", "bic"))


def _check_test(name: str, test: PlannedTest, scenario: JointScenario, largest_n: int) -> None:
    """Raise `InputError` unless the test applies to its model."""
    is_of_terms = "term" in test and test["test"] in JOINT_TEST_METHODS
    if test["test"] != "independence" and not is_of_terms:
        raise InputError(f"the test {name!r}: a joint model has 'independence', and 'wald' or 'lr' with a term")
    joint = scenario.joint_models[test["model"]]
    if len(joint.margins) < 2:
        raise InputError(f"the test {name!r} needs a model of at least two responses")
    if not is_of_terms:
        require_choice("test method for a joint model", test["method"], JOINT_TEST_METHODS)
        return
    pilot = scenario.pilot(largest_n)
    margins = {response: stand_in(bound, pilot) for response, bound in joint.margins.items()}
    constraints, _ = constraints_of(margins, test["term"])
    if test["test"] == "lr":
        check_lr_test(joint.structure, constraints)
        return
    check_se_method(joint.structure, test["se"])
    if test["cluster"] is not None:
        require_choice("covariate for cluster:", test["cluster"], [] if pilot is None else pilot.columns)
        require_choice("standard-error method with cluster:", test["se"], ["sandwich"])


def check_joint_methods(design: StudyDesign) -> None:
    """Raise `InputError` unless every method that the design names applies, as tried on its first scenario."""
    scenario = design.scenarios[0]
    assert isinstance(scenario, JointScenario)
    for name, joint in scenario.joint_models.items():
        if name in design.methods:
            raise InputError(f"{design.methods[name].label} has the name of a model: give it another")
        for method in design.se:
            check_se_method(joint.structure, method)
        if joint.structure.is_pairwise and "profile" in design.intervals:
            raise InputError(f"the model {name!r} has a pairwise likelihood, which gives no profile interval")
    responses = {frozenset(joint.margins) for joint in scenario.joint_models.values()}
    if design.criteria and (len(responses) > 1 or len(responses.pop()) != 2):
        raise InputError("criteria compare joint models of the same two responses")
    for name, test in design.tests.items():
        _check_test(name, test, scenario, max(design.n))
