"""The counter-based generator, written out so that it vectorises with the code around it.

Threefry-2x32 with 20 rounds (Salmon et al. 2011) gives each variable of each dataset a key. That key is the seed of
SplitMix64 (Steele et al. 2014), whose outputs can be had in any order, and cost less.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Real, UInt32, UInt64

from zkjax.runtime.hints import compute_once

Key = UInt64[Array, "..."]
"""64 random bits. They serve as one uniform number, or as the seed of further bits."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))
_BITS_OF_ONE = np.uint64(0x3FF0000000000000)


def joined(high: UInt32[Array, "..."], low: UInt32[Array, "..."]) -> Key:
    """Return the 64 bits that have these halves."""
    return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)


def _halves(bits: Key) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Return the high and the low 32 bits."""
    return (bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32)


@jax.jit
def folded(key: Key, counter: Real[Array, "..."] | int) -> Key:
    """Return the new key that Threefry gives for a key and a whole number."""
    key_halves = _halves(key)
    schedule = (*key_halves, key_halves[0] ^ key_halves[1] ^ _PARITY)
    first, second = _halves(jnp.asarray(counter).astype(jnp.uint64))
    first = first + schedule[0]
    second = second + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            first = lax.add(first, second)
            left = lax.shift_left(second, np.uint32(rotation))
            right = lax.shift_right_logical(second, np.uint32(32 - rotation))
            second = lax.bitwise_xor(lax.bitwise_or(left, right), first)
        first = first + schedule[group % 3]
        second = second + schedule[(group + 1) % 3] + np.uint32(group)
    return compute_once(joined(first, second))


def bits_at(key: Key, position: Real[Array, "..."]) -> Key:
    """Return the output of SplitMix64 at a position from 0 up, or at each of an array of them."""
    bits = key + (position.astype(jnp.uint64) + 1) * _GOLDEN_GAMMA
    for shift, multiplier in _MIXERS:
        bits = (bits ^ (bits >> shift)) * multiplier
    return bits ^ (bits >> 31)


def uniform(bits: Key) -> Float[Array, "..."]:
    """Return the middle of one of 2^52 equal parts of the interval from 0 to 1."""
    from_one_to_two = lax.bitcast_convert_type((bits >> 12) | _BITS_OF_ONE, jnp.float64)
    return from_one_to_two - (1 - 2.0**-53)


def uniforms(key: Key, length: int) -> Float[Array, " length"]:
    """Return a key's first uniform numbers. None depends on `length`."""
    return compute_once(uniform(bits_at(key, jnp.arange(length))))
