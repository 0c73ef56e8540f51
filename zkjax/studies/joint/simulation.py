"""One block of a study with a joint truth: its replicates, and every method of the design applied to them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zkjax.fitting.joint.hypotheses import constraints_of, outcome_of
from zkjax.fitting.joint.state import JointState
from zkjax.fitting.results.uncertainty import SeOptions
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses.outcome import Outcome
from zkjax.inference.joint.covariance import joint_covariance, standard_errors
from zkjax.inference.joint.fitted import JointFitted
from zkjax.inference.joint.hypotheses import independence
from zkjax.inference.joint.intervals import joint_interval
from zkjax.inference.resampling import Resampling, failures
from zkjax.runtime.processes.pool import Processes
from zkjax.studies.blocks import Block, Column, Task
from zkjax.studies.columns import Inference, model_columns
from zkjax.studies.design import StudyDesign, dataset_count, methods_of
from zkjax.studies.from_host import FromHost
from zkjax.studies.hypotheses import PlannedTest, least_of
from zkjax.studies.joint.replicates import JointReplicates, State
from zkjax.studies.joint.scenario import JointDrawn, JointScenario
from zkjax.studies.joint.specification import BoundJoint
from zkjax.studies.own.plain import plain_columns

_ByParameter = Float[np.ndarray, "datasets parameters"]


class _OfJointModel(NamedTuple):
    """The `Inference` of one joint model in a block."""

    fitted: JointFitted
    resampling: Resampling

    def status(self) -> Column:
        """Return how each fit ended."""
        return self.fitted.solution.status

    def estimates(self, estimator: str) -> _ByParameter:
        """Return the estimates. A joint model has the one estimator."""
        return self.fitted.params

    def errors(self, method: str) -> _ByParameter:
        """Return the standard errors by one method."""
        return standard_errors(self.fitted, joint_covariance(self.fitted, method, self.resampling))

    def limits(self, method: str, level: float, errors: _ByParameter | None) -> tuple[_ByParameter, _ByParameter]:
        """Return the lower and upper confidence limits."""
        lower, upper, _ = joint_interval(self.fitted, method, level, self.resampling, errors)
        return lower, upper

    def failed_resamples(self) -> Column | None:
        """Return how many refits have failed so far, or None if there has been none."""
        memo = self.fitted.memo
        failed = [failures(np.asarray(estimates)) for key, estimates in memo.items() if isinstance(key, Resampling)]
        return np.sum(failed, axis=0) * self.fitted.ok if failed else None


def _fitted(joint: BoundJoint, drawn: JointDrawn, task: Task, stream: tuple[int, ...], workload: int) -> State:
    """Return a model's fits to a task's replicates."""
    numbers = np.arange(task.start, task.stop)
    datasets = joint.datasets(drawn.rows, drawn.frame)
    if len(datasets) > 1:
        fitted = JointFitted.of(joint.problem(datasets, workload), stream=stream, numbers=numbers)
        return JointState(joint.models, datasets, fitted, is_single=False)
    (bound,), (dataset,) = joint.margins.values(), datasets.values()
    return bound.state_of(dataset, Fitted.of(bound.problem_on(dataset, workload), stream=stream, numbers=numbers))


def _outcome(test: PlannedTest, state: JointState, resampling: Resampling) -> Outcome:
    """Return a test's outcome in each replicate."""
    options = SeOptions(test.get("se"), test.get("cluster"), None, resampling.resamples, resampling.seed)
    if test["test"] == "independence":
        return outcome_of(state, independence(state.fitted.structure), test["method"], options)
    return outcome_of(state, constraints_of(state.margins, test["term"])[0], test["test"], options)


def _own_columns(
    design: StudyDesign, scenario: JointScenario, replicates: JointReplicates, processes: Processes | None
) -> Block:
    """Return the columns of the user's own methods, and the true value of each parameter on which they report."""
    block: Block = {}
    for method in design.methods.values():
        block |= plain_columns(method, design.levels, replicates, processes)
    known: dict[str, float | None] = {}
    for joint in scenario.joint_models.values():
        known |= scenario.true_values(joint)
    known |= scenario.params
    reported = [str(key[-1]) for key in block if key[0] in ("estimate", "lower")]
    truths: Block = {
        ("truth", name): np.full(len(replicates), known[name]) for name in reported if known.get(name) is not None
    }
    return block | truths


def simulate_joint(design: StudyDesign, scenario: JointScenario, task: Task, processes: Processes | None) -> Block:
    """Return the block of a task. Methods in plain Python may use the `processes`."""
    workload = dataset_count(design)
    stream = scenario.stream(task.n)
    resampling = Resampling(design.resamples, design.seed)
    drawn = scenario.draw_joint(task.n, task.start, task.stop, workload)
    states: Mapping[str, State] = {
        model: _fitted(joint, drawn, task, stream, workload) for model, joint in scenario.joint_models.items()
    }
    joint_states = {model: state for model, state in states.items() if isinstance(state, JointState)}

    block: Block = {}
    for model, state in states.items():
        fitted = state.fitted
        inference: Inference[np.ndarray] = (
            FromHost(fitted, resampling) if isinstance(fitted, Fitted) else _OfJointModel(fitted, resampling)
        )
        block |= model_columns(methods_of(design), model, scenario.joint_models[model].names, inference)
    if design.methods:
        replicates = JointReplicates(drawn, np.arange(task.start, task.stop), states, stream)
        block |= _own_columns(design, scenario, replicates, processes)
    for name, test in design.tests.items():
        outcome = _outcome(test, joint_states[test["model"]], resampling)
        block["statistic", name] = outcome.statistic
        block["pvalue", name] = outcome.pvalue
    for criterion in design.criteria:
        values = [state.fitted.criterion(criterion) for state in joint_states.values()]
        block["picked", criterion] = least_of(np.column_stack(values))
    return block
