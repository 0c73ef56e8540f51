"""What a joint fit holds: each response's model and data, and the solved batch."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int, Real

from zkjax.data.dataset import Dataset
from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice
from zkjax.fitting.binding import parameter_names, problem_of
from zkjax.fitting.results.shapes import Shapes
from zkjax.fitting.results.state import FitState
from zkjax.inference.joint.fitted import JointFitted
from zkjax.likelihood.joint.problem import JointProblem
from zkjax.runtime.host_arrays import DatasetIndex


def joint_names(by_response: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the names of a joint model's parameters, given those of each margin; `InputError` if two are the same."""
    names = [f"{response}:{name}" for response, own in by_response.items() for name in own]
    names += [f"rho:{first}:{second}" for first, second in itertools.combinations(by_response, 2)]
    if len(set(names)) < len(names):
        raise InputError(f"two parameters would be named {max(names, key=names.count)!r}: rename a response")
    return names


def joint_problem_of(models: Mapping[str, Model], datasets: Mapping[str, Dataset]) -> JointProblem:
    """Return the problem on the datasets' rows as they were given."""
    margins = []
    for response, model in models.items():
        dataset = datasets[response]
        try:
            margin = problem_of(model, dataset)
        except InputError as error:
            raise InputError(f"{response}: {error}") from None
        margins.append(margin if dataset.designs else margin.with_rows(dataset.given_rows))
    return JointProblem(tuple(margins))


@dataclass(eq=False)
class JointState(Shapes):
    """A solved batch of a joint model with its names. Each method of a joint fit is a plain function of this."""

    models: Mapping[str, Model]
    datasets: Mapping[str, Dataset]
    fitted: JointFitted
    is_single: bool

    def __post_init__(self) -> None:
        """Note the names, and the first response's dataset, whose rows and labels all share."""
        self.dataset = next(iter(self.datasets.values()))
        self.names = joint_names({response: margin.names for response, margin in self.margins.items()})

    @property
    def codes(self) -> Int[np.ndarray, " datasets"]:
        return self.fitted.solution.status

    @property
    def total_weights(self) -> Real[np.ndarray, " datasets"]:
        return self.fitted.problem.sizes

    @cached_property
    def margins(self) -> dict[str, FitState]:
        """Each response's own fit, which has the margin's names and structure, but not the joint estimates."""
        states = {}
        for (response, model), fitted in zip(self.models.items(), self.fitted.separate):
            dataset = self.datasets[response]
            states[response] = FitState(model, dataset, fitted, parameter_names(model, dataset), self.is_single)
        return states

    def position(self, response: object) -> int:
        """Return a response's position, or raise `InputError` if none has this name."""
        require_choice("response", response, self.models)
        return list(self.models).index(str(response))

    def pair(self, responses: Sequence[str] | None) -> tuple[int, int]:
        """Return the positions of two named responses, which need no names if they are the only two."""
        if responses is None and len(self.models) == 2:
            return 0, 1
        if not isinstance(responses, list | tuple) or len(responses) != 2 or responses[0] == responses[1]:
            raise InputError(f"responses must name two of {', '.join(self.models)}, as in {list(self.models)[:2]}")
        return self.position(responses[0]), self.position(responses[1])

    def take(self, index: DatasetIndex, is_single: bool) -> "JointState":
        """Return the state of some datasets, whose work is planned as a job of its own."""
        datasets = {response: dataset.take(index) for response, dataset in self.datasets.items()}
        return JointState(self.models, datasets, self.fitted.take(index, alone=True), is_single)
