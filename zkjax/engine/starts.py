"""What the data say before any iteration: a start, and whether a maximum can exist at all."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from zkjax.distributions.fusion import once
from zkjax.distributions.series import among
from zkjax.engine.cells import frequencies_of, holds
from zkjax.engine.linear import total
from zkjax.engine.rows import Rows
from zkjax.engine.status import INVALID, MAX_STEPS, NO_FINITE_MLE, NOT_IDENTIFIED
from zkjax.engine.structure import INFLATE, Structure
from zkjax.engine.sums import gram, weighted_totals


class Overview(NamedTuple):
    size: Array
    frequencies: Array
    """Of the points; a bin is shared among the counts it holds."""
    others: Array
    """How many observations can be a count other than the points."""
    mean: Array
    variance: Array
    """Of those observations."""
    status: Array
    """MAX_STEPS if the search is worth running."""

    @property
    def magnitude(self) -> Array:
        """Roughly the size of the terms that the log-likelihood sums, such as y log y."""
        return self.size + 20 * self.others * self.mean


def _extreme_free_counts(structure: Structure, points: Array) -> tuple[Array, Array]:
    """The smallest and largest counts of the support that are no point."""
    inward = jnp.arange(len(points) + 1.0)
    low, high = structure.body.lower + inward, structure.body.upper - inward
    return (
        jnp.where(among(low, points).any(0), jnp.inf, low).min(),
        jnp.where(among(high, points).any(0), -jnp.inf, high).max(),
    )


def _distinguishable_cells(structure: Structure, rows: Rows, points: Array) -> Array:
    body = structure.body
    top = min(body.upper, 2.0**50)
    cells = top - body.lower + 1 + (points < body.lower).sum()
    if rows.upper is None:
        return cells
    # Padding repeats the last row.
    repeat = jnp.append(False, (rows.count[1:] == rows.count[:-1]) & (rows.upper[1:] == rows.upper[:-1]))
    spans = jnp.minimum(rows.upper, top) - jnp.maximum(rows.count, body.lower)
    overlapping = (~repeat[1:] & (rows.count[1:] <= rows.upper[:-1])).any()
    return cells - jnp.where(repeat | overlapping, 0, jnp.maximum(spans, 0)).sum()


def overview(structure: Structure, rows: Rows, points: Array) -> Overview:
    body, count = structure.body, rows.count
    upper = count if rows.upper is None else rows.upper
    hit = holds(rows, points)
    at_point = hit.any(0)
    possible = at_point | ((upper >= body.lower) & (count <= body.upper))
    wide = upper - count + 1 > hit.sum(0)
    middle = jnp.where(jnp.isinf(upper), count + 1, (count + upper) / 2)
    lowest, highest = _extreme_free_counts(structure, points)
    features = [
        jnp.ones_like(count),
        middle,
        middle**2,
        upper > lowest,
        (count < highest) & jnp.isfinite(upper),
    ]
    columns = [jnp.ones_like(count), ~possible, *(jnp.where(wide, feature, 0) for feature in features)]
    # The tables of a batch share their counts, and so these columns.
    sums = weighted_totals(rows.weight, once(columns) if structure.is_table else columns)
    size, impossible, others, first, second, above_lowest, below_highest = sums
    sharing = 1.0 if rows.upper is None else jnp.maximum(jnp.minimum(upper - count, 8) + 1, hit.sum(0))[None]
    frequencies = frequencies_of(hit / sharing, rows.weight)
    mean = first / jnp.maximum(others, 1e-300)
    variance = second / jnp.maximum(others, 1e-300) - mean**2
    # Where the base sees only its own counts, and they all sit at one end, it runs off to that end.
    one_ended = (above_lowest == 0) | (below_highest == 0) if _runs_off(structure) else False
    # Covariates can tell the base from the masses even if every count is a point.
    by_covariates = structure.kind == INFLATE and not structure.is_table and len(points) > 1
    too_few = ((others == 0) & (frequencies.max() == size if by_covariates else True)) | (size < max(structure.size, 2))
    if by_covariates:
        mean = jnp.where(others == 0, points @ frequencies / size, mean)
    if structure.is_table:
        too_few |= _distinguishable_cells(structure, rows, points) <= structure.size
    status = jnp.where(too_few, NOT_IDENTIFIED, jnp.where(one_ended, NO_FINITE_MLE, MAX_STEPS))
    status = jnp.where((impossible > 0) | ~(size > 0), INVALID, status)
    return once(Overview(size, frequencies, others, jnp.maximum(mean, 1e-3), jnp.maximum(variance, 1e-3), status))


def within_budget(structure: Structure, rows: Rows) -> Structure:
    """Refuse trial parameters whose series is far longer than these counts could call for."""
    terms = jnp.minimum(256 + 64 * jnp.where(rows.weight > 0, rows.count, 0).max(), structure.body.budget)
    return (
        replace(structure, body=replace(structure.body, budget=terms)) if not structure.base.normalised else structure
    )


def _runs_off(structure: Structure) -> bool:
    return structure.is_table and (structure.kind != INFLATE or not structure.mass_parts)


def base_start(structure: Structure, seen: Overview) -> list[Array]:
    """The base's predictors."""
    params = structure.base.start(seen.mean, seen.variance)
    return [structure.link(part).forward(jnp.asarray(params[part], float)) for part in structure.base_parts]


def start(structure: Structure, rows: Rows, seen: Overview, jitter: Array) -> Array:
    """A flat predictor for every part, in whitened coordinates. `jitter`, of about unit size, varies it."""
    levels, average = base_start(structure, seen), rows.weight / seen.size
    shares = (seen.frequencies + 0.01) / (seen.size + 0.02 * len(seen.frequencies) + 0.01)
    if structure.kind == INFLATE and structure.mass_parts:
        first = np.array([structure.slices[part].start for part in structure.mass_parts])
        shares = shares / (1 + 0.35 * jnp.exp(2 * jitter[first]))
    left = 1 - total(shares)
    levels += [
        jnp.log(share / left) if structure.widths[part] else share for part, share in zip(structure.mass_parts, shares)
    ]
    pieces = []
    for part, (level, where) in enumerate(zip(levels, structure.slices)):
        if part == 0 and rows.offset is not None:
            centre = total(average * rows.offset)
            level = level - centre - jnp.log(total(average * jnp.exp(rows.offset - centre)))
        if rows.design(part) is not None:
            pieces.append(gram(rows.design(part), None, average)[:, 0] * level + jitter[where])
        elif part in structure.mass_parts:
            pieces.append(level[None])
        else:
            bounded = structure.bounded[where]
            pieces.append(jnp.where(bounded, level * jnp.exp(jitter[where]), level + jitter[where]))
    return jnp.concatenate(pieces)
