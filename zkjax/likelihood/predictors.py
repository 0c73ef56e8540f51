"""From the working parameters `x` to each row's predictors, and from those to its distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.distributions.base import Params
from zkjax.distributions.derivatives import Derivatives
from zkjax.distributions.mixture import Mixture
from zkjax.likelihood.structure import HURDLE, Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import matvec, total
from zkjax.runtime.logarithm import log

Predictors = list[Float[Array, "*#rows"]]
"""Called `eta`. For each part, a value for each row, or a single value if the part has no covariates."""
Trials = Float[Array, "*#rows"] | None
"""`Rows.trials`, which a binomial base needs if it names a column."""

# Larger odds are scaled down, because the second derivative of a quotient takes their fourth power.
_LARGEST_LOG_ODDS = 60
_FAR_LOG = 200.0
HIGHEST_LOGIT = 36.0
"""Past this, a probability rounds to 1."""


def predictors(structure: Structure, rows: Rows[Array], x: Float[Array, " parameters"]) -> Predictors:
    """Return each part's linear predictor, with its offset."""
    eta = []
    for part, where in enumerate(structure.slices):
        design = rows.design(part)
        eta.append(x[where] if design is None else compute_once(matvec(design.T, x[where])))
    for part in range(len(eta)):
        if (offset := rows.offset_of(part)) is not None:
            eta[part] = eta[part] + offset
    return eta


def short_of_overflow(structure: Structure, eta: Predictors) -> Predictors:
    """Return the predictors, with the base's held back from where its terms would not be finite.

    A row out there has the probability 0 or 1 under the base either way, and must not stop a search for the others.
    """
    eta = list(eta)
    for part, parameter in enumerate(structure.base.parameters):
        if not structure.widths[part] or parameter.range == "real":
            continue
        # The rate of a series competes with its other parameters, so it matters at any size.
        highest = _FAR_LOG if structure.base.normalised else None
        eta[part] = jnp.clip(eta[part], -_FAR_LOG, HIGHEST_LOGIT if parameter.range == "unit" else highest)
    return eta


def base_params(structure: Structure, eta: Predictors, trials: Trials = None) -> Params:
    """Return the base's parameters, through the inverse of each link, and then the rows' trials if they have any."""
    params = tuple(structure.link(part).inverse(eta[part]) for part in structure.base_parts)
    return params if trials is None else tuple(jnp.broadcast_arrays(*params, trials))


def on_working_scale(structure: Structure, terms: Derivatives, params: Params) -> Derivatives:
    """Return a base's derivatives in its predictors. A base gives those in `alpha` or `nu` without a link."""
    for part in structure.base_parts:
        if terms.score and structure.base.parameters[part].reaches_zero:
            terms = terms.chained(part, *structure.link(part).slopes(params[part]))
    return terms


def stacked(eta: Predictors, parts: list[int]) -> Float[Array, "parts _rows"]:
    """Return these parts' predictors as one array."""
    return jnp.stack([eta[part] for part in parts])


def points_of(structure: Structure, points: Float[Array, " points"], parts: list[int]) -> Float[Array, " parts"]:
    """Return the points of these masses."""
    if len(parts) == len(points):
        return points
    return points[np.array(parts) - structure.mass_parts.start]


def in_parameter_order(
    structure: Structure, parts: list[int], array: Float[Array, " parameters *rest"], axes: int = 1
) -> Float[Array, " parameters *rest"]:
    """Return an array in the parameter vector's order, given one whose first `axes` follow the order of `parts`."""
    if parts == sorted(parts):
        return array
    order = np.argsort(structure.positions(parts))
    return array[order] if axes == 1 else array[order][:, order]


def softmax_against_base(
    log_odds: Float[Array, "masses rows"],
) -> tuple[Float[Array, "masses rows"], Float[Array, " rows"], Float[Array, " rows"]]:
    """Return the masses' shares, the base's share, and the log of the base's share."""
    log_odds = compute_once(log_odds)
    shift = jax.lax.stop_gradient(jnp.maximum(log_odds.max(0) - _LARGEST_LOG_ODDS, 0))
    odds, base_odds = compute_once((jnp.exp(log_odds - shift[None]), jnp.exp(-shift)))
    all_odds = base_odds + total(odds)
    return odds / all_odds[None], base_odds / all_odds, -shift - log(all_odds)


def mass_shares(structure: Structure, eta: Predictors) -> tuple[Float[Array, "points rows"], Float[Array, " rows"]]:
    """Return each row's masses, and the share that they leave to the base.

    Masses with covariates divide, by softmax, what the constant masses leave.
    """
    shape = jnp.broadcast_shapes(*(predictor.shape for predictor in eta))
    mass_of_part = {part: eta[part] for part in structure.constant_masses}
    base_share = 1 - sum(mass_of_part.values(), jnp.zeros(shape))
    if varying := structure.varying_masses:
        shares, base_share_of_rest, _ = softmax_against_base(stacked(eta, varying))
        mass_of_part |= {part: base_share * shares[i] for i, part in enumerate(varying)}
        base_share = base_share * base_share_of_rest
    masses = [jnp.broadcast_to(mass_of_part[part], shape) for part in structure.mass_parts]
    return jnp.stack(masses) if masses else jnp.zeros((0, *shape)), base_share


def mixture_at(
    structure: Structure, points: Float[Array, " points"], eta: Predictors, trials: Trials = None
) -> Mixture:
    """Return the distribution of each row. A hurdle becomes the equivalent signed masses."""
    truncated = structure.truncated
    masses, base_share = mass_shares(structure, eta)
    params = tuple(jnp.broadcast_to(param, base_share.shape) for param in base_params(structure, eta, trials))
    if structure.kind == HURDLE:
        everywhere = truncated.normaliser(params, derive=False)
        off_points = truncated.without(points, everywhere, truncated.lower, truncated.upper, params, derive=False)
        base_share = base_share * jnp.exp(everywhere.value - off_points.value)
        unsigned = Mixture(truncated, points, params, masses, base_share)
        masses = masses - unsigned.base_part(unsigned.stacked_points)
    return Mixture(truncated, points, params, masses, base_share)
