"""One setting of a joint truth, and its datasets."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data.formulas.scope import Scope
from zkjax.data.rows import Rows, placeholder_rows
from zkjax.errors import InputError
from zkjax.likelihood.joint.drawing import draw_joint
from zkjax.studies import truths
from zkjax.studies.covariates import Covariates
from zkjax.studies.describing import plain
from zkjax.studies.joint.specification import BoundJoint, JointSpecifications
from zkjax.studies.scenario import Scenario, as_one_frame, check_truth, source_of
from zkjax.studies.specification import BoundModel


class JointDrawn(NamedTuple):
    """The datasets of some replicates."""

    rows: dict[str, Rows[np.ndarray]]
    """By response."""
    frame: pd.DataFrame | None
    """The covariates: of one dataset if they are fixed, and otherwise of each in turn."""

    def part(self, start: int, stop: int) -> "JointDrawn":
        """Return the replicates at the positions from `start` up to `stop`."""
        frame = self.frame
        length = next(iter(self.rows.values())).length
        if frame is not None and len(frame) > length:
            frame = frame.iloc[start * length : stop * length]
        return JointDrawn({response: rows.take(slice(start, stop)) for response, rows in self.rows.items()}, frame)

    def frame_of(self, position: int) -> pd.DataFrame:
        """Return one replicate's covariates and counts, as a new frame."""
        rows, frame = self.part(position, position + 1)
        counts = pd.DataFrame({response: own.count[0].astype(np.int64) for response, own in rows.items()})
        return counts if frame is None else pd.concat([frame.reset_index(drop=True), counts], axis=1)


class JointScenario(Scenario):
    """A scenario with several responses. It has a plain scenario's covariates, but none of its models.

    Attributes:
        joint_truth: The model that draws the counts.
        joint_models: The models to fit, by name.
    """

    def __init__(
        self,
        specifications: JointSpecifications,
        params: Mapping[str, object],
        covariates: Covariates | None,
        *,
        seed: int,
        fixed_covariates: bool,
        largest_n: int,
        scope: Scope,
        **_: object,
    ) -> None:
        """Bind the models, and raise `InputError` unless the true values suit the truth.

        It is called as `Scenario` is, and has no use for the further arguments.
        """
        super().__init__(
            params,
            covariates,
            truth=None,
            generator=None,
            models={},
            seed=seed,
            fixed_covariates=fixed_covariates,
            largest_n=largest_n,
            scope=scope,
        )
        pilot = self.pilot(largest_n)
        if pilot is not None and (shared := [name for name in specifications.truth if name in pilot]):
            raise InputError(f"{shared[0]!r} is a response, so it cannot be among the covariates too")
        self.specifications = specifications
        self.joint_truth = BoundJoint(specifications.truth, pilot, scope, self.fixed)
        self.joint_models = {
            name: BoundJoint(model, pilot, scope, self.fixed) for name, model in specifications.models.items()
        }
        self._content.append(plain([[name, source_of(own)] for name, own in specifications.truth.items()]))
        self._check_joint_truth()

    @property
    def model_names(self) -> list[str]:
        return list(self.joint_models)

    @property
    def bound_models(self) -> list[BoundModel]:
        return [bound for joint in (self.joint_truth, *self.joint_models.values()) for bound in joint.margins.values()]

    @property
    def true_vector(self) -> Float[np.ndarray, "1 parameters"]:
        return np.array([[self.params[name] for name in self.joint_truth.names]])

    def _params_of(self, response: str) -> dict[str, float]:
        """Return the true values of one margin, by their names within it."""
        return {name: self.params[f"{response}:{name}"] for name in self.joint_truth.margins[response].names}

    def _check_joint_truth(self) -> None:
        """Raise `InputError` unless the true values are the truth's parameters, and describe a distribution."""
        truth = self.joint_truth
        if set(self.params) != set(truth.names):
            raise InputError(f"the truth takes the parameters {truth.names}, not {list(self.params)}")
        for response, bound in truth.margins.items():
            try:
                check_truth(bound, self._params_of(response))
            except InputError as error:
                raise InputError(f"{response}: {error}") from None
        if not truth.structure.has_valid_correlations(self.true_vector)[0]:
            values = {name: self.params[name] for name in truth.correlations}
            raise InputError(f"the true correlations must make a positive definite matrix, unlike {values}")

    def true_values(self, joint: BoundJoint) -> dict[str, float | None]:
        """Return the true value of each parameter of a fitted model, or None where no value corresponds."""
        values: list[float | None] = []
        for response, bound in joint.margins.items():
            values += truths.true_values(self.joint_truth.margins[response], self._params_of(response), bound).values()
        in_truth = [list(self.joint_truth.margins).index(response) for response in joint.margins]
        positions = [self.joint_truth.structure.position_of(in_truth[j], in_truth[k]) for j, k in joint.structure.pairs]
        return dict(zip(joint.names, [*values, *self.true_vector[0, positions].tolist()]))

    def other_meanings(self, joint: BoundJoint) -> list[str]:
        """Return the parameters of a fitted model that share only their name with the truth's."""
        return [
            f"{response}:{name}"
            for response, bound in joint.margins.items()
            for name in truths.other_meanings(self.joint_truth.margins[response], self._params_of(response), bound)
        ]

    def draw_joint(self, n: int, start: int, stop: int, workload: int = 1) -> JointDrawn:
        """Return the replicates from `start` up to `stop`, which are part of a job of `workload` datasets."""
        truth = self.joint_truth
        generators, columns = self.covariates_of(n, start, stop)
        frame = as_one_frame(columns)
        rows = placeholder_rows(n)
        problem = truth.problem(truth.datasets(dict.fromkeys(truth.margins, rows), frame), workload)
        normals = np.stack([generator.standard_normal((len(truth.margins), n)) for generator in generators])
        try:
            counts = draw_joint(problem, self.true_vector, normals)
        except InputError as error:
            raise InputError(f"at the true values {self.params}, {error}") from None
        return JointDrawn({response: rows._replace(count=own) for response, own in zip(truth.margins, counts)}, frame)
