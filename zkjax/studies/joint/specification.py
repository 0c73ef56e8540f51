"""The joint models of a study, and the same on a scenario's covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data.dataset import Dataset
from zkjax.data.formulas.scope import Scope
from zkjax.data.merging import tabulated
from zkjax.data.rows import Rows
from zkjax.distributions.model import Model
from zkjax.errors import InputError, require_choice
from zkjax.fitting.joint.state import joint_names, joint_problem_of
from zkjax.likelihood.joint.problem import JointProblem
from zkjax.likelihood.joint.structure import JointStructure
from zkjax.studies.design import checked_dict
from zkjax.studies.specification import BoundModel, ModelArgument, Specification

JointArgument: TypeAlias = Mapping[str, ModelArgument]
"""The model of each response, by its name."""
_ByResponse = dict[str, Specification]


def _is_by_response(argument: object) -> bool:
    """Return whether the argument is a dict whose entries are all models."""
    if not isinstance(argument, Mapping) or not argument:
        return False
    entries = argument.values()
    return all(isinstance(entry, Model) or (isinstance(entry, Mapping) and "model" in entry) for entry in entries)


def is_joint(truth: object) -> bool:
    """Return whether a study's truth has several responses."""
    return isinstance(truth, Mapping) and len(truth) > 1 and _is_by_response(truth)


def _by_response(what: str, argument: object, defaults: Mapping[str, str | None]) -> _ByResponse:
    """Return the specification of each response, or raise `InputError`."""
    if not isinstance(argument, Mapping) or not _is_by_response(argument):
        raise InputError(f"under a joint truth, {what} must be a dict from responses to their models")
    specifications = {}
    for response, entry in checked_dict(what, argument).items():
        specification = Specification.of(f"{response} in {what}", entry, defaults)
        if specification.factor or specification.method != "auto":
            raise InputError(
                f"{response} in {what} is part of a joint model, so it has no random effects and no method"
            )
        specifications[response] = specification
    limits.require_within("the number of responses", len(specifications), limits.RESPONSES)
    return specifications


class JointSpecifications(NamedTuple):
    """A joint truth, and the models to fit by name. One with a single response is fitted to that alone."""

    truth: _ByResponse
    models: dict[str, _ByResponse]

    @classmethod
    def of(
        cls, truth: object, models: Mapping[str, object] | None, defaults: Mapping[str, str | None]
    ) -> "JointSpecifications":
        """Return the specifications for a study's arguments. If no model is given, the truth is fitted as "model"."""
        of_truth = _by_response("the truth", truth, defaults)
        named = checked_dict("models", models) or {"model": truth}
        of_models = {name: _by_response(f"the model {name!r}", model, defaults) for name, model in named.items()}
        for name, model in of_models.items():
            for response in model:
                require_choice(f"response in the model {name!r}:", response, of_truth)
        return cls(of_truth, of_models)

    @property
    def is_pairwise(self) -> bool:
        """Whether any model to fit has more than two responses."""
        return any(len(model) > 2 for model in self.models.values())

    def described(self) -> dict[str, object]:
        """Return what a folder's manifest records of them. Lists keep the order of the responses, which matters."""

        def listed(model: _ByResponse) -> list[object]:
            return [[response, specification.described()] for response, specification in model.items()]

        return {"truth": listed(self.truth), "models": {name: listed(model) for name, model in self.models.items()}}


class BoundJoint:
    """A joint model whose formulas have been built on a scenario's covariates."""

    def __init__(self, specifications: _ByResponse, pilot: pd.DataFrame | None, scope: Scope, is_fixed: bool) -> None:
        self.margins = {name: BoundModel(own, pilot, scope, is_fixed) for name, own in specifications.items()}
        self.models = {response: bound.model for response, bound in self.margins.items()}
        self.names = joint_names({response: bound.names for response, bound in self.margins.items()})
        self.structure = JointStructure(tuple(bound.template.structure for bound in self.margins.values()))

    @property
    def correlations(self) -> list[str]:
        """The names of the correlations."""
        return self.names[self.structure.correlations]

    def datasets(self, rows: Mapping[str, Rows[np.ndarray]], frame: pd.DataFrame | None) -> dict[str, Dataset]:
        """Return each response's batch, as its margin sees it."""
        datasets = {}
        for response, bound in self.margins.items():
            own = rows[response]
            dataset = bound.dataset(own, frame)
            if frame is None:
                dataset = replace(dataset, rows=tabulated(own), raw=own, positions=np.arange(own.length)[None])
            datasets[response] = dataset
        return datasets

    def problem(self, datasets: Mapping[str, Dataset], workload: int) -> JointProblem:
        """Return the problem of fitting the model to the datasets, which are part of a job of `workload`."""
        return joint_problem_of(self.models, datasets).as_part_of(workload)
