"""The log gamma and digamma functions as plain arithmetic, which a CPU takes several at a time. XLA's own it does not.

A small argument is raised by Γ(x + 1) = x Γ(x) until Stirling's series is exact to rounding. One under zero is
reflected first, by Γ(x) Γ(1 - x) = π / sin πx.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.engine.vectorise import wide_loops

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B₂, B₄, ...
#: By the bytes of a number: the shift, the terms of Stirling's series, and those of a sine or cosine on (-π/2, π/2).
_SIZES = {4: (4, 4, 7), 8: (8, 8, 12)}


class _Reduced(NamedTuple):
    large: Array  # the argument of Stirling's series
    product: Array  # of the factors that raised it
    slope: Array  # of that product
    turn: Array  # π times the distance of the argument from the nearest whole number


def _reduced(value: Array) -> _Reduced:
    shift, positive = _SIZES[value.dtype.itemsize][0], jnp.where(value < 0, 1 - value, value)
    small, product, slope = positive < shift, positive, jnp.ones_like(value)
    for step in range(1, shift):
        product, slope = product * (positive + step), slope * (positive + step) + product
    turn = math.pi * (value - jnp.floor(value + 0.5))
    return _Reduced(
        jnp.where(small, positive + shift, positive), jnp.where(small, product, 1), jnp.where(small, slope, 0), turn
    )


def _log(value: Array) -> Array:
    return wide_loops.log(value, plus_one=False) if value.dtype == np.float64 else jnp.log(value)


def _taylor(turn: Array, first: int) -> Any:
    """The cosine from the power 0, or the sine from the power 1."""
    terms = [(-1) ** term / math.factorial(2 * term + first) for term in range(_SIZES[turn.dtype.itemsize][2])]
    return turn**first * wide_loops.polynomial(turn * turn, terms)


def lgamma(value: Array) -> Array:
    large, product, _, turn = _reduced(value)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI[: _SIZES[value.dtype.itemsize][1]], 1)]
    inverse = 1 / large
    series = inverse * wide_loops.polynomial(inverse * inverse, terms) + (math.log(2 * math.pi) - 1) / 2
    factor = jnp.where(value < 0, product * math.pi / abs(_taylor(turn, 1)), product)
    result = (large - 0.5) * (_log(large) - 1) + series - _log(factor)
    return jnp.where(abs(value) == np.inf, np.inf, jnp.where(value < 0, -result, result))


def digamma(value: Array) -> Array:
    large, product, slope, turn = _reduced(value)
    terms = [b / (2 * k) for k, b in enumerate(_BERNOULLI[: _SIZES[value.dtype.itemsize][1]], 1)]
    inverse = 1 / large
    result = _log(large) - inverse * (0.5 + inverse * wide_loops.polynomial(inverse * inverse, terms)) - slope / product
    reflected = result - math.pi * _taylor(turn, 0) / _taylor(turn, 1)
    return jnp.where((value < 0) & (turn == 0), np.nan, jnp.where(value < 0, reflected, result))
