"""Multinomial resampling: independent ancestors, never of zero weight."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import random

_TICKETS = 2.0**30
_FEW = 32  # up to this many particles, comparing with every edge beats bisection


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to 1, and the log of their mean: -inf if all are zero, NaN if one is NaN or +inf."""
    peak = log_weights.max()
    weights = jnp.exp(log_weights - jnp.where(peak == -jnp.inf, 0.0, peak))
    total = weights.sum()
    return weights * jnp.where(total > 0, 1 / total, 0.0), peak + jnp.log(total / len(log_weights))


def draw(key: Array, weights: Array, number: int) -> Array:
    """Independent indices with these probabilities, each right to about 1e-9.

    The weights become whole numbers of tickets. A floating-point running sum is not monotone as XLA computes
    it, and would now and then give a zero weight an interval of its own.
    """
    edges = jnp.cumsum((weights * _TICKETS + 0.5).astype(np.int32), dtype=np.int32)
    tickets = _below(random.bits(key, number), edges[-1].astype(np.uint32))
    last = np.int32(len(weights) - 1)
    if len(weights) <= _FEW:
        return jnp.sum(edges[:-1, None] <= tickets, axis=0, dtype=np.int32)
    levels = int(last).bit_length()

    # Unrolled, XLA would repeat every earlier level inside each later one.
    def halve(level: Array, passed: Array) -> Array:
        width = np.int32(1 << (levels - 1)) >> level
        edge = take(edges, jnp.minimum(passed + (width - 1), last))
        return jnp.where(edge <= tickets, jnp.minimum(passed + width, last), passed)

    return lax.fori_loop(np.int32(0), np.int32(levels), halve, jnp.zeros(number, np.int32))


def _below(word: Array, limit: Array) -> Array:
    """word × limit / 2³², rounded down by at most 3, in 32-bit arithmetic."""
    word_high, word_low, high, low = word >> 16, word & 0xFFFF, limit >> 16, limit & 0xFFFF
    return (word_high * high + ((word_high * low) >> 16) + ((word_low * high) >> 16)).astype(np.int32)


def take(values: Array, indices: Array) -> Array:
    """`values[indices]`, for indices known to be in range."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
