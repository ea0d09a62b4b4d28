"""Noise for a diffusion's inner loop, which needs so many normals that `base.random`'s would be its main cost.

Neither generator can give way to the other: a released checkpoint of `run` is matched by its first steps.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import random
from jaxsamplers.base.trees import float_dtype

_SINE = [(-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]
_LOGARITHM = [2 / (2 * k + 1) for k in range(4)]
_ROOT_HALF = np.float32(math.sqrt(0.5)).view(np.int32)


def _odd_series(terms: list[Any], value: Array) -> Array:
    return value * functools.reduce(lambda total, term: total * (value * value) + term, reversed(terms))


def exponential(word: Array) -> Array:
    """Map random words to standard exponentials, in float32. Having no special cases, it is faster than `log`."""
    uniform = ((word >> np.uint32(1)).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-31
    bits = lax.bitcast_convert_type(uniform, np.int32)
    # The uniform is 2 ** power times a rest between √½ and √2, whose logarithm is 2 atanh((rest - 1) / (rest + 1)).
    power = (bits - _ROOT_HALF) >> 23
    rest = lax.bitcast_convert_type(bits - (power << 23), np.float32)
    return _odd_series(_LOGARITHM, (1 - rest) / (1 + rest)) - power.astype(np.float32) * math.log(2)


def _normals(radius_words: Array, angle_words: Array) -> Array:
    """Two normals for each radius, by Box and Muller (1958), with a polynomial sine that is good to 2e-7.

    An angle takes half a word. On an even grid of 2¹⁶ angles, every moment of lower order than that is exact.
    """
    halves = (angle_words >> np.array([[0], [16]], np.uint32)) & np.uint32(0xFFFF)
    turn = (halves.astype(np.int32).astype(np.float32) + 0.5) * 2.0**-16 + np.array([[[0.0]], [[0.25]]], np.float32)
    # Fold the angle into the quarter turns on either side of zero, where the series converges fast.
    sine = _odd_series(_SINE, abs(turn - jnp.floor(turn) - 0.5) - 0.25)
    return (jnp.sqrt(2 * exponential(radius_words)).reshape(2, -1) * sine).reshape(-1)


def noise(key: Array, normals: int, exponentials: int, uniforms: int) -> tuple[Array, Array, Array]:
    """Independent vectors of these three laws, from one pass of the cipher."""
    fours = -(-normals // 4)
    words = random.bits(key, 3 * fours + exponentials + uniforms)
    radii, angles, waits, rest = jnp.split(words, [2 * fours, 3 * fours, 3 * fours + exponentials])
    normal, wait = lax.optimization_barrier((_normals(radii, angles), exponential(waits)))
    return normal[:normals].astype(float_dtype()), wait.astype(float_dtype()), random.to_uniform(rest)
