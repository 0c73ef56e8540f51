"""How a null model lies inside a full one: its estimates as a point of the full model, and what it restricts."""

from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from zkjax.distributions.base import Base
from zkjax.distributions.bases.registry import NAMED
from zkjax.errors import InputError
from zkjax.inference.fitted import Fitted
from zkjax.inference.hypotheses.same_data import same_values
from zkjax.likelihood.hurdle import hurdle_params
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import HURDLE, INFLATE, MODIFY, Structure
from zkjax.runtime.settings import in_float64

# The dispersion at which the second base is the first.
_SPECIAL_CASES: dict[tuple[Base, Base], float] = {
    (NAMED["poisson"], NAMED["negbin"]): 0.0,
    (NAMED["poisson"], NAMED["negbin1"]): 0.0,
    (NAMED["poisson"], NAMED["genpoisson"]): 0.0,
    (NAMED["poisson"], NAMED["cmp"]): 1.0,
    (NAMED["poisson"], NAMED["cmp_mean"]): 1.0,
    (NAMED["geometric"], NAMED["negbin"]): 1.0,
    (NAMED["geometric"], NAMED["cmp"]): 0.0,
    (NAMED["geometric"], NAMED["cmp_mean"]): 0.0,
}
# The largest error, relative to a column, with which other columns count as rebuilding it.
_SPAN_TOLERANCE = 1e-7
# Collinear columns, as in a dataset that lacks a level, leave a singular value below this share of the largest.
_COLLINEAR = 1e-12


class NotNested(InputError):
    """The first model is no special case of the second."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"the first fit is not nested in the second: {reason}")


class Nesting(NamedTuple):
    """A null fit in the terms of the full model. The null hypothesis is `restrictions @ (theta - params) = 0`."""

    params: Float[np.ndarray, "datasets parameters"]
    """The null estimates, as parameters of the full model."""
    restrictions: Float[np.ndarray, "datasets restrictions parameters"]
    """The first of them are the `one_sided` ones."""
    one_sided: Int[np.ndarray, " one_sided"]
    """The positions of the single parameters that the null puts at 0, the end of their range."""
    held: Bool[np.ndarray, "datasets parameters"]
    """Which other parameters the null fit has on their boundary."""
    runaway: Bool[np.ndarray, "datasets parameters"]
    """Which parameters are infinite in a null fit that is a limit. `params` has them very far out."""
    removed: list[int]
    """The parts with covariates that the null puts at 0. Their coefficients then have no value, and are NaN."""

    @property
    def regular(self) -> bool:
        """Whether the null hypothesis lies at finite parameters."""
        return not self.removed

    @property
    def df(self) -> int:
        """The number of restrictions."""
        return self.restrictions.shape[1]


class _Fixed(NamedTuple):
    """The value at which the null holds a part of the full model that it lacks."""

    value: float


class _PartUnderNull(NamedTuple):
    """One part of the full model under the null."""

    params: Float[np.ndarray, "datasets _columns"]
    """A single column stands for all the part's parameters."""
    restrictions: Float[np.ndarray, "#datasets restrictions columns"]
    held: Bool[np.ndarray, "datasets 1"] | bool = False
    runaway: Bool[np.ndarray, "datasets _columns"] | bool = False
    is_one_sided: bool = False
    is_regular: bool = True


def nest(null: Fitted, full: Problem, may_be_equal: bool = False) -> Nesting:
    """Return the null fit in the terms of the full model, or raise `NotNested`."""
    counterparts = _counterparts(null.problem, full)
    estimates = _estimates_in_full_form(null, full.structure)
    parts = []
    for part, counterpart in enumerate(counterparts):
        if isinstance(counterpart, _Fixed):
            parts.append(_fixed_part(full, part, counterpart.value, len(null)))
        else:
            parts.append(_estimated_part(full, part, null, counterpart, estimates))
    nesting = _joined(parts, full.structure, len(null))
    if not nesting.df and not may_be_equal:
        raise NotNested("the second has no further parameter")
    return nesting


def is_nested(null: Fitted, full: Fitted) -> bool:
    """Return whether the first model is a special case of the second, with fewer parameters."""
    try:
        nest(null, full.problem)
    except NotNested:
        return False
    return True


def runaway_terms(fitted: Fitted) -> Bool[np.ndarray, "datasets parameters"]:
    """Return which parameters have no finite estimate, in the fits that are limits."""
    return np.isnan(fitted.params) & fitted.has_estimates[:, None]


def only_loses_rows(null: Fitted, full: Problem) -> Bool[np.ndarray, " datasets"]:
    """Return where the null fit is a limit only because some rows, such as a level of zeros, have the probability 1.

    Those rows add nothing to either log-likelihood, and the others are independent of them. So given their counts, the
    statistic has the law of a test on the other rows. A mass can keep a row's probability below 1, unless it is at 0.
    """
    structure = full.structure
    is_unbounded = structure.truncated.whole and structure.truncated.upper == np.inf and not full.rows.is_binned
    is_unbounded &= full.rows.trials is None
    if full.points.size and (full.points.any() or not is_unbounded):
        return np.zeros(len(null), bool)
    runaway = runaway_terms(null)
    in_other_parts = runaway[:, null.problem.structure.slices[0].stop :]
    return np.asarray(runaway.any(1) & ~in_other_parts.any(1))


def _counterparts(null: Problem, full: Problem) -> list[int | _Fixed]:
    """Return, for each part of the full model, the null's part that matches it, or the value that the null fixes."""
    if not same_values(null.rows.trials, full.rows.trials):
        raise NotNested("their trials differ")
    of_base = _base_counterparts(null.structure, full.structure)
    null_base = null.structure.truncated
    full_base = full.structure.truncated
    if (null_base.lower, null_base.upper) != (full_base.lower, full_base.upper):
        raise NotNested("their supports differ")
    if not same_values(null.rows.offset, full.rows.offset):
        raise NotNested("their offsets differ")
    counterparts = of_base + _mass_counterparts(null, full)
    for part, counterpart in enumerate(counterparts[1:], 1):
        # A part that the null puts at 0 is 0 with any offset.
        if counterpart == _Fixed(0.0):
            continue
        null_offset = None if isinstance(counterpart, _Fixed) else null.rows.offset_of(counterpart)
        if not same_values(null_offset, full.rows.offset_of(part)):
            raise NotNested("their offsets differ")
    return counterparts


def _base_counterparts(null: Structure, full: Structure) -> list[int | _Fixed]:
    """Return `_counterparts` for the parameters of the base."""
    # The same trials may come from columns of different names.
    if null.base == full.base or (null.truncated.has_row_trials and full.truncated.has_row_trials):
        return list(null.base_parts)
    if (null.base, full.base) not in _SPECIAL_CASES:
        raise NotNested(f"the base {null.base.name} is no special case of {full.base.name}")
    return [*null.base_parts, _Fixed(_SPECIAL_CASES[null.base, full.base])]


def _mass_counterparts(null: Problem, full: Problem) -> list[int | _Fixed]:
    """Return `_counterparts` for the masses. One that the null lacks is fixed at 0."""
    null_points = null.points[0].tolist()
    full_points = full.points[0].tolist()
    lacking = set(null_points) - set(full_points)
    if lacking:
        raise NotNested(f"the second has no mass at {min(lacking):.0f}")
    if null_points and null.structure.kind != INFLATE and full.structure.kind == INFLATE:
        raise NotNested("modify allows negative masses, and inflate does not")
    if full.structure.kind == HURDLE and (null_points != full_points or null.structure.kind == INFLATE):
        raise NotNested("a hurdle regression contains only hurdles at the same points")
    part_at = dict(zip(null_points, null.structure.mass_parts))
    return [part_at.get(point, _Fixed(0.0)) for point in full_points]


def _estimates_in_full_form(null: Fitted, full: Structure) -> Float[np.ndarray, "datasets null_parameters"]:
    """Return the null's estimates, converted where the full model has other parameters for the same distribution."""
    structure = null.problem.structure
    if structure.kind == MODIFY and full.kind == HURDLE:
        return null.problem.run(hurdle_params, null.point)
    if (structure.base, full.base) == (NAMED["geometric"], NAMED["cmp"]):
        if full.widths[0]:
            raise NotNested("a geometric regression models the mean, and a CMP regression the rate")
        mean = null.point[:, 0]
        return np.column_stack([mean / (1 + mean), null.point[:, 1:]])
    return null.point


def _fixed_part(full: Problem, part: int, value: float, datasets: int) -> _PartUnderNull:
    """Return a part that the null fixes at 0 or 1, so that all its parameters are restricted."""
    place = full.structure.slices[part]
    restrictions = np.eye(place.stop - place.start)[None]
    if full.rows.design(part) is None:
        is_one_sided = value == 0 and bool(full.structure.bounded[place.start])
        return _PartUnderNull(np.full((datasets, 1), value), restrictions, is_one_sided=is_one_sided)
    # Through a log or log-odds, coefficients of 0 give the value 1, and no finite ones give the value 0.
    is_regular = value != 0
    coefficients = np.full((datasets, 1), 0.0 if is_regular else np.nan)
    return _PartUnderNull(coefficients, restrictions, is_regular=is_regular)


def _estimated_part(
    full: Problem, part: int, null: Fitted, null_part: int, estimates: Float[np.ndarray, "datasets null_parameters"]
) -> _PartUnderNull:
    """Return a part that the null estimates too. Its coefficients are restricted to the span of the null's columns."""
    null_structure = null.problem.structure
    null_place = null_structure.slices[null_part]
    held = np.any(null.on_boundary[:, null_place], axis=1, keepdims=True)
    null_runaway = runaway_terms(null)[:, null_place]
    design = full.rows.design(part)
    null_design = null.problem.rows.design(null_part)
    if design is None:
        if null_design is not None:
            raise NotNested("it has covariates on a part where the second has none")
        return _PartUnderNull(estimates[:, null_place], np.zeros((1, 0, 1)), held, null_runaway)

    if null_design is None:
        if part in full.structure.mass_parts and null_structure.varying_masses:
            raise NotNested("a constant mass beside varying ones is no special case of a varying mass")
        mixing = _in_span(np.ones((1, 1, design.shape[-1])), design, full.rows.weight)
        base_share = 1 - estimates[:, null_structure.positions(null_structure.constant_masses)].sum(1, keepdims=True)
        null_coefficients = _intercept(full.structure, part, estimates[:, null_place], base_share)
    else:
        mixing = _in_span(null_design, design, full.rows.weight)
        null_coefficients = estimates[:, null_place]
    null_coefficients = np.where(np.isinf(null_coefficients), np.nan, null_coefficients)
    coefficients = (mixing @ null_coefficients[:, :, None])[:, :, 0]
    is_mixed_in = np.abs(mixing) > _SPAN_TOLERANCE * np.abs(mixing).max(1, keepdims=True)
    runaway = np.any(is_mixed_in & null_runaway[:, None, :], axis=2)
    # The null has no component along the directions that are orthogonal to its own.
    orthogonal = np.linalg.qr(mixing, "complete").Q[:, :, mixing.shape[2] :]
    return _PartUnderNull(coefficients, orthogonal.transpose(0, 2, 1), held, runaway)


def _in_span(
    null_design: Real[np.ndarray, "#datasets null_columns rows"],
    design: Real[np.ndarray, "#datasets columns rows"],
    weight: Real[np.ndarray, "#datasets rows"],
) -> Float[np.ndarray, "#datasets columns null_columns"]:
    """Return the coefficients by which the design rebuilds each of the null's columns, or raise `NotNested`."""
    # Weights matter only to leave out the rows of padding.
    root_weight = np.sqrt(weight)[:, :, None] if (weight == 0).any() else 1.0
    columns = design.transpose(0, 2, 1) * root_weight
    targets = null_design.transpose(0, 2, 1) * root_weight
    scale = np.maximum(np.abs(columns).max(1, keepdims=True), 1e-300)
    scaled_columns = columns / scale
    coefficients = np.linalg.pinv(scaled_columns, _COLLINEAR) @ targets
    errors = np.abs(scaled_columns @ coefficients - targets).max(1)
    if (errors > _SPAN_TOLERANCE * np.abs(targets).max(1)).any():
        raise NotNested("its columns are not combinations of the second's")
    return coefficients / scale.transpose(0, 2, 1)


def _intercept(
    structure: Structure,
    part: int,
    value: Float[np.ndarray, "datasets 1"],
    base_share: Float[np.ndarray, "datasets 1"],
) -> Float[np.ndarray, "datasets 1"]:
    """Return the constant predictor at which a part with covariates has this value."""
    with in_float64(), np.errstate(divide="ignore", invalid="ignore"):
        if part in structure.mass_parts:
            return np.log(value / base_share)
        return np.asarray(structure.link(part).forward(cast(jax.Array, value)))


def _joined(parts: list[_PartUnderNull], structure: Structure, datasets: int) -> Nesting:
    """Return the nesting that the parts make up, with the one-sided restrictions first."""
    params = np.empty((datasets, structure.size))
    held = np.zeros((datasets, structure.size), bool)
    runaway = np.zeros((datasets, structure.size), bool)
    one_sided = []
    two_sided_blocks = []
    for part, place in zip(parts, structure.slices):
        params[:, place] = part.params
        held[:, place] = part.held
        runaway[:, place] = part.runaway
        if part.is_one_sided:
            one_sided.append(place.start)
        else:
            other_parameters = (place.start, structure.size - place.stop)
            two_sided_blocks.append(np.pad(part.restrictions, ((0, 0), (0, 0), other_parameters)))
    blocks = [np.eye(structure.size)[None, one_sided], *two_sided_blocks]
    restrictions = np.concatenate([np.broadcast_to(block, (datasets, *block.shape[1:])) for block in blocks], 1)
    removed = [position for position, part in enumerate(parts) if not part.is_regular]
    return Nesting(params, restrictions, np.array(one_sided, int), held, runaway, removed)
