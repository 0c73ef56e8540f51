"""Whether two fits are on the same data, and how one model lies inside the other."""

from typing import Any, NamedTuple

import jax
import numpy as np

from zkjax.data.merging import merge
from zkjax.data.rows import Rows
from zkjax.distributions.base import Base
from zkjax.distributions.bases.registry import NAMED
from zkjax.errors import InputError
from zkjax.inference.fitted import Fitted
from zkjax.likelihood.hurdle import hurdle_params
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import HURDLE, INFLATE, MODIFY, Structure

# The dispersion at which the second base is the first.
_SPECIAL_CASES: dict[tuple[Base, Base], float] = {
    (NAMED["poisson"], NAMED["negbin"]): 0.0,
    (NAMED["poisson"], NAMED["cmp"]): 1.0,
    (NAMED["geometric"], NAMED["negbin"]): 1.0,
    (NAMED["geometric"], NAMED["cmp"]): 0.0,
}


class NotNested(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"the first fit is not nested in the second: {reason}")


class Nesting(NamedTuple):
    params: np.ndarray
    """The null estimates, as parameters of the full model."""
    restrictions: np.ndarray
    """Datasets by restrictions by parameters. The first `one_sided` of them are single parameters at 0."""
    one_sided: np.ndarray
    """The positions of those parameters."""
    held: np.ndarray
    """Which other parameters the null fit has on their boundary."""
    regular: bool
    """False if the null lies at an infinite coefficient, where the others of that part vanish from the model."""


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape[-1] == second.shape[-1] and bool((first == second).all())


def _as_table(rows: Rows) -> Rows:
    return merge(Rows(rows.count, rows.weight, rows.count if rows.upper is None else rows.upper))


def _occupied(rows: Rows) -> np.ndarray:
    table = _as_table(rows)
    dataset = np.indices(table.weight.shape)[0]
    return np.stack(np.broadcast_arrays(dataset, table.count, table.upper_ends, table.weight))[:, table.weight > 0]


def require_same_data(first: Fitted, second: Fitted) -> None:
    a, b = first.problem.rows, second.problem.rows
    same = len(first) == len(second)
    if same and not (_same(a.count, b.count) and _same(a.weight, b.weight) and _same(a.upper, b.upper)):
        same = not (a.designs and b.designs) and _same(_occupied(a), _occupied(b))
    if not same:
        sizes = " and ".join(f"{fitted.problem.sizes.sum():,.0f}" for fitted in (first, second))
        raise InputError(f"the fits are not on the same data (they have {sizes} observations)")


def on_rows_of(problem: Problem, other: Problem) -> Problem:
    """A table model carried over to the rows of a fit to the same counts."""
    if not problem.structure.is_table:
        return problem
    return problem.with_rows(other.rows._replace(designs=(), offset=None))


def with_response(problem: Problem, rows: Rows, designs: Rows) -> Problem:
    """The model on new counts, with the covariates of `designs`."""
    if problem.structure.is_table:
        table = rows._replace(designs=(), offset=None)
        return problem.with_rows(merge(table) if rows.designs else table)
    return problem.with_rows(rows._replace(designs=designs.designs, offset=designs.offset))


def _sources(null: Problem, full: Problem) -> list[int | float]:
    """For each part of the full model: the null's part (an int), or the value that the null fixes (a float)."""
    small, big = null.structure, full.structure
    sources: list[int | float] = list(small.base_parts)
    if small.base != big.base:
        if (small.base, big.base) not in _SPECIAL_CASES:
            raise NotNested(f"the base {small.base.name} is no special case of {big.base.name}")
        sources.append(_SPECIAL_CASES[small.base, big.base])
    if (small.truncated.lower, small.truncated.upper) != (big.truncated.lower, big.truncated.upper):
        raise NotNested("their supports differ")
    if not _same(null.rows.offset, full.rows.offset):
        raise NotNested("their offsets differ")
    own, others = null.points[0].tolist(), full.points[0].tolist()
    if set(own) - set(others):
        raise NotNested(f"the second has no mass at {min(set(own) - set(others)):.0f}")
    if own and small.kind != INFLATE and big.kind == INFLATE:
        raise NotNested("modify allows negative masses, and inflate does not")
    if big.kind == HURDLE and (own != others or small.kind == INFLATE):
        raise NotNested("a hurdle regression contains only hurdles at the same points")
    return sources + [small.mass_parts[own.index(k)] if k in own else 0.0 for k in others]


def _in_span(columns: np.ndarray, design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Datasets by the design's columns by `columns`: the coefficients that rebuild each of `columns`."""
    root = np.sqrt(weight)[:, :, None] if (weight == 0).any() else 1.0
    big, small = design.transpose(0, 2, 1) * root, columns.transpose(0, 2, 1) * root
    scale = np.maximum(np.abs(big).max(1, keepdims=True), 1e-300)
    coefficients = np.linalg.pinv(big / scale) @ small
    if (np.abs(big / scale @ coefficients - small).max(1) > 1e-7 * np.abs(small).max(1)).any():
        raise NotNested("its columns are not combinations of the second's")
    return coefficients / scale.transpose(0, 2, 1)


def _level(structure: Structure, part: int, value: Any, base_share: np.ndarray) -> np.ndarray:
    """The constant predictor that gives a lone parameter's value."""
    with jax.enable_x64(True), np.errstate(divide="ignore", invalid="ignore"):
        if part in structure.mass_parts:
            return np.log(value / base_share)
        return np.asarray(structure.link(part).forward(value))


def _null_params(null: Fitted, full: Problem) -> np.ndarray:
    small, big, params = null.problem.structure, full.structure, null.params
    if small.kind == MODIFY and big.kind == HURDLE:
        return null.problem.run(hurdle_params, (), params)
    if (small.base, big.base) == (NAMED["geometric"], NAMED["cmp"]):
        if big.widths[0]:
            raise NotNested("a geometric regression models the mean, and a CMP regression the rate")
        return np.column_stack([params[:, 0] / (1 + params[:, 0]), params[:, 1:]])
    return params


def nest(null: Fitted, full: Problem) -> Nesting:
    small, big, size = null.problem.structure, full.structure, len(null)
    sources, estimates = _sources(null.problem, full), _null_params(null, full)
    base_share = 1 - estimates[:, small.positions(small.constant_masses)].sum(1, keepdims=True)
    params, held = np.empty((size, big.size)), np.zeros((size, big.size), bool)
    one_sided, restrictions, regular = [], [], True
    for part, (source, where) in enumerate(zip(sources, big.slices)):
        fixed, design = isinstance(source, float), full.rows.design(part)
        value = np.full((size, 1), source) if fixed else estimates[:, small.slices[int(source)]]
        columns = None if fixed else null.problem.rows.design(int(source))
        if not fixed:
            held[:, where] = null.on_boundary[:, small.slices[int(source)]].any(1, keepdims=True)
        if design is None and columns is not None:
            raise NotNested("it has covariates on a part where the second has none")
        block = np.eye(where.stop - where.start)[None, : (where.stop - where.start) * fixed]
        if design is not None and fixed:
            regular &= source != 0
            value = np.zeros_like(value) if source else value * np.nan
        elif design is not None:
            if columns is None and part in big.mass_parts and small.varying_masses:
                raise NotNested("a constant mass beside varying ones is no special case of a varying mass")
            mixing = _in_span(
                np.ones((1, 1, design.shape[-1])) if columns is None else columns, design, full.rows.weight
            )
            level = value if columns is not None else _level(big, part, value, base_share)
            value = (mixing @ np.where(np.isinf(level), np.nan, level)[:, :, None])[:, :, 0]
            block = np.linalg.qr(mixing, "complete").Q[:, :, mixing.shape[2] :].transpose(0, 2, 1)
        params[:, where] = value
        if design is None and fixed and source == 0 and big.bounded[where.start]:
            one_sided.append(where.start)
        else:
            restrictions.append(np.pad(block, ((0, 0), (0, 0), (where.start, big.size - where.stop))))
    restrictions.insert(0, np.eye(big.size)[None, one_sided])
    stacked = np.concatenate([np.broadcast_to(r, (size, *r.shape[1:])) for r in restrictions], 1)
    if not stacked.shape[1]:
        raise NotNested("the second has no further parameter")
    return Nesting(params, stacked, np.array(one_sided, int), held, regular)


def is_nested(null: Fitted, full: Fitted) -> bool:
    try:
        nest(null, full.problem)
    except NotNested:
        return False
    return True
