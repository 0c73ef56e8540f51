"""One binomial draw for any number of trials: by inversion if its mean is small, and otherwise by rejection."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from zkjax.distributions.counter.generator import Key, bits_at, uniform
from zkjax.distributions.special import log_factorial_ratio
from zkjax.runtime.hints import compute_once
from zkjax.runtime.lanes import in_any_lane
from zkjax.runtime.logarithm import log, log1p

Scalar = Float[Array, ""]

# Both limits lie off the round numbers on which a fitted mean or probability is apt to fall.
_REJECTION_FROM_MEAN = 61.803398875
_COUNT_FAILURES_ABOVE = 0.5 + 1.2345e-10
_COUNTS_IN_A_TURN = 4


class _Walk(NamedTuple):
    """A search upwards from 0 for the count that a uniform number falls on."""

    passed: Scalar
    """How many counts lie behind."""
    chance: Scalar
    """The probability of the next."""
    remainder: Scalar
    """The uniform number less the probabilities of those behind; or, once they exceed it, -1 less the draw."""


class _Attempts(NamedTuple):
    """The state of rejection sampling."""

    made: UInt32[Array, ""]
    draw: Scalar
    """Negative until one is accepted."""


def _by_inversion(u: Scalar, trials: Scalar, p: Scalar) -> Scalar:
    """Return the least count whose cumulative probability is above `u`."""
    odds = compute_once(p / (1 - p))

    def pass_some(walk: _Walk) -> _Walk:
        passed, chance, remainder = walk
        reciprocals = 1 / (passed + np.arange(1.0, _COUNTS_IN_A_TURN + 1))
        for reciprocal in reciprocals:
            next_chance = chance * ((trials - passed) * odds * reciprocal)
            # What rounding leaves of u goes to the last count that is possible.
            has_ended = (remainder < chance) | ~(next_chance > 0)
            remainder = jnp.where(remainder < 0, remainder, jnp.where(has_ended, -1 - passed, remainder - chance))
            chance = next_chance
            passed = passed + 1
        return _Walk(passed, *compute_once((chance, remainder)))

    start = _Walk(jnp.zeros(()), jnp.exp(trials * log1p(-p)), u)
    return -1 - lax.while_loop(lambda walk: in_any_lane(walk.remainder >= 0), pass_some, start).remainder


def _by_rejection(key: Key, trials: Scalar, p: Scalar, draw: Scalar) -> Scalar:
    """Return `draw`, or if that is negative a draw by Hörmann's (1993) BTRS, whose constants are a, b and alpha."""

    def attempt(state: _Attempts) -> _Attempts:
        sd = jnp.sqrt(trials * p * (1 - p))
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * p
        alpha = (2.83 + 5.1 / b) * sd
        mode = jnp.floor((trials + 1) * p)
        u = uniform(bits_at(key, 2 * state.made)) - 0.5
        v = uniform(bits_at(key, 2 * state.made + 1))
        margin = 0.5 - jnp.abs(u)
        proposal = compute_once(jnp.floor((2 * a / margin + b) * u + trials * p + 0.5))
        count = jnp.clip(proposal, 0, trials)
        log_ratio = (count - mode) * log(p / (1 - p)) - log_factorial_ratio(count, mode)
        log_ratio -= log_factorial_ratio(trials - count, trials - mode)
        is_accepted = (count == proposal) & (log(v * alpha / (a / margin**2 + b)) <= log_ratio)
        return _Attempts(state.made + 1, jnp.where((state.draw < 0) & is_accepted, count, state.draw))

    def is_waiting(state: _Attempts) -> Bool[Array, ""]:
        return in_any_lane(state.draw < 0)

    return lax.while_loop(is_waiting, attempt, _Attempts(jnp.zeros((), jnp.uint32), draw)).draw


def draw_binomial(key: Key, trials: Scalar, p: Scalar) -> Scalar:
    """Return the number of successes in so many trials. `p` must lie from 0 to 1."""
    counts_failures = p > _COUNT_FAILURES_ABOVE
    rarer = jnp.where(counts_failures, 1 - p, p)
    is_large = trials * rarer > _REJECTION_FROM_MEAN
    small = _by_inversion(uniform(key), jnp.where(is_large, 0, trials), rarer)

    def with_large() -> Scalar:
        return _by_rejection(key, trials, rarer, jnp.where(is_large, -1, small))

    # Even if its loop never turned, rejection would compute its constants.
    draw = lax.cond(in_any_lane(is_large), with_large, lambda: small)
    return jnp.where(counts_failures, trials - draw, draw)
