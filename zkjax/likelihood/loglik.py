"""The log-likelihood as a pure function of the predictors. This is the form that autodiff differentiates."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.distributions.base import Params, Statistics
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.mixture import log_mix
from zkjax.distributions.truncation import TruncatedBase
from zkjax.likelihood.cells import Cells, holds
from zkjax.likelihood.predictors import (
    Predictors,
    base_params,
    on_working_scale,
    points_of,
    short_of_overflow,
    softmax_against_base,
    stacked,
)
from zkjax.likelihood.structure import HURDLE, Structure
from zkjax.runtime.hints import compute_once, with_shared_trace
from zkjax.runtime.linear import inner, total


def unnormalised_terms(
    structure: Structure, statistics: Statistics, constant: Float[Array, "*rows"], params: Params, derive: bool
) -> Derivatives:
    """Return the base's log-pmf from the fields of `Cells`, before it is normalised; with derivatives if `derive`."""
    terms = structure.truncated.kernel(statistics, params, derive)
    return terms._replace(value=terms.value + constant)


def _with_bins(
    truncated: TruncatedBase,
    exact: Derivatives,
    rows: Rows[Array],
    holes: Float[Array, " points"] | None,
    params: Params,
    derive: bool,
) -> Derivatives:
    """Return the `exact` terms, with those of each binned row replaced by the log of their sum over the bin."""
    binned = rows.upper_ends > rows.count
    lower = jnp.maximum(rows.count, truncated.lower)
    # An exact row gets an empty range, which costs nothing to sum.
    upper = jnp.where(binned, jnp.minimum(rows.upper_ends, truncated.upper), -1)
    in_bin = truncated.mass(lower, upper, params, derive)
    in_bin = in_bin._replace(value=jnp.where(binned, in_bin.value, 0))
    if holes is not None:
        in_bin = truncated.without(holes, in_bin, lower, upper, params, derive)
    return exact.unless(binned, in_bin)


def base_terms(
    structure: Structure, cells: Cells, points: Float[Array, " points"], eta: Predictors, derive: bool
) -> Derivatives:
    """Return each row's log-probability under the base; if `derive`, with hand-derived derivatives in `eta`.

    A hurdle's base has holes at the points.
    """
    holes = points if structure.kind == HURDLE else None
    if isinstance(structure.truncated.max_terms, Array):
        # A traced limit cannot be part of the static key of a shared trace.
        return _base_terms(structure, derive, cells, holes, eta)
    # Without what the base does not see, models that differ in their columns or their masses share a trace.
    parts = len(structure.widths if structure.kind == HURDLE else structure.base_parts)
    seen = replace(structure, widths=structure.widths[:parts]).with_any_columns()
    return _shared_base_terms(seen, derive, cells.without_columns(), holes, eta[:parts])


def _base_terms(
    structure: Structure, derive: bool, cells: Cells, holes: Float[Array, " points"] | None, eta: Predictors
) -> Derivatives:
    """Return each row's log-probability under the base, given that it misses any `holes`."""
    truncated = structure.likelihood_base
    params = base_params(structure, short_of_overflow(structure, eta), cells.rows.trials)
    terms = unnormalised_terms(structure, cells.statistics, cells.constant, params, derive)
    if holes is not None:
        terms = terms._replace(value=jnp.where(holds(cells.rows, holes).any(0), -jnp.inf, terms.value))
    if cells.rows.is_binned:
        terms = _with_bins(truncated, terms, cells.rows, holes, params, derive)
    normalised = terms.minus(truncated.normaliser(params, derive, holes))
    return compute_once(on_working_scale(structure, normalised, params))


_shared_base_terms = with_shared_trace(_base_terms, static_count=2)


def row_loglik(
    structure: Structure, cells: Cells, points: Float[Array, " points"], eta: Predictors
) -> Float[Array, " rows"]:
    """Return the log-probability of one observation of each row."""
    log_base = base_terms(structure, cells, points, eta, derive=False).value
    return with_masses(structure, cells.rows, points, eta, log_base)


def with_masses(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    eta: Predictors,
    log_base: Float[Array, " rows"],
) -> Float[Array, " rows"]:
    """Return each row's log-probability, given that under the base.

    The base is mixed first with the masses that have covariates, and the result with the constant masses.
    """
    value = log_base
    if varying := structure.varying_masses:
        shares, _, log_base_share = softmax_against_base(stacked(eta, varying))
        at_point = holds(rows, points_of(structure, points, varying))
        value = log_mix(total(jnp.where(at_point, shares, 0)), jnp.ones(()), value + log_base_share)
    if constant := structure.constant_masses:
        masses = stacked(eta, constant)
        at_point = holds(rows, points_of(structure, points, constant))
        value = log_mix(total(jnp.where(at_point, masses, 0)), 1 - total(masses), value)
    return value


def weighted_sum(weight: Float[Array, "*rows"], value: Float[Array, "*#rows"]) -> Float[Array, ""]:
    """Return the sum of weight times value. A row of weight 0 adds nothing, even if its value is infinite."""
    return inner(weight, jnp.where(weight > 0, value, 0))
