"""Exponentials and logarithms of large arrays, which a CPU should take several at a time and by default may not."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_DEAR = ("digamma", "exp", "expm1", "lgamma", "log", "log1p", "logistic", "tanh")
FEWEST = 64  # elements in a lane, which repay the longer compilation
_FRACTION = 52  # bits
_ONE, _ROOT_HALF = np.array([1.0, math.sqrt(0.5)]).view(np.uint64)
_TERMS = 10  # of the series for atanh, whose argument is under 0.172
_POWERS = 14  # of that for exp, whose argument is under 0.347
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10  # The first has so few bits that its multiples are exact.


def suits(equation: Any, fewest: int = FEWEST) -> bool:
    if equation.primitive.name not in _DEAR:
        return False
    value = equation.outvars[0].aval
    return bool(value.dtype in (np.float32, np.float64) and value.size >= fewest)


def apart(result: Array, name: str) -> Array:
    """End a loop at the result of this operation, in a buffer that is not one of its inputs.

    XLA's loops run one element at a time if they overwrite an input, as they will any of their own type. So results
    are stored as integers, and those of logarithms, which often follow the others, as unsigned ones.
    """
    bits = np.dtype(f"{'u' if name in ('log', 'log1p') else 'i'}{result.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.optimization_barrier(lax.bitcast_convert_type(result, bits)), result.dtype)


def polynomial(value: Array, terms: list[Any]) -> Array:
    """By Estrin's scheme, from the constant term up. Under Horner's, each product would wait for the last."""
    for _ in range((len(terms) - 1).bit_length()):
        pairs = [terms[index : index + 2] for index in range(0, len(terms), 2)]
        terms, value = [low + value * high[0] if high else low for low, *high in pairs], value * value
    return jnp.asarray(terms[0])


def exp(value: Array) -> Array:
    """In float64, with no division, unlike XLA's. Write the argument as k log 2 + r, and take a series in r.

    Results under 1.5 times the least normal number are 0, as XLA makes those under that number.
    """
    value = lax.clamp(np.float64(-708.5), value, np.float64(710))
    power = jnp.floor(value * (1 / math.log(2)) + 0.5)
    rest = (value - power * _LOG_TWO[0]) - power * _LOG_TWO[1]
    series = polynomial(rest, [2 / math.factorial(term) for term in range(2, _POWERS)])
    bits = lax.bitcast_convert_type(power + (2.0**_FRACTION + 1022), np.uint64)
    half = lax.bitcast_convert_type(bits << np.uint64(_FRACTION), np.float64)  # 2ᵏ itself may be out of range
    return (2 + (2 * rest + rest * rest * series)) * half


def log(value: Array, *, plus_one: bool) -> Array:
    """In float64, where XLA would call the C library for each element. It agrees to a few units in the last place.

    Write the argument as 2ᵏ (1 + f), with 1 + f within √2 of 1. Then log(1 + f) is 2 atanh(f / (2 + f)).
    """
    whole = value + 1 if plus_one else value
    bits = lax.bitcast_convert_type(whole, np.uint64) + (_ONE - _ROOT_HALF)
    power = (bits >> np.uint64(_FRACTION)).astype(np.int32).astype(np.float64) - 1023
    excess = lax.bitcast_convert_type((bits & np.uint64(2**_FRACTION - 1)) + _ROOT_HALF, np.float64) - 1
    if plus_one:
        excess = jnp.where(power == 0, value, excess)
    inverse = 1 / (2 + excess)
    series = polynomial((excess * inverse) ** 2, [2 / (2 * term + 1) for term in range(_TERMS)])
    edge = jnp.where(whole == 0, -np.inf, jnp.where(whole > 0, np.inf, np.nan))
    return jnp.where((whole > 0) & (whole < np.inf), power * math.log(2) + excess * (inverse * series), edge)
